"""A run's best point and counts, and the feedback that ranks a batch for the algorithm."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.gathers import take_column
from .._backend.ranking import first_least
from .._backend.reductions import choose, count, fusion_barrier, least
from .._objective.objective import Evaluated
from ..kernels.feasibility import feasible_first
from ..kernels.selection import order_keys
from .state import Candidates, Feedback, State, has_started

_TIE, _FAR = {4: 2e-5, 8: 1e-9}, 0.01  # Relative, by the bytes of a float; and in units.


class BatchBest(NamedTuple):
    """The best point of a batch, and how it compares with the run's."""

    point: Array
    fun: Array
    violation: Array
    best_cost: Array  # The best of the run, including this batch.
    improved: Array
    flat: Array  # Whether all points had the same cost, and none was a new best.
    is_kept: Array | bool = True  # Under `keep_last`, whether this batch replaces the one before.


def keep_best(
    state: State, batch: Candidates, evaluated: Evaluated
) -> tuple[State, Feedback, BatchBest]:
    """Count a batch's evaluations, and keep its best point if that is the best of the run."""
    points, mask = batch.points, batch.mask
    values, violations, aux = evaluated.values, evaluated.violations, evaluated.aux
    cost = _cost(values, violations)
    best_cost = _cost(state.best_fun, None if violations is None else state.best_violation)
    keys, tried = order_keys(cost, mask), count(mask)
    lowest, index = first_least(keys)
    improved = (tried > 0) & (~has_started(state) | (lowest < order_keys(best_cost)))
    found = jax.tree.map(lambda part: take_column(part, index), (points, values, violations, cost))
    if violations is None:
        found = found[0], found[1], jnp.zeros_like(best_cost), found[3]
    if state.domain.has_residuals and state.domain.warm:
        improved &= ~(has_started(state) & _is_twin(state, *found[:2]))
    improved, found = fusion_barrier((improved, found))
    point, fun, violation, best_cost = choose(
        improved, found, (state.best_point, state.best_fun, state.best_violation, best_cost)
    )
    nfev = state.nfev + count(evaluated.counted(mask))
    is_flat = (least(jnp.where(mask, -keys, jnp.iinfo(keys.dtype).max)) == -lowest) & ~improved
    is_flat &= (tried > 1) | (lowest == order_keys(best_cost))  # One point equals only itself.
    if aux is not None:
        found_aux = jax.tree.map(lambda leaf: leaf[..., index], aux)
        state = state.replace(best_aux=choose(improved, found_aux, state.best_aux))
    state = state.replace(best_point=point, best_fun=fun, best_violation=violation, nfev=nfev)
    best = BatchBest(found[0], found[1], found[2], best_cost, improved, is_flat)
    return state, feedback_on(state, batch, evaluated, best), best


def keep_last(
    state: State, batch: Candidates, evaluated: Evaluated
) -> tuple[State, Feedback, BatchBest]:
    """Keep the best point of the last whole, feasible batch. An earlier key may have been lucky."""
    zero = jnp.zeros_like(state.nfev)
    new, feedback, best = keep_best(state.replace(nfev=zero, nit=zero), batch, evaluated)
    stays_feasible = (new.best_violation == 0) | (state.best_violation != 0)
    is_usable = ((new.best_fun < jnp.inf) & stays_feasible) | ~(state.best_fun < jnp.inf)
    is_kept = (batch.complete & is_usable) | ~has_started(state)
    state = choose(is_kept, new, state).replace(nfev=state.nfev + new.nfev, nit=state.nit)
    return state, feedback.replace(generation=state.nit), best._replace(is_kept=is_kept)


def feedback_on(state: State, batch: Candidates, evaluated: Evaluated, best: BatchBest) -> Feedback:
    """Rank a batch, for a state that has taken in its best point."""
    mask, values, violations = batch.mask, evaluated.values, evaluated.violations
    return Feedback(
        batch.points,
        mask,
        usable(mask, _cost(values, violations)),
        usable(mask, values),
        usable(mask, violations),
        state.nit,
        state.best_point,
        jnp.where(jnp.isnan(best.best_cost), jnp.inf, best.best_cost),
        best.improved,
        constraints=usable(mask, evaluated.constraints),
        gradients=evaluated.gradients,
        curvature=evaluated.curvature,
    )


def usable(mask: Array, numbers: Array | None) -> Any:
    """Put +inf in place of NaN and outside the mask, which lies along the last axis."""
    if numbers is None:
        return None
    return jnp.where(jnp.broadcast_to(mask, numbers.shape) & ~jnp.isnan(numbers), numbers, jnp.inf)


def feasible_value(value: Array, violation: Array) -> Array:
    return jnp.where(violation == 0, value, jnp.inf)


def feasible_best(state: State) -> tuple[Array, Array]:
    """Give the best point, and its value or +inf if it is infeasible."""
    return state.best_point, feasible_value(state.best_fun, state.best_violation)


def blank(dtype: np.dtype) -> float:
    """Give the number that stands for no value."""
    return np.nan if jnp.issubdtype(dtype, jnp.inexact) else -1 if dtype.kind == "i" else 0


def _is_twin(state: State, point: Array, value: Array) -> Array:
    """Whether a point elsewhere fits as well, up to rounding, as when two terms swap places.

    The answer that the user's start led to then stays.
    """
    rounding = _TIE[state.domain.dtype.itemsize] * state.best_fun
    is_far = jnp.max(jnp.abs(point - state.best_point) / state.domain.unit) > _FAR
    return is_far & (state.best_fun - value <= rounding) & (state.best_fun < jnp.inf)


def _cost(values: Array, violations: Array | None) -> Array:
    return values if violations is None else feasible_first(values, violations)

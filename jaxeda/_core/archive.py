"""What a run keeps of its batches, and how that ranks a batch for the algorithm.

An archive has two methods. `start` makes room in a first state. `add` keeps what it wants of a
batch, and gives the state, the feedback for the algorithm and an `Outcome`. Archives are static,
and their arrays are fields of the state.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.struct import Struct, static
from .._objective.objective import Evaluated
from ..kernels.feasibility import feasible_first, frontier
from ..kernels.reductions import choose, count, first_true, fusion_barrier, least
from ..kernels.selection import order_keys, take_column
from .convergence import Convergence
from .front import empty_front, with_batch
from .recent import Recent, Repeats
from .state import Feedback, State, has_started


class Outcome(NamedTuple):
    """What a batch added to its run."""

    point: Array  # The batch's best.
    fun: Array  # Its value.
    violation: Array
    best_cost: Array  # The best of the run, including this batch.
    improved: Array
    flat: Array  # Whether all points had the same cost, and none was a new best.


class Offer(Struct, eq=False):
    """A batch that an algorithm proposed."""

    points: Any
    mask: Any
    complete: Any = True  # Whether the mask holds every point that the algorithm asked for.
    is_dense: bool = static(default=False)  # Whether the mask is all true or all false.


Added = tuple[State, Feedback, Outcome]


class Archive(Protocol):
    def start(self, state: State) -> State: ...

    def add(self, state: State, offer: Offer, evaluated: Evaluated) -> Added: ...


@dataclasses.dataclass(frozen=True)
class Best:
    """The count of evaluations, and the best point with its aux."""

    aux: Any = None  # The structure of an aux, and the shape and dtype of each leaf.

    def start(self, state: State) -> State:
        if self.aux is None:
            return state
        structure, shapes = self.aux
        blanks = (jnp.full(shape, blank(dtype), dtype) for shape, dtype in shapes)
        return state.replace(best_aux=structure.unflatten(blanks))

    def add(self, state: State, offer: Offer, evaluated: Evaluated) -> Added:
        state, outcome = keep_best(state, offer.points, offer.mask, evaluated)
        return state, feedback_on(state, offer.points, offer.mask, evaluated, outcome), outcome


@dataclasses.dataclass(frozen=True)
class WithFront:
    """Also the points that the fewest others dominate. The algorithm gets ranks as its values."""

    inner: Archive
    size: int

    def start(self, state: State) -> State:
        state, domain = self.inner.start(state), state.domain
        front = empty_front(domain, domain.objectives, self.size, state.best_aux)
        return state.replace(front=front)

    def add(self, state: State, offer: Offer, evaluated: Evaluated) -> Added:
        state, _, outcome = self.inner.add(state, offer, evaluated)
        state, feedback = with_front(state, offer.points, offer.mask, evaluated)
        return state, feedback, outcome


def with_front(
    state: State, points: Array, mask: Array, evaluated: Evaluated
) -> tuple[State, Feedback]:
    assert state.front is not None
    objectives, violations, aux = evaluated.objectives, evaluated.violations, evaluated.aux
    front, ranks = with_batch(state.front, points, mask, objectives, violations, aux)
    front = choose(count(mask) > 0, front, state.front)
    best = front.points[:, 0], front.ranks[0], jnp.any(ranks < 1)
    feedback = Feedback(points, mask, ranks, ranks, None, state.nit, *best, front=front)
    rows = {"objectives": objectives, "constraints": evaluated.constraints}
    feedback = feedback.replace(**{name: _usable(mask, own) for name, own in rows.items()})
    return state.replace(front=front), feedback


@dataclasses.dataclass(frozen=True)
class WithConvergence:
    """Also whether the search has converged."""

    inner: Archive

    def start(self, state: State) -> State:
        return self.inner.start(state).replace(convergence=Convergence.none(state.domain))

    def add(self, state: State, offer: Offer, evaluated: Evaluated) -> Added:
        before, old, best = state.nfev, state.convergence, best_of(state)[1]
        state, feedback, outcome = self.inner.add(state, offer, evaluated)
        assert old is not None
        if state.front is not None:
            new = old.followed_by_front(state.front, state.nfev)
        else:
            values, has_begun = feedback.values, old.since > 0
            highest = jnp.max(jnp.where(values < jnp.inf, values, -jnp.inf))
            highest = jnp.maximum(highest, jnp.where(has_begun, old.highest, -jnp.inf))
            has_varied = old.has_varied | (has_begun & ~outcome.flat) | (highest > state.best_fun)
            found = outcome.point, feasible_value(outcome.fun, outcome.violation)
            # A gradient tells as much as several values do.
            worth = 1 if evaluated.gradients is None else -(-(state.domain.dim + 1) // 2)
            new = old._replace(highest=highest, has_varied=has_varied).followed(
                state.domain, best_of(state), found, worth * (state.nfev - before), state.nfev, best
            )
        return state.replace(convergence=choose(offer.complete, new, old)), feedback, outcome


def feasible_value(value: Array, violation: Array) -> Array:
    return jnp.where(violation == 0, value, jnp.inf)


def best_of(state: State) -> tuple[Array, Array]:
    return state.best_point, feasible_value(state.best_fun, state.best_violation)


@dataclasses.dataclass(frozen=True)
class WithRecent:
    """Also the mean values of the last batches, by which a run is judged in place of luck."""

    inner: Archive

    def start(self, state: State) -> State:
        return self.inner.start(state).replace(recent=Recent.none(state.domain))

    def add(self, state: State, offer: Offer, evaluated: Evaluated) -> Added:
        state, feedback, outcome = self.inner.add(state, offer, evaluated)
        assert state.recent is not None
        counts = feedback.cost < frontier(state.domain.dtype)
        recent = state.recent.followed(
            state.domain, feedback.values, counts, outcome.point, state.nfev
        )
        if feedback.violations is not None:
            recent = recent.with_feasible(offer.points, counts)
        return state.replace(recent=choose(offer.complete, recent, state.recent)), feedback, outcome


@dataclasses.dataclass(frozen=True)
class WithRepeats:
    """Also whether a point has had two values."""

    inner: Archive

    def start(self, state: State) -> State:
        return self.inner.start(state).replace(repeats=Repeats.none(state.domain))

    def add(self, state: State, offer: Offer, evaluated: Evaluated) -> Added:
        old, best = state.repeats, (state.best_point, state.best_fun)
        state, feedback, outcome = self.inner.add(state, offer, evaluated)
        assert old is not None
        new = old.followed(state.domain, offer.points, feedback.values, best)
        return state.replace(repeats=choose(offer.complete, new, old)), feedback, outcome


@dataclasses.dataclass(frozen=True)
class Forgetful:
    """Only what the last whole, feasible batch holds. An earlier one may have had a luckier key."""

    inner: Archive

    def start(self, state: State) -> State:
        return self.inner.start(state)

    def add(self, state: State, offer: Offer, evaluated: Evaluated) -> Added:
        zero = jnp.zeros_like(state.nfev)
        unstarted = self.inner.start(state.replace(nfev=zero, nit=zero))
        new, feedback, outcome = self.inner.add(unstarted, offer, evaluated)
        counts = {"nfev": state.nfev + new.nfev, "nit": state.nit}
        stays_feasible = (new.best_violation == 0) | (state.best_violation != 0)
        is_usable = (offer.complete & (new.best_fun < jnp.inf) & stays_feasible) | ~has_started(
            state
        )
        is_usable |= offer.complete & ~(state.best_fun < jnp.inf)
        state = choose(is_usable, new, state).replace(**counts)
        return state, feedback.replace(generation=state.nit), outcome


def front_size(archive: Any) -> int:
    """The points that a run of `pareto` keeps, and otherwise 0."""
    if isinstance(archive, WithFront):
        return archive.size
    return front_size(archive.inner) if hasattr(archive, "inner") else 0


def blank(dtype: Any) -> Any:
    """What stands for no value."""
    return np.nan if jnp.issubdtype(dtype, jnp.inexact) else -1 if dtype.kind == "i" else 0


def _cost(values: Array, violations: Array | None) -> Array:
    return values if violations is None else feasible_first(values, violations)


def keep_best(
    state: State, points: Array, mask: Array, evaluated: Evaluated
) -> tuple[State, Outcome]:
    """Count a batch's evaluations, and keep its best point if that is the best of the run."""
    values, violations, aux = evaluated.values, evaluated.violations, evaluated.aux
    cost = _cost(values, violations)
    best_cost = _cost(state.best_fun, None if violations is None else state.best_violation)
    keys, tried = order_keys(cost, mask), count(mask)
    is_best = keys == least(keys)
    best = first_true(is_best)
    improved = (tried > 0) & (~has_started(state) | (least(keys) < order_keys(best_cost)))
    found = jax.tree.map(lambda part: take_column(part, best), (points, values, violations, cost))
    if violations is None:
        found = found[0], found[1], jnp.zeros_like(best_cost), found[3]
    improved, found = fusion_barrier((improved, found))
    point, fun, violation, best_cost = choose(
        improved, found, (state.best_point, state.best_fun, state.best_violation, best_cost)
    )
    nfev = state.nfev + count(evaluated.counted(mask))
    if evaluated.gradients is not None:
        state = state.replace(njev=state.njev + nfev - state.nfev)
    is_flat = (count(is_best) == tried) & ~improved
    if len(mask) == 1:
        is_flat &= least(keys) == order_keys(best_cost)
    if aux is not None:
        found_aux = jax.tree.map(lambda leaf: leaf[..., best], aux)
        state = state.replace(best_aux=choose(improved, found_aux, state.best_aux))
    return (
        state.replace(best_point=point, best_fun=fun, best_violation=violation, nfev=nfev),
        Outcome(found[0], found[1], found[2], best_cost, improved, is_flat),
    )


def feedback_on(
    state: State, points: Array, mask: Array, evaluated: Evaluated, outcome: Outcome
) -> Feedback:
    values, violations, _, constraints, *_ = evaluated
    return Feedback(
        points,
        mask,
        _usable(mask, _cost(values, violations)),
        _usable(mask, values),
        _usable(mask, violations),
        state.nit,
        state.best_point,
        jnp.where(jnp.isnan(outcome.best_cost), jnp.inf, outcome.best_cost),
        outcome.improved,
        constraints=_usable(mask, constraints),
        gradients=evaluated.gradients,
    )


def _usable(mask: Array, numbers: Any) -> Any:
    """With +inf for NaN and outside the mask, which lies along the last axis."""
    if numbers is None:
        return None
    return jnp.where(jnp.broadcast_to(mask, numbers.shape) & ~jnp.isnan(numbers), numbers, jnp.inf)

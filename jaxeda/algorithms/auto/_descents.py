"""The default's first stage: one descent after another, from anywhere or from near the best."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.reductions import choose
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import bounds, random
from ..local import _bfgs, _marquardt
from ._starts import anywhere, next_chances, unit_for

# The shares of the descents that begin anywhere, and at the best point with one variable changed.
_FRESH, _SPARSE = 0.5, 0.35
_SHORTEST_HOP = 0.03  # In units, for the others.
_SLOW = 0.03  # A gain, as a share of the way to the run's best.
_PATIENCE = 3  # Slow steps in a row.
# By the bytes of a float. In a narrow valley, a first step shrinks through most of its digits.
_LEADERS_PATIENCE = {4: 8, 8: 20}
_FIRST_FRESH = 32  # So many attempts come before the first hop.
_EXTRA_CHANCES = 2
# For a fit. The first is as `_SLOW`, and the next two are shares of the value.
_SLOW_FIT, _ROUGH, _NEW_RECORD = 0.1, 2e-3, 0.97
_FITTING_PATIENCE = 5
ROUGH_ATTEMPTS = 8


class Descents(NamedTuple):
    descent: Any  # Of `_bfgs`, or for a fit of `_marquardt`.
    idle: Array
    unit: Array
    attempts: Array  # Those that have ended.
    chances: Array
    is_fresh: Array  # Whether this descent owes nothing to the best point.


def start(key: Array, domain: Domain, unit: Array) -> Descents:
    chances = random.uniform(key, (domain.dim + _EXTRA_CHANCES,), domain.dtype)
    x = domain.start if domain.warm else anywhere(domain, unit, 0.25 + chances[: domain.dim] / 2)
    descent = (_marquardt if domain.has_residuals else _bfgs).begin(x)
    return Descents(
        descent, jnp.int32(0), unit, jnp.int32(0), chances, jnp.asarray(not domain.warm)
    )


def from_point(descents: Descents, x: Array) -> Descents:
    descent = descents.descent._replace(trial=x, age=jnp.int32(0))
    return descents._replace(descent=descent, is_fresh=jnp.zeros((), bool))


def update(
    domain: Domain, guess: Array, descents: Descents, feedback: Feedback, is_from_best: Array
) -> tuple[Descents, Array]:
    """Also whether a descent has ended. Its `x` and `value` are then still in place."""
    step = _fitting_step if domain.has_residuals else _step
    new, idle, ended = step(domain, descents, feedback, is_from_best)
    chances, attempts = next_chances(descents.chances), descents.attempts + 1
    unit = unit_for(domain, guess, attempts)
    x, is_fresh = _next_start(domain, unit, chances, feedback.best_point, attempts >= _FIRST_FRESH)
    again = Descents(
        new._replace(trial=x, age=jnp.int32(0)), idle, unit, attempts, chances, is_fresh
    )
    return choose(ended, again, descents._replace(descent=new, idle=idle)), ended


def _step(
    domain: Domain, descents: Descents, feedback: Feedback, is_from_best: Array
) -> tuple[Any, Array, Array]:
    """The next descent, its slow steps in a row, and whether it has ended."""
    assert feedback.gradients is not None
    old = descents.descent
    new = _bfgs.update(domain, descents.unit, old, feedback.cost[0], feedback.gradients[:, 0])
    # With its gradient, the best point may round to a slightly higher value than it did without.
    gap = jnp.where(is_from_best, 0, new.value - feedback.best_cost)
    return new, *_progress(domain, descents, new, gap, _PATIENCE + domain.dim // 8)


def _fitting_step(
    domain: Domain, descents: Descents, feedback: Feedback, is_from_best: Array
) -> tuple[Any, Array, Array]:
    """The same for a fit, whose model says how much is left to gain.

    In a poor minimum the residuals are large, and the last digits come slowly. So an early descent
    does not refine a new record. A later one does, if it arrives there too or starts from there.
    """
    old = descents.descent
    new = _marquardt.update(domain, descents.unit, old, feedback)
    gap = jnp.where(is_from_best, 0, new.value - feedback.best_cost)
    is_early = descents.is_fresh & (descents.attempts < ROUGH_ATTEMPTS)
    is_rough = is_early & (new.value < _NEW_RECORD * new.record)
    slight = _SLOW_FIT * gap + jnp.where(is_rough, _ROUGH * new.value, 0)
    gain = old.value - new.value
    is_spent = (old.age > 0) & (gain > 0) & (gain < slight) & (new.fall < slight)
    idle, ended = _progress(domain, descents, new, gap, _FITTING_PATIENCE)
    return new, idle, ended | is_spent


def _progress(
    domain: Domain, descents: Descents, new: Any, gap: Array, patience: int
) -> tuple[Array, Array]:
    """The slow steps in a row, and whether they end a descent that is `gap` above the best."""
    old, rounding = descents.descent, float(jnp.finfo(domain.dtype).eps) * jnp.abs(new.value)
    has_gained = (old.age == 0) | (old.value - new.value > _SLOW * gap + rounding)
    idle = jnp.where(has_gained, 0, descents.idle + 1)
    leaders = _LEADERS_PATIENCE[domain.dtype.itemsize] + domain.dim
    # A descent that has arrived at the best point stays long enough to show that it has converged.
    lingers = (gap <= 0) & (old.age > 0) & (idle < _PATIENCE)
    is_stuck = ~(_bfgs.moves(new, descents.unit) | lingers)
    return idle, (idle >= jnp.where(gap > 0, patience, leaders)) | is_stuck


def _next_start(
    domain: Domain, unit: Array, chances: Array, best: Array, may_hop: Array
) -> tuple[Array, Array]:
    own, kind, detail = chances[: domain.dim], jnp.where(may_hop, chances[-2], 0), chances[-1]
    is_fresh, place = kind < _FRESH, jnp.floor(detail * domain.dim)
    is_drawn = is_fresh | (jnp.arange(domain.dim, dtype=domain.dtype) == place)
    near = best + _SHORTEST_HOP**detail * unit * (4 * own - 2)
    x = jnp.where(
        kind < _FRESH + _SPARSE, jnp.where(is_drawn, anywhere(domain, unit, own), best), near
    )
    return bounds.reflect(x, domain.lower, domain.upper), is_fresh

"""The default's first stage: one descent after another, from anywhere or from near the best."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.reductions import choose
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import bounds, random
from ..local import _bfgs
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


class Descents(NamedTuple):
    descent: _bfgs.Descent
    idle: Array
    unit: Array
    attempts: Array  # Those that have ended.
    chances: Array
    is_fresh: Array  # Whether this descent owes nothing to the best point.


def start(key: Array, domain: Domain, unit: Array) -> Descents:
    chances = random.rough_uniform(key, (domain.dim + _EXTRA_CHANCES,), domain.dtype)
    x = domain.start if domain.warm else anywhere(domain, unit, 0.25 + chances[: domain.dim] / 2)
    return Descents(
        _bfgs.begin(x), jnp.int32(0), unit, jnp.int32(0), chances, jnp.asarray(not domain.warm)
    )


def from_point(descents: Descents, x: Array) -> Descents:
    descent = descents.descent._replace(trial=x, age=jnp.int32(0))
    return descents._replace(descent=descent, is_fresh=jnp.zeros((), bool))


def update(
    domain: Domain, guess: Array, descents: Descents, feedback: Feedback, is_from_best: Array
) -> tuple[Descents, Array]:
    """Also whether a descent has ended. Its `x` and `value` are then still in place."""
    assert feedback.gradients is not None
    old, unit, eps = descents.descent, descents.unit, float(jnp.finfo(domain.dtype).eps)
    new = _bfgs.update(domain, unit, old, feedback.cost[0], feedback.gradients[:, 0])

    # With its gradient, the best point may round to a slightly higher value than it did without.
    gap = jnp.where(is_from_best, 0, new.value - feedback.best_cost)
    rounding = eps * jnp.abs(new.value)
    has_gained = (old.age == 0) | (old.value - new.value > _SLOW * gap + rounding)
    idle = jnp.where(has_gained, 0, descents.idle + 1)
    leaders = _LEADERS_PATIENCE[domain.dtype.itemsize] + domain.dim
    patience = jnp.where(gap > 0, _PATIENCE + domain.dim // 8, leaders)
    # A descent that has arrived at the best point stays long enough to show that it has converged.
    lingers = (gap <= 0) & (old.age > 0) & (idle < _PATIENCE)
    ended = (idle >= patience) | ~(_bfgs.moves(new, unit) | lingers)

    chances, attempts = next_chances(descents.chances), descents.attempts + 1
    unit = unit_for(domain, guess, attempts)
    x, is_fresh = _next_start(domain, unit, chances, feedback.best_point, attempts >= _FIRST_FRESH)
    again = Descents(
        new._replace(trial=x, age=jnp.int32(0)), idle, unit, attempts, chances, is_fresh
    )
    return choose(ended, again, descents._replace(descent=new, idle=idle)), ended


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

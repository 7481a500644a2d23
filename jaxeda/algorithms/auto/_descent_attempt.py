"""The descents of the default's portfolio: where each begins, and when it no longer pays."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import feasibility, random
from ..local import _descent, _quasi_newton
from ..local._descent import Descent
from ..strategies._cmaes import first_point_and_step
from ._attempt_kinds import HOP, POLISH, SECOND

_SPARSE_HOPS, _FOUND_SCALES = 0.7, 0.7  # The shares of hops, and of attempts in the found scale.
_SHORT_STRIDE, _STRIDE_LAG = 0.02, 12
_HOPELESS = 1e-3  # A predicted gain, as a share of the gap to the best point.
_STREAM = 5


class DescentAttempt(NamedTuple):
    descent: Descent
    stride: Array  # The recent mean logarithm of the steps' lengths, as fractions of Newton's.
    age: Array  # In batches of differences.
    record: Array  # The cost that clearly beats what descents have found.
    is_rough: Array  # Whether this descent has met kinks or ripples.
    credit: Array  # The earlier descents that met none, less two for each that did.
    is_noisy: Array  # Whether a point's value has changed by as much as a difference step does.
    mean: Array  # That of the last Gaussian attempt.
    found_scale: Array  # The units of the first descent.
    scale: Array  # That of the current attempt.

    @property
    def is_smooth(self) -> Array:
        return _credit(self) > 0


def _credit(attempt: DescentAttempt) -> Array:
    """With the last attempt counted, if it was a descent."""
    return attempt.credit + jnp.where(attempt.is_rough, -2, jnp.minimum(attempt.age, 1))


def first(key: Array, domain: Domain) -> DescentAttempt:
    x, is_guessed = first_point_and_step(key, domain, 1)[0], jnp.asarray(domain.is_scale_guessed)
    descent = _descent.begin(domain, x, _descent.first_unit(domain, is_guessed), is_guessed)
    zero = jnp.zeros((), domain.dtype)
    return DescentAttempt(
        descent,
        zero,
        jnp.int32(0),
        zero + jnp.inf,
        zero > 0,
        jnp.int32(0),
        zero > 0,
        x,
        descent.unit,
        domain.scale,
    )


def again(
    key: Array, domain: Domain, attempt: DescentAttempt, kind: Array, best: Array, distance: Array
) -> DescentAttempt:
    """Ready for the next attempt, which has this kind."""
    chances = random.uniform(random.substream(key, _STREAM), (2, domain.dim + 1), domain.dtype)
    chances, (scale_chance, sparse_chance) = chances[:, 1:], chances[:, 0]
    found, width = attempt.found_scale, domain.width
    # A start's size may say nothing of how far to look, so some attempts keep the usual scale.
    scale = jnp.where((scale_chance < _FOUND_SCALES) | (kind == SECOND), found, domain.scale)
    offsets = scale * (4 * chances[0] - 2)
    around = domain.start + offsets * 10 ** -chances[1, 0]
    anywhere = jnp.where(jnp.isfinite(width), domain.ends[0] + width * chances[0], around)
    # A hop either moves all variables a little, or draws one or two of them anew.
    is_drawn = chances[1] <= jnp.maximum(jnp.min(chances[1]), 0.5 / domain.dim)
    is_sparse = sparse_chance < _SPARSE_HOPS
    hop = jnp.where(is_sparse, jnp.where(is_drawn, anywhere, best), best + distance * offsets)
    x = jnp.where(kind == HOP, hop, anywhere)
    x = domain.confine(key, jnp.where(kind == POLISH, best, x)[:, None], "reflect")[:, 0]
    descent = _descent.begin(domain, x, found, attempt.descent.is_guessed)
    return attempt._replace(
        descent=descent,
        stride=jnp.zeros_like(distance),
        age=jnp.int32(0),
        is_rough=jnp.zeros((), bool),
        credit=_credit(attempt),
        scale=scale,
    )


def update(
    domain: Domain,
    attempt: DescentAttempt,
    feedback: Feedback,
    has_led: Array,
    is_first: Array,
    may_stop_early: Array,
) -> tuple[DescentAttempt, Array]:
    """The next attempt, and whether its descent is over.

    A run that `may_stop_early` does not go down into a ripple.
    """
    before, descent = attempt.descent, _quasi_newton.update(domain, attempt.descent, feedback)
    ended = descent.has_ended
    if feedback.original is not None and feedback.foreign is not None:
        order = jnp.arange(len(feedback.cost), dtype=jnp.int32)
        ended |= jnp.any(feedback.foreign | (feedback.original != order))
    if feedback.violations is not None and feedback.constraints is None:
        ended |= True  # A summed violation has a kink just where the optimum is.
    margin = descent.noise * float(jnp.finfo(domain.dtype).eps) ** -0.25
    record = jnp.where(feedback.improved, feedback.best_cost - margin, attempt.record)
    attempt = attempt._replace(descent=descent, record=record)
    if feedback.phase == _quasi_newton.LINE_PHASE:
        return attempt, ended

    is_noisy = attempt.is_noisy | _shows_noise(before, feedback)
    has_moved = descent.iterations > before.iterations
    taken = jnp.log(jnp.clip(before.line.trial, 1e-3, 1))
    stride = attempt.stride + jnp.where(has_moved, (taken - attempt.stride) / _STRIDE_LAG, 0)
    is_rugged = descent.is_rugged & (descent.failures == 0)
    zigzags = stride < jnp.log(_SHORT_STRIDE)
    # A model that can be trusted says how much is left to gain, and that may be far too little.
    gap = descent.line.merit - feedback.best_cost
    is_hopeless = has_moved & (taken > -0.7) & (-descent.line.slope < _HOPELESS * gap)
    is_hopeless &= (descent.iterations > domain.dim) & ~has_led
    attempt = attempt._replace(
        stride=stride,
        age=attempt.age + 1,
        found_scale=jnp.where(is_first, descent.unit, attempt.found_scale),
        is_rough=attempt.is_rough | is_rugged | zigzags | is_noisy,
        is_noisy=is_noisy,
    )
    is_infeasible = feedback.best_cost >= feasibility.frontier(domain.dtype)
    is_long = (attempt.age > 100 + 20 * domain.dim) & (~has_led | is_infeasible)
    return attempt, ended | is_hopeless | is_long | zigzags | is_noisy | (
        is_rugged & may_stop_early
    )


def _shows_noise(before: Descent, feedback: Feedback) -> Array:
    """Central differences evaluate their base twice."""
    values, base = feedback.values, feedback.points[:, 0]
    is_repeated = (before.stage == _descent.CENTRAL_BEHIND) & jnp.all(base == before.x)
    rounding = 100 * float(jnp.finfo(values.dtype).eps) * jnp.abs(values[0])
    usual = jnp.mean(jnp.abs(values[1:] - values[0]))
    return is_repeated & (jnp.abs(values[0] - before.values[0]) > 0.1 * usual + rounding)


def deviations(attempt: DescentAttempt) -> Array:
    return _descent.deviations(attempt.descent)

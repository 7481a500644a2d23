"""The default's second stage: Gaussian attempts, with small and large populations in turn."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..._backend.reductions import choose
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import random
from ...kernels.selection import arg_least, ranks
from ..local._bfgs import shortest_step
from ..strategies import _matrix_adaptation as strategy
from ._starts import anywhere, next_chances, unit_for


class Kind(NamedTuple):
    batches: Any  # In its population.
    from_best: Any  # Whether it starts from the best point, or from anywhere.
    widest: Any  # Its first step size is log-uniform between these two.
    narrowest: Any
    share: Any  # Of the stage's evaluations.


_KINDS = Kind._make(
    np.array(column)
    for column in zip(
        Kind(1, False, 0.8, 0.2, 0.2),
        Kind(1, True, 0.3, 0.003, 0.1),
        Kind(4, False, 0.7, 0.7, 0.15),
        Kind(4, True, 0.3, 0.01, 0.1),
        Kind(16, False, 0.7, 0.7, 0.45),
        strict=True,
    )
)
_FRESH, _FROM_BEST = range(2)
_GENERATIONS_NEEDED = 100  # A large population needs so many left, and half as many spent.
_NARROW = 0.03  # The range of a batch's better half, as a share of the way to the run's best.
_CHECKING_STEP = 1e-3


class Gaussians(NamedTuple):
    gaussian: strategy.Gaussian
    kind: Array
    best: Array  # This attempt's least value.
    median: Array  # The least median of its batches.
    stalled: Array  # Batches since either fell.
    narrow: Array  # Batches in a row whose values were too alike to matter.
    spent: Array  # In batches, by kind.
    unit: Array
    attempts: Array  # Those that have ended.
    chances: Array


def start(key: Array, domain: Domain, unit: Array) -> Gaussians:
    chances = random.uniform(random.substream(key, 0), (domain.dim + 1,), domain.dtype)
    gaussian = strategy.begin(key, _inner(domain, unit, chances), jnp.asarray(0.7, domain.dtype))
    zero, worst = jnp.int32(0), jnp.full((), jnp.inf, domain.dtype)
    spent = jnp.zeros(len(_KINDS.share), domain.dtype)
    return Gaussians(gaussian, zero + _FRESH, worst, worst, zero, zero, spent, unit, zero, chances)


def _inner(domain: Domain, unit: Array, chances: Array) -> Array:
    return anywhere(domain, unit, 0.1 + 0.8 * chances[: domain.dim])


def around(gaussians: Gaussians, point: Array) -> Gaussians:
    """A narrow attempt, which finds out whether the point is a minimum."""
    size = jnp.asarray(_CHECKING_STEP, point.dtype)
    return _begun(gaussians, jnp.int32(_FROM_BEST), point, size)


def _begun(gaussians: Gaussians, kind: Array, mean: Array, size: Array) -> Gaussians:
    zero, worst = jnp.zeros_like(kind), jnp.full_like(size, jnp.inf)
    gaussian = strategy.begin(gaussians.gaussian.key, mean, size)
    return gaussians._replace(
        gaussian=gaussian, kind=kind, best=worst, median=worst, stalled=zero, narrow=zero
    )


def _of_kind(column: np.ndarray, kind: Array, dtype: DTypeLike) -> Array:
    return jnp.asarray(column, dtype)[kind]


def is_fresh(gaussians: Gaussians) -> Array:
    return ~_of_kind(_KINDS.from_best, gaussians.kind, bool)


def update(
    key: Array,
    domain: Domain,
    guess: Array,
    old: Gaussians,
    feedback: Feedback,
    spent: Array,
    left: Array,
) -> tuple[Gaussians, Gaussians, Array]:
    """The attempt after this batch, what goes on, and whether that is a new attempt."""
    n, dtype, eps = len(feedback.cost), domain.dtype, float(jnp.finfo(domain.dtype).eps)
    table = np.array([strategy.rates_for(domain.dim, n, int(size)) for size in _KINDS.batches])
    rates, places = strategy.Rates(*_of_kind(table, old.kind, dtype)), ranks(feedback.cost)
    unit = old.unit
    gaussian = strategy.update(key, domain, unit, old.gaussian, places, rates)

    least = jnp.min(feedback.cost)
    median = jnp.max(jnp.where(places < n // 2, feedback.cost, -jnp.inf))
    best = jnp.minimum(old.best, least)
    is_wide = median - least > _NARROW * (best - feedback.best_cost) + eps * jnp.abs(least)
    is_own = jnp.arange(len(old.spent), dtype=jnp.int32) == old.kind
    new = old._replace(
        gaussian=gaussian,
        best=best,
        median=jnp.minimum(old.median, median),
        stalled=jnp.where((least < old.best) | (median < old.median), 0, old.stalled + 1),
        narrow=jnp.where(is_wide, 0, old.narrow + 1),
        spent=old.spent + is_own.astype(dtype),
    )

    batches = _of_kind(_KINDS.batches, old.kind, jnp.int32)
    resolution = shortest_step(gaussian.mean, unit)
    moves = jnp.any((unit * strategy.deviations(old.gaussian) > resolution) & (domain.scale > 0))
    patience = 30 * batches + int(20 * domain.dim**1.5 / n)
    ended = ~moves | (new.narrow >= 2 + batches) | (new.stalled >= patience)
    return new, choose(ended, _next(domain, guess, new, feedback, spent, left), new), ended


def _next(
    domain: Domain, guess: Array, old: Gaussians, feedback: Feedback, spent: Array, left: Array
) -> Gaussians:
    """An attempt of the kind that is furthest behind its share."""
    dtype, chances, attempts = domain.dtype, next_chances(old.chances), old.attempts + 1
    unit = unit_for(domain, guess, attempts)
    needed = _GENERATIONS_NEEDED * len(feedback.cost) * _KINDS.batches * (_KINDS.batches > 1)
    fits = needed.astype(dtype) <= jnp.minimum(2 * spent.astype(dtype), left.clip(0).astype(dtype))
    kind = arg_least(jnp.where(fits, old.spent / _KINDS.share.astype(dtype), jnp.inf))
    high, low = (_of_kind(np.log(size), kind, dtype) for size in (_KINDS.widest, _KINDS.narrowest))
    from_best = _of_kind(_KINDS.from_best, kind, bool)
    mean = jnp.where(from_best, feedback.best_point, _inner(domain, unit, chances))
    size = jnp.exp(low + (high - low) * chances[-1])
    return _begun(old._replace(unit=unit, attempts=attempts, chances=chances), kind, mean, size)

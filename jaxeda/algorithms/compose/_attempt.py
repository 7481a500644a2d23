"""Decides when one attempt of a restarting algorithm has converged or stalled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.struct import Number
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels.selection import best_mask

_NEGLIGIBLE_RANGE = 1e-3
_FLAT_BATCHES = 5


class Attempt(NamedTuple):
    age: Array
    best: Array
    median: Array  # The best median of any batch.
    stalled: Array  # Batches since either improved.
    level: Array  # Batches in a row whose better half had equal or nearly equal values.
    leads: Array  # Whether this attempt holds the run's best point.


def fresh_attempt(domain: Domain) -> Attempt:
    zero, worst = jnp.int32(0), jnp.full((), jnp.inf, domain.dtype)
    return Attempt(zero, worst, worst, zero, zero, jnp.zeros((), bool))


def observe(attempt: Attempt, feedback: Feedback, ends_generation: bool = True) -> Attempt:
    """Only order and ratios of differences count, so no shift or scale of the values matters."""
    half = best_mask(
        feedback.cost, jnp.maximum(2, (jnp.sum(feedback.mask, dtype=jnp.int32) + 1) // 2)
    )
    least, median = jnp.min(feedback.cost), jnp.max(jnp.where(half, feedback.cost, -jnp.inf))
    best = jnp.minimum(attempt.best, least)
    # Values that differ by a thousandth of the way to the run's best will not close that gap.
    level = (median == least) | (median - least < _NEGLIGIBLE_RANGE * (best - feedback.best_cost))
    return Attempt(
        attempt.age + int(ends_generation),
        best,
        jnp.minimum(attempt.median, median),
        jnp.where((least < attempt.best) | (median < attempt.median), 0, attempt.stalled + 1),
        jnp.where(level & (median < jnp.inf) & ~feedback.improved, attempt.level + 1, 0),
        attempt.leads | feedback.improved,
    )


def is_over(
    attempt: Attempt, spread: Array, domain: Domain, width: int, patience: Number | None = None
) -> Array:
    collapse = 1e-13 if domain.dtype.itemsize == 8 else 1e-8
    patience = 40 + int(20 * domain.dim**1.5 / width) if patience is None else patience
    flat = _FLAT_BATCHES
    if domain.discrete.any():  # A flat better half is usual there, and the rest still explore.
        flat += 20 + 20 * int(domain.discrete.sum()) // width
    return (spread < collapse) | (attempt.stalled >= patience) | (attempt.level >= flat)

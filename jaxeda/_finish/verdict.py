"""Whether each run has succeeded, and what speaks against it."""

import functools
import operator
from types import ModuleType

import jax
import numpy as np

from .._backend.platforms import float_limits
from .._base import exact
from .._base.struct import AnyArray, PyTree, of_run
from .._core.tracker import Record
from .._domain.blocks import rows_of
from .._domain.domain import Domain
from .._driver.job import Job
from .._result import Caveat, Status

_LIMITS = Status.MAX_EVALS, Status.MAX_GENERATIONS, Status.MAX_SECONDS
_COLLAPSED = Status.CONVERGED, Status.FLAT
_AT_BOUND, _OVERFLOWN = 1e-4, 1e6  # Distances, in initial standard deviations.


def converged_before_limit(record: Record, status: AnyArray) -> AnyArray:
    """A search that restarts, or that refines without end, goes on until a limit stops it."""
    return record.has_converged & _is_one_of(status, _LIMITS + _COLLAPSED)


def _is_one_of(status: AnyArray, codes: tuple[Status, ...]) -> AnyArray:
    return functools.reduce(operator.or_, (status == int(code) for code in codes))


def _by_run(part: object, xp: ModuleType) -> AnyArray:
    """A domain's (dim,) array, with a row for each run or one for all."""
    return xp.atleast_2d(xp.asarray(jax.tree.leaves(part)[0]))


def is_empty(domain: Domain, xp: ModuleType) -> AnyArray:
    """For traced bounds, which cannot be refused."""
    lower, upper = _by_run(domain.lower, xp), _by_run(domain.upper, xp)
    has_points = (lower <= upper) & xp.isfinite(_by_run(domain.start, xp))
    has_points &= (lower > -np.inf) | ~domain.of_kind("log")[None, :]
    has_points &= (lower < upper) | ~domain.discrete[None, :]
    edges = xp.asarray(jax.tree.leaves(domain.edges)[0]).reshape(-1, 2, domain.dim)
    return ~xp.all(has_points & (edges[:, 0] <= edges[:, 1]), axis=1)


def judged(
    job: Job, record: Record, status: AnyArray, value: AnyArray, is_integer: bool, xp: ModuleType
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """`success`, `improved` and `caveat`. `is_integer` says that the values were whole numbers."""
    domain = job.domain
    start, scale = _by_run(domain.start, xp), _by_run(domain.scale, xp)
    unit, limits = xp.where(scale > 0, scale, 1), float_limits(domain.dtype)
    improved = (xp.any(record.point != start, axis=1) | (not domain.warm)) & record.has_gained
    with np.errstate(all="ignore"):
        way = xp.max(xp.abs(record.point - start) / unit, axis=1)
        is_sound = record.model["std"] <= _OVERFLOWN * (1 + way[:, None]) * unit
    is_sound = xp.all(is_sound & xp.isfinite(record.model["mean"]), axis=1) | record.has_converged
    # `Domain.confine` stops a search at this distance.
    has_fled = (way > 0.1 * float(limits.max) ** 0.4) | ((value == -np.inf) & (way > _OVERFLOWN))

    is_sure = _is_one_of(status, (Status.TARGET, Status.EXHAUSTED))
    is_sure |= xp.all(scale == 0, axis=1) & _is_one_of(status, _LIMITS + _COLLAPSED)  # One point.
    doubts = {
        Caveat.ROUNDED: is_integer & exact.may_be_rounded(value, domain.dtype),
        Caveat.DIVERGED: ~is_sure & (value < np.inf) & (has_fled | ~is_sound),
        Caveat.WITHIN_NOISE: ~is_sure & record.is_noisy & ~record.has_gained & (value < np.inf),
    }
    caveat = xp.zeros_like(status)
    for code, holds in reversed(doubts.items()):
        caveat = xp.where(holds, np.int32(code), caveat)

    has_answer = (value < np.inf) & (record.violation == 0)
    # A model may also collapse far from a start that it never beat.
    has_collapsed = _is_one_of(status, _COLLAPSED) & improved
    ended_well = (
        is_sure | has_collapsed | (converged_before_limit(record, status) & record.has_gained)
    )
    if record.error is not None and not job.front:  # Until then, a noisy value is mere luck.
        ended_well &= ~(record.is_noisy & xp.isnan(record.error))
    target = xp.asarray(jax.tree.leaves(job.limits.target)[0])
    success = xp.where(xp.isnan(target), ended_well & has_answer, status == int(Status.TARGET))
    return success & (caveat == int(Caveat.NONE)), improved, caveat


def held_by_bounds(domain: Domain, record: Record, xp: ModuleType) -> PyTree:
    """Booleans like `record.x`. A search may end within its deviation of a bound."""
    point, eps = record.point, float(np.finfo(domain.dtype).eps)
    lower, upper, scale = (_by_run(part, xp) for part in (domain.lower, domain.upper, domain.scale))
    near = xp.fmin(_AT_BOUND * scale, 10 * record.model["std"]) + 4 * eps * xp.abs(point)
    with np.errstate(invalid="ignore", over="ignore"):
        is_near = (xp.minimum(point - lower, upper - point) <= near) & (lower < upper)
    marks, x = jax.tree.leaves(domain.split(is_near)), jax.tree.leaves(record.x)
    if domain.of_kind("integer").any():
        edges = xp.clip(xp.asarray(of_run(domain.edges, 0)), -(2.0**31), 2.0**31 - 1)
        edges = xp.where(domain.discrete[None, :], edges, 0).astype(np.int32)
        values, ends = domain.as_numbers(x), domain.as_numbers(jax.tree.leaves(domain.split(edges)))
    starts = [rows.start for rows in rows_of(domain.blocks)]
    for index, block in enumerate(domain.blocks):
        if block.kind == "integer":  # With two values, it would always be at a bound.
            value, low, high = values[index], ends[index][:1], ends[index][1:]
            marks[index] = ((value == low) | (value == high)) & (high - 1 > low)
        counts = (record.nfev > 0) & (block.kind in ("real", "log", "integer"))
        for row, level in block.conditions:
            counts &= x[starts.index(row)] == level
        marks[index] = marks[index] & counts.reshape(-1, *[1] * len(block.shape))
    return domain.structure.unflatten(marks)

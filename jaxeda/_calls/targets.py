"""What `targets` makes of a call, and its checks."""

from typing import Any

import jax
import numpy as np

from .._base import checks
from .._base.numeric import arrays_for
from .._base.struct import PerRun
from .._core.trackers import HitsTracker
from .._driver.job import Job
from .limits import reachable

_MOST_TARGETS = 10_000


def with_targets(job: Job, targets: Any) -> Job:
    if targets is None:
        return job
    if job.polish is not None:
        raise ValueError("targets cannot follow the evaluations of polish; leave out one of them")
    runs = (job.runs,) if isinstance(targets, PerRun) else ()
    values = _numbers(targets.values if runs else targets)
    if values.ndim != len(runs) + 1 or values.shape[:-1] != runs or not values.size:
        each = f" for each of the {runs[0]} runs" if runs else ", such as [1, 0.1, 0.01]"
        raise ValueError(f"targets must be a list of values{each}; got shape {values.shape}")
    if values.shape[-1] > _MOST_TARGETS:
        raise ValueError(f"there may be {_MOST_TARGETS:,} targets, got {values.shape[-1]:,}")
    if not checks.is_traced(values) and np.isnan(values).any():
        raise ValueError("a target is NaN, which no value can reach")
    signed = -values if job.context.problem.maximize else values
    signed = reachable(signed, job.domain.dtype).astype(job.domain.dtype)
    return job.with_trackers(HitsTracker(PerRun(signed) if runs else signed))


def _numbers(targets: Any) -> Any:
    try:
        values = arrays_for(targets).asarray(targets)
    except (TypeError, ValueError):
        values = None
    if values is None or values.dtype.kind not in "iuf":
        raise TypeError(f"targets must be a list of numbers, got {targets!r}")
    return values if isinstance(values, jax.core.Tracer) else np.asarray(values, float)

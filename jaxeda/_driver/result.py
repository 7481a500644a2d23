"""From the devices' queues to a `Result`."""

from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from .._base.numeric import arrays_for
from .._result import History, Result, Status
from .job import Job
from .run_queue import RunQueue

_FEW_COORDINATES = 256


def in_run_order(job: Job, tree: Any) -> Any:
    """Leaves with the devices' rows one after another, as leaves with one row per run."""
    xp = arrays_for(tree)

    def reorder(leaf: Any) -> Any:
        # A copy, since the next call donates the queue's buffers.
        by_device = xp.array(leaf).reshape(job.device_count, job.rows, *leaf.shape[1:])
        return by_device.swapaxes(0, 1).reshape(leaf.shape)[: job.runs]

    return jax.tree.map(reorder, tree)


def result_of(job: Job, queue: RunQueue, stopped: bool = False) -> Result:
    """With `stopped`, runs that are not finished never will be."""
    xp, maximize = arrays_for(queue), job.statement.maximize
    record, history = in_run_order(job, (queue.records, queue.history))
    status, sign = record.status, -1 if maximize else 1
    if stopped:
        status = xp.where(status == int(Status.RUNNING), np.int32(Status.STOPPED), status)
    target = xp.asarray(jax.tree.leaves(job.limits.target)[0])
    ended_well = (status >= int(Status.TARGET)) & (status <= int(Status.MAX_GENERATIONS))
    start = xp.asarray(jax.tree.leaves(job.domain.start)[0]).reshape(-1, job.domain.dim)
    improved = xp.any(record.point != start, axis=1) | (not job.domain.warm)
    ended_well &= improved | (status <= int(Status.CONVERGED))
    success = xp.where(xp.isnan(target), ended_well, status == int(Status.TARGET))
    fun = sign * xp.where(record.nfev > 0, record.fun, np.inf)
    if history is not None:
        if job.every_generation and xp is np:
            history = History(*(column[:, : max(1, record.nit.max())] for column in history))
        history = _fill_gaps(history, xp, sign)
    fields = record.nfev, record.nit, status, success, record.violation, record.mean, record.model
    unknown = dict.fromkeys(("worst_constraint", "worst_entry"), xp.full_like(record.nfev, -1))
    result = Result(record.x, fun, *fields, history, maximize, improved=improved, **unknown)
    return result if job.batched else jax.tree.map(lambda leaf: leaf[0], result)


def on_device(job: Job, result: Result) -> Result:
    """In JAX arrays, unless they are float64 and JAX's next operation would round them."""
    dtype = result.fun.dtype
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        return result
    # The length of a history varies, and each new shape would compile.
    small = result.history is None and job.runs * job.domain.dim <= _FEW_COORDINATES
    with jax.default_device(job.devices[0]) if job.objective is None else nullcontext():
        return _copy_in(result) if small else jax.device_put(result)


@jax.jit
def _copy_in(result: Result) -> Result:
    """A program takes in small arrays five times as fast as `device_put` does."""
    return result


def with_fixed_leaves(job: Job, result: Result) -> Result:
    """The result with the leaves of the start that were not searched put back."""
    if job.held is None:
        return result
    x, mean = (
        job.users_domain.point_of(jax.tree.leaves(point), result.fun.shape)
        for point in (result.x, result.mean)
    )
    return result.replace(x=x, mean=mean)


def _fill_gaps(history: History, xp: Any, sign: int) -> History:
    """Each entry that no generation wrote repeats the one before it."""
    index = xp.where(history.nfev > 0, xp.arange(history.nfev.shape[1], dtype=np.int32)[None, :], 0)
    index = np.maximum.accumulate(index, axis=1) if xp is np else jax.lax.cummax(index, axis=1)
    fun, nfev, spread = (xp.take_along_axis(column, index, axis=1) for column in history)
    return History(sign * xp.where(nfev > 0, fun, np.inf), nfev, xp.where(nfev > 0, spread, 1))

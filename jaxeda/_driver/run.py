"""Run a job from Python: progress, callback, checkpoint, and what an error leaves."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._base.numeric import precision
from .._result import Result
from .checkpoint import Checkpoint
from .compiled import CompiledRunner
from .host import HostRunner
from .job import Job
from .result import result_of, with_fixed_leaves
from .run_queue import RunQueue, queue_shapes
from .sizing import check_results_fit


def run_job(
    job: Job,
    show: Callable[[float], None],
    callback: Callable[[Result], Any] | None = None,
    path: Any = None,
) -> Result:
    """The result, in NumPy arrays."""
    with precision(job.domain.dtype), jax.default_device(job.devices[0]):
        queue = empty_queue(job)
        checkpoint = None if path is None else Checkpoint(path, job)
        queue = queue if checkpoint is None else checkpoint.restore(queue)
    runner = (HostRunner if job.objective is None else CompiledRunner)(job, queue)
    del queue
    try:
        stopped = False
        for done in runner.run(every_generation=callback is not None):
            show(done)
            if checkpoint is not None and checkpoint.is_due():
                checkpoint.save(runner.queue)
            if stopped := callback is not None and _asks_to_stop(
                callback, with_fixed_leaves(job, result_of(job, runner.queue))
            ):
                break
        if checkpoint is not None:
            checkpoint.save(runner.queue)
        if job.polish is not None and not stopped and isinstance(runner, CompiledRunner):
            runner.polish()
    except (Exception, KeyboardInterrupt) as error:
        # The device may have failed and taken the queue with it, or the disk may be the trouble.
        with contextlib.suppress(RuntimeError, OSError):
            if checkpoint is not None:
                checkpoint.save(runner.queue)
        with contextlib.suppress(RuntimeError):
            if isinstance(runner, HostRunner):
                runner.salvage()
            _attach(error, with_fixed_leaves(job, result_of(job, runner.queue, stopped=True)))
        raise
    return result_of(job, runner.queue, stopped=True)


def empty_queue(job: Job) -> RunQueue:
    """The devices' queues, joined, in NumPy arrays."""
    check_results_fit(job)
    queue = jax.tree.map(
        lambda leaf: np.zeros((job.device_count * leaf.shape[0], *leaf.shape[1:]), leaf.dtype),
        queue_shapes(job),
    )
    return queue._replace(device=np.arange(job.device_count, dtype=np.int32))


def _asks_to_stop(callback: Callable[[Result], Any], result: Result) -> bool:
    try:
        answer = callback(result)
    except StopIteration:  # SciPy's way.
        return True
    # Only a true boolean counts: a callback that logs may return anything, a count of bytes say.
    is_boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
    return is_boolean and bool(np.all(answer))


def _attach(error: BaseException, result: Result) -> None:
    if np.any(result.nfev > 0):
        cause = (
            "Ctrl-C"
            if isinstance(error, KeyboardInterrupt)
            else f"an error ({type(error).__name__})"
        )
        vars(error)["result"] = result.replace(stopped_by=cause)
        best = float(result.best().fun)
        error.add_note(f"The best value so far is {best:.6g}; this error's `result` holds it.")

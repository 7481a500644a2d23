"""See a job through from Python: progress, callback, checkpoint, and what an error leaves."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._core.numeric import precision
from .._result import Result
from .arguments import Call
from .checkpoint import Checkpoint
from .execution import Execution, empty_pool
from .gather import gather, with_fixed_leaves
from .host_execution import HostExecution


def see_through(
    call: Call,
    show: Callable[[float], None],
    callback: Callable[[Result], Any] | None = None,
    path: Any = None,
) -> Result:
    """The result, in NumPy arrays."""
    job = call.job
    with precision(job.domain.dtype), jax.default_device(call.devices[0]):
        pool = empty_pool(job, call.devices)
        checkpoint = None if path is None else Checkpoint(path, call)
        pool = pool if checkpoint is None else checkpoint.restore(pool)
    execution = (HostExecution if job.objective is None else Execution)(call, pool)
    del pool
    try:
        stopped = False
        for done in execution.run(every_generation=callback is not None):
            show(done)
            if checkpoint is not None and checkpoint.is_due():
                checkpoint.save(execution.pool)
            if stopped := callback is not None and _asks_to_stop(
                callback, with_fixed_leaves(call, gather(call, execution.pool))
            ):
                break
        if checkpoint is not None:
            checkpoint.save(execution.pool)
        if job.polish is not None and not stopped and isinstance(execution, Execution):
            execution.polish()
    except (Exception, KeyboardInterrupt) as error:
        # The device may have failed and taken the pool with it, or the disk may be the trouble.
        with contextlib.suppress(RuntimeError, OSError):
            if checkpoint is not None:
                checkpoint.save(execution.pool)
        with contextlib.suppress(RuntimeError):
            if isinstance(execution, HostExecution):
                execution.salvage()
            _attach(error, with_fixed_leaves(call, gather(call, execution.pool, stopped=True)))
        raise
    return gather(call, execution.pool, stopped=True)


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
        vars(error)["result"] = result.replace(_stopped_by=cause)
        best = float(result.best().fun)
        error.add_note(f"The best value so far is {best:.6g}; this error's `result` holds it.")

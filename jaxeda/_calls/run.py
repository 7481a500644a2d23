"""Run a job from Python: progress, callback, checkpoint, and what an error leaves."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._base import exact
from .._base.numeric import precision
from .._checkpoints.checkpoint import Checkpoint
from .._core import own_code
from .._driver.clock import Clock
from .._driver.compiled import CompiledRunner
from .._driver.host import HostRunner
from .._driver.job import Job
from .._driver.run_queue import RunQueue, queue_shapes
from .._driver.runner import Runner
from .._driver.short import ShortRunner
from .._driver.sizing import check_results_fit
from .._finish.fits import add_errors
from .._finish.polish import polish
from .._finish.reevaluation import reevaluated
from .._finish.result import as_shown, result_of
from .._objective.host import Host
from .._objective.ledger import Ledger
from .._pareto_result import ParetoResult
from .._result import Caveat, Result, Status

_SHARE_FOR_FRESH_EVALUATIONS, _SHARE_FOR_ERRORS = 1 / 16, 1 / 8  # Of `max_seconds`.


def run_job(
    job: Job,
    show: Callable[[float], None],
    callback: Callable[[Result], Any] | None = None,
    path: Path | None = None,
    clock: Clock | None = None,
) -> Result:
    """The result, in NumPy arrays."""
    clock, ledger = clock or Clock(), _ledger(job)
    if job.domain.noisy and job.noise.reevaluates:
        clock.set_aside(_SHARE_FOR_FRESH_EVALUATIONS)
    is_fit = job.context.problem.loss is not None
    if is_fit and job.objective is None:
        clock.set_aside(_SHARE_FOR_ERRORS)
    with contextlib.ExitStack() as stack:
        stack.enter_context(own_code.scope(job.code))
        with precision(job.domain.dtype), jax.default_device(job.context.devices[0]):
            queue, checkpoint = empty_queue(job), None
            if path is not None:
                checkpoint = stack.enter_context(contextlib.closing(Checkpoint(path, job, ledger)))
                queue = checkpoint.restore(queue)
        runner = stack.enter_context(contextlib.closing(_runner(job, queue, ledger)))
        del queue

        def so_far(ended: Status = Status.RUNNING) -> Result:
            return result_of(job, runner.current_queue(), ended, ledger)

        def wind_up() -> None:
            """The checkpoint keeps whole batches, and the result also the rest."""
            try:
                if checkpoint is not None:
                    checkpoint.save(runner.current_queue())
            finally:
                runner.salvage()

        try:
            stopped = False
            for done in runner.run(callback is not None, clock):
                show(done)
                if checkpoint is not None and checkpoint.is_due():
                    checkpoint.save(runner.current_queue())
                stopped = callback is not None and _asks_to_stop(callback, as_shown(job, so_far()))
                if stopped or clock.left <= 0:
                    break
            wind_up()
            if job.polish is not None and not stopped and clock.left > 0:
                runner.finish(polish)
            if job.noise.reevaluates:
                runner.finish(reevaluated)
            if is_fit and (job.objective is not None or not (stopped or clock.is_over)):
                add_errors(job, runner)
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            # The device may have failed and taken the queue along, or the disk may be the trouble.
            with contextlib.suppress(RuntimeError, OSError):
                wind_up()
            with contextlib.suppress(RuntimeError):
                _attach(error, as_shown(job, so_far(Status.STOPPED)))
            raise
        result = so_far(Status.STOPPED if stopped else Status.MAX_SECONDS)
    if np.any(result.caveat == Caveat.ROUNDED):
        refusal = ValueError(exact.rounding_complaint("the objective's value", job.domain.dtype))
        vars(refusal)["result"] = as_shown(job, result)
        raise refusal
    return result


def _runner(job: Job, queue: RunQueue, ledger: Ledger | None) -> Runner:
    if ledger is not None:
        return HostRunner(job, queue, ledger)
    return (ShortRunner if job.tiling.is_short else CompiledRunner)(job, queue)


def _ledger(job: Job) -> Ledger | None:
    fun, problem = job.context.problem.fun, job.context.problem
    if not isinstance(fun, Host):
        return None
    return Ledger(
        fun.cache,
        bool(job.recorders.log or job.front) and problem.has_aux,
        bool(problem.per_run),
    )


def empty_queue(job: Job) -> RunQueue:
    """The devices' queues, joined, in NumPy arrays."""
    check_results_fit(job)
    queue = jax.tree.map(
        lambda leaf: np.zeros((job.tiling.queues * leaf.shape[0], *leaf.shape[1:]), leaf.dtype),
        queue_shapes(job),
    )
    return queue._replace(device=np.arange(job.tiling.queues, dtype=np.int32))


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
        if isinstance(result, ParetoResult):
            error.add_note("This error's `result` holds the front so far.")
        else:
            best = float(result.best().fun)
            error.add_note(f"The best value so far is {best:.6g}; this error's `result` holds it.")

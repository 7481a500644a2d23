"""Make a job of a call, run it, and give its result. Every entry point comes through here."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from .._backend.retracing import inside_transformation
from .._base.struct import PyTree
from .._checkpoints.checkpoint import stored_settings
from .._core import own_code
from .._core.algorithm import Algorithm
from .._driver.clock import Clock
from .._driver.job import Job
from .._driver.tile_memory import confirmed, fitted_to_memory
from .._finish.derivatives import run_traced
from .._finish.infeasibility import with_worst_constraints
from .._finish.result import as_shown, on_device
from .._objective.host import Host
from .._result import Result
from .arguments import make_job
from .call import Call
from .progress import progress_bar
from .run import run_job


def solve(
    fun: Callable[..., Any],
    space: PyTree,
    algorithm: Algorithm | None,
    *,
    checkpoint: str | os.PathLike[str] | None,
    callback: Callable[[Any], Any] | None,
    progress: bool,
    max_seconds: float | None,
    **settings: Any,
) -> Result:
    """The `settings` are the keywords of `Call`."""
    clock, traced = Clock(max_seconds), inside_transformation()
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, got {callback!r}")
    if traced:
        _refuse_in_transformation(
            {
                "a host objective": isinstance(fun, Host),
                "callback": callback,
                "progress": progress,
                "checkpoint": checkpoint,
                "max_seconds": max_seconds,
            }
        )
    # The objective may change the working folder.
    checkpoint = None if checkpoint is None else Path(checkpoint).absolute()
    call = Call.of(
        fun,
        space,
        algorithm,
        together=callback is not None,
        states=checkpoint is not None,
        traced=traced,
        has_deadline=max_seconds is not None,
        **settings,
        **stored_settings(checkpoint),
    )
    if traced:
        job = make_job(call)
        job = confirmed(job) if call.runs.tile_size is None else job
        with own_code.scope(job.code, job.domain.dtype):
            return as_shown(job, run_traced(job))
    job = job_for_python(call)
    with (
        jax.set_mesh(job.context.mesh),
        progress_bar(progress, type(job.context.algorithm).__name__, job.runs) as show,
    ):
        result = with_worst_constraints(job, run_job(job, show, callback, checkpoint, clock))
        return as_shown(job, on_device(job, result))


def job_for_python(call: Call) -> Job:
    """Under `jax.set_mesh`, the runs share that mesh's devices, unless the objective needs it."""
    mesh = jax.sharding.get_mesh()
    if not mesh.empty and (job := make_job(call)).context.mesh is not None:
        return job
    if not (mesh.empty or call.runs.devices or isinstance(call.inputs.fun, Host)):
        call = call._replace(runs=call.runs._replace(devices=mesh.local_devices))
    with jax.set_mesh(None):
        job = make_job(call)
        return fitted_to_memory(job) if call.runs.tile_size is None else job


def _refuse_in_transformation(features: dict[str, Any]) -> None:
    for name, used in features.items():
        if used:
            raise TypeError(
                f"{name} needs Python between generations, so it cannot be used inside jit or vmap"
            )

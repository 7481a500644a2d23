"""The tile that an accelerator holds, by its compiler's own figure for the program's memory."""

from typing import Any

import jax
import numpy as np

from .._core import memory, own_code
from .compiled import advance_and_report
from .compiler import compiled, compiler_options
from .job import Job, abstract_job
from .run_queue import queue_shapes
from .sizing import is_out_of_memory, largest_tile

_SHARE = 0.8  # Of the free memory. An allocator loses some to gaps.
_UNKNOWN = 0  # The bytes of a program whose compiler does not say, as on Apple's GPUs.
_LEEWAY = 8  # The first try has up to so many times the runs that our own estimate allows.


def fitted_to_memory(job: Job, may_grow: bool = True) -> Job:
    """The program that fits is the one that runs, so a job that fits at once compiles once."""
    device, tiling, estimated = job.context.devices[0], job.tiling, job
    if not _is_bound_by_memory(job):
        return job
    available, leeway = _SHARE * memory.free_bytes(device), _LEEWAY if may_grow else 1
    tile = min(tiling.rows, tiling.tile * leeway)
    chunk = 0 if tiling.chunk * leeway >= tiling.width else tiling.chunk * leeway
    while True:
        job = job.replace(tiling=tiling._replace(tile=tiling.evenly(tile), chunk=chunk))
        needed, points = needed_bytes(job), chunk or tiling.width
        if needed == _UNKNOWN:
            return estimated
        if needed is not None and needed <= available:
            return job
        share = 0.25 if needed is None else 0.9 * available / needed
        if job.tiling.tile > 1:
            tile = max(1, int(job.tiling.tile * share))
        elif points > 1:
            chunk = max(1, int(points * share))
        else:
            return job  # Running it gives the error that names the remedy.


def confirmed(job: Job) -> Job:
    """The same for a job that runs in another program, so that asking costs a compilation.

    So it asks only where our own estimate comes near the limit.
    """
    if not _is_bound_by_memory(job):
        return job
    is_near = largest_tile(job, job.context.devices, together=False) < _LEEWAY * job.tiling.tile
    return fitted_to_memory(job, may_grow=False) if is_near else job


def _is_bound_by_memory(job: Job) -> bool:
    """A CPU's tile is bound by its cache."""
    return job.context.devices[0].platform != "cpu" and job.objective is not None


def needed_bytes(job: Job) -> int | None:
    """On each device, or None if the compiler itself finds the program too large, or `_UNKNOWN`.

    A later stage is compiled for this only if its wider batches could come near the limit.
    """
    needed, device = _program_bytes(job.in_stage(0)), job.context.devices[0]
    if needed is None or not job.stages[1:]:
        return needed
    if needed * job.tiling.width <= _SHARE * memory.free_bytes(device):
        return needed
    others = [_program_bytes(job.in_stage(stage)) for stage in range(1, len(job.stages))]
    return None if None in others else max(needed, *filter(None, others))


def compiled_ahead(job: Job) -> Any:
    """The job's program for its devices, which need not be present."""

    def joined(leaf: Any) -> Any:
        return jax.ShapeDtypeStruct((job.tiling.queues * len(leaf), *leaf.shape[1:]), leaf.dtype)

    job = job.padded()
    program = compiled(advance_and_report, job, compiler_options(job), extras=1)
    with own_code.scope(job.code, job.domain.dtype):
        inputs = abstract_job(job.signature()), jax.tree.map(joined, queue_shapes(job)), np.int32(1)
        return program.lower(*inputs).compile()


def _program_bytes(job: Job) -> int | None:
    try:
        sizes = compiled_ahead(job).memory_analysis()
    except jax.errors.JaxRuntimeError as error:
        if is_out_of_memory(error):
            return None
        raise
    if sizes is None:
        return _UNKNOWN
    kept = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return kept + sizes.temp_size_in_bytes

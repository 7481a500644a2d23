"""How a sweep cuts the many runs of one program into calls."""

import math
from typing import NamedTuple

from .._base.numeric import precision
from .._objective.host import Host
from .job import Job
from .run_queue import queue_shapes
from .sizing import (
    COPIES_OF_RESULTS,
    SHORT_TILE,
    cpu_tile_size,
    has_long_program,
    is_short_job,
    largest_tile,
    local_devices,
    run_bytes,
    total_bytes,
)
from .tile_memory import confirmed

# Rounding can depend on shapes, so on a CPU these limits ignore the sweep's runs and devices.
_SWEEP_CPU_TILE, _SWEEP_HOST_TILE, _SWEEP_ACCELERATOR_TILE = 32, 8, 65_536
_SWEEP_ROWS, _SWEEP_RESULT_BYTES = 2048, 16_000_000


class PartSize(NamedTuple):
    tile: int = 1
    most: int = 1  # The most runs in one call.
    fewest: int = 1  # The runs in one call that keep its devices or workers busy.
    bytes: int = 0
    is_short: bool = False


def part_size(job: Job, runs: int, tile_size: int | None) -> PartSize:
    """For `runs` runs like the one run of `job`."""
    fun, devices = job.context.problem.fun, local_devices(None, job.objective is None)
    # Rows must not depend on the devices, so the choice is made as for a machine with several.
    is_short = tile_size is None and is_short_job(job, SHORT_TILE, -(-runs // SHORT_TILE), True)
    if is_short:
        devices, limit = devices[:1], SHORT_TILE
    elif isinstance(fun, Host):
        devices, limit = devices[:1], _SWEEP_HOST_TILE
    elif devices[0].platform == "cpu":
        rows = 1 if has_long_program(job) else _SWEEP_ROWS  # A sweep mostly compiles.
        limit = min(_SWEEP_CPU_TILE, cpu_tile_size(job, rows))
    else:
        # A power of two, so that sweeps of about one size share a program and their rounding.
        limit = min(_SWEEP_ACCELERATOR_TILE, 2 ** math.ceil(math.log2(-(-runs // len(devices)))))
    tile = tile_size or min(limit, largest_tile(job, devices[:1], together=False))
    fewest = tile * len(devices)
    with precision(job.domain.dtype):
        shapes = queue_shapes(job)
        if isinstance(fun, Host):  # An empty slot costs Python nothing.
            fewest = min(tile, -(-fun.worker_count // job.algorithm.fewest_evaluations(job.domain)))
    result_bytes = total_bytes((shapes.records, shapes.history))
    most = max(min(_SWEEP_ROWS, _SWEEP_RESULT_BYTES // result_bytes), 2 * tile) * len(devices)
    most = 4 * tile if is_short else most
    working = tile * len(devices) * run_bytes(job)
    return PartSize(tile, most, fewest, working + COPIES_OF_RESULTS * most * result_bytes, is_short)


def confirmed_part(job: Job, size: PartSize) -> PartSize:
    """Ask the compiler whether the tile fits. If it has to shrink, it stays a power of two."""
    tiling = job.tiling._replace(capacity=size.tile, queues=1, tile=size.tile, devices_per_run=1)
    context = job.context._replace(devices=job.context.devices[:1])
    tile = confirmed(job.replace(tiling=tiling, context=context)).tiling.tile
    return size if tile == size.tile else size._replace(tile=2 ** (tile.bit_length() - 1))

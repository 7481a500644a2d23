"""The shapes of a job: its devices, its tile and its history, and the memory that they need."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base import checks
from .._base.numeric import host_devices, precision
from .._core import memory
from .._objective.host import Host
from .job import Job, idle_generations
from .run_queue import queue_shapes

_CPU_TILE_BYTES = 256 * 1024  # For the largest array of a tile; a few such fit the L2 cache.
_LARGEST_CPU_TILE = 256
_TILES_PER_QUEUE = 32
# Below these, the cost of launching a tile's kernels dominates.
_SMALL_TILE, _SMALL_TILE_BYTES, _SMALL_TILE_OPERATIONS = 8, 16 * 1024, 100_000
_TILE_OPERATIONS = 2_000_000  # Of the objective; past this, more runs in a tile gain nothing.
_SHARE_OF_MEMORY = 0.25  # For the algorithm's arrays; the objective needs room too.
_SHORTEST_HISTORY = 64
_COPIES_OF_RESULTS = 3  # The queue, and two copies while the results are gathered.

# A sweep's limits. Rounding can depend on shapes, so they ignore its runs, devices and hosts.
_SWEEP_CPU_TILE, _SWEEP_HOST_TILE, _SWEEP_ACCELERATOR_TILE = 32, 8, 1024
_SWEEP_ROWS, _SWEEP_RESULT_BYTES = 2048, 16_000_000


def local_devices(devices: Any, on_host: bool = False) -> tuple[Any, ...]:
    if devices is None:
        chosen = getattr(jax.config, "jax_default_device")  # noqa: B009
        # An accelerator would cost a transfer each generation, and may lack float64.
        if on_host and getattr(chosen, "platform", None) != "cpu":
            return tuple(host_devices())
        if chosen is None or isinstance(chosen, str):
            return tuple(jax.local_devices(backend=chosen))
        return (chosen,)
    if not (
        isinstance(devices, Sequence)
        and devices
        and all(isinstance(d, jax.Device) for d in devices)
    ):
        raise TypeError(f"devices must be a list such as jax.local_devices()[:2], got {devices!r}")
    return tuple(devices)


def sized(
    job: Job, history: bool | int, tile_size: int | None, *, lockstep: bool, all_devices: bool
) -> Job:
    """The job with its shapes chosen.

    With `lockstep`, as many runs as memory allows advance together. Without `all_devices`, a job
    too small to gain from a second device keeps to the first.
    """
    memory.check_run(job.algorithm, job.domain, job.devices[0])
    count = len(job.devices)
    if tile_size is None:
        tile = largest_tile(job, job.devices, lockstep)
        if job.devices[0].platform == "cpu" and job.runs > 1 and not lockstep:
            tile = min(tile, cpu_tile_size(job, job.runs // count))
            is_tiny = job.runs <= min(tile, _SMALL_TILE_BYTES // _array_bytes(job))
            if is_tiny and not all_devices and job.runs * _work(job) <= _SMALL_TILE_OPERATIONS:
                count = 1
        rows = -(-job.runs // count)
        tile_size = -(-rows // -(-rows // tile))  # Equal, so that the last is not mostly empty.
    if history is True:
        entries = _most_generations(job)
    else:
        entries = 0 if history is False or history is None else checks.whole("history", history, 0)
    return job.replace(
        devices=job.devices[:count],
        device_count=count,
        tile=checks.whole("tile_size", tile_size),
        history=entries,
    )


def largest_tile(job: Job, devices: Sequence[Any], lockstep: bool) -> int:
    """What the device's memory allows or, on a CPU, what its cache holds."""
    on_cpu = devices[0].platform == "cpu"
    available = _SHARE_OF_MEMORY * memory.device_bytes(devices[0]) / (len(devices) if on_cpu else 1)
    tile = int(available / memory.run_bytes(job.algorithm, job.domain))
    if on_cpu and not lockstep:
        tile = min(tile, _CPU_TILE_BYTES // _array_bytes(job), _LARGEST_CPU_TILE)
    return max(tile, 1)


def cpu_tile_size(job: Job, rows: int) -> int:
    """A small share of a CPU's queue, since the last tile idles until its slowest run stops."""
    if job.algorithm.restarts_itself and len(job.algorithm.batch_widths(job.domain)) > 1:
        return 1  # Its runs drift into different phases, and a tile steps one phase at a time.
    tile = max(rows // _TILES_PER_QUEUE, _SMALL_TILE_BYTES // _array_bytes(job), _SMALL_TILE)
    return max(1, min(tile, _TILE_OPERATIONS // _work(job)))


def _work(job: Job) -> int:
    """The objective's arithmetic in one run's smallest batch."""
    assert job.objective is not None
    return max(1, job.objective.operations() * min(job.algorithm.batch_widths(job.domain)))


def _array_bytes(job: Job) -> int:
    return job.algorithm.footprint(job.domain) * job.domain.dtype.itemsize


def _most_generations(job: Job) -> int:
    """Room for every generation, rounded up so that similar budgets share a program."""
    budgets = job.limits.max_evals, job.limits.max_generations
    if checks.is_traced(budgets):
        raise TypeError(
            "history=True needs a budget that is not traced; give a length: history=100"
        )
    evals, generations = (int(np.max(leaf)) for leaf in jax.tree.leaves(budgets))
    most = -(-evals // job.algorithm.fewest_evaluations(job.domain))
    most = min(generations, evals + idle_generations(job.domain) if job.guarded else most)
    return max(_SHORTEST_HISTORY, 2 ** math.ceil(math.log2(most)))


def _bytes(shapes: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def check_results_fit(job: Job) -> None:
    shapes, available = queue_shapes(job), memory.host_bytes()
    size, on_device = _bytes(shapes), memory.device_bytes(job.devices[0])
    needed = _COPIES_OF_RESULTS * size * job.device_count
    if needed < available and 2 * size < on_device:
        return
    long = _bytes(shapes.history) > size / 2
    fix = "a shorter history, such as history=20, or fewer runs" if long else "fewer runs per call"
    raise MemoryError(
        f"the results of {job.runs:,} runs need about {memory.format_bytes(needed)}, and there is "
        f"{memory.format_bytes(min(available, job.device_count * on_device))}; use {fix}"
    )


class PartSize(NamedTuple):
    """How a sweep cuts many runs of one program into calls."""

    tile: int = 1
    most: int = 1  # The most runs in one call.
    fewest: int = 1  # The runs in one call that keep its devices or workers busy.
    bytes: int = 0


def part_size(job: Job, tile_size: int | None) -> PartSize:
    """For any number of runs like the one run of `job`."""
    fun, devices = job.statement.fun, local_devices(None, job.objective is None)
    if isinstance(fun, Host):
        devices, limit = devices[:1], _SWEEP_HOST_TILE
    elif devices[0].platform == "cpu":
        limit = min(_SWEEP_CPU_TILE, cpu_tile_size(job, _SWEEP_ROWS))
    else:
        limit = _SWEEP_ACCELERATOR_TILE
    tile = tile_size or min(limit, largest_tile(job, devices[:1], lockstep=False))
    fewest = tile * len(devices)
    with precision(job.domain.dtype):
        shapes = queue_shapes(job)
        if isinstance(fun, Host):  # An empty slot costs Python nothing.
            fewest = min(tile, -(-fun.workers // job.algorithm.fewest_evaluations(job.domain)))
    result_bytes = _bytes((shapes.records, shapes.history))
    most = max(min(_SWEEP_ROWS, _SWEEP_RESULT_BYTES // result_bytes), 2 * tile) * len(devices)
    working = tile * len(devices) * memory.run_bytes(job.algorithm, job.domain)
    return PartSize(tile, most, fewest, working + _COPIES_OF_RESULTS * most * result_bytes)

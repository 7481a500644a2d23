"""The shapes of a job: its devices and its tile, and the memory that they need."""

import contextlib
import math
import statistics
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._backend.platforms import has_float64
from .._base import checks
from .._base.numeric import host_devices
from .._base.struct import NumberLike, per_run_parts
from .._core import memory, own_code
from .._core.phase import possible, widest, width_by_values
from .job import Job, Tiling
from .run_queue import queue_shapes

_CPU_TILE_BYTES = 256 * 1024  # For the largest array of a tile; a few such fit the L2 cache.
_LARGEST_CPU_TILE = 256
_TILES_PER_QUEUE = 32
_FEWEST_LANES, _LARGEST_IN_LANES = 4, 40  # Runs, and variables.
_FEWEST_LANES_BY_VALUES, _SMALL_SEARCH = 64, 56  # Runs, and entries of the largest array.
_MANY_RUNS, _SHORT_TURN, _FEW_VARIABLES = 128, 20_000, 6  # The second is in operations.
_STAGE_BYTES, _VECTOR = 512 * 1024, 16  # For the objective's arrays in a tile; a number of runs.
_FITTING_TILE = 64
# Below these, the cost of launching a tile's kernels dominates.
_SMALL_TILE, _SMALL_TILE_BYTES, _SMALL_TILE_OPERATIONS = 8, 16 * 1024, 100_000
_TILE_OPERATIONS = 2_000_000  # Of the objective; past this, more runs in a tile gain nothing.
_POINTS_IN_A_LOOP = 256  # Except that each step of a loop should have so many points.
_SHARE_OF_MEMORY = 0.4  # For a tile's arrays and its objective's, since both are estimates.
# The objective's operations in a batch, from which it pays to share the batch among devices.
_COSTLY_ON_CPU, _COSTLY_ON_ACCELERATOR = 4_000_000, 200_000_000
_OPERATIONS_PER_COORDINATE = 100  # The optimizer's, for each point.
_TURNS_ON_ACCELERATOR = 8
# A short job has at most so many runs in its tile, turns, and entries in its largest array.
SHORT_TILE, _SHORT_TURNS, _SHORT_ENTRIES = 16, 4096, 2**15
_SHORT_OPERATIONS = 10**10  # Of the objective in all, if other devices could have shared them.
_CHEAP_TURN = 500_000
_MOST_PADDED_BYTES = 2**24
COPIES_OF_RESULTS = 3  # The queue, and two copies while the results are gathered.


class Runs(NamedTuple):
    """How many runs there are, and where they go."""

    runs: int | None = None
    seed: NumberLike = 0
    devices: Sequence[Any] | None = None
    tile_size: int | None = None
    together: bool = False  # Whether they should all advance at once, as for a callback.
    traced: bool = False  # Whether they are part of the caller's program.
    capacity: int | None = None  # As in `Tiling`. It lets the parts of a sweep share a program.
    is_short: bool | None = None  # As in `Tiling`. By default it follows from the job.
    workers_per_run: int | None = None  # For stored runs; a default population is fitted to it.
    gradients: bool = True  # Whether the search may take them.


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


def _check_precision(dtype: np.dtype, device: jax.Device) -> None:
    if dtype == np.float64 and not has_float64(device.platform):
        raise ValueError(
            f'a {device.platform} device has no float64; pass dtype="float32", or run on the CPU '
            'with devices=jax.devices("cpu")'
        )


def sized(job: Job, requested: Runs) -> Job:
    """The job with its devices and its tiling chosen.

    Runs that go together, as those of a host objective do, fill the memory. Unless the devices were
    given, a job too small to gain from a second one keeps to the first.
    """
    devices = job.context.devices
    runs = capacity_for(job, requested)
    tile_size = requested.tile_size
    together = requested.together or job.objective is None
    _check_precision(job.domain.dtype, devices[0])
    memory.check_run(job.algorithm, job.domain, devices[0])
    job = job.replace(tiling=Tiling(runs, width=widest(list(possible(job.phases).values()))))
    if _is_short_call(job, requested) if requested.is_short is None else requested.is_short:
        tile, devices = tile_size or runs, devices[:1]
        tiling = job.tiling._replace(tile=tile, chunk=_chunk(job, tile, devices), is_short=True)
        return job.replace(tiling=tiling, context=job.context._replace(devices=devices))
    count, on_cpu = min(len(devices), runs), devices[0].platform == "cpu"
    devices_per_run = _devices_per_run(job) if runs < len(devices) else 1
    if tile_size is None:
        tile = largest_tile(job, devices[:count], together) if runs > 1 else 1
        if on_cpu and runs > 1 and not together:
            tile = min(tile, cpu_tile_size(job, runs // count))
            small = min(tile, _SMALL_TILE_BYTES // _array_bytes(job))
            is_tiny = runs <= small and runs * _work(job) <= _SMALL_TILE_OPERATIONS
            count = 1 if is_tiny and requested.devices is None else count
        tile_size = Tiling(runs, count).evenly(tile)
        if on_cpu and job.domain.has_gradients:  # The runs are to fill whole vectors.
            tile_size = min(-(-tile_size // _VECTOR) * _VECTOR, tile, Tiling(runs, count).rows)
    tile, devices = checks.integer("tile_size", tile_size), devices[: count * devices_per_run]
    # An accelerator waits for the host at each test of a loop, which a cheap batch is not worth.
    may_idle = not (on_cpu or job.objective is None or job.objective.has_effects())
    skips_tests = may_idle and not together and tile * _work(job) < _COSTLY_ON_ACCELERATOR
    turns, chunk = _TURNS_ON_ACCELERATOR if skips_tests else 1, _chunk(job, tile, devices)
    tiling = Tiling(runs, count, tile, job.tiling.width, devices_per_run, chunk, turns)
    tiling = tiling._replace(cycles=may_idle and _has_each_phase_once(job))
    if on_cpu and _suits_lanes(job) and not chunk and devices_per_run == 1:
        fewest = _FEWEST_LANES if job.domain.has_gradients else _FEWEST_LANES_BY_VALUES
        tiling = tiling._replace(in_lanes=tile >= fewest)
    return job.replace(tiling=tiling, context=job.context._replace(devices=devices))


def _has_each_phase_once(job: Job) -> bool:
    """Whether a generation is one batch of each phase, in order."""
    ends = [phase.ends_generation for phase in job.phases]
    width = sum(phase.width for phase in job.phases)
    return not any(ends[:-1]) and job.algorithm.fewest_evaluations(job.domain) == width


def capacity_for(job: Job, requested: Runs) -> int:
    """Round the number of runs up, by a quarter at most, so that near ones share a program."""
    runs = job.tiling.capacity
    is_exact = requested.traced or job.context.mesh is not None or runs < len(job.context.devices)
    is_exact |= job.objective is not None and job.domain.is_costly  # An idle slot costs too much.
    if requested.capacity or is_exact or total_bytes(per_run_parts(job)) > _MOST_PADDED_BYTES:
        return requested.capacity or runs
    step = 2 ** max(0, runs.bit_length() - 3)
    return -(-runs // step) * step


def _is_short_call(job: Job, requested: Runs) -> bool:
    """Whether to split the job of `minimize`. One that is asked to use a tile or devices is not."""
    runs, could_share = job.tiling.capacity, len(job.context.devices) > 1
    is_placed = requested.tile_size is not None or len(requested.devices or ()) > 1
    if requested.traced or is_placed or runs > SHORT_TILE:
        return False
    # A short job keeps to one device, so it must leave the others nothing worth sharing.
    return is_short_job(job, runs, 1, could_share) and (
        not could_share or runs * _work(job) <= _TILE_OPERATIONS
    )


def is_short_job(job: Job, tile: int, tiles: int, could_share: bool) -> bool:
    """Whether a call from Python for each batch costs less than compiling the search would.

    `could_share` says that other devices would take part of a long job's work.
    """
    on_cpu = job.context.devices[0].platform == "cpu"
    if job.objective is None or job.context.mesh is not None or not on_cpu:
        return False
    if own_code.calls_back(job.code):  # It would log the empty turns of a split job too.
        return False
    evals, generations = job.limits.largest("the budget of a call from Python cannot be traced")
    width = statistics.geometric_mean(phase.width for phase in possible(job.phases).values())
    turns = min(int(evals / width), generations * len(job.phases))
    return (
        turns * tiles <= _SHORT_TURNS
        and tile * job.algorithm.footprint(job.domain) <= _SHORT_ENTRIES
        and (tile == 1 or not job.domain.is_costly)  # Runs that wait are evaluated too.
        and (not could_share or turns * tiles * tile * _work(job) <= _SHORT_OPERATIONS)
    )


def is_cheap_to_evaluate(job: Job) -> bool:
    """Whether the objective takes no longer for a turn than calling it from Python does."""
    return job.tiling.tile * _work(job) <= _CHEAP_TURN


def _suits_lanes(job: Job) -> bool:
    """Whether a run's own arrays are too short to fill a CPU's vectors."""
    objective, domain = job.objective, job.domain
    if objective is None or not objective.uses_lanes or job.context.mesh is not None:
        return False
    if domain.has_gradients:
        return domain.dim <= _LARGEST_IN_LANES
    is_plain = not (
        job.spares_calls or job.front or job.code or domain.noisy or domain.discrete.any()
    )
    is_plain &= job.algorithm.suits_lanes and objective.constraints is None and not domain.is_costly
    return is_plain and job.algorithm.footprint(domain) <= _SMALL_SEARCH


def largest_tile(job: Job, devices: Sequence[Any], together: bool) -> int:
    """What the device's memory allows or, on a CPU, what its cache holds."""
    on_cpu = devices[0].platform == "cpu"
    tile = _available_bytes(devices) // run_bytes(job)
    if on_cpu and not together:
        tile = min(tile, _CPU_TILE_BYTES // _array_bytes(job), _LARGEST_CPU_TILE)
    return max(tile, 1)


def _available_bytes(devices: Sequence[Any]) -> int:
    """On each device. Those of a CPU share its memory."""
    sharing = len(devices) if devices[0].platform == "cpu" else 1
    return int(_SHARE_OF_MEMORY * memory.assured_bytes(devices[0]) / sharing)


def run_bytes(job: Job) -> int:
    """The working memory of one run, with its objective's for one turn."""
    per_point = 0 if job.objective is None else job.objective.bytes_per_point()
    own = max(memory.run_bytes(job.algorithm, job.domain), memory.ARRAYS_ALIVE * _front_bytes(job))
    per_gradient = 0 if job.objective is None else job.objective.bytes_per_gradient()
    return own + max(job.tiling.width * per_point, per_gradient)


def _front_bytes(job: Job) -> int:
    """The largest array that a generation makes of the front of `pareto`."""
    return job.front * max(job.domain.dim, widest(job.phases)) * job.domain.dtype.itemsize


def _chunk(job: Job, tile: int, devices: Sequence[Any]) -> int:
    """The points of each run that fit in memory together, or 0 if a whole batch does."""
    if job.objective is None:
        return 0
    fitting = _available_bytes(devices) // max(1, tile * job.objective.bytes_per_point())
    return 0 if fitting >= job.tiling.width else max(1, fitting)


def _devices_per_run(job: Job) -> int:
    """The devices for each run, when there are more devices than runs."""
    on_cpu = job.context.devices[0].platform == "cpu"
    costly = _COSTLY_ON_CPU if on_cpu else _COSTLY_ON_ACCELERATOR
    # Every device does the optimizer's work, so the objective's must be much the larger part.
    optimizer = _OPERATIONS_PER_COORDINATE * job.domain.dim * width_by_values(job.phases)
    if job.objective is None or job.objective.has_effects() or _work(job) < max(costly, optimizer):
        return 1
    return min(len(job.context.devices) // job.tiling.capacity, width_by_values(job.phases))


def cpu_tile_size(job: Job, rows: int) -> int:
    """A small share of a CPU's queue, since the last tile idles until its slowest run stops."""
    if job.domain.has_gradients:
        assert job.objective is not None
        tile = _STAGE_BYTES // max(1, job.objective.bytes_per_gradient())
        # A step of a fit starts more kernels, and has large arrays even for few variables.
        tile = min(4 * tile, max(tile, _FITTING_TILE)) if job.domain.has_residuals else tile
        return max(_VECTOR, tile - tile % _VECTOR) if _suits_lanes(job) else 1
    is_uneven = (
        any(kind.is_uneven for kind in job.phases) and _array_bytes(job) >= _SMALL_TILE_BYTES
    )
    if is_uneven or (len(job.phases) > 1 and job.domain.is_costly):
        return 1  # A tile goes at the pace of its slowest run, and computes for those that wait.
    if has_long_program(job):  # A tile doubles its compile time, so it must gain much.
        is_short = _work(job) <= _SHORT_TURN and job.domain.dim <= _FEW_VARIABLES
        is_even = not job.limits.may_settle  # Runs that stop by themselves differ tenfold.
        return _LARGEST_CPU_TILE if is_short and is_even and rows >= _MANY_RUNS else 1
    tile = max(rows // _TILES_PER_QUEUE, _SMALL_TILE_BYTES // _array_bytes(job), _SMALL_TILE)
    assert job.objective is not None
    in_loop = _POINTS_IN_A_LOOP // width_by_values(job.phases) * job.objective.has_loops()
    return max(1, min(tile, max(_TILE_OPERATIONS // _work(job), in_loop)))


def has_long_program(job: Job) -> bool:
    return len(job.phases) > 1 and job.algorithm.restarts_itself


def _work(job: Job) -> int:
    """The objective's arithmetic in one run's turn."""
    assert job.objective is not None
    return max(1, job.objective.operations() * width_by_values(job.phases))


def _array_bytes(job: Job) -> int:
    return max(job.algorithm.footprint(job.domain) * job.domain.dtype.itemsize, _front_bytes(job))


def total_bytes(shapes: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


@contextlib.contextmanager
def remedy_for_memory(job: Job) -> Iterator[None]:
    """Estimates can be wrong, and XLA's own error does not say what to change."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if not is_out_of_memory(error):
            raise
        fix = (
            f"a tile_size below {job.tiling.tile}"
            if job.tiling.tile > 1
            else "a smaller population_size, or an objective that takes its data in batches"
        )
        raise MemoryError(f"the device ran out of memory; use {fix} ({error})") from error


def check_results_fit(job: Job) -> None:
    shapes, available = queue_shapes(job), memory.host_bytes()
    size, on_device = total_bytes(shapes), memory.device_bytes(job.context.devices[0])
    runs, queues = job.runs, job.tiling.queues
    needed = COPIES_OF_RESULTS * size * queues
    if needed < available and 2 * size < on_device:
        return
    long = total_bytes(shapes.history) > size / 2
    fix = "a shorter history, such as history=20, or fewer runs" if long else "fewer runs per call"
    if total_bytes(shapes.log) > size / 2:
        fix = "a lower max_evals or fewer runs, or no record"
    raise MemoryError(
        f"the results of {runs:,} runs need about {memory.format_bytes(needed)}, and there is "
        f"{memory.format_bytes(min(available, queues * on_device))}; use {fix}"
    )

"""How many devices, how large a tile, how long a history: the shapes of a job."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._core import checks, memory
from .._core.algorithm import Algorithm
from .._core.domain import Domain
from .._objective.objective import Objective
from .job import Limits, Plan, idle_generations

_CPU_TILE_BYTES = 256 * 1024  # The largest array of a tile; a few of them fit the L2 cache.
_LARGEST_CPU_TILE = 256
_TILES_A_QUEUE = 32
# Below these, the cost of launching a tile's kernels dominates.
_SMALL_TILE, _SMALL_TILE_BYTES, _SMALL_TILE_OPERATIONS = 8, 16 * 1024, 100_000
_TILE_OPERATIONS = 2_000_000  # Of the objective; past this, more runs in a tile gain nothing.
_SHARE_OF_MEMORY = 0.25  # For the algorithm's arrays; the objective needs room too.
_SHORTEST_HISTORY = 64


def make_plan(
    algorithm: Algorithm,
    domain: Domain,
    objective: Objective | None,
    limits: Limits,
    runs: int,
    devices: Sequence[Any],
    history: bool | int,
    tile_size: int | None,
    *,
    lockstep: bool,
    all_devices: bool,
    guarded: bool,
) -> Plan:
    """With `lockstep`, as many runs as memory allows advance together.

    Without `all_devices`, a job too small to gain from a second device keeps to the first.
    """
    memory.check_run(algorithm, domain, devices[0])
    count = len(devices)
    if tile_size is None:
        tile = natural_tile(algorithm, domain, devices, lockstep)
        if devices[0].platform == "cpu" and objective is not None and runs > 1 and not lockstep:
            tile = min(tile, thrifty_tile(algorithm, domain, objective, runs // count))
            small = min(tile, _SMALL_TILE_BYTES // _bytes(algorithm, domain))
            if runs <= small and count > 1 and not all_devices:
                work = runs * _work(algorithm, domain, objective)
                count = 1 if work <= _SMALL_TILE_OPERATIONS else count
        rows = -(-runs // count)
        tile_size = -(-rows // -(-rows // tile))  # Equal, so that the last is not mostly empty.
    if history is True:
        entries = _generations(algorithm, domain, limits, guarded)
    else:
        entries = 0 if history is False or history is None else checks.whole("history", history, 0)
    return Plan(
        runs, count, checks.whole("tile_size", tile_size), entries, history is True, guarded
    )


def natural_tile(
    algorithm: Algorithm, domain: Domain, devices: Sequence[Any], lockstep: bool
) -> int:
    """What the device's memory allows or, on a CPU, what its cache holds."""
    on_cpu = devices[0].platform == "cpu"
    available = _SHARE_OF_MEMORY * memory.device_bytes(devices[0]) / (len(devices) if on_cpu else 1)
    tile = int(available / memory.run_bytes(algorithm, domain))
    if on_cpu and not lockstep:
        tile = min(tile, _CPU_TILE_BYTES // _bytes(algorithm, domain), _LARGEST_CPU_TILE)
    return max(tile, 1)


def thrifty_tile(algorithm: Algorithm, domain: Domain, objective: Objective, rows: int) -> int:
    """A small share of a CPU's queue, since the last tile idles until its slowest run stops."""
    busy = _TILE_OPERATIONS // _work(algorithm, domain, objective)
    if algorithm._restarts and len(algorithm._widths(domain)) > 1:
        return 1  # Its runs drift into different phases, and a tile steps one phase at a time.
    tile = max(rows // _TILES_A_QUEUE, _SMALL_TILE_BYTES // _bytes(algorithm, domain), _SMALL_TILE)
    return max(1, min(tile, busy))


def _work(algorithm: Algorithm, domain: Domain, objective: Objective) -> int:
    return max(1, objective.operations() * min(algorithm._widths(domain)))


def _bytes(algorithm: Algorithm, domain: Domain) -> int:
    return algorithm._footprint(domain) * domain.dtype.itemsize


def _generations(algorithm: Algorithm, domain: Domain, limits: Limits, guarded: bool) -> int:
    """Room for every generation, rounded up so that similar budgets share a program."""
    budgets = limits.max_evals, limits.max_generations
    if checks.is_traced(budgets):
        raise TypeError(
            "history=True needs a budget that is not traced; give a length: history=100"
        )
    evals, generations = (int(np.max(leaf)) for leaf in jax.tree.leaves(budgets))
    most = -(-evals // algorithm._fewest_evaluations(domain))
    most = min(generations, evals + idle_generations(domain) if guarded else most)
    return max(_SHORTEST_HISTORY, 2 ** math.ceil(math.log2(most)))


def check_fit(plan: Plan, shapes: Any, device: Any) -> None:
    """Refuse a job whose results would not fit; `shapes` are those of one device's pool."""

    def size(tree: Any) -> int:
        return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))

    # The pool, and two copies while the results are gathered.
    needed, available = 3 * size(shapes) * plan.devices, memory.host_bytes()
    if needed < available and 2 * size(shapes) < memory.device_bytes(device):
        return
    long = size(shapes.history) > size(shapes) / 2
    fix = "a shorter history, such as history=20, or fewer runs" if long else "fewer runs a call"
    raise MemoryError(
        f"the results of {plan.runs:,} runs need about {memory.describe(needed)}, and there is "
        f"{memory.describe(min(available, plan.devices * memory.device_bytes(device)))}; use {fix}"
    )

"""Cells that differ only in numbers, run as one batch of one compiled program."""

import collections
import dataclasses
import functools
import json
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._core import checks, memory
from .._core.numeric import host_devices, key_words, precision
from .._core.struct import PerRun
from .._driver.arguments import Call, default_budget, local_devices, prepare
from .._driver.planning import natural_tile, thrifty_tile
from .._driver.probe import probe
from .._objective.host import unwrapped
from .._objective.objective import UntraceableError
from ..kernels import random
from ..problems._catalog import CATALOG
from ._spec import Cell

# Rounding can depend on shapes, so a device's are the same whatever the runs, devices and hosts.
_LARGEST_TILE = {"cpu": 32, "host": 8}
_LARGEST_ACCELERATOR_TILE = 1024
_MOST_ROWS = 2048
_RESULT_BYTES = 16e6
_SHAPE_SETTINGS = "dtype", "history", "maximize"
_BOX_SETTINGS = "lower", "upper", "x0", "scale"


def _one_instance(x: Any, instances: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[index], instances)(x)


def _in_precision(dtype: str, fun: Any, x: Any, *args: Any) -> Any:
    """A named problem is JAX code, which on the host would round to the global precision."""
    with precision(np.dtype(dtype)), jax.default_device(host_devices()[0]):
        return np.asarray(fun(x, *args))


@jax.jit
def _run_keys(seeds: jax.Array, runs: jax.Array) -> jax.Array:
    return jax.vmap(random.fold_in)(seeds, runs)


@dataclasses.dataclass
class Batch:
    cells: list[Cell]
    program: int  # Batches with the same number share their compilation.
    capacity: int = 1  # The most runs of one call.
    tile: int = 1
    fewest: int = 1  # The runs of one call that keep its devices or workers busy.
    devices: int = 1
    bytes: int = 0

    def call(self, cell: np.ndarray, run: np.ndarray) -> Call:
        """The job of run `run[i]` of `cells[cell[i]]`, for each i."""
        count, first = len(run), self.cells[0].task
        cell, run = (np.pad(index, (0, self.capacity - count), "edge") for index in (cell, run))

        def by_run(*values: Any) -> PerRun:
            return PerRun(np.array(values)[cell])

        def setting(name: str, default: Callable[[Cell], Any]) -> PerRun:
            given = (item.task.settings[name] for item in self.cells)
            return by_run(
                *(
                    default(item) if value is None else value
                    for item, value in zip(self.cells, given, strict=True)
                )
            )

        fun = unwrapped(first.fun)
        args: tuple[Any, ...] = ()
        if not first.own and CATALOG[first.name].has_instances:
            stacked = jax.tree.map(
                lambda *leaves: np.stack(leaves), *(unwrapped(item.task.fun) for item in self.cells)
            )
            fun, args = _one_instance, (stacked, PerRun(cell.astype(np.int32)))
        if first.on_host:
            if not first.own:
                fun = functools.partial(_in_precision, first.settings["dtype"], fun)
            fun = dataclasses.replace(first.fun, fun=fun)
        seeds = key_words(setting("seed", lambda _: 0).values, batch=1)
        settings = first.settings
        call = prepare(
            fun,
            first.space,
            jax.tree.map(by_run, *(item.method.algorithm for item in self.cells)),
            runs=self.capacity,
            seed=PerRun(np.asarray(_run_keys(seeds, run.astype(np.uint32)))),
            args=args,
            max_evals=setting(
                "max_evals",
                lambda item: default_budget(first.dim, item.task.settings["max_generations"]),
            ),
            max_generations=setting("max_generations", lambda _: checks.MAX_COUNT),
            target=None if settings["target"] is None else setting("target", lambda _: None),
            tol=None if settings["tol"] is None else setting("tol", lambda _: None),
            tile_size=self.tile,
            **{name: settings[name] for name in (*_SHAPE_SETTINGS, "x0", "scale")},
        )
        return call._replace(job=call.job.replace(count=np.int32(count)))


def make_batches(cells: Sequence[Cell]) -> list[Batch]:
    """Also refuses any cell that cannot run."""
    programs: dict[Any, dict[str, list[Cell]]] = collections.defaultdict(
        lambda: collections.defaultdict(list)
    )
    for cell in cells:
        task, settings = cell.task, cell.task.settings
        leaves, structure = jax.tree.flatten(cell.method.algorithm)
        given = tuple(settings[name] is None for name in ("target", "tol", "x0", "scale"))
        shapes = (
            task.dim,
            (task.fun.workers, task.fun.vectorized) if task.on_host else None,
            task.tile_size,
            *(settings[name] for name in _SHAPE_SETTINGS),
        )
        key = (
            structure,
            tuple(map(type, leaves)),
            id(unwrapped(task.fun)) if task.own else task.name,
            shapes,
            given,
        )
        programs[key][json.dumps([settings[name] for name in _BOX_SETTINGS])].append(cell)

    batches = []
    for number, boxes in enumerate(programs.values()):
        own = [Batch(members, number) for members in boxes.values()]
        for batch in own:
            try:
                _size(batch)
            except UntraceableError:
                raise ValueError(
                    f"JAX cannot trace {batch.cells[0].task.name}; write it with jax.numpy, "
                    "or add host = true to it"
                ) from None
            except (ValueError, TypeError, MemoryError) as error:
                cell = batch.cells[0]
                raise ValueError(f"{cell.method.place}: {cell}: {error}") from None
        batches += own
    return batches


def _size(batch: Batch) -> None:
    task, zero = batch.cells[0].task, np.zeros(1, int)
    job, devices = batch.call(zero, zero).job, local_devices(None, task.on_host)
    largest = _LARGEST_TILE.get(
        "host" if task.on_host else devices[0].platform, _LARGEST_ACCELERATOR_TILE
    )
    if job.objective is not None and devices[0].platform == "cpu":
        largest = min(largest, thrifty_tile(job.algorithm, job.domain, job.objective, _MOST_ROWS))
    batch.tile = task.tile_size or min(
        largest, natural_tile(job.algorithm, job.domain, devices[:1], False)
    )
    batch.devices = 1 if task.on_host else len(devices)
    batch.fewest = batch.tile * batch.devices
    if task.on_host:  # An empty slot costs Python nothing.
        points = job.algorithm._fewest_evaluations(job.domain)
        batch.fewest = min(batch.tile, -(-task.fun.workers // points))
    full = job.algorithm._footprint(job.domain) >= task.dim**2  # Its model may hold a matrix.
    result_bytes = 8 * (8 * task.dim + task.dim**2 * full + 3 * task.settings["history"])
    rows = min(_MOST_ROWS, int(_RESULT_BYTES / result_bytes))
    batch.capacity = max(rows, 2 * batch.tile) * batch.devices
    working = batch.tile * batch.devices * memory.run_bytes(job.algorithm, job.domain)
    batch.bytes = working + 3 * batch.capacity * result_bytes


def fingerprint(cell: Cell) -> list[str] | None:
    """Values of a user's JAX objective, which show a change in its data or its imports."""
    task = cell.task
    if not task.own or task.on_host:
        return None
    start = {name: task.settings[name] for name in ("x0", "scale", "dtype")}
    job = prepare(task.fun, task.space, cell.method.algorithm, maximize=False, **start).job
    with precision(job.domain.dtype):
        return probe(job)

"""Cells that differ only in numbers, run as one batch of one compiled program."""

import collections
import dataclasses
import functools
import json
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from .._base import checks, reads
from .._base.numeric import host_devices, key_words, precision
from .._base.struct import AnyArray, Hashed, PerRun, PyTree
from .._calls import Call, Job, PartSize, confirmed_part, default_budget, make_job, part_size
from .._objective.host import unwrapped
from .._objective.objective import UntraceableError
from .._objective.optimizer import optimizers_in
from .._storage.probe import probe
from .._storage.program_fingerprint import optimizers_fingerprint, program_fingerprint
from ..algorithms import Auto, ParetoEDA
from ..kernels import random
from ..problems._catalog import CATALOG
from ..problems._posing import in_own_words
from ._spec import Cell
from ._tasks import Task

REMEDIES = {
    "use jaxeda.pareto": "give the problem a reference point, such as reference = [1, 1]",
    "leave out reference and call result.hypervolume": "set history = 0",
    "for one, use minimize": "for one, leave out reference",
}
_SHAPE_SETTINGS = "dtype", "history", "maximize"
_BOX_SETTINGS = "lower", "upper", "x0", "scale", "reference"


def _one_instance(x: PyTree, instances: Any, index: AnyArray) -> Array:
    return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[index], instances)(x)


def _in_precision(dtype: str, fun: Callable[..., Any], x: PyTree, *args: Any) -> np.ndarray:
    """A named problem is JAX code, which on the host would round to the global precision."""
    with precision(np.dtype(dtype)), jax.default_device(host_devices()[0]):
        return np.asarray(fun(x, *args))


@jax.jit
def _run_keys(seeds: jax.Array, runs: jax.Array) -> jax.Array:
    return jax.vmap(random.fold_in)(seeds, runs)


@dataclasses.dataclass
class CellBatch:
    cells: list[Cell]
    program: int  # Batches with the same number share their compilation.
    size: PartSize = dataclasses.field(default_factory=PartSize)

    def job(self, cell: np.ndarray, run: np.ndarray) -> Job:
        """The job of run `run[i]` of `cells[cell[i]]`, for each i."""
        count, first = len(run), self.cells[0].task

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
        settings, rows = first.settings, np.arange(self.size.most) % count  # One shape compiles.
        call = Call.of(
            fun,
            first.space,
            jax.tree.map(by_run, *(item.method.algorithm for item in self.cells)),
            runs=count,
            capacity=self.size.most,
            is_short=self.size.is_short,
            seed=PerRun(np.asarray(_run_keys(seeds[rows], run[rows].astype(np.uint32)))[:count]),
            args=args,
            max_evals=setting(
                "max_evals",
                lambda item: default_budget(first.dim, item.task.settings["max_generations"]),
            ),
            max_generations=setting("max_generations", lambda _: checks.MAX_COUNT),
            target=None if settings["target"] is None else setting("target", lambda _: None),
            tol=None if settings["tol"] is None else setting("tol", lambda _: None),
            targets=by_run(*(item.task.targets for item in self.cells))
            if len(first.targets)
            else None,
            tile_size=self.size.tile,
            workers_per_run=1,  # Rows must not depend on the workers.
            gradients=self.cells[0].method.takes_gradients,
            **{name: settings[name] for name in (*_SHAPE_SETTINGS, "x0", "scale")},
        )
        return _job(call, first)


def _job(call: Call, task: Task) -> Job:
    """With a reference point, it is the job that `pareto` would make."""
    if reference := task.settings["reference"]:
        is_auto = isinstance(call.algorithm, Auto)
        call = call._replace(
            inputs=call.inputs._replace(front=task.settings["size"]),
            algorithm=ParetoEDA(call.algorithm.population_size) if is_auto else call.algorithm,
            ending=call.ending._replace(tol=0),
            keeping=call.keeping._replace(reference=tuple(reference)),
        )
    with in_own_words(REMEDIES):
        return make_job(call)


def make_batches(cells: Sequence[Cell]) -> list[CellBatch]:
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
            Hashed(dataclasses.replace(task.fun, fun=abs)) if task.on_host else None,
            task.tile_size,
            len(task.targets),
            settings["size"],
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
        own = [CellBatch(members, number) for members in boxes.values()]
        for batch in own:
            try:
                zero = np.zeros(1, int)
                runs = sum(cell.task.runs for cell in batch.cells)
                job, tile_size = batch.job(zero, zero), batch.cells[0].task.tile_size
                batch.size = part_size(job, runs, tile_size)
                batch.size = batch.size if tile_size else confirmed_part(job, batch.size)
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


def optimizers_of(batch: CellBatch) -> dict[str, Any]:
    """What shows a change inside an optax optimizer, by the keys of the cells."""
    if not any(optimizers_in(cell.method.algorithm) for cell in batch.cells):
        return {}
    domain = batch.job(np.zeros(1, int), np.zeros(1, int)).domain
    with precision(domain.dtype):
        return {
            cell.key: optimizers_fingerprint(cell.method.algorithm, domain) for cell in batch.cells
        }


def fingerprint(cell: Cell) -> dict[str, Any]:
    """What shows a change in the data or the imports of a user's objective."""
    task = cell.task
    if not task.own:
        return {"probe": None}
    if task.on_host:  # Paths may differ between the hosts of a sweep, and when it is moved.
        return {"probe": None, "reads": reads.digest_of(unwrapped(task.fun))}
    start = {name: task.settings[name] for name in ("x0", "scale", "dtype")}
    job = _job(Call.of(task.fun, task.space, cell.method.algorithm, **start), task)
    with precision(job.domain.dtype):
        assert job.objective is not None
        return {
            "probe": probe(job.objective, job.domain),
            "program": program_fingerprint(job.objective),
        }

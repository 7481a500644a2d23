"""Runs in a process that has one of the compilers, and prints a line of JSON for each request."""

import json
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxeda
from jaxeda._calls import Call, make_job
from jaxeda._driver.tile_memory import compiled_ahead, needed_bytes

from ..bench.grid import Cell
from ..bench.steps import run_as_on
from ..device.fits import FITS
from . import jobs
from .coverage import CALLS
from .reading import OBJECTIVE, generation_of
from .targets import absent_device

_MEASURED_GENERATIONS = 20


class Estimate(NamedTuple):
    kernels: float
    unseen: float
    bytes: float
    cycles: float
    waits: float
    memory: int
    largest: list[str]


def _compiled(function: Callable[..., Any], device: Any) -> Any:
    seed = jax.ShapeDtypeStruct((), np.int32, sharding=jax.sharding.SingleDeviceSharding(device))
    options: Any = {"xla_gpu_collect_cost_model_stats": True} if device.platform == "gpu" else {}
    return jax.jit(function).lower(seed).compile(options)


def _open_trips(cell: Cell) -> float:
    """Those of the loop that depends on the data, counted on the CPU with a GPU's branches."""
    space, algorithm = jobs.space_and_algorithm(cell)
    first = algorithm.init(0, space)
    if not algorithm.batch_plan(first.domain)[0].is_uneven:
        return 1

    def step(state: Any, _: None) -> Any:
        return run_as_on("cuda", lambda s: algorithm.step(s, jobs.objective)[0], state)

    return float(np.mean(jax.lax.scan(step, first, length=_MEASURED_GENERATIONS)[1]))


def estimate(device: Any, library: str, name: str, *shape: str) -> Estimate:
    cell = Cell(name, *map(int, shape))
    program = _compiled(jobs.ours(cell, device) if library == "jaxeda" else jobs.peer(cell), device)
    found = generation_of(program.as_text(), _open_trips(cell))
    kernels = sorted(found.kernels, key=lambda kernel: -kernel.trips * (kernel.cycles or 0))
    largest = [f"{k.trips * (k.cycles or 0):12,.0f}  {k.name}  {k.origin}" for k in kernels[:10]]
    memory = program.memory_analysis().temp_size_in_bytes
    figures = found.launches, found.unseen, found.bytes, found.cycles, found.waits
    return Estimate(*figures, memory, largest)


def memory(device: Any, name: str, *settings: str) -> int | None:
    """That of the driver's own program for a call of `coverage`."""
    (fun, space, algorithm), keywords = CALLS[name](*settings)
    return needed_bytes(make_job(Call.of(fun, space, algorithm, devices=[device], **keywords)))


def stages(device: Any, name: str) -> list[tuple[float, float]]:
    """The kernels and the waits in a turn of each of the default's stages, on one of `FITS`."""
    fit = FITS[name]
    settings = {"runs": fit.runs, "args": jaxeda.per_run(fit.instances()[0]), "devices": [device]}
    loss = jax.named_call(fit.loss, name=OBJECTIVE)
    job = make_job(Call.of(loss, jaxeda.Box(*fit.bounds), None, **settings))
    programs = (compiled_ahead(job.in_stage(n)) for n in range(len(job.stages)))
    turns = (generation_of(program.as_text()) for program in programs)
    return [(turn.launches, turn.waits) for turn in turns]


if __name__ == "__main__":
    _device = absent_device(sys.argv[1])
    for _task, *_words in map(str.split, sys.argv[2:]):
        _functions: dict[str, Any] = {"estimate": estimate, "memory": memory, "stages": stages}
        print(json.dumps(_functions[_task](_device, *_words)), flush=True)

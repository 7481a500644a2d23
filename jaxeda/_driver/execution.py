"""A job with a JAX objective: the Python loop that calls its compiled program."""

import copy
import time
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._core.numeric import precision
from . import stepping
from .arguments import Call
from .compiling import compiled, compiler_options, placement
from .interrupts import uninterrupted
from .job import Job
from .planning import check_fit
from .polish import polish
from .pool import Pool, blank

_FEW_ENTRIES = 1024  # In a tile; up to here the cost of launching kernels dominates.
_LANES = 16
_SMALL_ARRAY = 4096
_SECONDS_A_CALL = 0.25  # Between two looks at Ctrl-C and the progress bar.
_LONGEST_FIRST_STRIDE = 64
# The generations with which a program that has run before begins: a short job then takes one call.
_first_strides: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


def _advance(job: Job, pool: Pool, generations: jax.Array) -> tuple[Pool, jax.Array, jax.Array]:
    pool = stepping.advance(job, pool, generations)
    return pool, stepping.unfinished(job, pool)[None], stepping.progress(job, pool)


def empty_pool(job: Job, devices: tuple[Any, ...]) -> Pool:
    """The devices' pools, joined, in NumPy arrays."""
    shapes = blank(job)
    check_fit(job.plan, shapes, devices[0])
    pool = jax.tree.map(
        lambda a: np.zeros((len(devices) * a.shape[0], *a.shape[1:]), a.dtype), shapes
    )
    return pool._replace(device=np.arange(len(devices), dtype=np.int32))


class Execution:
    """A job under way on its devices. `pool` is valid whenever Python has control."""

    def __init__(self, call: Call, pool: Pool) -> None:
        self.devices, self.dtype = call.devices, call.job.domain.dtype
        whole, split = placement(call.devices)
        algorithm, domain = call.job.algorithm, call.job.domain
        self._options = compiler_options(
            call.devices[0].platform,
            small=call.job.plan.tile * algorithm._footprint(domain) <= _FEW_ENTRIES,
            narrow=min(algorithm._widths(domain)) < _LANES,
        )

        def place(leaf: Any) -> Any:
            small = not isinstance(leaf, jax.Array) and np.size(leaf) <= _SMALL_ARRAY
            if small and len(call.devices) == 1:
                # The program takes it in ten times as fast; a callback might edit the original.
                return copy.copy(leaf)
            return jax.device_put(leaf, whole)

        with precision(self.dtype):
            self.job = jax.tree.map(place, call.job)
            self.pool = pool if len(call.devices) == 1 else jax.device_put(pool, split)

    def run(self, every_generation: bool) -> Iterator[float]:
        """Advance to the end, yielding the number of runs done now and then."""
        program = compiled(_advance, self.job, self.devices, self._options, extras=1)
        generations, unfinished = 1 if every_generation else _first_strides.get(program, 1), True
        while unfinished:
            began = time.perf_counter()
            with precision(self.dtype), uninterrupted():
                self.pool, left, done = program(self.job, self.pool, np.int32(generations))
            unfinished = bool(np.any(np.asarray(left)))
            if not every_generation:
                pace = _SECONDS_A_CALL / (time.perf_counter() - began)
                generations = int(np.clip(generations * min(pace, 64), 1, 2**24))
                _first_strides[program] = min(generations, _LONGEST_FIRST_STRIDE)
            yield float(np.sum(np.asarray(done)))

    def polish(self) -> None:
        with precision(self.dtype), uninterrupted():
            self.pool = compiled(polish, self.job, self.devices, self._options)(self.job, self.pool)

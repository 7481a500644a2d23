"""A job whose search and objective make one program, and the Python loop that calls it."""

import concurrent.futures
import copy
import time
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._base.numeric import precision
from . import loop
from .clock import Clock
from .compiler import compiled, compiler_options, placement
from .interrupts import uninterrupted
from .job import Job
from .run_queue import RunQueue
from .runner import Runner
from .sizing import remedy_for_memory

_SMALL_ARRAY = 4096
_SECONDS_PER_CALL = 0.25  # Between two looks at Ctrl-C and the progress bar.
# Each call maps its large arrays anew, which can cost as much as a generation does.
_LARGE_TILE_BYTES, _SECONDS_PER_LARGE_CALL = 4_000_000, 2.0
_LONGEST_FIRST_STRIDE = 64
# The generations with which a program that has run before begins: a short job then takes one call.
_first_strides: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


def advance_and_report(
    job: Job, queue: RunQueue, generations: jax.Array
) -> tuple[RunQueue, jax.Array, jax.Array]:
    queue = loop.advance(job, queue, generations)
    return queue, loop.wanted_stages(job, queue)[None], loop.progress(job, queue)


class CompiledRunner(Runner):
    def __init__(self, job: Job, queue: RunQueue) -> None:
        assert job.objective is not None
        self.dtype = job.domain.dtype
        replicated, sharded = placement(
            job.context.devices, job.tiling.devices_per_run, job.context.mesh
        )
        algorithm, domain = job.algorithm, job.domain
        self._options, self._programs = compiler_options(job), dict[int, tuple[Job, Any]]()
        is_large = (
            job.tiling.tile * algorithm.footprint(domain) * self.dtype.itemsize > _LARGE_TILE_BYTES
        )
        self._seconds_per_call = _SECONDS_PER_LARGE_CALL if is_large else _SECONDS_PER_CALL

        def place(leaf: Any) -> Any:
            if not isinstance(leaf, jax.Array) and np.size(leaf) <= _SMALL_ARRAY:
                # The program takes it in faster; a callback might edit the original.
                return copy.copy(leaf)
            return leaf if replicated is None else jax.device_put(leaf, replicated)

        def spread(leaf: np.ndarray) -> jax.Array:  # It takes half as long as `device_put`.
            return jax.make_array_from_callback(leaf.shape, sharded, leaf.__getitem__)

        with precision(self.dtype):
            self.job = jax.tree.map(place, job.padded()).replace(context=job.context)
            self._queue = queue if replicated is sharded else jax.tree.map(spread, queue)

    def current_queue(self) -> RunQueue:
        return self._queue

    def run(self, every_generation: bool, clock: Clock) -> Iterator[float]:
        # Values confirm what gradients have found, so a run that finds its own end needs them all.
        if self.job.domain.has_gradients and np.all(jax.tree.leaves(self.job.limits.may_settle)):
            self._compile_every_stage()
        stage, strides, wanted = 0, dict[int, int](), np.ones(1, bool)
        while wanted.any():
            stage = stage if wanted[stage] else int(np.argmax(wanted))
            job, program = self._program(stage)
            generations = (
                1 if every_generation else strides.get(stage, _first_strides.get(program, 1))
            )
            began = time.perf_counter()
            with remedy_for_memory(job):
                with precision(self.dtype), uninterrupted():
                    self._queue, left, done = program(job, self._queue, np.int32(generations))
                wanted = np.asarray(left).max(axis=0)
            if not every_generation:
                seconds = min(self._seconds_per_call, clock.left)
                pace = seconds / (time.perf_counter() - began)
                # A call that ran out of work says nothing of how long its stride would have taken.
                most = 64 if wanted[stage] else 1
                strides[stage] = int(np.clip(generations * min(pace, most), 1, 2**24))
                if seconds == self._seconds_per_call:
                    _first_strides[program] = min(strides[stage], _LONGEST_FIRST_STRIDE)
            yield float(np.sum(np.asarray(done)))

    def _compile_every_stage(self) -> None:
        """Trace each while a thread compiles the one before. JAX keeps what they make."""
        with precision(self.dtype), concurrent.futures.ThreadPoolExecutor() as threads:
            for job, program in map(self._program, range(len(self.job.stages))):
                if program not in _first_strides:
                    threads.submit(program.lower(job, self._queue, np.int32(1)).compile)

    def _program(self, stage: int) -> tuple[Job, Any]:
        if stage not in self._programs:
            job = self.job.in_stage(stage)
            self._programs[stage] = job, compiled(advance_and_report, job, self._options, extras=1)
        return self._programs[stage]

    def finish(self, change: Callable[..., RunQueue]) -> None:
        with remedy_for_memory(self.job), precision(self.dtype), uninterrupted():
            self._queue = compiled(change, self.job, self._options)(self.job, self._queue)

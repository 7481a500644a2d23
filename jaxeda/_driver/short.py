"""A short job with a JAX objective, which would spend far longer compiling than searching.

It is split as a host objective's job is, so after an edit only the objective compiles again.
"""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from .._backend.options import Options
from .._backend.packing import Layout, Packed
from .._base.numeric import precision
from .._base.struct import of_run
from .._core.state import Candidates
from .._objective.objective import Evaluated
from .clock import Clock
from .compiled import CompiledRunner
from .compiler import KEPT_PROGRAMS, compiler_options
from .evaluators import evaluate
from .interrupts import uninterrupted
from .job import Job, Signature
from .run_queue import RunQueue, each
from .sizing import is_cheap_to_evaluate, remedy_for_memory
from .split import Progress, SplitRunner

_MOST_TURNS_AHEAD = 16


class ShortRunner(SplitRunner):
    def __init__(self, job: Job, queue: RunQueue) -> None:
        super().__init__(job, queue)
        padded, options = job.padded(), compiler_options(job)
        if is_cheap_to_evaluate(job):  # Lanes and optimizing would cost more than they save.
            assert padded.objective is not None
            padded = padded.replace(objective=padded.objective.replace(uses_lanes=False))
            options = compiler_options(job.replace(objective=None))
        # A callback might edit a NumPy array that the objective reads.
        leaves = [a.copy() if isinstance(a, np.ndarray) else a for a in jax.tree.leaves(padded)]
        with precision(self._dtype):
            self._evaluator = _evaluator(padded.signature(), options)
            self._inputs = jax.device_put(leaves, self._device)

    def run(self, every_generation: bool, clock: Clock) -> Iterator[float]:
        with remedy_for_memory(self.job):
            progress, turns = self._start(), 1
            # A turn too many changes no run, but its points are evaluated.
            is_cheap = is_cheap_to_evaluate(self.job) and not self.job.domain.is_costly
            most = _MOST_TURNS_AHEAD if is_cheap and not every_generation else 1
            while progress.wants_refill or max(progress.phases) >= 0:
                if progress.wants_refill:
                    progress = self._refill()
                for phase in self._next_phases(progress, every_generation):
                    before, progress = progress, self._take_turns(phase, turns)
                    turns = min(2 * turns, most) if progress.phases == before.phases else 1
                    if self.job.phases[phase].ends_generation or max(progress.phases) < 0:
                        yield progress.done

    def finish(self, change: Callable[..., RunQueue]) -> None:
        runner = CompiledRunner(self.job, self.current_queue())
        runner.finish(change)
        self._final = runner.current_queue()

    def _next_phases(self, progress: Progress, are_all_due: bool) -> list[int]:
        """Choose the phase with the most runs for its width, or else every phase that has any."""
        runs = collections.Counter(phase for phase in progress.phases if phase >= 0)
        if are_all_due or len(runs) < 2:
            return sorted(runs)
        return [max(runs, key=lambda phase: runs[phase] / self.job.phases[phase].width)]

    def _take_turns(self, phase: int, turns: int) -> Progress:
        """Python waits only for the last, so it starts each turn while the one before runs."""
        layout = self._layout(phase)
        self._ask(phase)  # It may compile, which Ctrl-C should not wait for.
        with precision(self._dtype), uninterrupted():  # No evaluation is left running unread.
            for _ in range(turns):
                request = self._ask(phase)
                evaluated = self._evaluator(phase, layout, self._inputs, request)
                progress = self._tell(phase, request, evaluated)
        return Progress.read(progress)

    def _no_answers(self, phase: int) -> tuple[Evaluated, None]:
        request = jax.device_put(self._programs.of_phase(phase).nothing, self._device)
        shapes = self._evaluator.eval_shape(phase, self._layout(phase), self._inputs, request)
        zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        return jax.device_put(zeros, self._device), None

    def _layout(self, phase: int) -> Layout:
        return self._programs.of_phase(phase).layout


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _evaluator(signature: Signature, options: Options) -> Any:
    """Compile the objective, as a function from the request of a phase to its values."""
    structure, _ = signature

    def objective(phase: int, layout: Layout, leaves: list[Array], request: Packed) -> Evaluated:
        job: Job = structure.unflatten(leaves)

        def one_run(run: Array, batch: Candidates) -> Evaluated:
            return evaluate(job, run, of_run(job.domain, run), batch, phase)

        return each(job, one_run)(*layout.unpack(request)[:2])

    return jax.jit(objective, static_argnums=(0, 1), compiler_options=dict(options))

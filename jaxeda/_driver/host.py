"""A split job whose objective Python evaluates, in this process or in workers."""

import contextlib
import functools
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from .._backend.packing import Packed
from .._base.numeric import precision
from .._base.struct import AnyArray, of_run
from .._core.state import Candidates
from .._objective.answers import SEEN, Answers, Asked, objectives_in
from .._objective.host_batches import HostObjective
from .._objective.ledger import Ledger
from .._objective.objective import Evaluated
from .._objective.workers import Processes
from .clock import Clock
from .job import Job
from .run_queue import RunQueue
from .split import Progress, SplitRunner


class _OutOfTimeError(Exception):
    pass


@jax.jit
def _decoded(job: Job, runs: jax.Array, points: jax.Array) -> list[jax.Array]:
    return jax.tree.leaves(jax.vmap(lambda i, own: of_run(job.domain, i).decode(own))(runs, points))


class HostRunner(SplitRunner):
    """The objective runs in the caller's thread and precision."""

    def __init__(self, job: Job, queue: RunQueue, ledger: Ledger) -> None:
        front, log = queue.records.tracked.get("front"), queue.log
        count = objectives_in(front.objectives, log and log.fun) if job.front else 0
        parts = job.context.problem, job.users_domain, ledger, count
        self._new_objective = functools.partial(HostObjective, *parts)
        self.objective = self._new_objective()
        super().__init__(job, queue)
        self._under_way: dict[int, tuple[int, Answers]] = {}  # By slot, with its phase.
        self._has_told = False

    def close(self) -> None:
        self.objective.close()

    def run(self, every_generation: bool, clock: Clock) -> Iterator[float]:
        """It ends early, with batches under way, once the time is up."""
        pool, self._clock = self.objective.pool, clock
        if isinstance(pool, Processes):
            pool.start()  # They get ready while the first turn compiles.
        apart = pool is not None and self.job.tiling.tile > 1 and not every_generation
        progress = self._start()
        with contextlib.suppress(_OutOfTimeError):
            while progress.wants_refill or max(progress.phases) >= 0:
                if progress.wants_refill:  # Runs from a checkpoint may have ended already.
                    progress = self._refill()
                else:
                    turns = self._turns_apart if apart else self._turns_together
                    progress = yield from turns(progress)

    def _turns_together(self, progress: Progress) -> Generator[float, None, Progress]:
        """Each phase gets a turn, so every run gets at least one."""
        for phase, kind in enumerate(self.job.phases):
            if phase in progress.phases:
                answers = self._table_for(phase)
                self._under_way = dict.fromkeys(range(self.job.tiling.tile), (phase, answers))
                self.objective.begin(answers)
                while answers.open.any():
                    self._wait(answers.open.any)
                progress = self._answer(phase, answers, list(self._under_way))
                if kind.ends_generation or max(progress.phases) < 0:
                    yield progress.done
        return progress

    def _turns_apart(self, progress: Progress) -> Generator[float, None, Progress]:
        """Each run goes on as soon as its own batch is whole, so a slow point stalls no other."""
        running = [slot for slot, phase in enumerate(progress.phases) if phase >= 0]
        due = [slot for slot in running if not self._is_open(slot)]
        if not due:
            self._wait(lambda: all(map(self._is_open, running)))
            return progress
        phase = progress.phases[due[0]]
        due = [slot for slot in due if progress.phases[slot] == phase]
        if fresh := [slot for slot in due if slot not in self._under_way]:
            answers = self._table_for(phase)
            self._under_way |= dict.fromkeys(fresh, (phase, answers))
            self.objective.begin(answers, fresh)
            return progress
        progress = self._tell_some(phase, due)
        yield progress.done
        return progress

    def _is_open(self, slot: int) -> bool:
        return slot in self._under_way and self._under_way[slot][1].open[slot] > 0

    def _wait(self, is_stuck: Callable[[], Any]) -> None:
        """The time limit spares a run that has no answer at all yet, for as long again."""
        deadline, batches = self._clock.deadline, self._under_way.values()
        if self.objective.pool is not None and not self._has_told:
            is_blank = not any(answers.table[SEEN].any() for _, answers in batches)
            deadline = self._clock.second_deadline if is_blank else deadline
        self.objective.wait(deadline)
        if time.monotonic() > deadline and is_stuck():
            raise _OutOfTimeError

    def _table_for(self, phase: int, request: Packed | None = None) -> Answers:
        """Make an empty table for the batches of this phase."""
        request = self._ask(phase) if request is None else request
        return Answers(self._programs.of_phase(phase).layout.read(request).asked, self.job.domain)

    def _no_answers(self, phase: int) -> tuple[Evaluated, np.ndarray]:
        return self._as_told(phase, self._table_for(phase, self._programs.of_phase(phase).nothing))

    def _as_told(self, phase: int, answers: Answers) -> tuple[Evaluated, np.ndarray]:
        problem = self.job.context.problem
        found = answers.evaluated(problem, self.job.spares_calls)
        if self.job.phases[phase].takes_gradients:
            found = answers.with_differences(found, problem)
        return found, answers.by_slot[SEEN] > 0

    def _tell_some(self, phase: int, slots: list[int]) -> Progress:
        joined = self._table_for(phase)
        for slot in slots:
            own, start = self._under_way[slot][1], slot * joined.width
            rows = slice(start, start + joined.width)
            joined.table[:, rows], joined.numbers[rows] = own.table[:, rows], own.numbers[rows]
            joined.residuals[rows] = own.residuals[rows]
        return self._answer(phase, joined, slots)

    def _answer(self, phase: int, answers: Answers, slots: Sequence[int]) -> Progress:
        self._has_told = True
        for slot in slots:
            del self._under_way[slot]
        return Progress.read(self._tell(phase, self._ask(phase), *self._as_told(phase, answers)))

    def finish(self, change: Callable[..., RunQueue]) -> None:
        """`change` also gets a function that evaluates, in place of the job's objective."""

        def measure(runs: AnyArray, batch: Candidates, nfev: AnyArray) -> Evaluated:
            x = _decoded(self.job, runs, batch.points)
            x, mask, keys, runs, nfev = jax.device_get((x, batch.mask, batch.keys, runs, nfev))
            left = np.full_like(runs, mask.shape[1]) if self.job.spares_calls else None
            asked = Asked(x, keys if problem.noisy else None, mask, runs, nfev, left)
            answers = Answers(asked, domain)
            self.objective.ledger.keeps_all = True  # The aux of any of them may be the answer's.
            with jax.enable_x64(self.job.context.is_x64):
                self.objective.begin(answers)
                while answers.open.any():
                    self.objective.wait()
            found = answers.evaluated(problem, self.job.spares_calls)
            return found._replace(residuals=answers.residuals.reshape(mask.shape))

        queue, domain = self.current_queue(), self.job.measured_domain
        problem = self.job.context.problem
        if self._clock.left <= 0:  # Calls of the search may still be under way.
            self.close()
            self.objective = self._new_objective()
        with precision(self._dtype), jax.default_device(self._device):
            self._final = jax.device_get(change(self.job, queue, measure))

    def salvage(self) -> None:
        """Count the points of the batches that an error or the time limit cut short."""
        for phase in {phase for phase, _ in self._under_way.values()}:
            slots = [slot for slot, (own, _) in self._under_way.items() if own == phase]
            for slot in slots:
                self.objective.cut_short(self._under_way[slot][1], slot)
            self._tell_some(phase, slots)

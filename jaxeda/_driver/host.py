"""The same queue, with Python evaluating the objective between compiled turns."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from .._base.numeric import precision
from .._base.struct import of_run
from .._objective.answers import SEEN, Answers, Asked, as_evaluated, objectives_in
from .._objective.host_batches import HostObjective
from .._objective.ledger import Ledger
from .._objective.workers import Processes
from .clock import Clock
from .compiler import without_collecting
from .host_programs import Request, Standing, programs_for
from .interrupts import uninterrupted
from .job import Job
from .packing import Packed
from .reevaluation import Round, batch_width, measured_domain, reevaluated
from .run_queue import RunQueue


class _OutOfTimeError(Exception):
    pass


@jax.jit
def _asked_in(job: Job, runs: jax.Array, rounds: Round) -> Any:
    def one(run: jax.Array, own: Round) -> Any:
        points, mask, keys = own.batch(batch_width(job))
        return jax.tree.leaves(of_run(job.domain, run).decode(points)), mask, keys

    return jax.vmap(one)(runs, rounds)


class HostRunner:
    """Like `CompiledRunner`. The objective runs in the caller's thread and precision."""

    def __init__(self, job: Job, queue: RunQueue, ledger: Ledger) -> None:
        self._dtype, self._device = job.domain.dtype, job.origin.devices[0]
        front, log = queue.records.front, queue.log
        count = objectives_in(front.objectives, log and log.fun) if job.front else 0
        self.job = job
        parts = job.origin.statement, job.users_domain, ledger, count
        self._new_objective = functools.partial(HostObjective, *parts)
        self.objective = self._new_objective()
        with precision(self._dtype):
            self._programs = programs_for(job)
            packed = self._programs.layout.pack(queue, np)
            self._leaves, self._packed = jax.device_put(
                (jax.tree.leaves(job), packed), self._device
            )
        self._asked: tuple[int, Packed, Request] | None = None  # The last request, by its phase.
        self._blanks: dict[int, tuple[Packed, Answers]] = {}  # By phase, for a turn without news.
        self._under_way: dict[int, tuple[int, Answers]] = {}  # By slot, with its phase.
        self._has_told = False
        self._final: RunQueue | None = None

    def close(self) -> None:
        self.objective.close()

    def current_queue(self) -> RunQueue:
        if self._final is not None:
            return self._final
        self._refill(starts_runs=False)
        return self._programs.layout.read(self._packed)

    def run(self, every_generation: bool, clock: Clock) -> Iterator[float]:
        """It ends early, with batches under way, once the time is up."""
        pool, self._clock = self.objective.pool, clock
        if isinstance(pool, Processes):
            pool.start()  # They get ready while the first turn compiles.
        apart = pool is not None and self.job.tiling.tile > 1 and not every_generation
        standing = self._refill()
        with contextlib.suppress(_OutOfTimeError):
            while standing.wants_refill or max(standing.phases) >= 0:
                if standing.wants_refill:  # Runs from a checkpoint may have ended already.
                    standing = self._refill()
                else:
                    turns = self._turns_apart if apart else self._turns_together
                    standing = yield from turns(standing)

    def _turns_together(self, standing: Standing) -> Any:
        """Each phase gets a turn, so every run gets at least one."""
        for phase, kind in enumerate(self.job.phases):
            if phase in standing.phases:
                answers = self._ask(phase)
                self._under_way = dict.fromkeys(range(self.job.tiling.tile), (phase, answers))
                self.objective.begin(answers)
                while answers.open.any():
                    self._wait(answers.open.any)
                standing = self._tell(phase, answers, list(self._under_way))
                if kind.ends_generation:
                    yield standing.done
        return standing

    def _turns_apart(self, standing: Standing) -> Any:
        """Each run goes on as soon as its own batch is whole, so a slow point stalls no other."""
        running = [slot for slot, phase in enumerate(standing.phases) if phase >= 0]
        due = [slot for slot in running if not self._is_open(slot)]
        if not due:
            self._wait(lambda: all(map(self._is_open, running)))
            return standing
        phase = standing.phases[due[0]]
        due = [slot for slot in due if standing.phases[slot] == phase]
        if fresh := [slot for slot in due if slot not in self._under_way]:
            answers = self._ask(phase)
            self._under_way |= dict.fromkeys(fresh, (phase, answers))
            self.objective.begin(answers, fresh)
            return standing
        standing = self._tell_some(phase, due)
        yield standing.done
        return standing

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

    def _refill(self, starts_runs: bool = True) -> Standing:
        """It also brings the records up to date."""
        with precision(self._dtype), uninterrupted(), without_collecting():
            self._packed, standing = self._programs.refill(
                self._leaves, *self._packed, np.bool_(starts_runs)
            )
            self._asked = None if starts_runs else self._asked
        return Standing.of(standing)

    def _ask(self, phase: int) -> Answers:
        """An empty table for the batches of this phase. A turn that is told nothing gives them."""
        if self._asked is None or self._asked[0] != phase:
            if phase not in self._blanks:
                with precision(self._dtype), without_collecting():
                    program = self._programs.of_phase(phase)
                    packed = jax.device_put(program.nothing, self._device)
                asked = program.layout.read(program.nothing).asked
                self._blanks[phase] = packed, Answers(asked, self.job.domain)
            with without_collecting():
                self._turn(phase, *self._blanks[phase], ())
        assert self._asked is not None
        return Answers(self._asked[2].asked, self.job.domain)

    def _tell_some(self, phase: int, slots: list[int]) -> Standing:
        joined = self._ask(phase)
        for slot in slots:
            own, start = self._under_way[slot][1], slot * joined.width
            rows = slice(start, start + joined.width)
            joined.table[:, rows], joined.numbers[rows] = own.table[:, rows], own.numbers[rows]
        return self._tell(phase, joined, slots)

    def _tell(self, phase: int, answers: Answers, slots: Sequence[int]) -> Standing:
        assert self._asked is not None
        self._has_told = True
        return self._turn(phase, self._asked[1], answers, slots)

    def _turn(self, phase: int, asked: Packed, answers: Answers, slots: Sequence[int]) -> Standing:
        told, numbers = answers.told(self._dtype, self.job.origin.statement.has_aux)
        program = self._programs.of_phase(phase)
        with (
            precision(self._dtype),
            uninterrupted() if self._packed.large else contextlib.nullcontext(),
        ):
            self._asked = None
            for slot in slots:
                del self._under_way[slot]
            self._packed, asked = program.turn(self._leaves, *self._packed, asked, told, numbers)
        request = program.layout.read(asked)
        self._asked = phase, asked, request
        return Standing.of(request.standing)

    def reevaluate(self) -> None:
        def measure(runs: Any, rounds: Round) -> Any:
            x, mask, keys = jax.device_get(_asked_in(self.job, runs, rounds))
            left = np.full_like(runs, mask.shape[1]) if self.job.guarded else None
            counts = np.asarray(runs), np.asarray(rounds.nfev), left
            answers = Answers(Asked(x, keys if statement.noisy else None, mask, *counts), domain)
            with jax.enable_x64(self.job.origin.is_x64):
                self.objective.begin(answers)
                while answers.open.any():
                    self.objective.wait()
            told, numbers = answers.told(self._dtype, statement.has_aux)
            return as_evaluated(
                told, domain, bool(statement.constraints), self.job.guarded, numbers
            )

        queue, domain = self.current_queue(), measured_domain(self.job)
        if not queue.records.is_noisy.any():
            return
        statement = self.job.origin.statement
        if self._clock.left <= 0:  # Calls of the search may still be under way.
            self.close()
            self.objective = self._new_objective()
        self.objective.ledger.keeps_all = True  # Any finalist's aux may be the answer's.
        with precision(self._dtype), jax.default_device(self._device):
            self._final = jax.device_get(reevaluated(self.job, queue, measure))

    def salvage(self) -> None:
        """Count the points of the batches that an error or the time limit cut short."""
        for phase in {phase for phase, _ in self._under_way.values()}:
            slots = [slot for slot, (own, _) in self._under_way.items() if own == phase]
            for slot in slots:
                self.objective.cut_short(self._under_way[slot][1], slot)
            self._tell_some(phase, slots)

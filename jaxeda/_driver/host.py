"""The same queue, with Python evaluating the objective between compiled turns."""

import contextlib
import functools
import gc
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.numeric import precision
from .._objective.answers import SEEN, Answers, Asked, as_evaluated, objectives_in
from .._objective.host_batches import HostObjective
from .._objective.ledger import Ledger
from .._objective.workers import Processes
from . import loop
from .clock import Clock
from .compiler import KEPT_PROGRAMS, compiler_options
from .interrupts import uninterrupted
from .job import Job, abstract_job
from .loop import Offer
from .packing import Layout, Packed
from .run_queue import RunQueue, queue_shapes


class _OutOfTimeError(Exception):
    pass


class Request(NamedTuple):
    """What a turn hands to Python. Every leaf but the last two has a leading axis of slots."""

    offered: Offer
    x: Any
    keys: Any
    counts: Any  # Its run, its evaluations so far and, with `has_aux`, the number of its best.
    phases: Any
    done: Any
    wants_refill: Any


def _request(job: Job, queue: RunQueue, phase: int, noisy: bool) -> Request:
    offered = loop.offer(job, queue, phase)
    x, keys = loop.decode(job, queue, offered, noisy)
    status = (
        loop.phases(job, queue),
        loop.progress(job, queue)[0],
        loop.wants_refill(job, queue),
    )
    counts = loop.runs(job, queue), queue.states.nfev, queue.states.best_aux
    return Request(offered, x, keys, counts, *status)


class _Group(NamedTuple):
    """The phases of one generation. Each turn gives the next request of them all."""

    turns: Mapping[int, Callable[..., Any]]
    layout: Layout
    nothing: Packed  # Requests for nothing, to begin with.


class _Programs:
    """The programs of all jobs of one structure. Each phase compiles when it is first reached."""

    def __init__(self, signature: Any, noisy: bool, constrained: bool, platform: str) -> None:
        if _programs.cache_info().currsize == KEPT_PROGRAMS:
            gc.collect()  # Programs that have left the cache refer to themselves.
        self._structure, self._noisy, self._constrained = signature[0], noisy, constrained
        self._job = abstract_job(signature)
        self._shapes, self._dtype = queue_shapes(self._job), self._job.domain.dtype
        self._jit = functools.partial(
            jax.jit,
            donate_argnums=3,
            # Beside a Python objective, compile time matters more than the kernels' speed.
            compiler_options=dict(compiler_options(platform, small=True, narrow=True)),
        )
        self.layout = Layout(self._shapes, self._dtype)
        self.refill = self._jit(self._refill)
        self.group = functools.cache(self._make_group)

    def _refill(self, leaves: list[Any], *packed: Any) -> tuple[Packed, jax.Array, jax.Array]:
        job = self._structure.unflatten(leaves)
        queue = loop.refill(job, self.layout.unpack(Packed(*packed)))
        return self.layout.pack(queue, jnp), loop.phases(job, queue), loop.wants_refill(job, queue)

    def _make_group(self, phases: tuple[int, ...]) -> _Group:
        def ask(job: Job, queue: RunQueue) -> dict[int, Request]:
            return {phase: _request(job, queue, phase, self._noisy) for phase in phases}

        shapes = jax.eval_shape(ask, self._job, self._shapes)
        layout = Layout(shapes, self._dtype)

        def turn(
            phase: int, leaves: list[Any], floats: Any, integers: Any, large: Any, *rest: Any
        ) -> Any:
            job, (requests, told, numbers) = self._structure.unflatten(leaves), rest
            queue = self.layout.unpack(Packed(floats, integers, large))
            offered = layout.unpack(requests)[phase].offered.seen(told[SEEN] > 0)
            evaluated = as_evaluated(told, job.domain, self._constrained, job.guarded)
            if numbers is not None:
                evaluated = evaluated._replace(aux=numbers.reshape(offered.mask.shape))
            queue = loop.update_records(job, loop.accept(job, queue, phase, offered, evaluated))
            return self.layout.pack(queue, jnp), layout.pack(ask(job, queue), jnp)

        nothing = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        turns = {phase: self._jit(functools.partial(turn, phase)) for phase in phases}
        return _Group(turns, layout, layout.pack(nothing, np))


_programs = functools.lru_cache(maxsize=KEPT_PROGRAMS)(_Programs)


class HostRunner:
    """Like `CompiledRunner`. The objective runs in the caller's thread and precision."""

    def __init__(self, job: Job, queue: RunQueue, ledger: Ledger) -> None:
        statement, self._dtype, self._device = job.statement, job.domain.dtype, job.devices[0]
        front, log = queue.records.front, queue.log
        count = objectives_in(front.objectives, log and log.fun) if job.front else 0
        self.job, self.objective = job, HostObjective(statement, job.users_domain, ledger, count)
        with precision(self._dtype):
            self._programs = _programs(
                job.signature(), statement.noisy, bool(statement.constraints), self._device.platform
            )
            packed = self._programs.layout.pack(queue, np)
            self._leaves, self._packed = jax.device_put(
                (jax.tree.leaves(job), packed), self._device
            )
        self._groups = loop.groups(job)
        self._under_way: dict[int, tuple[int, Answers]] = {}  # By slot, with its phase.
        self._has_told = False

    @property
    def queue(self) -> RunQueue:
        return self._programs.layout.read(self._packed)

    def run(self, every_generation: bool, clock: Clock) -> Iterator[float]:
        """It ends early, with batches under way, once the time is up."""
        pool, self._clock = self.objective.pool, clock
        if isinstance(pool, Processes):
            pool.start()  # They get ready while the first turn compiles.
        apart = pool is not None and self.job.tile > 1 and not every_generation
        with contextlib.suppress(_OutOfTimeError):
            yield from self._run_apart() if apart else self._run_together()

    def _refill(self) -> np.ndarray:
        """Gives each slot's phase. Runs from a checkpoint may have ended, and make way at once."""
        again = True
        while again:
            with precision(self._dtype), uninterrupted():
                self._packed, phases, again = self._programs.refill(self._leaves, *self._packed)
        return np.asarray(phases)

    def _run_together(self) -> Iterator[float]:
        phase, refill = -1, True
        while refill or phase >= 0:
            if refill:
                phase = max(self._groups[0][0], int(np.max(self._refill())))
            request = yield from self._run_group(phase)
            waiting, refill = request.phases[request.phases >= 0], request.wants_refill
            phase = int(waiting.min()) if waiting.size else -1

    def _run_group(self, phase: int) -> Generator[float, None, Request]:
        """Step the runs that are in this phase's group until none is, and give the last request."""
        group, packed = self._ask(phase)
        while True:
            requests = group.layout.read(packed)
            now = requests[phase].phases.tolist()
            wanted = [own for own in group.turns if own in now]
            if not wanted or requests[phase].wants_refill:
                return requests[phase]
            phase, answers = wanted[0], self._answers(requests[wanted[0]])
            self._under_way = dict.fromkeys(range(self.job.tile), (phase, answers))
            self.objective.begin(answers)
            while answers.open.any():
                self._wait(lambda: answers.open.any())  # noqa: B023
            packed = self._tell(group, phase, packed, answers, range(self.job.tile))
            if phase == max(group.turns):
                yield float(requests[phase].done)

    def _run_apart(self) -> Iterator[float]:
        """Each run goes on as soon as its own batch is whole, so a slow point stalls no other."""
        now, refill = np.zeros(0, int), True
        while refill or np.any(now >= 0):
            now, refill = self._refill() if refill else now, False
            running = np.flatnonzero(now >= 0).tolist()
            due = [slot for slot in running if not self._is_open(slot)]
            if not running:
                return
            if not due:
                self._wait(lambda: all(map(self._is_open, running)))  # noqa: B023
                continue
            phase = int(now[due[0]])
            due, (group, packed) = [slot for slot in due if now[slot] == phase], self._ask(phase)
            answers = self._answers(group.layout.read(packed)[phase])
            if fresh := [slot for slot in due if slot not in self._under_way]:
                self._under_way |= dict.fromkeys(fresh, (phase, answers))
                self.objective.begin(answers, fresh)
                continue
            request = group.layout.read(self._tell_some(group, phase, packed, due))[phase]
            now, refill = request.phases, bool(request.wants_refill)
            yield float(request.done)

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

    def _answers(self, request: Request) -> Answers:
        offered, (runs, nfev, best) = request.offered, request.counts
        asked = Asked(request.x, request.keys, offered.mask, runs, nfev, *offered[3:], best)
        return Answers(asked, self.job.domain)

    def _ask(self, phase: int) -> tuple[_Group, Packed]:
        """The requests of this phase's group. A turn that is told nothing changes no run."""
        with precision(self._dtype):
            group = self._programs.group(next(own for own in self._groups if phase in own))
            packed = jax.device_put(group.nothing, self._device)
        nothing = self._answers(group.layout.read(group.nothing)[phase])
        return group, self._tell(group, phase, packed, nothing, ())

    def _tell_some(self, group: _Group, phase: int, packed: Packed, slots: list[int]) -> Packed:
        joined = self._answers(group.layout.read(packed)[phase])
        for slot in slots:
            own, rows = (
                self._under_way[slot][1],
                slice(slot * joined.width, (slot + 1) * joined.width),
            )
            joined.table[:, rows], joined.numbers[rows] = own.table[:, rows], own.numbers[rows]
        return self._tell(group, phase, packed, joined, slots)

    def _tell(
        self, group: _Group, phase: int, packed: Packed, answers: Answers, slots: Sequence[int]
    ) -> Packed:
        told, numbers = answers.by_slot, None if self.job.aux is None else answers.numbers
        if self._dtype != told.dtype:
            with np.errstate(over="ignore"):
                told = told.astype(self._dtype)
        with (
            precision(self._dtype),
            uninterrupted() if self._packed.large else contextlib.nullcontext(),
        ):
            for slot in slots:
                del self._under_way[slot]
            self._packed, packed = group.turns[phase](
                self._leaves, *self._packed, packed, told, numbers
            )
        self._has_told |= bool(slots)
        return packed

    def salvage(self) -> None:
        """Count the points of the batches that an error or the time limit cut short."""
        for phase in {phase for phase, _ in self._under_way.values()}:
            slots = [slot for slot, (own, _) in self._under_way.items() if own == phase]
            for slot in slots:
                self.objective.cut_short(self._under_way[slot][1], slot)
            group, packed = self._ask(phase)
            self._tell_some(group, phase, packed, slots)

"""The same queue, with Python evaluating the objective between compiled turns."""

import contextlib
import functools
import gc
from collections.abc import Callable, Generator, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.numeric import precision
from .._objective.host import HostObjective
from .._objective.objective import Evaluated
from . import loop
from .compiler import KEPT_PROGRAMS, compiler_options
from .interrupts import uninterrupted
from .job import Job, abstract_job
from .loop import Offer
from .packing import Layout, Packed
from .run_queue import RunQueue, queue_shapes

# The rows of what Python tells. Those of `Feedback.constraints` follow.
_SEEN, _CALLED, _VALUE, _VIOLATION = _FIELDS = range(4)


class Request(NamedTuple):
    """What a turn hands to Python. Every leaf but the last two has a leading axis of slots."""

    offered: Offer
    x: Any
    keys: Any
    runs: Any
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
    return Request(offered, x, keys, loop.runs(job, queue), *status)


def _nothing_told(job: Job, request: Request) -> np.ndarray:
    return np.zeros((len(_FIELDS) + job.domain.constraint_rows, *request.offered.mask.shape))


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

    def _refill(self, leaves: list[Any], *packed: Any) -> tuple[Packed, jax.Array]:
        job = self._structure.unflatten(leaves)
        queue = loop.refill(job, self.layout.unpack(Packed(*packed)))
        return self.layout.pack(queue, jnp), loop.phases(job, queue)

    def _make_group(self, phases: tuple[int, ...]) -> _Group:
        def ask(job: Job, queue: RunQueue) -> dict[int, Request]:
            return {phase: _request(job, queue, phase, self._noisy) for phase in phases}

        shapes = jax.eval_shape(ask, self._job, self._shapes)
        layout = Layout(shapes, self._dtype)

        def turn(
            phase: int, leaves: list[Any], floats: Any, integers: Any, large: Any, *rest: Any
        ) -> Any:
            job, (requests, told) = self._structure.unflatten(leaves), rest
            queue = self.layout.unpack(Packed(floats, integers, large))
            offered = layout.unpack(requests)[phase].offered.seen(told[_SEEN] > 0)
            evaluated = Evaluated(
                told[_VALUE],
                told[_VIOLATION] if self._constrained else None,
                told[_CALLED] > 0 if job.guarded else None,
                told[len(_FIELDS) :].swapaxes(0, 1) if job.domain.constraint_rows else None,
            )
            queue = loop.update_records(job, loop.accept(job, queue, phase, offered, evaluated))
            return self.layout.pack(queue, jnp), layout.pack(ask(job, queue), jnp)

        nothing = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        turns = {phase: self._jit(functools.partial(turn, phase)) for phase in phases}
        return _Group(turns, layout, layout.pack(nothing, np))


_programs = functools.lru_cache(maxsize=KEPT_PROGRAMS)(_Programs)


class HostRunner:
    """Like `CompiledRunner`. The objective runs in the caller's thread and precision."""

    def __init__(self, job: Job, queue: RunQueue) -> None:
        statement, devices = job.statement, job.devices
        self.job, self.objective, self._dtype, self._device = (
            job,
            HostObjective(statement, job.users_domain),
            job.domain.dtype,
            devices[0],
        )
        with precision(self._dtype):
            self._programs = _programs(
                job.signature(), statement.noisy, bool(statement.constraints), devices[0].platform
            )
            packed = self._programs.layout.pack(queue, np)
            self._leaves, self._packed = jax.device_put(
                (jax.tree.leaves(job), packed), self._device
            )
        self._groups = loop.groups(job)
        self._pending: tuple[Any, ...] | None = None

    @property
    def queue(self) -> RunQueue:
        return self._programs.layout.read(self._packed)

    def run(self, every_generation: bool) -> Iterator[float]:
        phase, refill = -1, True
        while refill or phase >= 0:
            if refill:
                with precision(self._dtype), uninterrupted():
                    self._packed, now = self._programs.refill(self._leaves, *self._packed)
                phase = max(self._groups[0][0], int(np.max(np.asarray(now))))
            request = yield from self._run_group(phase)
            waiting, refill = request.phases[request.phases >= 0], request.wants_refill
            phase = int(waiting.min()) if waiting.size else -1

    def _run_group(self, phase: int) -> Generator[float, None, Request]:
        """Step the runs that are in this phase's group until none is, and give the last request."""
        job, phases = self.job, next(group for group in self._groups if phase in group)
        with precision(self._dtype):
            turns, layout, nothing = self._programs.group(phases)
            packed = jax.device_put(nothing, self._device)
        packed = self._tell(turns[phase], packed, _nothing_told(job, layout.read(nothing)[phase]))
        while True:
            requests = layout.read(packed)
            now = requests[phase].phases.tolist()
            wanted = [own for own in phases if own in now]
            if not wanted or requests[phase].wants_refill:
                return requests[phase]
            phase = wanted[0]
            told = _nothing_told(job, requests[phase])
            self._pending = turns[phase], packed, told
            self._evaluate(requests[phase], told.reshape(len(told), -1))
            packed = self._tell(turns[phase], packed, told)
            if phase == phases[-1]:
                yield float(requests[phase].done)

    def _evaluate(self, request: Request, told: np.ndarray) -> None:
        (seen, called, values), violations = told[:_VIOLATION], told[_VIOLATION:]
        mask = request.offered.mask
        x, keys = jax.tree.map(
            lambda a: a.reshape(mask.size, *a.shape[2:]), (request.x, request.keys)
        )
        runs = np.repeat(request.runs, mask.shape[1]) if self.objective.per_run else None
        wanted = mask.ravel()
        if self.objective.guarded:
            allowed = np.ones(mask.size, bool)
            for row, missed in self.objective.barred(x, np.flatnonzero(mask), runs):
                allowed[row], values[row], violations[:, row] = False, np.inf, missed
            wanted = loop.within_budget(request.offered, allowed.reshape(mask.shape), np).ravel()
            seen[:], wanted = wanted & ~allowed, wanted & allowed
        for rows, value, missed in self.objective.evaluate(x, np.flatnonzero(wanted), keys, runs):
            values[rows], seen[rows], called[rows] = value, 1, 1
            if self.job.statement.constraints:
                violations[:, rows] = missed

    def _tell(self, turn: Callable[..., Any], request: Packed, told: np.ndarray) -> Packed:
        if self._dtype != told.dtype:
            with np.errstate(over="ignore"):
                told = told.astype(self._dtype)
        with (
            precision(self._dtype),
            uninterrupted() if self._packed.large else contextlib.nullcontext(),
        ):
            self._pending = None
            self._packed, request = turn(self._leaves, *self._packed, request, told)
        return request

    def salvage(self) -> None:
        """Count the points of a batch that an error cut short."""
        if self._pending is not None:
            self._tell(*self._pending)

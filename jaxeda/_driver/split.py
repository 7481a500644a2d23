"""A search that is compiled apart from its objective, with Python calling the two in turn.

Its programs hold nothing of the objective, so they serve every problem of one shape. A turn goes
from `tell` round to the next `ask`, which makes one call for each batch.
"""

import abc
import concurrent.futures
import functools
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.options import Options
from .._backend.packing import Layout, Packed
from .._backend.reductions import pinned
from .._base.numeric import precision
from .._base.struct import of_run
from .._core.phase import width_by_values
from .._core.state import Candidates
from .._objective.answers import Asked
from .._objective.objective import Evaluated
from . import loop, turn, visits
from .compiler import KEPT_PROGRAMS, compiler_options
from .interrupts import uninterrupted
from .job import Job, Signature, abstract_job
from .run_queue import RunQueue, Slot, each, queue_shapes
from .runner import Runner

_BATCHES_FOR_ALL_PHASES = 100  # With a budget for so many, a run will reach all of its first stage.


class Request(NamedTuple):
    """A batch for each slot."""

    runs: Array
    batch: Candidates
    asked: Asked | None  # The same in the user's terms, for a host objective.


class Progress(NamedTuple):
    """Where the tile stands."""

    phases: list[int]  # That of each slot, and -1 where no run is going.
    done: float
    wants_refill: bool

    @staticmethod
    def packed(job: Job, queue: RunQueue) -> Array:
        rest = loop.progress(job, queue), loop.wants_refill(job, queue)[None]
        parts = visits.phases_in(job, queue.slots), *rest
        return jnp.concatenate([part.astype(jnp.float32) for part in parts])

    @classmethod
    def read(cls, packed: Array) -> "Progress":
        *phases, done, wants_refill = np.asarray(packed).tolist()
        return cls(list(map(int, phases)), done, bool(wants_refill))


class PhaseProgram(NamedTuple):
    turn: jax.stages.Wrapped  # It gives the queue, the next request, and the progress.
    layout: Layout  # That of its requests.
    nothing: Packed  # A request for nothing, to begin with.


class Programs:
    """Those of all jobs of one structure. Each phase compiles when it is first reached."""

    def __init__(
        self, signature: Signature, on_host: bool, options: Options, device: jax.Device
    ) -> None:
        """`device` is only part of the cache's key."""
        self._job, self._on_host = abstract_job(signature), on_host
        self._structure: Any = jax.tree.structure(self._job)
        self._shapes, self._dtype = queue_shapes(self._job), self._job.domain.dtype
        self._jit = functools.partial(jax.jit, donate_argnums=3, compiler_options=dict(options))
        self.layout = Layout(self._shapes, self._dtype)
        # All programs share these, and so trace them once.
        self._unpack = jax.jit(self.layout.unpack)
        self._progress = jax.jit(lambda *a: Progress.packed(*a))
        own = weakref.proxy(self)  # In a cycle, programs would stay long after they left the cache.
        self.refill = self._jit(lambda *args: Programs._refill(own, *args))
        self.of_phase = functools.cache(lambda phase: Programs._of_phase(own, phase))
        self._turns: dict[Hashable, concurrent.futures.Future[jax.stages.Compiled]] = {}

    def compiled_turn(
        self, phase: int, *args: Any
    ) -> concurrent.futures.Future[jax.stages.Compiled]:
        """Compile the phase's turn in a thread, so that the caller can trace another meanwhile."""
        leaves, structure = jax.tree.flatten(args)
        key = phase, structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
        known = self._turns.get(key)
        if known is None or (known.done() and known.exception() is not None):
            threads = concurrent.futures.ThreadPoolExecutor(1)
            self._turns[key] = threads.submit(self.of_phase(phase).turn.lower(*args).compile)
            threads.shutdown(wait=False)
        return self._turns[key]

    def _refill(self, leaves: list[Array], *rest: Any) -> tuple[Packed, Array]:
        job, packed = self._structure.unflatten(leaves), Packed(*rest[:3])
        old = self._unpack(packed)
        queue = loop.refill(job, loop.update_records(job, old), rest[3])
        return self.layout.repack(queue, (old, packed)), self._progress(job, queue)

    def _of_phase(self, phase: int) -> PhaseProgram:
        @jax.jit  # So that it is traced once.
        def request(job: Job, slots: Slot) -> Request:
            return each(job, functools.partial(_ask, job, phase, self._on_host))(slots)

        with precision(self._dtype):
            shapes = request.eval_shape(self._job, self._shapes.slots)
        layout = Layout(shapes, self._dtype)

        def one_turn(leaves: list[Array], *rest: Any) -> tuple[Packed, Packed, Array]:
            job, packed = self._structure.unflatten(leaves), Packed(*rest[:3])
            old, batch = self._unpack(packed), layout.unpack(rest[3]).batch
            tell = each(job, functools.partial(_tell, job, phase))
            queue = visits.after_turn(old, *tell(old.slots, batch, *rest[4:]))
            packed = _computed_once(self.layout.repack(queue, (old, packed)), batch.points.shape)
            queue = self._unpack(packed)
            return packed, layout.repack(request(job, queue.slots)), self._progress(job, queue)

        nothing = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        return PhaseProgram(self._jit(one_turn), layout, layout.pack(nothing))


_programs = functools.lru_cache(maxsize=KEPT_PROGRAMS)(Programs)


class SplitRunner(Runner):
    """The search's side. A subclass evaluates its requests."""

    def __init__(self, job: Job, queue: RunQueue) -> None:
        self.job, self._dtype, self._device = job, job.domain.dtype, job.context.devices[0]
        search = job.replace(objective=None, polish=None).padded()
        with precision(self._dtype):
            options = compiler_options(search)
            self._programs = _programs(
                search.signature(), job.objective is None, options, self._device
            )
            packed = self._programs.layout.pack(queue)
            self._leaves, self._packed = jax.device_put(
                (jax.tree.leaves(search), packed), self._device
            )
        self._request: tuple[int, Packed] | None = None  # The last one, with its phase.
        # By phase, its program and the arguments of a turn that evaluates nothing.
        self._turns: dict[int, tuple[Any, tuple[Any, ...]]] = {}
        self._final: RunQueue | None = None

    def current_queue(self) -> RunQueue:
        if self._final is not None:
            return self._final
        self._refill(starts_runs=False)
        return self._programs.layout.read(self._packed)

    @abc.abstractmethod
    def _no_answers(self, phase: int) -> tuple[Evaluated, np.ndarray | None]:
        """Make what `_tell` takes, for a request without points."""

    def _start(self) -> Progress:
        """Begin the first runs, once the turns that they are sure to need are being compiled."""
        job = self.job
        budget, _ = job.limits.largest("the budget of a call from Python cannot be traced")
        is_ample = budget >= _BATCHES_FOR_ALL_PHASES * width_by_values(job.phases)
        if len(job.stages[0]) == 1 or is_ample:
            for phase in job.stages[0]:
                self._turn_of(phase)
        return self._refill()

    def _turn_of(self, phase: int) -> tuple[Any, tuple[Any, ...]]:
        if phase not in self._turns:
            with precision(self._dtype):
                nothing = jax.device_put(self._programs.of_phase(phase).nothing, self._device)
                blank = nothing, *self._no_answers(phase)
                turn = self._programs.compiled_turn(phase, self._leaves, *self._packed, *blank)
            self._turns[phase] = turn, blank
        return self._turns[phase]

    def _refill(self, starts_runs: bool = True) -> Progress:
        """Start waiting runs, and bring the records up to date."""
        with precision(self._dtype), uninterrupted():
            self._packed, progress = self._programs.refill(
                self._leaves, *self._packed, np.bool_(starts_runs)
            )
            self._request = None if starts_runs else self._request
        return Progress.read(progress)

    def _ask(self, phase: int) -> Packed:
        """Get the request of this phase. A turn that is told nothing gives it."""
        if self._request is None or self._request[0] != phase:
            self._tell(phase, *self._turn_of(phase)[1])
        assert self._request is not None
        return self._request[1]

    def _tell(
        self, phase: int, request: Packed, evaluated: Evaluated, seen: np.ndarray | None = None
    ) -> Array:
        """Start a turn, and give its packed progress. `seen` marks the points that have answers."""
        program = self._turn_of(phase)[0].result()
        # Only the large arrays are donated, so without those Ctrl-C cannot lose the queue.
        with precision(self._dtype), uninterrupted(bool(self._packed.large)):
            self._request = None
            self._packed, request, progress = program(
                self._leaves, *self._packed, request, evaluated, seen
            )
            self._request = phase, request
        return progress


def _computed_once(packed: Packed, points: tuple[int, ...]) -> Packed:
    """Pin the new state, so that the next request reads exactly what a checkpoint saves.

    Of the large arrays, only stored points are cheap enough for XLA to compute twice.
    """
    large = tuple(pinned(leaf) if leaf.shape == points else leaf for leaf in packed.large)
    return Packed(pinned(packed.floats), packed.integers, large)


def _ask(job: Job, phase: int, on_host: bool, slot: Slot) -> Request:
    run, state = slot.run, slot.state
    batch = turn.ask(job, run, state, phase, turn.phase_of(job, slot) == phase)
    if not on_host:
        return Request(run, batch, None)
    left = of_run(job.limits, run).evaluations_left(state) if job.spares_calls else None
    x = jax.tree.leaves(state.domain.decode(batch.points))
    known = None if job.phases[phase].takes_gradients else batch.known  # They lack residuals.
    asked = Asked(x, batch.keys, batch.mask, run, state.nfev, left, known, state.best_aux)
    return Request(run, batch._replace(keys=None, known=None), asked)


def _tell(
    job: Job, phase: int, slot: Slot, batch: Candidates, evaluated: Evaluated, seen: Array | None
) -> tuple[Slot, turn.Report]:
    if seen is not None:
        batch = batch._replace(mask=seen, complete=batch.complete & jnp.all(seen == batch.mask))
    told = turn.tell(job, slot.run, slot.state, batch, evaluated, phase)
    return turn.settle(job, slot, phase, told)

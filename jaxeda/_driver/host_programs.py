"""The compiled parts of a job with a host objective: a turn from `finish` round to `propose`."""

import functools
import gc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.struct import of_run
from .._core.archive import Offer
from .._objective.answers import SEEN, Asked, as_evaluated
from .._objective.objective import Evaluated
from ..kernels.reductions import pinned
from . import loop, turn, visits
from .compiler import KEPT_PROGRAMS, compiler_options
from .job import Job, abstract_job
from .packing import Layout, Packed
from .run_queue import RunQueue, Slot, each, queue_shapes


class Standing(NamedTuple):
    """Where the tile stands."""

    phases: Any  # That of each slot, and -1 where no run is going.
    done: Any
    wants_refill: Any

    @classmethod
    def of(cls, arrays: "Standing") -> "Standing":
        """In Python's own types."""
        return cls._make(array.tolist() for array in arrays)


class Request(NamedTuple):
    """What a turn hands to Python."""

    offer: Offer
    asked: Asked
    standing: Standing


class PhaseProgram(NamedTuple):
    turn: Callable[..., tuple[Packed, Packed]]
    layout: Layout  # That of its requests.
    nothing: Packed  # A request for nothing, to begin with.


class Programs:
    """Those of all jobs of one structure. Each phase compiles when it is first reached."""

    def __init__(self, signature: Any, noisy: bool, constrained: bool, options: Any) -> None:
        if _programs.cache_info().currsize == KEPT_PROGRAMS:
            gc.collect()  # Programs that have left the cache refer to themselves.
        self._structure, self._noisy, self._constrained = signature[0], noisy, constrained
        self._job = abstract_job(signature)
        self._shapes, self._dtype = queue_shapes(self._job), self._job.domain.dtype
        self._jit = functools.partial(jax.jit, donate_argnums=3, compiler_options=dict(options))
        self.layout = Layout(self._shapes, self._dtype)
        self.refill = self._jit(self._refill)
        self.of_phase = functools.cache(self._of_phase)

    def _refill(self, leaves: list[Any], *rest: Any) -> tuple[Packed, Standing]:
        job, queue = self._structure.unflatten(leaves), self.layout.unpack(Packed(*rest[:3]))
        queue = loop.refill(job, loop.update_records(job, queue), rest[3])
        return self.layout.pack(queue, jnp), _standing(job, queue)

    def _of_phase(self, phase: int) -> PhaseProgram:
        @jax.jit  # So that it is traced once.
        def request(job: Job, queue: RunQueue) -> Request:
            ask = functools.partial(_ask, job, phase, self._noisy)
            offer, asked = each(job, ask)(queue.slots)
            return Request(offer, asked, _standing(job, queue))

        shapes = request.eval_shape(self._job, self._shapes)
        layout = Layout(shapes, self._dtype)

        def one_turn(leaves: list[Any], *rest: Any) -> tuple[Packed, Packed]:
            job, queue = self._structure.unflatten(leaves), self.layout.unpack(Packed(*rest[:3]))
            asked, told, numbers = rest[3:]
            offer = layout.unpack(asked).offer
            evaluated = as_evaluated(told, job.domain, self._constrained, job.guarded, numbers)
            tell = each(job, functools.partial(_tell, phase, job))
            queue = visits.after_turn(queue, *tell(queue.slots, offer, told[SEEN] > 0, evaluated))
            packed = _computed_once(self.layout.pack(queue, jnp), offer.points.shape)
            return packed, layout.pack(request(job, self.layout.unpack(packed)), jnp)

        nothing = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        return PhaseProgram(self._jit(one_turn), layout, layout.pack(nothing, np))


_programs = functools.lru_cache(maxsize=KEPT_PROGRAMS)(Programs)


def programs_for(job: Job) -> Programs:
    statement, options = job.origin.statement, compiler_options(job)
    return _programs(job.signature(), statement.noisy, bool(statement.constraints), options)


def _computed_once(packed: Packed, points: tuple[int, ...]) -> Packed:
    """A resumed run must ask for the very points that were proposed from its state before.

    Of the large arrays, only stored points are cheap enough for XLA to compute twice.
    """
    large = tuple(pinned(leaf) if leaf.shape == points else leaf for leaf in packed.large)
    return Packed(pinned(packed.floats), packed.integers, large)


def _ask(job: Job, phase: int, noisy: bool, slot: Slot) -> tuple[Offer, Asked]:
    run, state = slot.run, slot.state
    offer = turn.propose(job, run, state, turn.phase_of(job, slot) == phase, phase)
    left = of_run(job.limits, run).evaluations_left(state)
    # With guards, only the evaluation shows where the budget ends.
    offer, left = (
        (offer, left) if job.guarded else (turn.within_budget(job, run, state, offer), None)
    )
    x = jax.tree.leaves(state.domain.decode(offer.points))
    keys = job.noise.keys(state, len(offer.mask)) if noisy else None
    known = job.known and job.known.values_at(state, offer.points)
    return offer, Asked(x, keys, offer.mask, run, state.nfev, left, known, state.best_aux)


def _tell(
    phase: int, job: Job, slot: Slot, offer: Offer, seen: Array, evaluated: Evaluated
) -> tuple[Slot, turn.Report]:
    offer = Offer(offer.points, seen, offer.complete & jnp.all(seen == offer.mask))
    return turn.finish(job, slot, offer, evaluated, phase)


def _standing(job: Job, queue: RunQueue) -> Standing:
    phases = visits.phases_in(job, queue.slots)
    return Standing(phases, loop.progress(job, queue)[0], loop.wants_refill(job, queue))

"""One turn of one run: propose, evaluate, keep and update.

A tile is this under `vmap`. For a host objective, Python evaluates between `propose` and `finish`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.struct import of_run
from .._core import generation
from .._core.archive import Offer
from .._core.state import State
from .._objective.objective import Evaluated
from .._result import Status
from ..kernels.reductions import choose, count, fusion_barrier, running_count, when, where_changed
from .evaluators import evaluate
from .job import Job
from .recorders import Note
from .run_queue import Slot, Tally


class Report(NamedTuple):
    """What a turn leaves for the queue."""

    ends_generation: Array
    history: Note | None
    log: Note | None


class _Taken(NamedTuple):
    state: State
    has_points: Array
    complete: Array
    log: Note | None


def turn(job: Job, slot: Slot, phases: tuple[int, ...], index: Array | int) -> tuple[Slot, Report]:
    """In `phases[index]`. A run in another phase, or one that has stopped, stays as it is."""
    phase = phases[0] if len(phases) == 1 else jnp.array(phases, jnp.int32)[index]
    is_due = phase_of(job, slot) == phase if len(job.phases) > 1 else slot.running
    if len(phases) == 1:
        return settle(job, slot, phase, *_taken(job, slot.run, slot.state, is_due, phases[0]))

    log, width = job.recorders.log, max(job.phases[number].width for number in phases)

    def advance(number: int, taken: _Taken) -> _Taken:
        taken = _taken(job, slot.run, taken.state, is_due, number)
        return taken._replace(log=log and log.padded(taken.log, width))

    no = jnp.zeros((), bool)
    taken = _Taken(slot.state, no, no, None)
    if log is not None:
        shapes = jax.eval_shape(functools.partial(advance, phases[0]), taken).log
        taken = taken._replace(log=jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes))
    # A loop of one trip changes the state in place, where a branch would copy it.
    for place, number in enumerate(phases):
        taken = when(jnp.equal(index, place), functools.partial(advance, number), taken)
    slot = slot._replace(waited=jnp.where(is_due | ~slot.running, 0, slot.waited + 1))
    return settle(job, slot, phase, *taken)


def _taken(job: Job, run: Array, state: State, is_due: Array, phase: int) -> _Taken:
    offer = propose(job, run, state, is_due, phase)
    if max(map(len, job.stages)) > 1:  # What a run proposes out of turn need not be a point.
        offer = offer.replace(points=jnp.where(is_due, offer.points, state.best_point[:, None]))
    evaluated = evaluate(job, run, state, offer.points, phase)
    offer = within_budget(job, run, state, offer, evaluated.called)
    after = accept(job, run, state, offer, evaluated, phase)
    return _Taken(after, jnp.any(offer.mask), offer.complete, noted(job, state, offer, evaluated))


def phase_of(job: Job, slot: Slot) -> Array:
    """-1 if no run is going."""
    own = of_run(job.algorithm, slot.run).phase(slot.state.domain, slot.state.search)
    return jnp.where(slot.running, own, -1)


def propose(job: Job, run: Array, state: State, is_due: Array, phase: int) -> Offer:
    """An empty offer leaves its run as it is."""
    offer = generation.propose(of_run(job.algorithm, run), state, phase)
    return offer.replace(mask=offer.mask & is_due, complete=is_due)


def within_budget(
    job: Job, run: Array, state: State, offer: Offer, called: Array | None = None
) -> Offer:
    """The offer up to the first call of the objective that the budget does not allow."""
    left = of_run(job.limits, run).evaluations_left(state)
    counts = offer.mask if called is None else offer.mask & called
    if offer.is_dense and called is None:
        calls = lax.iota(jnp.int32, len(counts)) + 1
    else:
        calls = running_count(counts)
    complete = fusion_barrier(offer.complete & (count(counts) <= left))
    return Offer(offer.points, offer.mask & (calls <= left), complete)


def finish(
    job: Job, slot: Slot, offer: Offer, evaluated: Evaluated, phase: int
) -> tuple[Slot, Report]:
    log = noted(job, slot.state, offer, evaluated)
    state = accept(job, slot.run, slot.state, offer, evaluated, phase)
    return settle(job, slot, phase, state, jnp.any(offer.mask), offer.complete, log)


def accept(
    job: Job, run: Array, state: State, offer: Offer, evaluated: Evaluated, phase: int
) -> State:
    algorithm = of_run(job.algorithm, run)
    return generation.absorb(algorithm, job.archive, state, offer, evaluated, phase)[0]


def noted(job: Job, state: State, offer: Offer, evaluated: Evaluated) -> Note | None:
    log = job.recorders.log
    return None if log is None else log.note(state.domain, state.nfev, offer, evaluated)


def settle(
    job: Job,
    slot: Slot,
    phase: Array | int,
    state: State,
    has_points: Array,
    complete: Array,
    log: Note | None,
) -> tuple[Slot, Report]:
    """See whether the run stops, now that it has this state, and report on its turn.

    The two flags describe the batch that the turn has ended, and are false if it has ended none.
    """
    algorithm, limits = of_run((job.algorithm, job.limits), slot.run)
    state = where_changed(fusion_barrier, state, slot.state)
    goes_on = limits.status(algorithm, state) == int(Status.RUNNING)
    is_last = jnp.array([kind.ends_generation for kind in job.phases])[phase]
    has_ended = has_points & (is_last | ~goes_on)
    recorder = job.recorders.history
    history = None if recorder is None else recorder.note(algorithm, limits, state, has_ended)
    whole = slot.whole and choose(complete, Tally.of(state), slot.whole)
    slot = slot._replace(running=slot.running & goes_on, state=state, whole=whole)
    return slot, Report(has_ended | (is_last & complete), history, log)

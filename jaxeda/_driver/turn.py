"""One turn of one run: propose, evaluate, keep and update.

A tile is this under `vmap`. For a host objective, Python evaluates between `propose` and `finish`.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base.struct import of_run
from .._core import generation
from .._core.archive import Offer
from .._core.phase import possible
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


def turn(job: Job, slot: Slot) -> tuple[Slot, Report]:
    """With a whole batch at once. `lockstep` has the turn that cuts batches into pieces."""

    def advance(phase: int, is_due: Array, taken: _Taken) -> _Taken:
        return _taken(job, slot.run, taken.state, is_due, phase)

    no = jnp.zeros((), bool)
    taken = _Taken(slot.state, no, no, None)
    if len(job.phases) == 1:
        return settle(job, slot, 0, *advance(0, slot.running, taken))
    phase = phase_of(job, slot.run, slot.state)
    for number in possible(job.phases):
        is_due = slot.running & (phase == number)
        taken = when(is_due, functools.partial(advance, number, is_due), taken)
    return settle(job, slot, phase, *taken)


def turn_in_stage(job: Job, slot: Slot, stage: int) -> tuple[Slot, Report]:
    """A run in another stage stays as it is."""
    is_due = slot.running & (phase_of(job, slot.run, slot.state) == stage)
    return settle(job, slot, stage, *_taken(job, slot.run, slot.state, is_due, stage))


def _taken(job: Job, run: Array, state: State, is_due: Array, phase: int) -> _Taken:
    offer = propose(job, run, state, is_due, phase)
    evaluated = evaluate(job, run, state, offer.points, phase=phase)
    offer = within_budget(job, run, state, offer, evaluated.called)
    after = accept(job, run, state, offer, evaluated, phase)
    return _Taken(after, jnp.any(offer.mask), offer.complete, noted(job, state, offer, evaluated))


def phase_of(job: Job, run: Array, state: State) -> Array:
    return of_run(job.algorithm, run).phase(state.domain, state.search)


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

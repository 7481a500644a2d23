"""One turn of one run: propose, evaluate, keep and update.

A tile is this under `vmap`. For a host objective, Python evaluates between `propose` and `finish`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.struct import of_run
from .._core import generation
from .._core.archive import Offer
from .._core.state import State
from .._objective.objective import Evaluated
from .._result import Status
from ..kernels.reductions import choose, fusion_barrier
from .evaluators import evaluate
from .job import Job
from .recorders import Note
from .run_queue import Slot, Tally


class Report(NamedTuple):
    """What a turn leaves for the queue."""

    ends_generation: Array
    history: Note | None
    log: Note | None


def turn(job: Job, slot: Slot) -> tuple[Slot, Report]:
    """For an algorithm with one phase. `lockstep` has the turn for several."""
    offer = propose(job, slot.run, slot.state, slot.running, 0)
    offer, evaluated = evaluate(job, slot.run, slot.state, offer, slot.state.nfev, 0)
    return finish(job, slot, offer, evaluated, 0)


def phase_of(job: Job, run: Array, state: State) -> Array:
    return of_run(job.algorithm, run).phase(state.domain, state.search)


def propose(job: Job, run: Array, state: State, is_due: Array, phase: int) -> Offer:
    """An empty offer leaves its run as it is."""
    offer = generation.propose(of_run(job.algorithm, run), state, phase)
    return offer.replace(mask=offer.mask & is_due, complete=is_due)


def finish(
    job: Job, slot: Slot, offer: Offer, evaluated: Evaluated, phase: int
) -> tuple[Slot, Report]:
    log = noted(job, slot.state, offer, evaluated, slot.state.nfev)
    state = accept(job, slot.run, slot.state, offer, evaluated, phase)
    return settle(job, slot, state, phase, jnp.any(offer.mask), offer.complete, log)


def accept(
    job: Job, run: Array, state: State, offer: Offer, evaluated: Evaluated, phase: int
) -> State:
    algorithm = of_run(job.algorithm, run)
    return generation.absorb(algorithm, job.archive, state, offer, evaluated, phase)[0]


def noted(job: Job, state: State, offer: Offer, evaluated: Evaluated, spent: Array) -> Note | None:
    log = job.recorders.log
    return None if log is None else log.note(state.domain, spent, offer, evaluated)


def settle(
    job: Job,
    slot: Slot,
    state: State,
    phase: Array | int,
    has_points: Array,
    complete: Array,
    log: Note | None,
) -> tuple[Slot, Report]:
    """See whether the run stops, now that it has this state, and report on its turn.

    The two flags describe the batch that the turn has ended, and are false if it has ended none.
    """
    algorithm, limits = of_run((job.algorithm, job.limits), slot.run)
    state = fusion_barrier(state)
    goes_on = limits.status(algorithm, state) == int(Status.RUNNING)
    is_last = jnp.array([kind.ends_generation for kind in job.phases])[phase]
    has_ended = has_points & (is_last | ~goes_on)
    recorder = job.recorders.history
    history = None if recorder is None else recorder.note(algorithm, limits, state, has_ended)
    whole = slot.whole and choose(complete, Tally.of(state), slot.whole)
    slot = slot._replace(running=slot.running & goes_on, state=state, whole=whole)
    return slot, Report(has_ended | (is_last & complete), history, log)

"""One turn of one run: `ask`, evaluate, `tell`, and see whether the run stops.

A tile is this under `vmap`. `turn` does it all in one program, and a split job calls its parts.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.reductions import choose, fusion_barrier, when, where_changed
from .._base.struct import of_run
from .._core import generation
from .._core.state import Candidates, State
from .._objective.objective import Evaluated
from .._result import Status
from .evaluators import evaluate
from .job import Job
from .recorders import Note
from .run_queue import Slot, Totals


class Told(NamedTuple):
    """A run after a batch."""

    state: State
    has_points: Array
    complete: Array
    log: Note | None


class Report(NamedTuple):
    """What a turn leaves for the queue."""

    ends_generation: Array
    history: Note | None
    log: Note | None


def turn(job: Job, slot: Slot, phases: tuple[int, ...], index: Array | int) -> tuple[Slot, Report]:
    """Take a turn in `phases[index]`. A run in another phase, or a stopped one, stays as it is."""
    phase = phases[0] if len(phases) == 1 else jnp.array(phases, jnp.int32)[index]
    is_due = phase_of(job, slot) == phase if len(job.phases) > 1 else slot.running

    def step(number: int, state: State) -> Told:
        batch = ask(job, slot.run, state, number, is_due)
        evaluated = evaluate(job, slot.run, state.domain, batch, number)
        return tell(job, slot.run, state, batch, evaluated, number)

    if len(phases) == 1:
        return settle(job, slot, phase, step(phases[0], slot.state))

    log, width = job.recorders.log, max(job.phases[number].width for number in phases)

    def advance(number: int, told: Told) -> Told:
        told = step(number, told.state)
        return told._replace(log=log and log.padded(told.log, width))

    no = jnp.zeros((), bool)
    told = Told(slot.state, no, no, None)
    if log is not None:
        shapes = jax.eval_shape(functools.partial(advance, phases[0]), told).log
        told = told._replace(log=jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes))
    # A loop of one trip changes the state in place, where a branch would copy it.
    for place, number in enumerate(phases):
        told = when(jnp.equal(index, place), functools.partial(advance, number), told)
    slot = slot._replace(waited=jnp.where(is_due | ~slot.running, 0, slot.waited + 1))
    return settle(job, slot, phase, told)


def phase_of(job: Job, slot: Slot) -> Array:
    """Give the run's next phase, or -1 if no run is going."""
    own = of_run(job.algorithm, slot.run).phase(slot.state.domain, slot.state.search)
    return jnp.where(slot.running, own, -1)


def ask(job: Job, run: Array, state: State, phase: int, is_due: Array) -> Candidates:
    batch = generation.ask(job.plan(run), state, phase, is_due)
    if max(map(len, job.stages)) > 1:  # What a run proposes out of turn need not be a point.
        batch = batch._replace(points=jnp.where(is_due, batch.points, state.best_point[:, None]))
    return batch._replace(known=job.known and job.known.values_at(state, batch.points))


def tell(
    job: Job, run: Array, state: State, batch: Candidates, evaluated: Evaluated, phase: int
) -> Told:
    after, step = generation.tell(job.plan(run), state, batch, evaluated, phase)
    batch, log = step.batch, job.recorders.log
    note = None if log is None else log.note(state.domain, state.nfev, batch, evaluated)
    return Told(after, jnp.any(batch.mask), jnp.asarray(batch.complete), note)


def settle(job: Job, slot: Slot, phase: Array | int, told: Told) -> tuple[Slot, Report]:
    """See whether the run stops, and report on its turn."""
    algorithm, limits = of_run((job.algorithm, job.limits), slot.run)
    state = where_changed(fusion_barrier, told.state, slot.state)
    goes_on = limits.status(algorithm, state) == int(Status.RUNNING)
    is_last = jnp.array([kind.ends_generation for kind in job.phases])[phase]
    has_ended = told.has_points & (is_last | ~goes_on)
    recorder = job.recorders.history
    history = None if recorder is None else recorder.note(algorithm, limits, state, has_ended)
    whole = slot.whole and choose(told.complete, Totals.of(job, state), slot.whole)
    slot = slot._replace(running=slot.running & goes_on, state=state, whole=whole)
    return slot, Report(has_ended | (is_last & told.complete), history, told.log)

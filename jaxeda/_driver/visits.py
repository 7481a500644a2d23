"""A tile's turns in one stage.

Each turn serves one phase, so all runs do the same work in it. Runs in another phase wait.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.masking import any_in_batch, sum_in_batch
from .._backend.reductions import pinned_on_accelerator
from .._base.struct import of_run, per_run_parts
from .._domain.domain import Domain
from ..kernels.selection import arg_least
from .job import Job
from .recorders import written
from .run_queue import RunQueue, Slot, as_in_slots, as_rows, each
from .sharing import kept_alike
from .turn import Report, phase_of, turn

_Carry = tuple[RunQueue, Array, Array]  # With each slot's phase, and the generations so far.


def phases_in(job: Job, slots: Slot) -> Array:
    """That of each slot, and -1 where no run is going."""
    return each(job, functools.partial(phase_of, job))(slots)


def is_wanted(job: Job, stage: int, phases: Array) -> Array:
    """Whether any of the slots with these phases is in the stage."""
    return jnp.any(functools.reduce(jnp.logical_or, (phases == n for n in job.stages[stage])))


def after_turn(queue: RunQueue, slots: Slot, report: Report) -> RunQueue:
    """With the new slots, and with what the recorders have noted."""
    history = written(queue.history, slots.row, report.history)
    log = written(queue.log, slots.row, report.log)
    return queue._replace(slots=slots, history=history, log=log)


def visit(
    job: Job, stage: int, queue: RunQueue, done: Array, may_go_on: Callable[[Array, Array], Any]
) -> tuple[RunQueue, Array]:
    """Take turns while any run is due and `may_go_on(running, done)`. `done` counts generations."""
    # Each run's own numbers are gathered once, and not in every turn.
    own, numbers = as_in_slots(job, of_run(per_run_parts(job), queue.slots.run)), job.stages[stage]

    is_read = job.code or job.recorders.states  # A checkpoint or the user's code may read a search.
    job = job.replace(renews_batch=job.algorithm.stores_batch and not is_read)

    def one_run(
        served: tuple[int, ...], index: Array | int, own: list[Any], slot: Slot
    ) -> tuple[Slot, Report, Array]:
        alone, copy = job.with_own(own), slot.state.domain
        # A slot's domain is a copy of the job's, which all runs can read from one place.
        leaves = jax.tree.leaves(alone.domain.replace(prior=None))
        shared = _with_domain(slot, jax.tree.unflatten(jax.tree.structure(copy), leaves))
        slot, report = turn(alone, shared, served, index)
        return _with_domain(slot, copy), report, phase_of(alone, slot)

    def one_turn(carry: _Carry, served: tuple[int, ...]) -> _Carry:
        queue, phases, done = carry
        index = _most_wanted(job, served, phases, queue.slots.waited) if len(served) > 1 else 0
        step = each(job, functools.partial(one_run, served, index))
        slots, report, phases = step(own, queue.slots)
        queue = kept_alike(job, after_turn(queue, slots, as_rows(job, report)))
        phases = phases if job.tiling.devices_per_run == 1 else phases_in(job, queue.slots)
        # Fused with this sum over the runs, all their bookkeeping would go to one of a GPU's cores.
        has_ended = jnp.any(pinned_on_accelerator(report.ends_generation))
        return queue, phases, done + any_in_batch(has_ended).astype(jnp.int32)

    def turns(carry: _Carry) -> _Carry:
        in_order = [(number,) for number in numbers]
        return functools.reduce(one_turn, in_order if job.tiling.cycles else [numbers], carry)

    def goes_on(carry: _Carry) -> Array:
        queue, phases, done = carry
        return any_in_batch(is_wanted(job, stage, phases) & may_go_on(queue.slots.running, done))

    start = queue, phases_in(job, queue.slots), done
    queue, _, done = lax.while_loop(goes_on, job.tiling.repeated(turns), start)
    return queue, done


def _with_domain(slot: Slot, domain: Domain) -> Slot:
    return slot._replace(state=slot.state.replace(domain=domain))


def _most_wanted(job: Job, numbers: tuple[int, ...], phases: Array, waited: Array) -> Array:
    """An index into `numbers`: the phase with the most runs for its width.

    A run counts for more the longer it has waited, so none starves.
    """
    widths = np.array([job.phases[number].width for number in numbers], np.float32)
    is_in = phases[None, :] == jnp.array(numbers, jnp.int32)[:, None]
    claims = jnp.sum(jnp.where(is_in, waited[None, :].astype(jnp.float32) + 1, 0), axis=1)
    return arg_least(-sum_in_batch(claims) / widths)

"""The turns of a tile in one stage. Its runs that are in another stage wait."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.struct import is_per_run, of_run, per_run_parts
from ..kernels.masking import any_in_batch
from .job import Job
from .recorders import written
from .run_queue import RunQueue, Slot, as_in_slots, as_rows, each
from .sharing import kept_alike
from .turn import Report, phase_of, turn_in_stage


def are_due(job: Job, slots: Slot, stage: int) -> Array:
    """(tile,) booleans."""
    return slots.running & (
        each(job, functools.partial(phase_of, job))(slots.run, slots.state) == stage
    )


def visit(
    job: Job, stage: int, queue: RunQueue, done: Array, may_go_on: Callable[[Array, Array], Any]
) -> tuple[RunQueue, Array]:
    """Take turns while any run is due and `may_go_on(running, done)`. `done` counts generations."""
    # Each run's own numbers are gathered once, and not in every turn.
    own = as_in_slots(job, of_run(per_run_parts(job), queue.slots.run))

    def one_run(job: Job, own: list[Any], slot: Slot) -> tuple[Slot, Report, Array]:
        parts = iter(own)
        job = jax.tree.map(lambda a: next(parts) if is_per_run(a) else a, job, is_leaf=is_per_run)
        slot, report = turn_in_stage(job, slot, stage)
        return slot, report, slot.running & (phase_of(job, slot.run, slot.state) == stage)

    def one_turn(carry: tuple[RunQueue, Array, Array]) -> tuple[RunQueue, Array, Array]:
        queue, _, done = carry
        slots, report, due = each(job, functools.partial(one_run, job))(own, queue.slots)
        report = as_rows(job, report)
        history = written(queue.history, slots.row, report.history)
        log = written(queue.log, slots.row, report.log)
        queue = kept_alike(job, queue._replace(slots=slots, history=history, log=log))
        due = due if job.tiling.sharers == 1 else are_due(job, queue.slots, stage)
        return queue, due, done + any_in_batch(jnp.any(report.ends_generation)).astype(jnp.int32)

    def goes_on(carry: tuple[RunQueue, Array, Array]) -> Array:
        queue, due, done = carry
        return any_in_batch(jnp.any(due) & may_go_on(queue.slots.running, done))

    start = queue, are_due(job, queue.slots, stage), done
    queue, _, done = lax.while_loop(goes_on, job.tiling.repeated(one_turn), start)
    return queue, done

"""How a queue's runs pass through its tile of slots.

The tile bounds memory and fits the cache. A slot whose run has stopped takes the next run, so a
batch costs about the generations that its runs use. All of this is traced; nothing here talks to
another device.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.struct import of_run
from .._core.state import has_started
from .._result import Status
from ..kernels.masking import any_in_batch, if_any
from ..kernels.reductions import choose, count, fold_axis, fusion_barrier, least, running_count
from . import stages
from .job import Job
from .lockstep import turn_in_phases
from .recorders import written
from .run_queue import RunQueue, Saved, Slot, Tally, as_in_slots, as_rows, each, record_of
from .sharing import kept_alike
from .turn import Report, turn

_FREE_SHARE = 8  # A tile is refilled once one slot in so many is free.


def advance(job: Job, queue: RunQueue, generations: Array | None) -> RunQueue:
    """Step the tile some more generations, or with None to the end of the queue."""
    of_one_run = turn if queue.slots.gathering is None else turn_in_phases
    only = job.tiling.stage
    own_stages, refills = job.stages if only is None else (only,), not only

    def while_wanted(is_wanted: Callable[..., Array], body: Callable[..., Any], carry: Any) -> Any:
        def goes_on(carry: tuple[RunQueue, Array]) -> Array:
            is_allowed = True if generations is None else carry[1] < generations
            return is_allowed & any_in_batch(is_wanted(job, carry[0]))

        return lax.while_loop(goes_on, body, carry)

    def one_turn(carry: tuple[RunQueue, Array]) -> tuple[RunQueue, Array]:
        queue, report = step(job, carry[0], of_one_run)
        queue = kept_alike(job, queue)
        return queue, carry[1] + any_in_batch(jnp.any(report.ends_generation)).astype(jnp.int32)

    def may_go_on(waiting: Array, running: Array, done: Array) -> Array:
        is_allowed = jnp.asarray(True if generations is None else done < generations)
        return is_allowed & ~_wants_refill(job, running, waiting) if refills else is_allowed

    def one_round(carry: tuple[RunQueue, Array]) -> tuple[RunQueue, Array]:
        queue, done = carry
        queue = kept_alike(job, refill(job, queue)) if refills else queue
        light = queue._replace(records=None, saved=None)
        for stage in own_stages:
            test = functools.partial(may_go_on, _waiting(job, queue))
            light, done = stages.visit(job, stage, light, done, test)
        if not own_stages:
            light, done = while_wanted(_is_busy, job.tiling.repeated(one_turn), (light, done))
        return update_records(job, light._replace(records=queue.records, saved=queue.saved)), done

    start = queue, jnp.zeros((), jnp.int32)
    if len(own_stages) <= 1 and not (refills and job.tiling.rows > job.tiling.tile):
        return one_round(start)[0]  # One loop less to compile.
    return while_wanted(unfinished if only is None else _is_first_wanted, one_round, start)[0]


def step(
    job: Job, queue: RunQueue, turn: Callable[..., tuple[Slot, Report]], *inputs: Any
) -> tuple[RunQueue, Report]:
    """Give each slot a turn, and write down what the recorders note."""
    slots, report = each(job, functools.partial(turn, job))(queue.slots, *inputs)
    history = written(queue.history, slots.row, report.history)
    log = written(queue.log, slots.row, report.log)
    return queue._replace(slots=slots, history=history, log=log), report


def unfinished(job: Job, queue: RunQueue) -> Array:
    return jnp.any(queue.slots.running) | (_waiting(job, queue) > 0)


def progress(job: Job, queue: RunQueue) -> Array:
    """The runs done, with a share for each that is running. -> (1,) float32."""

    def share_left(slot: Slot) -> Array:
        return jnp.where(slot.running, 1 - of_run(job.limits, slot.run).share_spent(slot.state), 0)

    return queue.taken.astype(jnp.float32) - jnp.sum(each(job, share_left)(queue.slots))


def wanted_stages(job: Job, queue: RunQueue) -> Array:
    """Whether there is work for each phase's program, or without stages for the one program."""
    if not job.stages:
        return unfinished(job, queue)[None]
    later = [jnp.any(stages.are_due(job, queue.slots, n)) for n in range(1, len(job.phases))]
    return jnp.stack([_is_first_wanted(job, queue), *later])


def _is_first_wanted(job: Job, queue: RunQueue) -> Array:
    """The first stage's program also takes in new runs."""
    return jnp.any(stages.are_due(job, queue.slots, 0)) | wants_refill(job, queue)


def wants_refill(job: Job, queue: RunQueue) -> Array:
    return _wants_refill(job, queue.slots.running, _waiting(job, queue))


def _wants_refill(job: Job, running: Array, waiting: Array) -> Array:
    return (waiting > 0) & (count(~running) >= max(1, job.tiling.tile // _FREE_SHARE))


def refill(job: Job, queue: RunQueue, is_allowed: Array | bool = True) -> RunQueue:
    """Start waiting runs in the free slots, if there are enough of those to be worth it."""
    is_due, rows = wants_refill(job, queue) & is_allowed, job.tiling.rows

    def begin(slot: Slot, saved: Saved | None, takes: Array, changes: Array) -> Slot:
        state, whole, running = job.start(slot.run), None, takes
        if saved is not None:
            state, whole = choose(has_started(saved.state), saved, Saved(state, Tally.of(state)))
            running &= job.status(slot.run, state) == int(Status.RUNNING)
        if rows > job.tiling.tile:  # Otherwise all slots are filled once, at the start.
            state, whole = choose(changes, (state, whole), (slot.state, slot.whole))
        return slot._replace(running=slot.running | running, state=state, whole=whole)

    def fill(carry: tuple[Array, Slot]) -> tuple[Array, Slot]:
        taken, slots = carry
        place = running_count(~slots.running) - 1
        takes = is_due & ~slots.running & (place < _waiting(job, queue))
        # Slots that never get a run borrow one, so that even their points are valid.
        unused = (taken[0] == 0) & ~takes
        row = jnp.where(takes, taken[0] + place, jnp.where(unused, rows, slots.row))
        row, takes, changes = fusion_barrier((row, takes, takes | unused))
        slots = slots._replace(row=row, run=job.run_at(row, queue.device[0]))
        saved = jax.tree.map(lambda kept: kept[jnp.minimum(row, rows - 1)], queue.saved)
        return taken + count(takes), each(job, begin)(
            slots, as_in_slots(job, saved), takes, changes
        )

    taken, slots = if_any(is_due, fill, (queue.taken, queue.slots))
    return queue._replace(taken=taken, slots=slots)


def update_records(job: Job, queue: RunQueue) -> RunQueue:
    """Bring the records of the runs in the slots up to date."""
    slots = queue.slots
    current = each(job, functools.partial(record_of, job))(slots.run, slots.state)
    row = jnp.where(queue.taken[0] > 0, slots.row, job.tiling.rows)
    records, saved = (_with_rows_by_windows if job.tiling.in_lanes else _with_rows)(
        (queue.records, queue.saved),
        row,
        as_rows(job, (current, queue.saved and Saved(slots.state, slots.whole))),
    )
    return queue._replace(records=records, saved=saved)


def _with_rows(tables: Any, rows: Array, entries: Any) -> Any:
    """A row past the tables' end is dropped."""
    return jax.tree.map(lambda kept, now: kept.at[rows].set(now, mode="drop"), tables, entries)


def _with_rows_by_windows(tables: Any, rows: Array, entries: Any) -> Any:
    """The same without a scatter, for which a CPU may start several kernels for each row.

    A tile's rows lie close together, so a window or two of the tables hold them all.
    """
    length = len(jax.tree.leaves(tables)[0])
    size, slots = min(len(rows), length), lax.iota(jnp.int32, len(rows))

    def with_window(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        left, tables = carry
        start = jnp.minimum(least(left), length - size)
        is_there = left[:, None] == start + lax.iota(jnp.int32, size)[None, :]
        slot = fold_axis(lax.max, jnp.where(is_there, slots[:, None], -1), 0)
        start, slot, given = fusion_barrier((start, slot, entries))

        def written(table: Array, own: Array) -> Array:
            old = lax.dynamic_slice_in_dim(table, start, size, allow_negative_indices=False)
            is_new = lax.broadcast_in_dim(slot >= 0, old.shape, [0])
            new = lax.select(
                is_new, own.at[slot].get(mode="clip", wrap_negative_indices=False), old
            )
            return lax.dynamic_update_slice_in_dim(
                table, new, start, 0, allow_negative_indices=False
            )

        return jnp.where(left < start + size, length, left), jax.tree.map(written, tables, given)

    return lax.while_loop(lambda carry: jnp.any(carry[0] < length), with_window, (rows, tables))[1]


def _is_busy(job: Job, queue: RunQueue) -> Array:
    return jnp.any(queue.slots.running) & ~wants_refill(job, queue)


def _waiting(job: Job, queue: RunQueue) -> Array:
    queues = jnp.int32(job.tiling.queues)
    return lax.div(job.count - queue.device[0] + queues - 1, queues) - queue.taken[0]

"""How a queue's runs pass through its tile of slots.

The tile bounds memory and fits the cache. A slot whose run has stopped takes the next run, so a
batch costs about the generations that its runs use. All of this is traced; nothing here talks to
another device.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.masking import any_in_batch, if_any
from .._backend.reductions import choose, count, fold_axis, fusion_barrier, least, running_count
from .._base.struct import of_run
from .._core.state import has_started
from .._result import Status
from . import visits
from .job import Job
from .run_queue import RunQueue, Saved, Slot, Totals, as_in_slots, as_rows, each
from .sharing import kept_alike

_FREE_SHARE = 8  # A tile is refilled once one slot in so many is free.


def advance(job: Job, queue: RunQueue, generations: Array | None) -> RunQueue:
    """Step the tile some more generations, or with None to the end of the queue."""
    only = job.tiling.stage
    stages = range(len(job.stages)) if only is None else (only,)
    refills = not only and job.tiling.rows > job.tiling.tile

    def is_allowed(done: Array) -> Array:
        return jnp.asarray(True if generations is None else done < generations)

    def may_go_on(waiting: Array, running: Array, done: Array) -> Array:
        return is_allowed(done) & (~_wants_refill(job, running, waiting) if refills else True)

    def one_round(carry: tuple[RunQueue, Array]) -> tuple[RunQueue, Array]:
        queue, done = carry
        queue = kept_alike(job, refill(job, queue)) if refills else queue
        light = queue._replace(records=None, saved=None)
        for stage in stages:
            test = functools.partial(may_go_on, _waiting(job, queue))
            light, done = visits.visit(job, stage, light, done, test)
        queue = light._replace(records=queue.records, saved=queue.saved)
        return update_records(job, queue) if refills else queue, done

    def goes_on(carry: tuple[RunQueue, Array]) -> Array:
        is_wanted = unfinished(job, carry[0]) if only is None else wanted_stages(job, carry[0])[0]
        return is_allowed(carry[1]) & any_in_batch(is_wanted)

    if not (only or refills):  # One tile holds all runs. Without a stride, the queue is new.
        queue = kept_alike(job, (_filled if generations is None else refill)(job, queue))
    start = queue, jnp.zeros((), jnp.int32)
    needs_loop = refills or len(stages) > 1
    queue = (lax.while_loop(goes_on, one_round, start) if needs_loop else one_round(start))[0]
    return queue if refills else update_records(job, queue)


def unfinished(job: Job, queue: RunQueue) -> Array:
    return jnp.any(queue.slots.running) | (_waiting(job, queue) > 0)


def progress(job: Job, queue: RunQueue) -> Array:
    """The runs done, with a share for each that is running. -> (1,) float32."""

    def share_left(slot: Slot) -> Array:
        return jnp.where(slot.running, 1 - of_run(job.limits, slot.run).share_spent(slot.state), 0)

    return queue.taken.astype(jnp.float32) - jnp.sum(each(job, share_left)(queue.slots))


def wanted_stages(job: Job, queue: RunQueue) -> Array:
    """Whether there is work for each stage's program. The first also takes in new runs."""
    phases = visits.phases_in(job, queue.slots)
    first, *later = (visits.is_wanted(job, stage, phases) for stage in range(len(job.stages)))
    return jnp.stack([first | wants_refill(job, queue), *later])


def wants_refill(job: Job, queue: RunQueue) -> Array:
    return _wants_refill(job, queue.slots.running, _waiting(job, queue))


def _wants_refill(job: Job, running: Array, waiting: Array) -> Array:
    return (waiting > 0) & (count(~running) >= max(1, job.tiling.tile // _FREE_SHARE))


def refill(job: Job, queue: RunQueue, is_allowed: Array | bool = True) -> RunQueue:
    """Start waiting runs in the free slots, if there are enough of those to be worth it."""
    is_due = wants_refill(job, queue) & is_allowed

    def fill(carry: tuple[Array, Slot]) -> tuple[Array, Slot]:
        filled = _filled(job, queue._replace(taken=carry[0], slots=carry[1]), is_due)
        return filled.taken, filled.slots

    taken, slots = if_any(is_due, fill, (queue.taken, queue.slots))
    return queue._replace(taken=taken, slots=slots)


def _filled(job: Job, queue: RunQueue, is_due: Array | bool = True) -> RunQueue:
    taken, slots, rows = queue.taken, queue.slots, job.tiling.rows

    def begin(slot: Slot, saved: Saved | None, takes: Array, changes: Array) -> Slot:
        state, whole, running = job.start(slot.run), None, takes
        if saved is not None:
            state, whole = choose(
                has_started(saved.state), saved, Saved(state, Totals.of(job, state))
            )
            running &= job.status(slot.run, state) == int(Status.RUNNING)
        if rows > job.tiling.tile:  # Otherwise all slots are filled once, at the start.
            state, whole = choose(changes, (state, whole), (slot.state, slot.whole))
        return slot._replace(running=slot.running | running, state=state, whole=whole)

    # With one tile, all slots are free whenever a run waits.
    place = (
        running_count(~slots.running) - 1
        if rows > job.tiling.tile
        else lax.iota(jnp.int32, job.tiling.tile)
    )
    takes = is_due & ~slots.running & (place < _waiting(job, queue))
    # Slots that never get a run borrow one, so that even their points are valid.
    unused = (taken[0] == 0) & ~takes
    row = jnp.where(takes, taken[0] + place, jnp.where(unused, rows, slots.row))
    row, takes, changes = fusion_barrier((row, takes, takes | unused))
    slots = slots._replace(row=row, run=job.run_at(row, queue.device[0]))
    saved = jax.tree.map(lambda kept: kept[jnp.minimum(row, rows - 1)], queue.saved)
    slots = each(job, begin)(slots, as_in_slots(job, saved), takes, changes)
    return queue._replace(taken=taken + count(takes), slots=slots)


def update_records(job: Job, queue: RunQueue) -> RunQueue:
    """Bring the records of the runs in the slots up to date."""
    slots = queue.slots
    current = each(job, job.record)(slots.run, slots.state)
    row = jnp.where(queue.taken[0] > 0, slots.row, job.tiling.rows)
    write = _with_rows_by_windows if job.tiling.in_lanes else _with_rows
    records, saved = (_with_own_rows if job.tiling.rows == job.tiling.tile else write)(
        (queue.records, queue.saved),
        row,
        as_rows(job, (current, queue.saved and Saved(slots.state, slots.whole))),
    )
    return queue._replace(records=records, saved=saved)


def _with_rows(tables: Any, rows: Array, entries: Any) -> Any:
    """A row past the tables' end is dropped."""
    return jax.tree.map(lambda kept, now: kept.at[rows].set(now, mode="drop"), tables, entries)


def _with_own_rows(tables: Any, rows: Array, entries: Any) -> Any:
    """The same where each slot only ever holds the row of its own number."""

    def written(kept: Array, now: Array) -> Array:
        return lax.select(lax.broadcast_in_dim(rows < len(rows), kept.shape, [0]), now, kept)

    return jax.tree.map(written, tables, entries)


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


def _waiting(job: Job, queue: RunQueue) -> Array:
    queues = jnp.int32(job.tiling.queues)
    return lax.div(job.count - queue.device[0] + queues - 1, queues) - queue.taken[0]

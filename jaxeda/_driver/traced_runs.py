"""A job's search as part of the caller's program."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.fusion import in_callers_program
from .._base.checks import is_traced
from .._base.struct import PerRun, is_per_run
from .._core import own_code
from . import loop
from .job import Context, Job, Tiling
from .run_queue import RunQueue, in_run_order, queue_shapes
from .sizing import Runs, sized

_MOST_REPEATED_BYTES = 2**27


def searched(job: Job) -> RunQueue:
    """The queue once every run has stopped. Only its tables are of use."""
    if not job.domain.has_gradients or job.context.devices[0].platform != "cpu":
        return _to_the_end(job)
    # The rule for `vmap` outlives this trace, so it may hold none of the call's tracers.
    untraced: Any = dict.fromkeys(["problem", "algorithm", "held", "warm_starts"])
    records, history, log = _tables(job.context._replace(**untraced), _end_together(job), job)
    return _empty(job)._replace(records=records, history=history, log=log)


def _end_together(job: Job) -> bool:
    """Whether it is known that only their budget stops the runs."""
    early = jax.tree.leaves((job.limits.may_settle, job.limits.tol))
    (target,) = jax.tree.leaves(job.limits.target)
    if is_traced((early, target)):
        return False
    return not any(map(np.any, early)) and bool(np.isnan(target).all())


def _tile_by_tile(job: Job) -> Any:
    """Each tile is a queue of its own. That compiles sooner than taking in runs as others stop."""
    tiles = -(-job.tiling.capacity // job.tiling.tile)
    job = job.replace(tiling=job.tiling._replace(queues=tiles))
    job = job.replace(tiling=job.tiling._replace(tile=job.tiling.rows))

    def tables(number: Array) -> Any:
        queue = loop.advance(job, _empty(job)._replace(device=number[None]), None)
        return queue.records, queue.history, queue.log

    found = lax.map(tables, jnp.arange(tiles, dtype=jnp.int32))
    return in_run_order(job, jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), found))


def _empty(job: Job) -> RunQueue:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), queue_shapes(job))


def _to_the_end(job: Job) -> RunQueue:
    return loop.advance(job, _batched_like(_empty(job), job), None)


def _tables(context: Context, end_together: bool, job: Job) -> Any:
    """Under `vmap`, the runs of all members make one job, which a CPU takes tile by tile."""

    def plain(job: Job) -> Any:
        with in_callers_program():
            if end_together and job.tiling.capacity > job.tiling.tile:
                return _tile_by_tile(job)
            queue = _to_the_end(job)
        return queue.records, queue.history, queue.log

    @jax.custom_batching.custom_vmap
    def tables(job: Job) -> Any:
        return plain(job)

    @tables.def_vmap
    def together(size: int, mapped: list[Job], job: Job) -> tuple[Any, Any]:
        with own_code.scope(job.code, job.domain.dtype):
            if _repeated_bytes(size, mapped[0], job) > _MOST_REPEATED_BYTES:
                axes = jax.tree.map(lambda flag: 0 if flag else None, mapped[0])
                found = jax.vmap(plain, [axes])(job)
            else:
                merged = _merged(size, mapped[0], job).replace(context=context)
                found = _tables(context, end_together, sized(merged, Runs(traced=True)))
                found = jax.tree.map(
                    lambda a: a.reshape(size, job.tiling.capacity, *a.shape[1:]), found
                )
        return found, jax.tree.map(lambda _: True, found)

    return tables(job)


def _repeated_bytes(size: int, mapped: Any, job: Job) -> int:
    """What `_merged` adds: a member's data for each of its runs, and a run's for each member."""

    def added(part: Any, flags: Any) -> int:
        pairs = zip(jax.tree.leaves(part), jax.tree.leaves(flags), strict=True)
        if is_per_run(part):
            return (size - 1) * sum(leaf.nbytes for leaf, is_mapped in pairs if not is_mapped)
        return (job.tiling.capacity - 1) * part.nbytes if flags else 0

    return sum(jax.tree.leaves(jax.tree.map(added, job, mapped, is_leaf=is_per_run)))


def _merged(size: int, mapped: Any, job: Job) -> Job:
    """The job of `size` members, whose `mapped` leaves have a leading axis of those."""
    runs = job.tiling.capacity

    def by_run(leaf: Array, is_mapped: bool) -> Array:
        leaf = leaf if is_mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))
        return leaf.reshape(size * runs, *leaf.shape[2:])

    def joined(part: Any, flags: Any) -> Any:
        if is_per_run(part):
            return jax.tree.map(by_run, part, flags)
        return PerRun(jnp.repeat(part, runs, axis=0)) if flags else part

    def keys(key: Array) -> Array:
        return jax.vmap(job.replace(key=key).key_of)(jnp.arange(runs, dtype=jnp.int32))

    (is_seeded_apart,) = jax.tree.leaves(mapped.key)
    own = (jax.vmap(keys) if is_seeded_apart else keys)(job.key)
    return jax.tree.map(joined, job, mapped, is_leaf=is_per_run).replace(
        key=PerRun(by_run(own, is_seeded_apart)),
        count=np.int32(size * runs),
        tiling=Tiling(size * runs),
    )


@jax.custom_batching.custom_vmap
def _batched_like(queue: RunQueue, job: Job) -> RunQueue:
    """The queue, batched whenever the job is. `vmap` would otherwise trace the loops again and
    again, to find out which of their arrays vary.
    """
    return queue


@_batched_like.def_vmap
def _broadcast(size: int, mapped: Any, queue: RunQueue, job: Job) -> tuple[RunQueue, Any]:
    queue = jax.tree.map(
        lambda leaf, flag: leaf if flag else jnp.broadcast_to(leaf, (size, *leaf.shape)),
        queue,
        mapped[0],
    )
    return _batched_like(queue, job), jax.tree.map(lambda _: True, queue)

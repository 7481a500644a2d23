"""Several devices that step the same run, and each evaluate a share of its batch."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.bits import float_bits
from .._backend.reductions import when
from .._base.struct import PyTree
from .._objective.objective import Evaluated
from .job import Job
from .run_queue import RunQueue

RUNS_AXIS, POINTS_AXIS = "runs", "points"  # Along the second, devices share one run's batch.


def in_pieces(tree: PyTree, width: int, count: int = 0) -> Any:
    """The last axis, padded and cut along a new first axis into at least `count` pieces."""

    def cut(array: Array) -> Array:
        n = array.shape[-1]
        spare = max(-n % width, count * width - n)
        array = jnp.pad(array, [*[(0, 0)] * (array.ndim - 1), (0, spare)], "edge")
        return jnp.moveaxis(array.reshape(*array.shape[:-1], -1, width), -2, 0)

    return jax.tree.map(cut, tree)


def joined(tree: PyTree, n: int) -> PyTree:
    """The inverse of `in_pieces`, for n points."""

    def join(array: Array) -> Array:
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)[..., :n]

    return jax.tree.map(join, tree)


def among_devices(
    evaluator: Callable[..., Evaluated], devices_per_run: int, may_lag: bool
) -> Callable[..., Evaluated]:
    """Each device gets all the values."""

    def shared(points: Array, keys: Array | None) -> Evaluated:
        index = lax.axis_index(POINTS_AXIS)
        own = jax.tree.map(
            lambda parts: parts[index],
            in_pieces((points, keys), -(-points.shape[1] // devices_per_run), devices_per_run),
        )
        found = evaluator(*own)
        if may_lag:
            waiting = functools.partial(_once_all_have_theirs, devices_per_run)
            found = lax.platform_dependent(found, cpu=waiting, default=lambda found: found)
        return joined(lax.all_gather(found, POINTS_AXIS), points.shape[1])

    return shared


def _once_all_have_theirs(devices_per_run: int, found: Evaluated) -> Evaluated:
    """XLA ends the process if a CPU device waits 40 s in a collective, so they wait in Python."""
    barriers: dict[int, threading.Barrier] = {}

    def wait(group: Any, _: object) -> np.ndarray:
        barriers.setdefault(int(np.ravel(group)[0]), threading.Barrier(devices_per_run)).wait()
        return np.ones(np.shape(group), bool)

    flag, group = jax.ShapeDtypeStruct((), bool), lax.axis_index(RUNS_AXIS)
    have = jax.pure_callback(wait, flag, group, found, vmap_method="broadcast_all")
    return jax.tree.map(lambda leaf: jnp.where(have, leaf, jnp.zeros_like(leaf)), found)


def kept_alike(job: Job, queue: RunQueue) -> RunQueue:
    """A GPU may add in any order, so the devices compare a checksum of their copies of the run.

    Only if those differ does the first send its copy to the others.
    """
    if job.tiling.devices_per_run == 1:
        return queue

    def from_first(leaf: Array) -> Array:
        return lax.all_gather(leaf, POINTS_AXIS)[0]

    sums = lax.all_gather(sum(map(_checksum, jax.tree.leaves(queue.slots))), POINTS_AXIS)
    resend = functools.partial(jax.tree.map, from_first)
    return queue._replace(slots=when(jnp.any(sums != sums[0]), resend, queue.slots))


def _checksum(leaf: Array) -> Array:
    if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
        leaf = jnp.stack([leaf.real, leaf.imag])
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        bits = float_bits(leaf)
        leaf = bits ^ (bits >> 32) if bits.dtype.itemsize == 8 else bits
    # With a factor for each place, changes in two places do not cancel.
    factors = lax.iota(jnp.uint32, leaf.size) * np.uint32(0x9E3779B2) + np.uint32(1)
    words = leaf.astype(jnp.uint32).ravel() * factors
    return jnp.sum(words ^ (words >> np.uint32(15)), dtype=jnp.uint32)

"""How one run's batch is evaluated: over several devices, in chunks, or not at all if it idles."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.struct import of_run
from .._core.state import State
from .._domain.domain import Domain
from .._objective.objective import Evaluated, Objective
from ..kernels.reductions import count
from ..kernels.selection import true_indices
from .job import Job

POINTS_AXIS = "points"  # Of the mesh, along which devices share one run's batch.
_GROUPS_PER_TILE = 16


def evaluate(job: Job, run: Array, state: State, points: Array, is_active: Array) -> Evaluated:
    """This is written for one run, and may stand under `vmap`."""
    assert job.objective is not None
    chunk, sharers = job.chunk, job.sharers

    def whole_batch(objective: Objective, domain: Domain, points: Array, key: Array) -> Evaluated:
        function: Any = functools.partial(objective.batch, domain)
        function = _in_chunks(function, chunk) if chunk else function
        function = _among_devices(function, sharers) if sharers > 1 else function
        return function(points, objective.keys(key, points.shape[1]))

    inputs = of_run(job.objective, run), state.domain, points, state.key
    if drifts_apart(job):
        return _active_runs_only(whole_batch, is_active, *inputs)
    return whole_batch(*inputs)


def drifts_apart(job: Job) -> bool:
    """Whether runs get into different phases, so that most of a tile idles in each."""
    return job.algorithm.restarts_itself and len(job.algorithm.batch_widths(job.domain)) > 1


def _split(tree: Any, parts: int) -> Any:
    """The last axis cut into equal parts along a new first axis. The last point fills the gap."""

    def split(array: Array) -> Array:
        spare = -array.shape[-1] % parts
        array = jnp.pad(array, [*[(0, 0)] * (array.ndim - 1), (0, spare)], mode="edge")
        return jnp.moveaxis(array.reshape(*array.shape[:-1], parts, -1), -2, 0)

    return jax.tree.map(split, tree)


def _joined(parts: Evaluated, n: int) -> Evaluated:
    return jax.tree.map(lambda array: array.ravel()[:n], parts)


def _in_chunks(function: Callable[..., Evaluated], size: int) -> Callable[..., Evaluated]:
    def chunked(points: Array, keys: Array | None) -> Evaluated:
        n = points.shape[1]
        if n <= size:
            return function(points, keys)
        return _joined(
            lax.map(lambda part: function(*part), _split((points, keys), -(-n // size))), n
        )

    return chunked


def _among_devices(function: Callable[..., Evaluated], count: int) -> Callable[..., Evaluated]:
    """Each device steps the same run, evaluates a share of its batch, and gets all the values."""

    def shared(points: Array, keys: Array | None) -> Evaluated:
        index = lax.axis_index(POINTS_AXIS)
        own = jax.tree.map(lambda parts: parts[index], _split((points, keys), count))
        return _joined(lax.all_gather(function(*own), POINTS_AXIS), points.shape[1])

    return shared


def _active_runs_only(
    function: Callable[..., Evaluated], is_active: Array, *inputs: Any
) -> Evaluated:
    """`function(*inputs)`. Under `vmap`, the active runs go in groups, and the others get zeros."""

    @jax.custom_batching.custom_vmap
    def plain(is_active: Array, inputs: Any) -> Evaluated:
        return function(*inputs)

    @plain.def_vmap
    def in_groups(size: int, mapped: list[Any], is_active: Array, inputs: Any) -> tuple[Any, Any]:
        is_active, group = jnp.broadcast_to(is_active, size), -(-size // _GROUPS_PER_TILE)
        # The last group is filled with the first run, which is computed again to no harm.
        order, wanted = true_indices(is_active, size + group), count(is_active)
        axes = jax.tree.map(lambda flag: 0 if flag else None, mapped[1])

        @jax.jit  # So that it is traced once.
        def of_runs(inputs: Any, runs: Array) -> Evaluated:
            own = jax.tree.map(lambda leaf, flag: leaf[runs] if flag else leaf, inputs, mapped[1])
            return jax.vmap(function, axes, axis_size=group)(*own)

        def add_group(carry: tuple[Array, Evaluated]) -> tuple[Array, Evaluated]:
            runs = lax.dynamic_slice_in_dim(order, carry[0], group)
            found = jax.tree.map(
                lambda old, new: old.at[runs].set(new), carry[1], of_runs(inputs, runs)
            )
            return carry[0] + group, found

        shapes = of_runs.eval_shape(inputs, order[:group])
        zeros = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), shapes)
        found = lax.while_loop(lambda carry: carry[0] < wanted, add_group, (jnp.int32(0), zeros))[1]
        return found, jax.tree.map(lambda _: True, found)

    return plain(is_active, inputs)

"""A traced function of one point, evaluated at many."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._base.checks import is_turned_off
from .._base.numeric import full_precision_products
from .._base.struct import PyTree
from .jaxprs import body_of
from .lane_rules import Value
from .lanes import by_lanes, suits_lanes
from .reductions import fusion_barrier, pinned
from .tracing import Program, Traced

LARGEST_REPEATED = 1024  # Entries of a run's own data that are worth repeating for each point.
_NARROW = 32  # Points in a batch.


def lanes_are_on() -> bool:
    """The one switch, which is read at each call."""
    return not is_turned_off("JAXEDA_LANES")


def by_vmap(traced: Traced, *inputs: Any) -> Any:
    """Every leaf of `inputs` and of the result has the points on its last axis."""
    return jax.vmap(traced, -1, -1)(*inputs)


def by_platform(traced: Traced, *inputs: Any) -> Any:
    """The same up to rounding, and by lanes where the program runs on a CPU."""
    if traced.program.is_serial or not suits_lanes(traced.program.jaxpr):
        return by_vmap(traced, *inputs)
    return _with_plain_derivatives(traced, inputs)


@jax.custom_jvp
def _with_plain_derivatives(traced: Traced, inputs: Any) -> Any:
    def elsewhere(traced: Traced, inputs: Any) -> Any:
        return by_vmap(traced, *inputs)

    return lax.platform_dependent(traced, inputs, cpu=_on_cpu, default=elsewhere)


def _derivative(primals: PyTree, tangents: PyTree) -> Any:
    leaves, structure = jax.tree.flatten(primals)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if type(t) is not SymbolicZero}

    def evaluate(*arrays: Array) -> Any:
        changed = dict(zip(moving, arrays, strict=True))
        traced, inputs = jax.tree.unflatten(
            structure, [changed.get(*item) for item in enumerate(leaves)]
        )
        return by_vmap(traced, *inputs)

    return jax.jvp(evaluate, [leaves[i] for i in moving], list(moving.values()))


_with_plain_derivatives.defjvp(_derivative, symbolic_zeros=True)


def _on_cpu(traced: Traced, inputs: Any) -> Any:
    shared, points = jax.tree.leaves(traced), jax.tree.leaves(inputs)
    axes = (None,) * len(shared) + (-1,) * len(points)
    return traced.program.outputs.unflatten(_joining_runs(traced.program, axes)(*shared, *points))


def _joining_runs(program: Program, axes: tuple[int | None, ...]) -> Callable[..., list[Array]]:
    """Evaluation by lanes, such that under `vmap` the batches of all runs make one."""

    def plain(*arrays: Array) -> list[Array]:
        return _evaluate(program, axes, *arrays)

    def join(runs: int, mapped: list[bool], *arrays: Array) -> tuple[list[Array], list[bool]]:
        lanes = arrays[-1].shape[-1]
        own = [a for a, m, axis in zip(arrays, mapped, axes, strict=True) if m and axis is None]
        if sum(array.size for array in own) > LARGEST_REPEATED * runs:
            results = jax.vmap(plain, [0 if flag else None for flag in mapped])(*arrays)
            return results, [True] * len(results)

        def joined(array: Array, is_mapped: bool, axis: int | None) -> Array:
            if axis is None and not is_mapped:
                return array
            array = array[..., None] if axis is None else array
            array = jnp.moveaxis(array, 0, -2) if is_mapped else array[..., None, :]
            shape = array.shape[:-2]
            array = jnp.broadcast_to(array, (*shape, runs, lanes)).reshape(*shape, runs * lanes)
            # Fused into its readers, the transposition would keep their loops from vectorizing.
            # A barrier is cheaper than pinning, but the caller's own jit would drop it.
            is_narrow = lanes < _NARROW and jnp.issubdtype(array.dtype, jnp.floating)
            return pinned(array) if is_narrow else fusion_barrier(array)

        wider = tuple(-1 if flag else axis for flag, axis in zip(mapped, axes, strict=True))
        results = _joining_runs(program, wider)(*map(joined, arrays, mapped, axes))
        results = [
            jnp.moveaxis(pinned(a).reshape(*a.shape[:-1], runs, lanes), -2, 0) for a in results
        ]
        return results, [True] * len(results)

    joining = jax.custom_batching.custom_vmap(plain)
    joining.def_vmap(join)
    return joining


@functools.partial(jax.jit, static_argnums=(0, 1))  # A loop around it traces its body again.
def _evaluate(program: Program, axes: tuple[int | None, ...], *arrays: Array) -> list[Array]:
    values = list(map(Value, arrays, axes))
    count = len(body_of(program.jaxpr).constvars)
    with full_precision_products():
        results = by_lanes(program.jaxpr, values[:count], values[count:])
    return [result.in_lanes(arrays[-1].shape[-1]) for result in results]

"""Work that `vmap` would do for every member of a batch, done only for those that need it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .reductions import first_true, when

_T = TypeVar("_T")


def only_where(allowed: Array, function: Callable[..., _T], *inputs: Any) -> _T:
    """`function(*inputs)` if `allowed`; otherwise any values, and no call on these inputs.

    That holds under `vmap` too, where `lax.cond` would run both branches: a member of the batch
    that is not allowed borrows the inputs of one that is. `function` must not close over tracers.
    """

    @jax.custom_batching.custom_vmap
    def guarded(allowed: Array, inputs: Any) -> Any:
        shapes = jax.eval_shape(function, *inputs)
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return lax.cond(allowed, lambda: function(*inputs), lambda: zeros)

    @guarded.def_vmap
    def borrow(size: int, mapped: list[Any], allowed: Array, inputs: Any) -> tuple[Any, Any]:
        allowed = jnp.broadcast_to(allowed, size)
        lender = jnp.where(allowed, lax.iota(jnp.int32, size), first_true(allowed))
        inputs = jax.tree.map(lambda leaf, m: leaf[lender] if m else leaf, inputs, mapped[1])
        axes = jax.tree.map(lambda m: 0 if m else None, mapped[1])
        outputs = only_where(jnp.any(allowed), jax.vmap(function, axes, axis_size=size), *inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return guarded(allowed, inputs)


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Array) -> Array:
    """The flag itself, and under `vmap` whether any member of the batch has it.

    As the test of a loop whose body leaves a finished member as it is, it spares `vmap` from
    masking all that the loop carries.
    """
    return flag


any_in_batch.def_vmap(lambda size, mapped, flag: (any_in_batch(jnp.any(flag)), False))


@jax.custom_batching.custom_vmap
def sum_in_batch(counts: Array) -> Array:
    """The counts themselves, and under `vmap` their sums over the batch."""
    return counts


sum_in_batch.def_vmap(
    lambda size, mapped, counts: (sum_in_batch(jnp.sum(counts, 0, counts.dtype)), False)
)


def if_any(flag: Array, change: Callable[[_T], _T], value: _T) -> _T:
    """`change(value)` if the flag is set, and under `vmap` for all members if it is set for any."""
    return when(any_in_batch(flag), change, value)

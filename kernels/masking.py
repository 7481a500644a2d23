"""Work that `vmap` would do for every member of a batch, done only for those that need it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .reductions import count, first_true, when
from .selection import true_indices

_T = TypeVar("_T")
_GROUPS = 16  # Into which the batch is cut; one more group than needed may be computed.


def only_active(is_active: Array, function: Callable[..., _T], *inputs: Any) -> _T:
    """`function(*inputs)`. Under `vmap` the active members go in groups; others get anything."""

    @jax.custom_batching.custom_vmap
    def plain(is_active: Array, inputs: Any) -> Any:
        return function(*inputs)

    @plain.def_vmap
    def in_groups(size: int, mapped: list[Any], is_active: Array, inputs: Any) -> tuple[Any, Any]:
        is_active, group = jnp.broadcast_to(is_active, size), -(-size // _GROUPS)
        # The last group is filled with the first member, which is computed again to no harm.
        order, wanted = true_indices(is_active, size + group), count(is_active)
        axes = jax.tree.map(lambda flag: 0 if flag else None, mapped[1])

        @jax.jit  # So that it is traced once.
        def of_members(inputs: Any, members: Array) -> Any:
            own = jax.tree.map(
                lambda leaf, flag: leaf[members] if flag else leaf, inputs, mapped[1]
            )
            return jax.vmap(function, axes, axis_size=group)(*own)

        def add_group(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            members = lax.dynamic_slice_in_dim(order, carry[0], group)
            found = jax.tree.map(
                lambda old, new: old.at[members].set(new), carry[1], of_members(inputs, members)
            )
            return carry[0] + group, found

        shapes = of_members.eval_shape(inputs, order[:group])
        zeros = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), shapes)
        found = lax.while_loop(lambda carry: carry[0] < wanted, add_group, (jnp.int32(0), zeros))[1]
        return found, jax.tree.map(lambda _: True, found)

    return plain(is_active, inputs)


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


def if_any(flag: Array, change: Callable[[_T], _T], value: _T) -> _T:
    """`change(value)` if the flag is set, and under `vmap` for all members if it is set for any."""
    return when(any_in_batch(flag), change, value)

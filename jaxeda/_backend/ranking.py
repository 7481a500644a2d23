"""Ranks of integer keys, in the form that suits each device. A tie goes to the lower index.

A sort costs a CPU over 100 ns per element, so there these count instead. An accelerator loops
slowly, so there they compare all pairs at once, or sort. All forms give the same result.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .reductions import count, first_true, fold_blocks, least, least_and_first

_MAX_PAIRWISE = 2048  # Beyond this size, sorting beats comparing all pairs.
_MAX_PAIRWISE_AT_ONCE = 32  # Likewise on an accelerator.
_MIN_BISECTED = 64  # Below this size, comparing all pairs beats bisection.
_BLOCK = 16


def first_least(keys: Array) -> Array:
    """The index of the least key. (n,) -> () int32."""
    return lax.platform_dependent(
        cpu=lambda: first_true(keys == least(keys)), default=lambda: least_and_first(keys)[1]
    )


def argmin(keys: Array, axis: int) -> Array:
    """In int32. JAX's own cannot lower 64-bit keys without the global flag."""

    def in_two_passes() -> Array:
        index = lax.broadcasted_iota(jnp.int32, keys.shape, axis)
        is_least = keys == jnp.min(keys, axis, keepdims=True)
        return jnp.min(jnp.where(is_least, index, keys.shape[axis]), axis)

    return lax.platform_dependent(cpu=in_two_passes, default=lambda: least_and_first(keys, axis)[1])


def ranks(keys: Array) -> Array:
    """A permutation of 0 to n - 1. (n,) -> (n,) int32."""
    if keys.shape[0] > _MAX_PAIRWISE:
        return _ranks_by_sorting(keys)
    return lax.platform_dependent(keys, cpu=_ranks_by_counting, default=_ranks_at_once)


def count_less(keys: Array) -> Array:
    """How many keys are strictly less than each. (n,) -> (n,) int32."""
    if keys.shape[0] > _MAX_PAIRWISE:
        return _fewer_by_sorting(keys)
    counting = functools.partial(_ranks_by_counting, break_ties=False)
    return lax.platform_dependent(keys, cpu=counting, default=_fewer_by_sorting)


def least_mask(keys: Array, size: Array | int) -> Array:
    """Mark the `size` least keys. (n,) -> (n,) bool."""
    if keys.shape[0] < _MIN_BISECTED:
        return ranks(keys) < size
    size = jnp.asarray(size, jnp.int32)
    return lax.platform_dependent(keys, size, cpu=_mask_by_bisection, default=_mask_by_sorting)


def invert(places: Array, size: int) -> Array:
    """The index that holds each place below `size`; 0 for a place held by none. -> (size,)."""
    indices = lax.iota(jnp.int32, places.shape[0])
    return (
        jnp.zeros(size, jnp.int32).at[places].set(indices, mode="drop", wrap_negative_indices=False)
    )


def _ranks_by_sorting(keys: Array) -> Array:
    n = keys.shape[0]
    return invert(lax.sort((keys, lax.iota(jnp.int32, n)), num_keys=2)[1], n)


def _fewer_by_sorting(keys: Array) -> Array:
    n = keys.shape[0]
    ordered, order = lax.sort((keys, lax.iota(jnp.int32, n)), num_keys=1)
    run_start = lax.cummax(jnp.where(ordered == jnp.roll(ordered, 1), 0, lax.iota(jnp.int32, n)))
    return run_start[invert(order, n)]


def _in_order(keys: Array) -> Sequence[Array]:
    return lax.sort((keys, lax.iota(jnp.int32, len(keys))), num_keys=2, is_stable=False)


def _mask_by_sorting(keys: Array, size: Array) -> Array:
    index = lax.iota(jnp.int32, len(keys))
    is_last = index == jnp.minimum(size, len(keys)) - 1
    key, place = (jnp.sum(jnp.where(is_last, a, 0), dtype=a.dtype) for a in _in_order(keys))
    return ((keys < key) | ((keys == key) & (index <= place))) & (size > 0)


def _ranks_at_once(keys: Array) -> Array:
    """A second sort inverts the order sooner than a scatter does, and a few need neither."""
    if len(keys) > _MAX_PAIRWISE_AT_ONCE:
        return _in_order(_in_order(keys)[1])[1]
    index, keys = lax.iota(jnp.int32, len(keys)), lax.optimization_barrier(keys)
    wins_ties = (index[None, :] > index[:, None]).astype(keys.dtype)
    return jnp.sum(keys[:, None] < keys[None, :] + wins_ties, axis=0, dtype=jnp.int32)


def _ranks_by_counting(keys: Array, break_ties: bool = True) -> Array:
    n = keys.shape[0]
    block = min(n, _BLOCK)
    rivals = lax.pad(keys, keys.dtype.type(jnp.iinfo(keys.dtype).max), [(0, -n % block, 0)])
    index = np.arange(n, dtype=np.int32)

    def add_block(start: Array | int, group: Array, ahead: Array) -> Array:
        for offset in range(block):
            wins_ties = (index - start > offset).astype(keys.dtype) if break_ties else 0
            ahead += (group[offset] < keys + wins_ties).astype(jnp.int32)
        return ahead

    none = jnp.zeros(n, jnp.int32)
    return add_block(0, keys, none) if n == block else fold_blocks(add_block, rivals, block, none)


def _kth_least(keys: Array, k: Array, lowest: int, bits: int) -> Array:
    """The k-th least key, built bit by bit as an offset from `lowest`."""

    def try_bit(step: Array, bound: Array) -> Array:
        trial = bound + (jnp.ones((), keys.dtype) << (bits - 1 - step).astype(keys.dtype))
        return jnp.where(count(keys < trial) < k, trial, bound)

    return lax.fori_loop(jnp.int32(0), jnp.int32(bits), try_bit, jnp.asarray(lowest, keys.dtype))


def _mask_by_bisection(keys: Array, size: Array) -> Array:
    n = keys.shape[0]
    integer = jnp.iinfo(keys.dtype)
    threshold = _kth_least(keys, size, integer.min, integer.bits)
    # The same search over positions settles which of the keys at the threshold get in.
    position = jnp.where(
        keys < threshold, -1, jnp.where(keys > threshold, n, lax.iota(jnp.int32, n))
    )
    return (position <= _kth_least(position, size, 0, n.bit_length())) & (size > 0)

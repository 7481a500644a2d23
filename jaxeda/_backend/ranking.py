"""Ranks of integer keys, in the form that suits each device. A tie goes to the lower index.

A sort costs a CPU over 100 ns per element, so there these count instead. An accelerator loops
slowly, so there they compare all pairs at once, or sort. All forms give the same result.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .reductions import count, first_true, fold_blocks, least, least_and_first

_MAX_PAIRWISE = 2048  # Beyond this size, sorting beats comparing all pairs.
_MAX_PAIRWISE_AT_ONCE = 32  # Likewise on an accelerator.
_MIN_BISECTED = 64  # Below this size, comparing all pairs beats bisection.
_BLOCK = 16


def first_least(keys: Array) -> tuple[Array, Array]:
    """The least key and its index. (n,) -> (), () int32."""

    def in_two_passes(keys: Array) -> tuple[Array, Array]:
        key = least(keys)
        return key, first_true(keys == key)

    return lax.platform_dependent(keys, cpu=in_two_passes, default=least_and_first)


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


def by_rank(keys: Array, table: Array) -> Array:
    """`table[ranks(keys)]`. An accelerator that sorts need not look anything up. -> (n,)."""

    def looked_up(keys: Array, table: Array) -> Array:
        return table.at[ranks(keys)].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def carried(keys: Array, table: Array) -> Array:
        return _unsorted(_in_order(keys)[1], table)[0]

    if keys.shape[0] <= _MAX_PAIRWISE_AT_ONCE:
        return looked_up(keys, table)
    return lax.platform_dependent(keys, table, cpu=looked_up, default=carried)


def count_less_and_greater(keys: Array) -> Sequence[Array]:
    """How many keys are strictly less than each, and how many are greater. -> (n,), (n,) int32."""

    def counting(keys: Array) -> Sequence[Array]:
        return [_ranks_by_counting(own, break_ties=False) for own in (keys, -keys)]

    def at_once(keys: Array) -> Sequence[Array]:
        rows, columns = keys[:, None], keys[None, :]
        return [jnp.sum(wins, 0, jnp.int32) for wins in (rows < columns, rows > columns)]

    if keys.shape[0] > _MAX_PAIRWISE:
        return _counts_by_sorting(keys)
    is_short = keys.shape[0] <= _MAX_PAIRWISE_AT_ONCE
    return lax.platform_dependent(
        keys, cpu=counting, default=at_once if is_short else _counts_by_sorting
    )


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
    return invert(_in_order(keys)[1], len(keys))


def _counts_by_sorting(keys: Array) -> Sequence[Array]:
    (ordered, order), index = _in_order(keys), lax.iota(jnp.int32, len(keys))
    before = jnp.where(ordered == ordered[jnp.maximum(index - 1, 0)], 0, index)
    after = jnp.where(ordered == ordered[jnp.minimum(index + 1, index[-1])], 0, index[::-1])
    return _unsorted(order, lax.cummax(before), lax.cummax(after, reverse=True))


def _unsorted(order: Array, *arrays: Array) -> Sequence[Array]:
    """A second sort undoes the first sooner than a scatter does."""
    return list(lax.sort((order, *arrays), num_keys=1, is_stable=False)[1:])


def _in_order(keys: Array) -> Sequence[Array]:
    return lax.sort((keys, lax.iota(jnp.int32, len(keys))), num_keys=2, is_stable=False)


def _mask_by_sorting(keys: Array, size: Array) -> Array:
    index = lax.iota(jnp.int32, len(keys))
    is_last = index == jnp.minimum(size, len(keys)) - 1
    key, place = (jnp.sum(jnp.where(is_last, a, 0), dtype=a.dtype) for a in _in_order(keys))
    return ((keys < key) | ((keys == key) & (index <= place))) & (size > 0)


def _ranks_at_once(keys: Array) -> Array:
    index = lax.iota(jnp.int32, len(keys))
    if len(keys) > _MAX_PAIRWISE_AT_ONCE:
        return _unsorted(_in_order(keys)[1], index)[0]
    keys = lax.optimization_barrier(keys)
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

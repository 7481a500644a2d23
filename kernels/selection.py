"""Order, ranks and truncation. Less is better, NaN is worst, and a tie goes to the lower index.

A sort costs a CPU over 100 ns per element, so there the kernels count instead. An accelerator
loops slowly, so there they compare all pairs at once, or sort. All ways select the same points.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .bits import float_bits
from .reductions import (
    count,
    first_true,
    fold_blocks,
    least,
    least_and_first,
    pinned,
    running_count,
)

__all__ = ["best_indices", "best_mask", "ranks"]

_MAX_PAIRWISE = 2048  # Beyond this size, sorting beats comparing all pairs.
_MAX_PAIRWISE_AT_ONCE = 32  # Likewise on an accelerator.
_MIN_BISECTED = 64  # Below this size, comparing all pairs beats bisection.
_BLOCK = 16
_MANY_ROWS, _MANY_COLUMNS = 1024, 512


def order_keys(values: Array, mask: Array | None = None) -> Array:
    """Integers ordered as the values are, then NaN, then rows outside the mask. (n,) -> (n,)."""
    bits = float_bits(values)
    integer = jnp.iinfo(bits.dtype)
    size = bits & integer.max
    keys = jnp.where(jnp.isnan(values), integer.max - 2, jnp.where(bits < 0, -size, size))
    return keys if mask is None else jnp.where(mask, keys, integer.max - 1)


def best_index(values: Array) -> Array:
    """The index of the least value. (n,) -> () int32."""
    keys = order_keys(values)
    return lax.platform_dependent(
        cpu=lambda: first_true(keys == least(keys)), default=lambda: least_and_first(keys)[1]
    )


def arg_least(values: Array, axis: int = 0) -> Array:
    """`argmin` with NaN last, in int32. JAX's own cannot lower float64 without the global flag."""
    keys = order_keys(pinned(values))

    def in_two_passes() -> Array:
        index = lax.broadcasted_iota(jnp.int32, keys.shape, axis)
        is_least = keys == jnp.min(keys, axis, keepdims=True)
        return jnp.min(jnp.where(is_least, index, keys.shape[axis]), axis)

    return lax.platform_dependent(cpu=in_two_passes, default=lambda: least_and_first(keys, axis)[1])


def ranks(values: Array, mask: Array | None = None) -> Array:
    """Rank values from the least to the greatest.

    Args:
        values: an (n,) array of floats.
        mask: if given, (n,) booleans. The entries that it leaves out rank last.

    Returns:
        The (n,) int32 ranks, which are a permutation of 0 to n - 1.

    Examples:
        >>> jax.jit(jaxeda.kernels.selection.ranks)(np.array([3.0, 1.0, np.nan, 2.0])).tolist()
        [2, 0, 3, 1]
    """
    keys = order_keys(values, mask)
    if keys.shape[0] > _MAX_PAIRWISE:
        return _ranks_by_sorting(keys)
    return lax.platform_dependent(keys, cpu=_ranks_by_counting, default=_ranks_at_once)


def count_worse(values: Array) -> Array:
    """How many values are strictly greater than each. (n,) -> (n,) int32."""
    keys = -order_keys(values)
    if keys.shape[0] > _MAX_PAIRWISE:
        return _fewer_by_sorting(keys)
    counting = functools.partial(_ranks_by_counting, break_ties=False)
    return lax.platform_dependent(keys, cpu=counting, default=_fewer_by_sorting)


def best_mask(values: Array, size: Array | int, mask: Array | None = None) -> Array:
    """Mark the least values, by finding a threshold.

    Args:
        values: an (n,) array of floats.
        size: the number of values to mark. It may be traced.
        mask: if given, (n,) booleans. The entries that it leaves out rank last.

    Returns:
        (n,) booleans, of which exactly `size` are true.

    Examples:
        >>> jax.jit(jaxeda.kernels.selection.best_mask)(np.array([3.0, 1.0, 4.0, 2.0]), 2).tolist()
        [False, True, False, True]
    """
    if values.shape[0] < _MIN_BISECTED:
        return ranks(values, mask) < size
    return lax.platform_dependent(
        order_keys(values, mask),
        jnp.asarray(size, jnp.int32),
        cpu=_mask_by_bisection,
        default=_mask_by_sorting,
    )


def best_indices(values: Array, size: int) -> Array:
    """Find the indices of the least values.

    Args:
        values: an (n,) array of floats.
        size: the number of indices, as a Python integer.

    Returns:
        A (size,) int32 array, with the best first.

    Examples:
        >>> jaxeda.kernels.selection.best_indices(jnp.array([3.0, 1.0, 4.0, 2.0]), 2).tolist()
        [1, 3]
    """
    if size == 1:
        return best_index(values)[None]
    if values.shape[0] <= 4 * size:
        return invert(ranks(values), size)
    chosen = true_indices(best_mask(values, size), size)
    return chosen[invert(ranks(values[chosen]), size)]


def invert(places: Array, size: int) -> Array:
    """The index that holds each place below `size`; 0 for a place held by none. -> (size,)."""
    indices = lax.iota(jnp.int32, places.shape[0])
    return (
        jnp.zeros(size, jnp.int32).at[places].set(indices, mode="drop", wrap_negative_indices=False)
    )


def true_indices(mask: Array, size: int) -> Array:
    """The indices of the first `size` true entries, padded with 0. (n,) -> (size,) int32."""
    return invert(jnp.where(mask, running_count(mask) - 1, size), size)


def take_columns(points: Array, indices: Array) -> Array:
    """`points[:, indices]` for indices known to be in range. (D, n), (m,) -> (D, m)."""
    sure: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

    def by_masking() -> Array:
        """To gather whole columns, a TPU would first pad each of them to 128 rows."""
        is_wanted = lax.iota(jnp.int32, points.shape[1])[:, None] == indices[None, :]
        lowest = -jnp.inf if points.dtype.kind == "f" else jnp.iinfo(points.dtype).min
        return jnp.stack([jnp.max(jnp.where(is_wanted, row[:, None], lowest), 0) for row in points])

    if len(points) > _BLOCK or points.shape[1] < _MANY_COLUMNS:
        return points.at[:, indices].get(**sure)
    return lax.platform_dependent(tpu=by_masking, default=lambda: points.at[:, indices].get(**sure))


def take_column(array: Array, index: Array) -> Array:
    """`array[..., index]` of floats. To gather, a TPU would copy it all into another layout."""

    def by_masking(array: Array, index: Array) -> Array:
        is_wanted = lax.broadcasted_iota(jnp.int32, array.shape, array.ndim - 1) == index
        return jnp.max(jnp.where(is_wanted, array, -jnp.inf), axis=-1)

    if len(array) >= _MANY_ROWS and array.ndim > 1:  # A pass would cost more than any gather.
        return array[..., index]
    return lax.platform_dependent(array, index, tpu=by_masking, default=lambda a, i: a[..., i])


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

    def add_block(start: Any, group: Array, ahead: Array) -> Array:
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

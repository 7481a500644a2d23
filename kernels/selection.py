"""Order, ranks and truncation. Less is better, NaN is worst, and a tie goes to the lower index."""

import jax.numpy as jnp
from jax import Array

from .._backend import ranking
from .._backend.bits import float_bits
from .._backend.ranking import invert
from .._backend.reductions import pinned, running_count

__all__ = ["best_indices", "best_mask", "ranks"]


def order_keys(values: Array, mask: Array | None = None) -> Array:
    """Integers ordered as the values are, then NaN, then rows outside the mask. (n,) -> (n,)."""
    bits = float_bits(values)
    integer = jnp.iinfo(bits.dtype)
    size = bits & integer.max
    keys = jnp.where(jnp.isnan(values), integer.max - 2, jnp.where(bits < 0, -size, size))
    return keys if mask is None else jnp.where(mask, keys, integer.max - 1)


def best_index(values: Array) -> Array:
    """The index of the least value. (n,) -> () int32."""
    return ranking.first_least(order_keys(values))[1]


def arg_least(values: Array, axis: int = 0) -> Array:
    """`argmin` with NaN last, in int32."""
    return ranking.argmin(order_keys(pinned(values)), axis)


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
    return ranking.ranks(order_keys(values, mask))


def count_worse(values: Array) -> Array:
    """How many values are strictly greater than each. (n,) -> (n,) int32."""
    return ranking.count_less_and_greater(order_keys(values))[1]


def centred_ranks(values: Array) -> Array:
    """From 1/2 for the least value to -1/2 for the greatest. Equal ones share a rank. -> (n,)."""
    less, greater = ranking.count_less_and_greater(order_keys(values))
    return (greater - less).astype(values.dtype) / (2 * len(values) - 2)


def by_rank(values: Array, table: Array) -> Array:
    """Give the least value the table's first entry, and so on. (n,), (n,) -> (n,)."""
    return ranking.by_rank(order_keys(values), table)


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
    return ranking.least_mask(order_keys(values, mask), size)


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


def true_indices(mask: Array, size: int) -> Array:
    """The indices of the first `size` true entries, padded with 0. (n,) -> (size,) int32."""
    return invert(jnp.where(mask, running_count(mask) - 1, size), size)

"""Sets of k of the numbers below some n, as the sorted int32 columns of a (k, count) array."""

import jax.numpy as jnp
from jax import Array, lax

from .._backend.reductions import column_sums
from .discrete import whole_below


def nearest(numbers: Array, n: int) -> Array:
    """Sort any numbers, and move repeated ones up to free places. A subset stays as it is."""
    index = lax.iota(jnp.int32, len(numbers))[:, None]
    gaps = lax.cummax(jnp.sort(numbers, axis=0) - index, axis=0)
    return jnp.clip(gaps, 0, n - len(numbers)) + index


def uniform(chances: Array, n: int) -> Array:
    """Floyd's algorithm, which needs no array of n. (k, count) chances -> subsets.

    Draw i is from 0 to n - k + i, and gives that last number if its own is taken. It is taken if an
    earlier draw was the same, or if it is the last number of a draw whose own was taken.
    """
    k, index = len(chances), lax.broadcasted_iota(jnp.int32, chances.shape, 0)
    last = n - k + index
    items = whole_below(chances, last + 1)
    ordered, order = lax.sort((items, index), dimension=0, num_keys=2)
    repeats = (ordered == jnp.roll(ordered, 1, axis=0)) & (index > 0)
    is_taken = jnp.put_along_axis(jnp.zeros_like(repeats), order, repeats, 0, inplace=False)

    def follow(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        taken, earlier = (jnp.take_along_axis(part, carry[1], 0) for part in carry)
        return carry[0] | taken, earlier

    start = is_taken, jnp.where(items >= n - k, items - (n - k), index)
    is_taken = lax.fori_loop(jnp.int32(0), jnp.int32(k.bit_length()), follow, start)[0]
    return jnp.sort(jnp.where(is_taken, last, items), axis=0)


def outsider(subsets: Array, rank: Array) -> Array:
    """The number with this rank among those that each subset lacks. -> (count,)."""
    below = subsets - lax.iota(jnp.int32, len(subsets))[:, None] <= rank[None, :]
    return rank + column_sums(below.astype(jnp.int32))


def replaced(subsets: Array, place: Array, item: Array) -> Array:
    """With the item at that place, and so no longer sorted."""
    is_there = lax.iota(jnp.int32, len(subsets))[:, None] == place[None, :]
    return jnp.where(is_there, item[None, :], subsets)


def swapped(subsets: Array, place: Array, rank: Array) -> Array:
    """With the member at `place` swapped for the outsider of that rank."""
    return jnp.sort(replaced(subsets, place, outsider(subsets, rank)), axis=0)

"""Permutations of L items, as the columns of an (L, n) int32 array."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.ranking import invert
from .._backend.reductions import sum_rows
from .linalg import matmul
from .selection import ranks


def places(keys: Array) -> Array:
    """The rank of each entry within its column. (L, n) floats -> (L, n)."""
    return jax.vmap(ranks, 1, 1)(keys)


def inverse(orders: Array) -> Array:
    """From the item at each place to the place of each item, and back."""
    return jax.vmap(lambda order: invert(order, len(order)), 1, 1)(orders)


def take(orders: Array, at: Array) -> Array:
    """The entries of each column at its own places. (L, n), (k, n) -> (k, n)."""
    return jnp.take_along_axis(orders, at, axis=0, mode="promise_in_bounds")


def pair_counts(first: Array, second: Array, counts: Array) -> Array:
    """Entry (i, j) sums the counts of the columns in which i meets j. (L, n), (L, n), (n,)."""
    size = len(first)
    cells = jnp.zeros(size * size, counts.dtype).at[first * size + second]
    added = cells.add(jnp.broadcast_to(counts, first.shape), mode="promise_in_bounds")
    return added.reshape(size, size)


def refill(
    orders: Array, at: Array, size: Array, table: Array, rows: Array, chained: Array, chances: Array
) -> Array:
    """Take out the items at the first `size` of the places `at`, and draw them back in turn.

    For step k an item is drawn in proportion to its entry in a row of the table. That row is
    `rows[k]` or, in a `chained` column, `rows[k]` plus the item that precedes the place.

    orders: (L, n); at, rows, chances: (K, n); size, chained: (n,); table: (any, L), positive.
    """
    (most, n), length = at.shape, len(orders)
    step = lax.iota(jnp.int32, most)[:, None]
    items, running = take(orders, at), jnp.tril(jnp.ones((most, most), table.dtype))

    def draw(
        carry: tuple[Array, Array], inputs: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        (free, before), (row, chance) = carry, inputs
        cells = ((row + jnp.where(chained, before, 0)) * length)[None, :] + items
        weights = jnp.where(free, table.ravel().at[cells].get(mode="promise_in_bounds"), 0)
        sums = matmul(running, weights)
        # Of the free items that reach the mark, the first. Rounding may leave only the last.
        last = jnp.max(jnp.where(free, step, 0), axis=0, keepdims=True)
        reached = free & (sums >= (chance * sums[-1])[None, :])
        is_drawn = step == jnp.min(jnp.where(reached, step, last), axis=0, keepdims=True)
        item = sum_rows(jnp.where(is_drawn, items, 0))
        return (free & ~is_drawn, item), item

    is_freed = step < size[None, :]
    first = is_freed, take(orders, (at[:1] + length - 1) % length)[0]
    drawn: Array = lax.scan(draw, first, (rows, chances))[1]
    return orders.at[at, lax.iota(jnp.int32, n)[None, :]].set(jnp.where(is_freed, drawn, items))


def reversal(length: int, first: Array, last: Array) -> Array:
    """The places to `take` in order to reverse a stretch. (n,), (n,) -> (L, n)."""
    place, first, last = lax.iota(jnp.int32, length)[:, None], first[None, :], last[None, :]
    return jnp.where((first <= place) & (place <= last), first + last - place, place)


def exchange(length: int, first: Array, last: Array) -> Array:
    """Likewise, to exchange two items."""
    place, first, last = lax.iota(jnp.int32, length)[:, None], first[None, :], last[None, :]
    return jnp.where((place == first) | (place == last), first + last - place, place)


def rotation(length: int, first: Array, last: Array, by: Array) -> Array:
    """Likewise, to move the first `by` items of a stretch to its end."""
    place, first, last = lax.iota(jnp.int32, length)[:, None], first[None, :], last[None, :]
    ahead = place + by[None, :]
    ahead = jnp.where(ahead > last, ahead - (last - first + 1), ahead)
    return jnp.where((first <= place) & (place <= last), ahead, place)

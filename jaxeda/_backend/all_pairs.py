"""The least distance from each point to a set of others, in one kernel of an accelerator.

Reading coordinates takes it longer than their arithmetic does. So in few dimensions each of its
threads measures a few points against a few others, and no distance is written to memory.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .reductions import choose, sum_rows

Measure = Callable[[Array, Array], Array]  # (D, n), (D,) -> (n,). None is the squared distance.
_OWN_BLOCKS, _OTHER_BLOCKS = 2, 4
_MOST_BLOCKED, _MOST_SPELLED_OUT = 12, 32  # Rows.


class Blocks(NamedTuple):
    """Equal parts of some points, of which the last may be filled up with copies of one."""

    parts: list[Any]  # Each a (D, m) array, or a list of its rows.
    size: int  # Of the points.

    @classmethod
    def of(cls, points: Array, measure: Measure | None, used: Array | None = None) -> "Blocks":
        """The others say which of them are `used`, and the first stands in for the rest."""
        n, is_blocked = points.shape[1], measure is None and len(points) <= _MOST_BLOCKED
        blocks = 1 if not is_blocked else _OWN_BLOCKS if used is None else _OTHER_BLOCKS
        size = -(-n // blocks)
        padded = jnp.pad(points, [(0, 0), (0, blocks * size - n)], mode="edge")

        def cut(array: Array, start: int) -> Array:
            part = array[..., start : start + size]
            if used is None:
                return part
            is_used = jnp.pad(used, (0, blocks * size - n))[start : start + size]
            return jnp.where(jnp.broadcast_to(is_used, part.shape), part, array[..., :1])

        starts = range(0, blocks * size, size)
        parts = [[cut(row, i) for row in padded] if is_blocked else cut(padded, i) for i in starts]
        return cls(lax.optimization_barrier(parts), n)


def distances(points: Any, others: Any, measure: Measure | None) -> Array:
    """(D, n), (D, m) -> (m, n)."""
    if measure is not None:
        return jax.vmap(measure, (None, 1))(points, others)
    if len(points) > _MOST_SPELLED_OUT:
        return jnp.sum(jnp.square(points[:, None, :] - others[:, :, None]), axis=0)
    pairs = zip(points, others, strict=True)
    return sum_rows([jnp.square(row[None, :] - other[:, None]) for row, other in pairs])


def least_distances(points: Blocks, others: Blocks, measure: Measure | None) -> Array:
    """-> (n,)."""
    each = [
        functools.reduce(lax.min, [distances(own, part, measure) for part in others.parts])
        for own in points.parts
    ]
    return _joined(each, np.array(np.inf, each[0].dtype), lax.min, points.size)


def nearest(points: Blocks, others: Blocks, measure: Measure | None) -> tuple[Array, Array]:
    """The same, with the first index at which each is reached. -> (n,), (n,) int32."""

    def among_parts(own: Any) -> tuple[Array, Array]:
        first, *later = (distances(own, part, measure) for part in others.parts)
        best = jnp.where(first < np.inf, first, np.inf), jnp.zeros(first.shape, jnp.int32)
        for number, found in enumerate(later, 1):
            start = jnp.full_like(best[1], number * len(found))
            best = choose(found < best[0], (found, start), best)
        return best[0], best[1] + lax.broadcasted_iota(jnp.int32, first.shape, 0)

    def nearer(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
        is_earlier = (other[0] == one[0]) & (other[1] < one[1])
        return choose((other[0] < one[0]) | is_earlier, other, one)

    each = list(map(among_parts, points.parts))
    none = np.array(np.inf, each[0][0].dtype), np.int32(others.size - 1)
    return _joined(each, none, nearer, points.size)


def _joined(parts: list[Any], none: Any, pair: Callable[[Any, Any], Any], count: int) -> Any:
    """Reduce the first axis of all parts in one kernel, and put their results in a row."""
    found = lax.reduce(parts, [none] * len(parts), lambda a, b: list(map(pair, a, b)), (0,))

    def in_a_row(*own: Array) -> Array:
        """A concatenation would be a slow kernel of its own."""
        shape = len(own), len(own[0])
        part = lax.broadcasted_iota(jnp.int32, shape, 0)
        return lax.select_n(part, *(jnp.broadcast_to(a, shape) for a in own)).ravel()[:count]

    return jax.tree.map(in_a_row, *found)

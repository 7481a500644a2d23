"""Moves along one coordinate at a time, on every scale."""

import math

import jax.numpy as jnp
from jax import Array, lax

_GOLDEN = 0x9E3779B9  # The golden ratio's fraction in 32 bits: its multiples fill [0, 1) evenly.
SHORTEST = 1e-3  # As a share of the longest move.


def trial_moves(
    first: Array, n: int, offsets: Array, longest: Array, whole: Array
) -> tuple[Array, Array]:
    """Trials `first` to `first + n`: each one's coordinate, and a signed length.

    Trials take the coordinates in turn. Each coordinate gets both signs of lengths that cover the
    logarithmic range up to `longest` ever more finely; a `whole` one moves by 1 at least.
    (), (D,) in [0, 1), (D,), (D,) bool -> (n,) int32, (n,).
    """
    trial, dtype = first + lax.iota(jnp.int32, n), longest.dtype
    coordinate = lax.rem(trial, jnp.int32(offsets.shape[0]))
    visit = lax.div(trial, jnp.int32(offsets.shape[0]))
    share = ((visit >> 1).astype(jnp.uint32) * jnp.uint32(_GOLDEN)).astype(
        dtype
    ) * 2.0**-32 + offsets[coordinate]
    depth = jnp.where(whole, -jnp.log(jnp.maximum(longest, 1)), math.log(SHORTEST))
    length = longest[coordinate] * jnp.exp(depth[coordinate] * (share - jnp.floor(share)))
    length = jnp.where(whole[coordinate], jnp.maximum(jnp.floor(length), 1), length)
    return coordinate, jnp.where(visit & 1 == 0, length, -length)


def combine_moves(base: Array, points: Array, cost: Array, useful: Array) -> Array:
    """`base` with each coordinate taken from the best point that is useful for it, if any is.

    (D,), (D, n), (n,), (D, n) bool -> (D,).
    """
    scores = jnp.where(useful, cost[None, :], jnp.inf)
    best = useful & (scores == jnp.min(scores, axis=1, keepdims=True))
    taken = jnp.max(jnp.where(best, points, jnp.min(points)), axis=1)
    return jnp.where(jnp.any(best, axis=1), taken, base)

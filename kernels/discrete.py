"""Tables of probabilities over (D, n) int32 levels, each from 0 to at most L - 1."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.reductions import sum_rows
from . import random
from .linalg import matmul

_FEW_LEVELS = 16  # Up to here, comparing with every level beats scattering and searching.


def indicators(levels: Array, size: int) -> Array:
    """(D, n) -> (D, size, n) bool."""
    return levels[:, None, :] == lax.iota(jnp.int32, size)[None, :, None]


def frequencies(levels: Array, weights: Array, size: int) -> Array:
    """The weight of each level of each variable. (D, n), (n,) -> (D, size)."""
    if size <= _FEW_LEVELS:
        dense = indicators(levels, size).astype(weights.dtype)
        return matmul(dense.reshape(-1, levels.shape[1]), weights).reshape(-1, size)
    return jax.vmap(lambda row: jnp.zeros(size, weights.dtype).at[row].add(weights))(levels)


def invert_cdf(probabilities: Array, chances: Array) -> Array:
    """The level at each chance in (0, 1), for weights on any scale. (L,), (n,) -> (n,) int32."""
    steps = jnp.cumsum(probabilities)
    chances = chances * steps[-1]
    if steps.shape[0] <= _FEW_LEVELS:
        return sum_rows((steps[:, None] < chances[None, :]).astype(jnp.int32))
    return jnp.searchsorted(steps, chances).astype(jnp.int32)


def whole_below(chances: Array, count: Array | int) -> Array:
    """Chances in (0, 1) as uniform whole numbers from 0 to `count - 1`. -> int32."""
    return jnp.minimum((chances * jnp.asarray(count, chances.dtype)).astype(jnp.int32), count - 1)


def sample_levels(key: Array, probabilities: Array, n: int) -> Array:
    """Independent variables. (D, L) -> (D, n) int32."""
    chances = random.uniform(key, (probabilities.shape[0], n), probabilities.dtype)
    return jax.vmap(invert_cdf)(probabilities, chances)

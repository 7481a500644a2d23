"""Random numbers, each a function of a key and of its own place in the array.

So a sample can be made inside the kernel that uses it. A key is a uint32 array of shape (2,), which
`jax.random` accepts too. Keys derive from each other by Threefry, as JAX's do. The numbers come
from a keyed hash with a fifth of its arithmetic, which passes TestU01's Crush. Each takes one
32-bit word, so both precisions draw the same numbers up to rounding.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._backend.pairs import words_together
from .elementary import horner, sin_quarter_turns

__all__ = ["cauchy", "fold_in", "normal", "uniform"]

_U32 = np.uint32
_GOLDEN = _U32(0x9E3779B9)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# No term of the continued fraction of this over 2^32 exceeds 3, so its multiples spread evenly, and
# the rows of an array with fewer than 2^29 entries share no counter.
_ROW_STRIDE = _U32(0x9E35D6E1)
# Minimax fits. The first is of -log2(1 + t) / t, for 1 + t from the root of 1/2 to that of 2. The
# second is of z / w for w up to 32, where a normal number exceeds z in size with the chance 2^-w.
_LOG = -1.44271349, 0.721131826, -0.479347746, 0.367490455, -0.322157883, 0.206593463
_QUANTILE = (
    (0.868575717, 0.585346341, 0.0699549961, 0.00116884888),
    (1.0, 1.01900075, 0.231616082, 0.0103884097, 4.08417568e-05),
)


@jax.jit
def threefry(key: Array, high: Array, low: Array) -> tuple[Array, Array]:
    """Encipher counters (Salmon et al. 2011, 20 rounds). (2,), S, S uint32 -> S, S uint32."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _U32(0x1BD11BDA))
    a, b = high + schedule[0], low + schedule[1]
    for group in range(5):
        for rotation in _ROTATIONS[group % 2]:
            a = lax.add(a, b)
            left, right = _U32(rotation), _U32(32 - rotation)
            b = lax.bitwise_or(lax.shift_left(b, left), lax.shift_right_logical(b, right))
            b = lax.bitwise_xor(a, b)
        a = lax.add(a, schedule[(group + 1) % 3])
        b = lax.add(b, schedule[(group + 2) % 3] + _U32(group + 1))
    return words_together(key, a, b)


def fold_in(key: Array, index: ArrayLike) -> Array:
    """Derive an independent key for each index, as `jax.random.fold_in` does for one.

    Args:
        key: a random key, as a uint32 array of shape (2,).
        index: an integer, or an array of them.

    Returns:
        A uint32 array with the shape of `index` and a last axis of 2.

    Examples:
        >>> key = jax.random.PRNGKey(0)
        >>> jaxeda.kernels.random.fold_in(key, 7).tolist() == jax.random.fold_in(key, 7).tolist()
        True
    """
    low = jnp.asarray(index).astype(_U32)
    return jnp.stack(threefry(key, jnp.zeros_like(low), low), axis=-1)


def advance(key: Array) -> Array:
    """The next key of a run. Keys that differ by one give unrelated words."""
    return key + np.array([1, 0], _U32)


def substream(key: Array, index: int | Array) -> Array:
    """A key for one of several draws in a step, far cheaper to compile than a split."""
    word = key[1] + (jnp.asarray(index).astype(_U32) + _U32(1)) * _GOLDEN
    return jnp.stack([key[0], _mixed(word)])  # So that nested substreams do not add up to others.


def _mixed(word: Array) -> Array:
    """MurmurHash3's finalizer."""
    word = (word ^ (word >> _U32(16))) * _U32(0x85EBCA6B)
    word = (word ^ (word >> _U32(13))) * _U32(0xC2B2AE35)
    return word ^ (word >> _U32(16))


def words_at(key: Array, rows: Array, columns: Array) -> Array:
    """The random uint32 word at each of these places, whose indices broadcast together."""
    key = jnp.asarray(key) + np.array([0, _GOLDEN], _U32)  # The hash would take all zeros to 0.
    first = _mixed(key[0] + _mixed(key[1]))
    second = _mixed(key[1] + first)
    return _mixed(_mixed(rows.astype(_U32) * _ROW_STRIDE + first + columns.astype(_U32)) + second)


def words(key: Array, shape: Sequence[int]) -> Array:
    """An array of random words. A wider or longer one begins with the same."""
    rows, columns = (lax.iota(_U32, math.prod(part)) for part in (shape[:-1], shape[-1:]))
    return words_at(key, rows[:, None], columns[None, :]).reshape(shape)


def rough_normal(key: Array, shape: Sequence[int], dtype: DTypeLike) -> Array:
    """The sum of four random bytes, with mean 0 and variance 1. It ends at 3.45."""
    own = words(key, shape)
    pairs = (own & _U32(0x00FF00FF)) + ((own >> _U32(8)) & _U32(0x00FF00FF))
    total = (pairs & _U32(0xFFFF)) + (pairs >> _U32(16))
    return (total.astype(jnp.int32) - 510).astype(dtype) * (3 / (256**2 - 1)) ** 0.5


def uniform(key: Array, shape: Sequence[int], dtype: DTypeLike) -> Array:
    """Sample uniformly, strictly between 0 and 1.

    Args:
        key: a random key, as a uint32 array of shape (2,).
        shape: the shape of the result.
        dtype: float32 or float64.

    Returns:
        An array of independent samples.

    Examples:
        >>> uniform = jax.jit(jaxeda.kernels.random.uniform, static_argnums=(1, 2))
        >>> x = np.asarray(uniform(jax.random.PRNGKey(0), (2, 100), jnp.float32))
        >>> bool(x.min() > 0 and x.max() < 1)
        True
    """
    bits = min(31, jnp.finfo(dtype).nmant)
    steps = (words(key, shape) >> _U32(32 - bits)).astype(jnp.int32)
    return (steps.astype(dtype) + 0.5) * 2.0**-bits


def normal(key: Array, shape: Sequence[int], dtype: DTypeLike) -> Array:
    """Sample the standard normal distribution, by its quantile function.

    That is exact to 1e-5, and ends at 6.3 standard deviations.

    Args:
        key: a random key, as a uint32 array of shape (2,).
        shape: the shape of the result.
        dtype: float32 or float64.

    Returns:
        An array of independent samples.

    Examples:
        >>> normal = jax.jit(jaxeda.kernels.random.normal, static_argnums=(1, 2))
        >>> normal(jax.random.PRNGKey(0), (2, 100), jnp.float32).shape
        (2, 100)
    """
    return as_normal(words(key, shape), dtype)


def as_normal(own: Array, dtype: DTypeLike) -> Array:
    """The normal number that each of these `words` stands for."""
    chance = (own & _U32(2**31 - 1)).astype(jnp.int32).astype(jnp.float32) + 0.5  # In 2^31.
    # The logarithm needs no division, since a float's exponent is its whole part.
    bits = lax.bitcast_convert_type(chance, jnp.int32)
    exponent = (bits - np.float32(math.sqrt(0.5)).view(np.int32)) >> 23
    t = lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32).astype(dtype) - 1
    w = t * horner(_LOG, t) + (31 - exponent).astype(dtype)
    above, below = (horner(part, w) for part in _QUANTILE)
    return jnp.where(own >> _U32(31) == 0, w, -w) * above / below


def cauchy(key: Array, shape: Sequence[int], dtype: DTypeLike) -> Array:
    """Sample the standard Cauchy distribution.

    Args:
        key: a random key, as a uint32 array of shape (2,).
        shape: the shape of the result.
        dtype: float32 or float64.

    Returns:
        An array of independent samples, which are always finite.

    Examples:
        >>> cauchy = jax.jit(jaxeda.kernels.random.cauchy, static_argnums=(1, 2))
        >>> x = cauchy(jax.random.PRNGKey(0), (2, 100), jnp.float32)
        >>> bool(np.isfinite(x).all())
        True
    """
    quarter_turns = 2 * uniform(key, shape, dtype) - 1
    return sin_quarter_turns(quarter_turns) / sin_quarter_turns(1 - jnp.abs(quarter_turns))

"""A counter-based generator: Threefry-2x32 and Box-Muller, written so that XLA vectorizes them.

The bits are those of JAX's Threefry. A key is a uint32 array of shape (2,), which `jax.random`
accepts too. Each random number takes one 32-bit word, so both precisions draw the same numbers up
to rounding. Normal numbers end at 6.76 standard deviations (a tail of 1.4e-11).
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._backend.pairs import scaled_pair, words_together
from .elementary import log, sin_quarter_turns

__all__ = ["cauchy", "fold_in", "normal", "uniform"]

_U32 = np.uint32
_GOLDEN = _U32(0x9E3779B9)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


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
    """The next key of a run. Threefry gives unrelated bits for keys that differ by one."""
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


def _hashed(key: Array, shape: Sequence[int]) -> Array:
    places = np.arange(math.prod(shape), dtype=_U32).reshape(shape) * _GOLDEN
    return _mixed(_mixed(places + _mixed(key[0])) ^ key[1])


def rough_uniform(key: Array, shape: Sequence[int], dtype: DTypeLike) -> Array:
    """As `uniform`, from a hash: good enough to steer a search, and one small kernel."""
    return ((_hashed(key, shape) >> _U32(9)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23


def rough_normal(key: Array, shape: Sequence[int], dtype: DTypeLike) -> Array:
    """Likewise. The sum of four random bytes has mean 0 and variance 1 here, and ends at 3.45."""
    words = _hashed(key, shape)
    pairs = (words & _U32(0x00FF00FF)) + ((words >> _U32(8)) & _U32(0x00FF00FF))
    total = (pairs & _U32(0xFFFF)) + (pairs >> _U32(16))
    return (total.astype(jnp.int32) - 510).astype(dtype) * (3 / (256**2 - 1)) ** 0.5


def _word_pairs(key: Array, shape: Sequence[int]) -> tuple[Array, Array]:
    """Two (rows, n) arrays of words, enough together to fill `shape`, whose last axis is n."""
    grid = (-(-math.prod(shape[:-1]) // 2), shape[-1] if shape else 1)
    return threefry(key, lax.broadcasted_iota(_U32, grid, 0), lax.broadcasted_iota(_U32, grid, 1))


def _fill(halves: Array, shape: Sequence[int]) -> Array:
    return halves.reshape(-1, halves.shape[-1])[: math.prod(shape[:-1])].reshape(shape)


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
    bits = min(32, jnp.finfo(dtype).nmant)
    words = jnp.stack(_word_pairs(key, shape)) >> _U32(32 - bits)
    return _fill((words.astype(dtype) + 0.5) * 2.0**-bits, shape)


def normal(key: Array, shape: Sequence[int], dtype: DTypeLike) -> Array:
    """Sample the standard normal distribution.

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
    length, angle = _word_pairs(key, shape)
    radius = jnp.sqrt(-2 * log((length.astype(dtype) + 0.5) * 2.0**-32))
    # The sine is the cosine a quarter turn on.
    return _fill(scaled_pair(key, radius, lambda at: _cos(at, dtype), angle, step=30), shape)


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


def _cos(angle: Array, dtype: DTypeLike) -> Array:
    """The cosine of a uint32 angle, of which 2^32 is a full turn."""
    quarter_turns = lax.bitcast_convert_type(angle, jnp.int32).astype(dtype) * 2.0**-30
    return sin_quarter_turns(1 - jnp.abs(quarter_turns))

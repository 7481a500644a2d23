"""Sine, logarithm and log-gamma as polynomials, which vectorize on any CPU."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.bits import on_pairs, same_width_int

_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360_360, 1 / 156


def horner(coefficients: Sequence[float], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def _series_length(x: Array) -> int:
    return 11 if x.dtype.itemsize == 8 else 6


def sin_quarter_turns(t: Array) -> Array:
    """sin(t pi / 2) for t in [-1, 1]."""
    powers = range(1, 2 * _series_length(t), 2)
    series = [(-1) ** (p // 2) * (math.pi / 2) ** p / math.factorial(p) for p in powers]
    return t * horner(series, t * t)


def cos_turns(turns: Array) -> Array:
    """cos(2 pi turns), exactly 1 at whole numbers."""
    sine = sin_quarter_turns(2 * (turns - jnp.round(turns)))
    return 1 - 2 * sine * sine


@on_pairs(jnp.log)
def log(x: Array) -> Array:
    """The logarithm of a positive normal number, by the series of atanh on its mantissa."""
    integer = same_width_int(x.dtype).type
    shift = integer(jnp.finfo(x.dtype).nmant)
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - np.array(math.sqrt(0.5), x.dtype).view(integer)) >> shift
    mantissa = lax.bitcast_convert_type(bits - (exponent << shift), x.dtype)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = [2 / (2 * k + 1) for k in range(_series_length(x) - 1)]
    power = exponent.astype(jnp.int32).astype(x.dtype)
    return power * math.log(2) + ratio * horner(series, ratio * ratio)


def log1p(x: Array) -> Array:
    """log(1 + x), as the logarithm of the rounded sum and a term for what was rounded off."""
    # The limits also keep the compiler from cancelling the two ones.
    total = lax.clamp(jnp.finfo(x.dtype).tiny, 1 + x, jnp.finfo(x.dtype).max)
    lost = jnp.where(total < 4, (x - (total - 1)) / total, 0)
    return jnp.where(total == 1, x, lax.log(1 + x) + lost)


def log_gamma(x: Array) -> Array:
    """For x from 1 to 1e9, by Stirling's series. XLA's own also pays for a sine of each number."""
    shift, terms = (8, 7) if x.dtype.itemsize == 8 else (4, 3)
    z, skipped = x + shift, math.prod((x + k for k in range(1, shift)), start=x)
    series = horner(_STIRLING[:terms], 1 / (z * z)) / z
    return (z - 0.5) * log(z) - z + math.log(2 * math.pi) / 2 + series - log(skipped)

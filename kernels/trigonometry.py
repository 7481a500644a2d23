"""Sine and cosine within 2 ulp, in a form that a CPU vectorizes.

XLA's CPU backend calls the C library for one element at a time. Here the argument is reduced as in
Cody and Waite, "Software Manual for the Elementary Functions", 1980, and Taylor's series does the
rest. An argument too large for that reduction still goes to the library.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.bits import same_width_int
from .._backend.reductions import fold_axis, when
from .elementary import horner

_HALF_PI = Fraction(0x1_921FB544_42D18469_898CC517_01B839A2_52049C11_14CF98E8, 2**192)
# By bytes per float: the bits of the largest number of quarter turns, and the series' last power.
_TURN_BITS, _LAST_POWER = {4: 12, 8: 24}, {4: 10, 8: 17}


@jax.jit
def sin(x: Array) -> Array:
    return _anywhere(x, _sine(x, 0), lax.sin)


@jax.jit
def cos(x: Array) -> Array:
    return _anywhere(x, _sine(x, 1), lax.cos)


def _anywhere(x: Array, near: Array, exact: Callable[[Array], Array]) -> Array:
    """`near` where that holds. A large argument stands in for its result until the library runs.

    So the arguments need not be written to memory, and the usual case costs one more pass.
    """
    values = jnp.where(jnp.abs(x) < 1.5 * 2 ** _TURN_BITS[x.dtype.itemsize], near, x)
    # The highest bit of the exponent is set in just those floats that are 2 or more in size.
    has_large = ~(jnp.abs(fold_axis(_join_bits, values.ravel(), 0)) < 2)
    return when(has_large, lambda v: jnp.where(jnp.abs(v) < 2, v, exact(v)), values)


def _join_bits(a: Array, b: Array) -> Array:
    integer = same_width_int(a.dtype)
    bits = lax.bitcast_convert_type(a, integer) | lax.bitcast_convert_type(b, integer)
    return lax.bitcast_convert_type(bits, a.dtype)


@functools.cache
def _half_pi_parts(dtype: np.dtype) -> list[float]:
    """Four floats that add up to it. The first three are short, so their multiples are exact."""
    bits, rest, parts = np.finfo(dtype).nmant + 1 - _TURN_BITS[dtype.itemsize], _HALF_PI, []
    for _ in range(3):
        unit = Fraction(2) ** (math.frexp(rest)[1] - bits)
        parts.append(round(rest / unit) * unit)
        rest -= parts[-1]
    return [float(part) for part in (*parts, rest)]


def _sine(x: Array, quarter_turns: int) -> Array:
    """sin(x + quarter_turns pi / 2). The quarter turns in x must fit in _TURN_BITS."""
    first, second, third, fourth = _half_pi_parts(x.dtype)
    turns = lax.round(x * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    # The rest of the angle is high + low, where low holds what the last subtraction rounded off.
    exact, step = (x - turns * first) - turns * second, turns * third
    high = exact - step
    low = ((exact - high) - step) - turns * fourth

    angle = high + low
    square = angle * angle
    sine = high + (low + angle * square * _series(square, 3))
    cosine = 1 + square * _series(square, 2)
    quadrant = turns.astype(jnp.int32) + quarter_turns
    value = jnp.where(quadrant & 1 == 0, sine, cosine)
    value = jnp.where(quadrant & 2 == 0, value, -value)
    return value if quarter_turns else jnp.where(x == 0, x, value)  # The sine of -0.0 is -0.0.


def _series(square: Array, first: int) -> Array:
    """The sum of (-1)^(p // 2) square^k / p! over the powers p = first + 2k."""
    powers = range(first, _LAST_POWER[square.dtype.itemsize] + 1, 2)
    return horner([(-1) ** (p // 2) / math.factorial(p) for p in powers], square)

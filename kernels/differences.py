"""What finite differences can tell, and the update of a factored curvature model."""

import jax.numpy as jnp
from jax import Array, lax

from .._backend.bits import halves, on_pairs, same_width_int
from .linalg import matmul

_LARGEST_GROWTH = 2.5  # Of the variance in all directions, in one update.


def resolution(differences: Array) -> Array:
    """The greatest power of two that divides all differences, or 0 if they are all 0.

    It is the spacing of the values, also of those that were computed in a lower precision or from
    larger numbers. (n,) -> ().
    """
    spacing = _lowest_bit(jnp.abs(differences))
    least = jnp.min(jnp.where(spacing > 0, spacing, jnp.inf))
    return jnp.where(least < jnp.inf, least, 0)


def _lowest_bit_of_pair(sizes: Array) -> Array:
    high, low = halves(sizes)
    return _lowest_bit(jnp.where(low == 0, high, jnp.abs(low))).astype(sizes.dtype)


@on_pairs(_lowest_bit_of_pair)
def _lowest_bit(sizes: Array) -> Array:
    """The value of each number's lowest set bit."""
    bits = lax.bitcast_convert_type(sizes, same_width_int(sizes.dtype))
    fraction = (1 << jnp.finfo(sizes.dtype).nmant) - 1
    rest = jnp.where((bits & fraction) == 0, 0, bits & (bits - 1))
    return sizes - lax.bitcast_convert_type(rest, sizes.dtype)


def bfgs_update(
    factor: Array, inverse: Array, slopes: Array, s: Array, y: Array, damping: Array
) -> tuple[Array, Array, Array]:
    """Learn that the step `s` changed the gradient by `y`, both in the columns of `factor`.

    `factor @ factor.T` is the inverse Hessian. The update is BFGS in the product form of Brodlie,
    Gourlay and Greenstadt (1973), with Powell's damping (1978). Where the model curved too much it
    is first widened as a whole (Al-Baali, 1998), which plain BFGS would take many steps to do.

    Returns the new factor, its inverse, and the rows of `slopes` in its columns.
    """
    length = jnp.sqrt(jnp.sum(s * s))
    s, y = s / length, y / length
    curvature = jnp.sum(s * y)
    kept = jnp.where(curvature < damping, (1 - damping) / (1 - curvature), 1)
    y = jnp.where(curvature > 0, kept * y + (1 - kept) * s, 0.2 * s)
    curvature = jnp.sum(s * y)
    growth = jnp.sqrt(jnp.clip(1 / curvature, 1, _LARGEST_GROWTH))
    stretch = lax.rsqrt(curvature) / growth  # Along s, beyond the growth.
    v = stretch * s - y / curvature
    is_usable = jnp.all(jnp.isfinite(v))
    s, v = jnp.where(is_usable, s, 0), jnp.where(is_usable, v, 0)
    growth, stretch = jnp.where(is_usable, growth, 1), jnp.where(is_usable, stretch, 1)

    def changed(rows: Array) -> Array:
        return growth * (rows + matmul(rows, s)[:, None] * v[None, :])

    inverse = (inverse - s[:, None] * matmul(v, inverse)[None, :] / stretch) / growth
    return changed(factor), inverse, changed(slopes)

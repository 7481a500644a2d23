"""Rules that bring (D, n) points into a box of (D,) bounds, which may be infinite.

A coordinate that is inside keeps its bits. A NaN goes to the lower bound.
"""

import jax.numpy as jnp
from jax import Array

from .._backend.platforms import float_limits
from .._backend.reductions import fusion_barrier
from .sampling import uniform_box


def clip(points: Array, lower: Array, upper: Array) -> Array:
    """Move each stray coordinate to the nearer bound."""
    lower, upper = _beside(points, lower, upper)
    points = jnp.where(points >= lower, points, lower)
    return jnp.where(points <= upper, points, upper)


def _beside(points: Array, *vectors: Array) -> list[Array]:
    """One point stays (D,), since a TPU would pad a column to 128 times its size."""
    return [vector if points.ndim == 1 else vector[:, None] for vector in vectors]


def reflect(points: Array, lower: Array, upper: Array) -> Array:
    """Mirror each stray coordinate at the bounds, as often as it takes."""
    return clip(_mirror(points, lower, upper, *_period(lower, upper)), lower, upper)


def _period(lower: Array, upper: Array) -> tuple[Array, Array]:
    limits = float_limits(lower.dtype)
    period = jnp.clip(2 * (upper - lower), limits.tiny, 1 / limits.tiny)
    return period, 1 / period


def _mirror(points: Array, lower: Array, upper: Array, period: Array, inverse: Array) -> Array:
    low, high, period, inverse = _beside(points, lower, upper, period, inverse)
    excess = jnp.where(points < low, low - points, points - high)
    # Measured from the bound that was crossed, so a distant other bound costs no precision.
    depth = jnp.abs(excess - period * jnp.floor(excess * inverse + 0.5))
    return jnp.where(points < low, low + depth, jnp.where(points > high, high - depth, points))


def redraw(key: Array, points: Array, lower: Array, upper: Array) -> Array:
    """Draw each stray coordinate anew, uniformly; reflect it where its range is infinite."""
    fresh = uniform_box(key, lower, upper, points.shape[1])
    inside = (points >= lower[:, None]) & (points <= upper[:, None])
    finite = (jnp.isfinite(lower) & jnp.isfinite(upper))[:, None]
    return jnp.where(finite & ~inside, fresh, reflect(points, lower, upper))


def bend(points: Array, lower: Array, upper: Array, margin: Array) -> Array:
    """Map all of space smoothly onto the box, as pycma's bound transformation does.

    Within `margin` (D,) of a bound, on either side, a parabola replaces the identity, and beyond
    that the map is mirrored. An optimum on a bound thus becomes an ordinary quadratic minimum.
    Rounding may leave a point just outside, so clip the result.
    """
    low, high = lower - margin, upper + margin
    curvature = 1 / jnp.maximum(4 * margin, float_limits(points.dtype).tiny)
    # Behind a barrier, these are not computed again for each point.
    low, high, period, inverse, curvature, width = fusion_barrier(
        (low, high, *_period(low, high), curvature, 2 * margin)
    )
    points = _mirror(points, low, high, period, inverse)
    low, high, lower, upper, curvature, width = _beside(
        points, low, high, lower, upper, curvature, width
    )
    above, below = points - low, high - points
    points = jnp.where(above < width, lower + above * (above * curvature), points)
    return jnp.where(below < width, upper - below * (below * curvature), points)


def unbend(point: Array, lower: Array, upper: Array, margin: Array) -> Array:
    """A (D,) point that `bend` takes to `point`."""
    above, below = point - lower, upper - point
    root = 2 * jnp.sqrt(margin)
    point = jnp.where(above < margin, lower - margin + root * jnp.sqrt(jnp.abs(above)), point)
    return jnp.where(below < margin, upper + margin - root * jnp.sqrt(jnp.abs(below)), point)


def unbent_offsets(
    points: Array, centre: Array, lower: Array, upper: Array, margin: Array
) -> Array:
    """Offsets from `centre` that `bend` takes to the points, within the same mirror image."""
    low, high = lower - margin, upper + margin
    excess = jnp.maximum(jnp.maximum(low - centre, centre - high), 0)
    images = jnp.ceil(excess / jnp.maximum(high - low, float_limits(centre.dtype).tiny))
    # In an unbounded range the quotient is 0, and there is one image.
    mirrored = (excess > 0) & (jnp.maximum(images, 1) % 2 == 1)
    unbent = unbend(points, lower[:, None], upper[:, None], margin[:, None])
    offsets = unbent - reflect(centre[:, None], low, high)
    return jnp.where(mirrored[:, None], -offsets, offsets)

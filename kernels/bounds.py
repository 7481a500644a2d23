"""Rules that bring (D, n) points into a box of (D,) bounds, which may be infinite.

A coordinate that is inside keeps its bits. A NaN goes to the lower bound.
"""

import jax.numpy as jnp
from jax import Array

from .sampling import uniform_box


def clip(points: Array, lower: Array, upper: Array) -> Array:
    """Move each stray coordinate to the nearer bound."""
    lower, upper = lower[:, None], upper[:, None]
    points = jnp.where(points >= lower, points, lower)
    return jnp.where(points <= upper, points, upper)


def reflect(points: Array, lower: Array, upper: Array) -> Array:
    """Mirror each stray coordinate at the bounds, as often as it takes."""
    low, high = lower[:, None], upper[:, None]
    limits = jnp.finfo(points.dtype)
    period = jnp.clip(2 * (high - low), limits.tiny, 1 / limits.tiny)
    excess = jnp.where(points < low, low - points, points - high)
    # Measured from the bound that was crossed, so a distant other bound costs no precision.
    depth = jnp.abs(excess - period * jnp.floor(excess * (1 / period) + 0.5))
    mirrored = jnp.where(points < low, low + depth, jnp.where(points > high, high - depth, points))
    return clip(mirrored, lower, upper)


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
    """
    points = reflect(points, lower - margin, upper + margin)
    low, high, width = lower[:, None], upper[:, None], 2 * margin[:, None]
    inverse = 1 / jnp.maximum(width, jnp.finfo(points.dtype).tiny)
    above, below = points - low + width / 2, high - points + width / 2
    points = jnp.where(above < width, low + above * (above * inverse) / 2, points)
    return clip(
        jnp.where(below < width, high - below * (below * inverse) / 2, points), lower, upper
    )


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
    images = jnp.ceil(excess / jnp.maximum(high - low, jnp.finfo(centre.dtype).tiny))
    # In an unbounded range the quotient is 0, and there is one image.
    mirrored = (excess > 0) & (jnp.maximum(images, 1) % 2 == 1)
    unbent = unbend(points, lower[:, None], upper[:, None], margin[:, None])
    offsets = unbent - reflect(centre[:, None], low, high)
    return jnp.where(mirrored[:, None], -offsets, offsets)

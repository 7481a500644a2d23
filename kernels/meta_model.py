"""A quadratic model of the objective, fitted to the points of one region.

The fit is ridge regression in its dual form. So its cost depends on the number of points and not
on the number of coefficients, and it also works with fewer points than coefficients.
"""

import jax.numpy as jnp
from jax import Array

from .._backend.platforms import float_limits
from .._backend.reductions import count
from . import linalg, moments
from .selection import best_mask

RIDGE = 1e-3  # The kernel's diagonal is about 4.
HIGHEST = 100  # In median heights above the best value, so that a penalty cannot swamp the fit.


def whitened(points: Array, known: Array) -> Array:
    """Coordinates in which the known points have mean 0 and unit covariance.

    (D, n), (n,) bool -> (D, n).
    """
    weights = known.astype(points.dtype) / jnp.maximum(count(known), 1).astype(points.dtype)
    mean = moments.weighted_mean(points, weights, points[:, 0])
    extent = jnp.max(jnp.abs(points - mean[:, None]), axis=1)
    extent = jnp.where(extent > float_limits(points.dtype).tiny, extent, 1)
    root = linalg.cholesky(moments.weighted_covariance(points, weights, mean, extent))
    return linalg.solve_lower(root, (points - mean[:, None]) / extent[:, None])


def predict(known: Array, values: Array, unknown: Array) -> Array:
    """The values of the unknown points, up to a rising linear map. (F, n), (n,), (F, m) -> (m,).

    Known points whose values are not finite are left out.
    """
    usable, tiny = jnp.isfinite(values), float_limits(values.dtype).tiny
    weights = usable.astype(values.dtype) / jnp.maximum(count(usable), 1).astype(values.dtype)
    centre = linalg.matmul(known, weights)[:, None]
    known, unknown = known - centre, unknown - centre
    mean_square = jnp.maximum(jnp.sum(linalg.matmul(known * known, weights)), tiny)

    def kernel(points: Array) -> Array:
        products = linalg.matmul(known.T, points) / mean_square
        return jnp.where(usable[:, None], jnp.square(1 + products), 0)

    heights = _heights(values, usable)
    heights = jnp.where(usable, heights - jnp.sum(weights * heights), 0)
    ridge = RIDGE * jnp.eye(len(values), dtype=values.dtype)
    root = linalg.cholesky(jnp.where(usable[None, :], kernel(known), 0) + ridge)
    # Reversed along both axes, the transposed factor is lower triangular too.
    reversed_solution = linalg.solve_lower(
        root.T[::-1, ::-1], linalg.solve_lower(root, heights)[::-1]
    )
    return linalg.matmul(reversed_solution[::-1], kernel(unknown))


def _heights(values: Array, usable: Array) -> Array:
    """From 0 for the best value to 1 for the worst. Halves keep the differences in range."""
    heights = jnp.where(usable, values / 2 - jnp.min(jnp.where(usable, values, jnp.inf)) / 2, 0)
    median = jnp.max(jnp.where(best_mask(heights, count(usable) // 2, usable), heights, 0))
    heights = jnp.where(median > 0, jnp.minimum(heights, HIGHEST * median), heights)
    return heights / jnp.maximum(jnp.max(heights), float_limits(values.dtype).tiny)

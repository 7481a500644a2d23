"""Weighted maximum-likelihood moments of (D, n) points under (n,) weights that sum to 1.

Every sum is over differences from a nearby point, so accuracy does not fall with the distance
from the origin. Squares are taken in multiples of `unit`, a (D,) array of typical lengths: in
float32 the square of 1e-20 is 0 and the square of 1e20 is infinite.
"""

import jax.numpy as jnp
from jax import Array

from .._backend.platforms import serial_or_parallel
from .._backend.reductions import pinned_on_accelerator
from .linalg import matmul

__all__ = ["weighted_covariance", "weighted_mean", "weighted_std"]


def weighted_mean(points: Array, weights: Array, near: Array) -> Array:
    """Compute the weighted mean of points.

    Args:
        points: a (D, n) array.
        weights: (n,) weights that sum to 1.
        near: any (D,) point close to the mean, such as the previous mean.

    Returns:
        The (D,) mean.

    Examples:
        >>> points, weights = jnp.array([[1.0, 5.0]]), jnp.array([0.5, 0.5])
        >>> jaxeda.kernels.moments.weighted_mean(points, weights, jnp.zeros(1)).round().tolist()
        [3.0]
    """
    return pinned_on_accelerator(near + matmul(points - near[:, None], weights))


def weighted_std(points: Array, weights: Array, mean: Array, unit: Array) -> Array:
    """Compute each coordinate's weighted root mean square distance from `mean`.

    Args:
        points: a (D, n) array.
        weights: (n,) weights that sum to 1.
        mean: the (D,) centre.
        unit: (D,) positive typical lengths, which keep the squares in range.

    Returns:
        The (D,) standard deviations, in the units of the points.

    Examples:
        >>> points, weights = jnp.array([[1.0, 5.0]]), jnp.array([0.5, 0.5])
        >>> mean, unit = jnp.array([3.0]), jnp.array([1.0])
        >>> jaxeda.kernels.moments.weighted_std(points, weights, mean, unit).round().tolist()
        [2.0]
    """
    offsets = _offsets(points, mean, unit)
    return unit * jnp.sqrt(matmul(offsets * offsets, weights))


def weighted_covariance(points: Array, weights: Array, mean: Array, unit: Array) -> Array:
    """Compute the weighted covariance of points, in multiples of `unit`.

    Args:
        points: a (D, n) array.
        weights: (n,) weights that sum to 1.
        mean: the (D,) centre.
        unit: (D,) positive typical lengths, which keep the squares in range.

    Returns:
        The (D, D) covariance of `points / unit` about `mean / unit`.

    Examples:
        >>> points, weights = jnp.array([[1.0, 5.0]]), jnp.array([0.5, 0.5])
        >>> mean, unit = jnp.array([3.0]), jnp.array([1.0])
        >>> jaxeda.kernels.moments.weighted_covariance(points, weights, mean, unit).round().tolist()
        [[4.0]]
    """
    scaled = weighted_offsets(points, weights, mean, unit)
    return matmul(scaled, scaled.T)


def mean_and_std(points: Array, weights: Array, near: Array, unit: Array) -> tuple[Array, Array]:
    """`weighted_mean`, and `weighted_std` about it.

    An accelerator reads the points once. Cancellation then hides a deviation that is less than the
    mean's distance from `near` times the root of the rounding error, so it gives at least that.
    """

    def in_two_passes() -> tuple[Array, Array]:
        mean = weighted_mean(points, weights, near)
        return mean, weighted_std(points, weights, mean, unit)

    def in_one_pass() -> tuple[Array, Array]:
        offsets = _offsets(points, near, unit)
        move, square = (jnp.sum(a * weights[None, :], axis=1) for a in (offsets, offsets * offsets))
        variance = jnp.maximum(square - move * move, jnp.finfo(unit.dtype).eps * square)
        return near + unit * move, unit * jnp.sqrt(variance)

    return serial_or_parallel(serial=in_two_passes, parallel=in_one_pass)


def correlation(covariance: Array) -> Array:
    """A variable without variance is correlated with none. (D, D) -> (D, D)."""
    std = jnp.sqrt(jnp.diagonal(covariance))
    inverse = jnp.where(std > 0, 1 / std, 0)
    is_diagonal = jnp.eye(len(std), dtype=bool)
    return jnp.where(is_diagonal, 1, covariance * inverse[:, None] * inverse[None, :])


def weighted_offsets(points: Array, weights: Array, mean: Array, unit: Array) -> Array:
    """Columns whose outer products add up to `weighted_covariance`. -> (D, n)."""
    return _offsets(points, mean, unit) * jnp.sqrt(weights)[None, :]


def _offsets(points: Array, mean: Array, unit: Array) -> Array:
    return (points - mean[:, None]) * (1 / unit)[:, None]

"""Weighted maximum-likelihood moments of (D, n) points under (n,) weights that sum to 1.

Every sum is over differences from a nearby point, so accuracy does not fall with the distance
from the origin. Squares are taken in multiples of `unit`, a (D,) array of typical lengths: in
float32 the square of 1e-20 is 0 and the square of 1e20 is infinite.
"""

import jax.numpy as jnp
from jax import Array

from .linalg import matmul

__all__ = ["weighted_covariance", "weighted_mean", "weighted_std"]


def weighted_mean(points: Array, weights: Array, near: Array) -> Array:
    """The mean; `near` is any (D,) point close to it, such as the previous mean. -> (D,)."""
    return near + matmul(points - near[:, None], weights)


def weighted_std(points: Array, weights: Array, mean: Array, unit: Array) -> Array:
    """Each coordinate's root mean square distance from `mean`. -> (D,)."""
    offsets = _offsets(points, mean, unit)
    return unit * jnp.sqrt(matmul(offsets * offsets, weights))


def weighted_covariance(points: Array, weights: Array, mean: Array, unit: Array) -> Array:
    """The covariance of `points / unit` about `mean / unit`. -> (D, D)."""
    scaled = weighted_offsets(points, weights, mean, unit)
    return matmul(scaled, scaled.T)


def weighted_offsets(points: Array, weights: Array, mean: Array, unit: Array) -> Array:
    """Columns whose outer products add up to that covariance. -> (D, n)."""
    return _offsets(points, mean, unit) * jnp.sqrt(weights)[None, :]


def _offsets(points: Array, mean: Array, unit: Array) -> Array:
    return (points - mean[:, None]) * (1 / unit)[:, None]

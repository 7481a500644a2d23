"""Batches of n points, each returned as a (D, n) array."""

import jax.numpy as jnp
from jax import Array

from . import random
from .linalg import transform

__all__ = ["diagonal_gaussian", "full_gaussian", "uniform_box"]


def uniform_box(key: Array, lower: Array, upper: Array, n: int) -> Array:
    """Uniform in a finite box. lower, upper: (D,)."""
    share = random.uniform(key, (lower.shape[0], n), lower.dtype)
    lower, upper = lower[:, None], upper[:, None]
    return jnp.clip(lower * (1 - share) + upper * share, lower, upper)


def diagonal_gaussian(key: Array, mean: Array, std: Array, n: int) -> Array:
    """Independent normal coordinates. mean, std: (D,)."""
    return mean[:, None] + std[:, None] * random.normal(key, (mean.shape[0], n), mean.dtype)


def full_gaussian(key: Array, mean: Array, factor: Array, n: int) -> Array:
    """Normal with covariance `factor @ factor.T`. mean: (D,); factor: (D, D)."""
    return mean[:, None] + transform(factor, random.normal(key, (mean.shape[0], n), mean.dtype))

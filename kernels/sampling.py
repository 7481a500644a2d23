"""Batches of n points, each returned as a (D, n) array."""

import jax.numpy as jnp
from jax import Array

from . import random
from .linalg import transform

__all__ = ["diagonal_gaussian", "full_gaussian", "uniform_box"]


def uniform_box(key: Array, lower: Array, upper: Array, n: int) -> Array:
    """Sample points uniformly in a finite box.

    Args:
        key: a random key, as a uint32 array of shape (2,).
        lower: the (D,) lower bounds.
        upper: the (D,) upper bounds.
        n: the number of points.

    Returns:
        A (D, n) array.

    Examples:
        >>> key = jax.random.PRNGKey(0)
        >>> sample = jax.jit(jaxeda.kernels.sampling.uniform_box, static_argnums=3)
        >>> sample(key, jnp.zeros(2), jnp.ones(2), 100).shape
        (2, 100)
    """
    share = random.uniform(key, (lower.shape[0], n), lower.dtype)
    lower, upper = lower[:, None], upper[:, None]
    return jnp.clip(lower * (1 - share) + upper * share, lower, upper)


def diagonal_gaussian(key: Array, mean: Array, std: Array, n: int) -> Array:
    """Sample points with independent normal coordinates.

    Args:
        key: a random key, as a uint32 array of shape (2,).
        mean: the (D,) mean.
        std: the (D,) standard deviations.
        n: the number of points.

    Returns:
        A (D, n) array.

    Examples:
        >>> key = jax.random.PRNGKey(0)
        >>> sample = jax.jit(jaxeda.kernels.sampling.diagonal_gaussian, static_argnums=3)
        >>> sample(key, jnp.zeros(2), jnp.ones(2), 100).shape
        (2, 100)
    """
    return mean[:, None] + std[:, None] * random.normal(key, (mean.shape[0], n), mean.dtype)


def full_gaussian(key: Array, mean: Array, factor: Array, n: int) -> Array:
    """Sample points from a multivariate normal distribution.

    Args:
        key: a random key, as a uint32 array of shape (2,).
        mean: the (D,) mean.
        factor: a (D, D) matrix for which `factor @ factor.T` is the covariance.
        n: the number of points.

    Returns:
        A (D, n) array.

    Examples:
        >>> key = jax.random.PRNGKey(0)
        >>> sample = jax.jit(jaxeda.kernels.sampling.full_gaussian, static_argnums=3)
        >>> sample(key, jnp.zeros(2), jnp.eye(2), 100).shape
        (2, 100)
    """
    return mean[:, None] + transform(factor, random.normal(key, (mean.shape[0], n), mean.dtype))

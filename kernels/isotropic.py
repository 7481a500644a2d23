"""The three search distributions of Pošík (2008), and the step sizes that suit them."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammainc, ndtri

from .._backend.platforms import float_limits
from .._backend.reductions import sum_rows
from . import random

__all__ = ["DISTRIBUTIONS", "default_step_size", "norm_quantile", "sample"]

DISTRIBUTIONS = ("gaussian", "isotropic_gaussian", "isotropic_cauchy")
"""The names of the search distributions.

Examples:
    >>> "isotropic_cauchy" in jaxeda.kernels.isotropic.DISTRIBUTIONS
    True
"""


_LENGTH_STREAM = 1


def sample(key: Array, distribution: str, dim: int, n: int, dtype: jnp.dtype) -> Array:
    """Sample steps, not normalized. An isotropic step is a direction times a 1-D length.

    Args:
        key: a random key, as a uint32 array of shape (2,).
        distribution: one of `DISTRIBUTIONS`.
        dim: the number of variables.
        n: the number of steps.
        dtype: float32 or float64.

    Returns:
        A (dim, n) array.

    Examples:
        >>> key = jax.random.PRNGKey(0)
        >>> sample = jax.jit(jaxeda.kernels.isotropic.sample, static_argnums=(1, 2, 3, 4))
        >>> sample(key, "isotropic_gaussian", 2, 8, jnp.float32).shape
        (2, 8)
    """
    steps = random.normal(key, (dim, n), dtype)
    if distribution == "gaussian":
        return steps
    draw = random.normal if distribution == "isotropic_gaussian" else random.cauchy
    norms = jnp.sqrt(jnp.maximum(sum_rows(steps * steps), float_limits(dtype).tiny))
    return steps * (draw(random.substream(key, _LENGTH_STREAM), (n,), dtype) / norms)[None, :]


def norm_quantile(distribution: str, dim: int, ratio: Array) -> Array:
    """Compute a quantile of the lengths of the steps, as in section 3.1 of the paper.

    Args:
        distribution: one of `DISTRIBUTIONS`.
        dim: the number of variables.
        ratio: a fraction between 0 and 1.

    Returns:
        The length below which that fraction of the steps lies.

    Examples:
        >>> from jaxeda.kernels import isotropic
        >>> round(float(isotropic.norm_quantile("isotropic_cauchy", 2, jnp.float32(0.5))), 2)
        1.0
    """
    if distribution == "isotropic_gaussian":
        return ndtri((1 + ratio) / 2)
    if distribution == "isotropic_cauchy":
        return jnp.tan(ratio * (math.pi / 2))

    def halve(step: Array, length: Array) -> Array:
        above = gammainc(jnp.full_like(ratio, dim / 2), length * length / 2) > ratio
        return length + jnp.where(above, -4, 4).astype(ratio.dtype) * 0.5 ** step.astype(
            ratio.dtype
        )

    # A Gaussian's length is within 8 of the root of its dimension.
    return lax.fori_loop(0, 30, halve, jnp.full_like(ratio, max(math.sqrt(dim), 8)))


def default_step_size(distribution: str, dim: int, ratio: Array, quantile: Array) -> Array:
    """Choose a step size k between k_min and k_max, from the moments of truncated lengths.

    In a valley, selection keeps the steps whose length r is below the quantile q, so:

        k_max = q * sqrt(D / E[r^2 | r < q])

    That is about sqrt(3 D) for the isotropic distributions. On a slope, k_min / k_max falls as D
    grows, so its value in one dimension, rho, bounds it. Then k = k_max sqrt(rho) is the geometric
    middle of the narrowest interval. The Gaussian's k_min is known in every dimension, and comes to
    exceed k_max. There k stays just under k_max, so that the search still converges.

    Args:
        distribution: one of `DISTRIBUTIONS`.
        dim: the number of variables, D.
        ratio: the fraction of the population that is selected.
        quantile: q, from `norm_quantile`.

    Returns:
        k, with the shape of `ratio`.

    Examples:
        >>> from jaxeda.kernels import isotropic
        >>> ratio = jnp.float32(0.3)
        >>> quantile = isotropic.norm_quantile("isotropic_gaussian", 10, ratio)
        >>> bool(1 < isotropic.default_step_size("isotropic_gaussian", 10, ratio, quantile) < 6)
        True
    """

    def density(x: Array) -> Array:
        return jnp.exp(-x * x / 2) / math.sqrt(2 * math.pi)

    cut, half_width = ndtri(ratio), ndtri((1 + ratio) / 2)
    pull = density(cut) / ratio
    slope_variance = 1 - cut * pull - pull * pull
    # The closed form cancels for a small ratio, where the series is exact to float32.
    narrow = half_width**2 / 3 * (1 - 2 * half_width**2 / 15)
    valley_variance = jnp.where(
        ratio < 0.1, narrow, 1 - 2 * half_width * density(half_width) / ratio
    )
    rho = jnp.sqrt(valley_variance / slope_variance)
    if distribution == "isotropic_gaussian":
        mean_square = valley_variance
    elif distribution == "isotropic_cauchy":
        mean_square = jnp.maximum(
            quantile / (ratio * (math.pi / 2)) - 1, 0.3 * jnp.minimum(quantile, 0.1) ** 2
        )
    else:
        mean_square = dim * gammainc(jnp.full_like(ratio, dim / 2 + 1), quantile**2 / 2) / ratio
        rho = jnp.sqrt(mean_square / dim / slope_variance)
    return _inside_interval(dim, quantile, mean_square, rho)


def step_size_for(
    weigh: Callable[[Array], Array], distribution: str, dim: int, n: int, quantile: Array
) -> Array:
    """`default_step_size` for any selection, with moments summed over n evenly spaced quantiles.

    `weigh` turns (n,) values into weights on any scale.
    """
    shares = (jnp.arange(n, dtype=quantile.dtype) + 0.5) / n

    def selected_mean(of: Array, values: Array) -> Array:
        weights = weigh(values)
        return jnp.sum(weights * of) / jnp.sum(weights)

    steps, squares = ndtri(shares), norm_quantile(distribution, dim, shares) ** 2
    slope_variance = selected_mean((steps - selected_mean(steps, steps)) ** 2, steps)
    mean_square, on_a_line = selected_mean(squares, squares), ndtri((1 + shares) / 2) ** 2
    valley_variance = (
        mean_square / dim if distribution == "gaussian" else selected_mean(on_a_line, on_a_line)
    )
    return _inside_interval(dim, quantile, mean_square, jnp.sqrt(valley_variance / slope_variance))


def _inside_interval(dim: int, quantile: Array, mean_square: Array, rho: Array) -> Array:
    return quantile * jnp.sqrt(dim / mean_square) * jnp.minimum(jnp.sqrt(rho), 0.97)

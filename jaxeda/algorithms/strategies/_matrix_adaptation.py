"""A Gaussian search that adapts the factor of its covariance, and so factorizes nothing.

This is the MA-ES of Beyer and Sendhoff, "Simplify your covariance matrix adaptation evolution
strategy", 2017, with negative weights for the worse half. A population of several batches is
learned one batch at a time, each with its share of the rates. So every turn costs the same.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.reductions import pinned_on_cpu
from ..._domain.domain import Domain
from ...kernels import bounds, linalg, random
from ._cmaes import expected_length
from ._cmaes_rates import default_rates


class Gaussian(NamedTuple):
    key: Array
    mean: Array  # It may lie outside the box, whose walls are mirrors.
    factor: Array  # In units, with the step size.
    path: Array


class Rates(NamedTuple):
    """For one batch."""

    mean: Array
    path: Array
    step_size: Array
    rank_one: Array
    rank_mu: Array


def rates_for(dim: int, width: int, batches: int) -> list[float]:
    """The fields of `Rates`, for a population of so many batches."""
    own = default_rates(dim, width, False, False, batches)
    path = 1 - (1 - own.c_sigma) ** (1 / batches)
    shared = 1, own.c_sigma / own.d_sigma, own.c_1 / 2, own.c_mu / 2
    mean, step_size, rank_one, rank_mu = (rate / batches for rate in shared)
    return [mean, path, step_size, rank_one, rank_mu]


def begin(key: Array, mean: Array, size: Array) -> Gaussian:
    factor = jnp.where(jnp.eye(len(mean), dtype=bool), size, 0)
    return Gaussian(key, mean, factor, jnp.zeros_like(mean))


def _steps(gaussian: Gaussian, n: int) -> tuple[Array, Array]:
    z = pinned_on_cpu(
        random.rough_normal(gaussian.key, (len(gaussian.mean), n), gaussian.mean.dtype)
    )
    return z, linalg.transform(gaussian.factor, z)


def points(domain: Domain, unit: Array, gaussian: Gaussian, n: int) -> Array:
    lengths = jnp.where(domain.scale > 0, unit, 0)
    drawn = gaussian.mean[:, None] + lengths[:, None] * _steps(gaussian, n)[1]
    return bounds.reflect(drawn, domain.lower, domain.upper)


def deviations(gaussian: Gaussian) -> Array:
    """In units."""
    return jnp.sqrt(jnp.sum(gaussian.factor * gaussian.factor, axis=1))


def update(
    key: Array, domain: Domain, unit: Array, gaussian: Gaussian, ranks: Array, rates: Rates
) -> Gaussian:
    dim, n, dtype = domain.dim, len(ranks), domain.dtype
    (z, y), raw = _steps(gaussian, n), math.log((n + 1) / 2) - np.log(np.arange(1, n + 1))
    own = math.log((n + 1) / 2) - jnp.log(ranks.astype(dtype) + 1)
    good = jnp.maximum(own, 0) / float(raw.clip(min=0).sum())
    # A long, poor step must not take away more than the matrix has.
    bad = jnp.minimum(own, 0) * (dim / float(-raw.clip(max=0).sum()))
    weights = good + bad / jnp.maximum(jnp.sum(z * z, axis=0), dim / 4)
    z_mean, y_mean = (jnp.sum(part * good[None, :], axis=1) for part in (z, y))

    mu_eff = default_rates(dim, n, False, False).mu_eff
    gain = jnp.sqrt(rates.path * (2 - rates.path) * mu_eff)
    path = (1 - rates.path) * gaussian.path + gain * z_mean
    length = jnp.sqrt(jnp.sum(path * path)) / expected_length(dim)
    growth = jnp.exp(jnp.minimum(rates.step_size * (length - 1), 1))

    image = jnp.sum(gaussian.factor * path[None, :], axis=1)
    factor = (1 - rates.rank_one) * gaussian.factor + rates.rank_one * image[:, None] * path[
        None, :
    ]
    factor += rates.rank_mu * linalg.matmul(y * weights[None, :], z.T)
    # No deviation may exceed a third of the box.
    room = jnp.where(domain.scale > 0, domain.width / (3 * unit * deviations(gaussian)), jnp.inf)
    mean = gaussian.mean + jnp.where(domain.scale > 0, rates.mean * unit * y_mean, 0)
    return Gaussian(key, mean, factor * jnp.minimum(growth, jnp.min(room)), path)

"""A model that keeps the variables' own distributions apart from their correlations."""

import functools

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erf, erfinv

from .._base import checks
from .._base.struct import Number, checked
from .._domain.domain import Domain
from ..kernels import densities, linalg, moments, random
from ._base import Model, Params
from ._gaussian import DiagonalGaussian, shrunk

_GRID = 64
_LEAST_TAIL = 1e-4  # A point's normal score stays within 3.7.


class GaussianCopula(Model):
    """Any distribution for each variable, joined by the correlations of a Gaussian.

    A variable may be skewed, or have several peaks, which a Gaussian would merge into one.

    1. Estimate each variable's distribution function F with Gaussian kernels.
    2. Turn each point x into normal scores z, with Phi(z) = F(x), and find their correlations.
    3. To sample, draw z with those correlations and solve F(x) = Phi(z).

    Departures from the paper: the correlations are those of the scores, which is quicker than
    Kendall's tau, and the scores come from the smoothed F in place of the empirical one. The
    correlations shrink when the points are too few to span the space, which replaces the repair of
    an indefinite matrix. F is a table that is inverted by interpolation. The bandwidth allows for
    weights, and points beyond 8 standard deviations are moved in to that distance.

    `cdf[i]` is F of variable i at the 64 values `grid[i]`, between which it is linear. `bandwidth`
    holds the kernels' standard deviations, and `correlation` that of the scores. `mean` and `std`
    are those of the weighted points.

    Args:
        smoothing: a factor on the bandwidth of Silverman's rule. A smaller one keeps peaks apart,
            and a larger one keeps the search wide for longer.

    References:
        González-Fernández and Soto, "copulaedas: an R package for estimation of distribution
        algorithms based on copulas", 2014.

    Examples:
        >>> def fun(x):
        ...     return 100 * (x[0] - x[1]) ** 2 + jnp.sum(x**2)
        >>> algorithm = jaxeda.EDA(model=jaxeda.models.GaussianCopula())
        >>> result = jaxeda.minimize(fun, jaxeda.Box(-1, 1, shape=2), algorithm, max_generations=3)
        >>> bool(result.model["correlation"][0, 1] > 0.9)
        True
    """

    smoothing: Number = checked(checks.number, 0.01, 100, default=1.0)

    def start(self, domain: Domain) -> Params:
        cdf = jnp.broadcast_to(jnp.linspace(0, 1, _GRID, dtype=domain.dtype), (domain.dim, _GRID))
        return super().start(domain) | {
            "grid": domain.start[:, None] + domain.scale[:, None] * 12**0.5 * (cdf - 0.5),
            "cdf": cdf,
            "bandwidth": jnp.zeros_like(domain.scale),
            "correlation": jnp.eye(domain.dim, dtype=domain.dtype),
        }

    def fit(
        self, params: Params, points: Array, weights: Array, domain: Domain, generation: Array
    ) -> Params:
        fitted = DiagonalGaussian().fit(params, points, weights, domain, generation)
        mean, std = fitted["mean"][:, None], fitted["std"][:, None]
        # A point of next to no weight may lie very far out, where the grid need not reach.
        standard = jnp.clip(jnp.where(std > 0, (points - mean) / std, 0), -8, 8)
        # Standardized points on so coarse a grid need no float64, whose erf a CPU cannot vectorize.
        single = functools.partial(jnp.asarray, dtype=jnp.float32)
        table = densities.smoothed_table(
            single(standard), single(weights), single(self.smoothing), _GRID
        )
        grid, cdf, bandwidth = (part.astype(domain.dtype) for part in table)

        chances = jnp.clip(
            densities.probabilities(grid, cdf, standard), _LEAST_TAIL, 1 - _LEAST_TAIL
        )
        # JAX 0.12 cannot lower erfinv in float64 unless its global flag is set.
        scores = erfinv(single(2 * chances - 1)).astype(domain.dtype)
        ones = jnp.ones_like(domain.scale)
        centre = moments.weighted_mean(scores, weights, 0 * ones)
        covariance = moments.weighted_covariance(scores, weights, centre, ones)
        return fitted | {
            "grid": mean + std * grid,
            "cdf": cdf,
            "bandwidth": fitted["std"] * bandwidth,
            "correlation": shrunk(moments.correlation(covariance), weights, domain),
        }

    def sample(self, params: Params, key: Array, n: int, domain: Domain) -> Array:
        noise = random.normal(key, (domain.dim, n), domain.dtype)
        scores = linalg.transform(linalg.cholesky(params["correlation"]), noise)
        return densities.quantiles(params["grid"], params["cdf"], (1 + erf(scores / 2**0.5)) / 2)

    def footprint(self, domain: Domain, n: int) -> int:
        return domain.dim * max(n * _GRID, domain.dim)

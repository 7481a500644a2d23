"""Gaussian models, with independent variables or a full covariance."""

import jax.numpy as jnp
from jax import Array

from .._backend.reductions import count
from .._base import checks
from .._base.struct import NumberOrSchedule, checked
from .._domain.domain import Domain
from .._objective.schedule import at_generation
from ..kernels import linalg, moments, repair, sampling
from ._base import Model, Params

_DIMENSIONS_PER_POINT = 4  # From this ratio on, the factor is cheaper to build from the points.
_REPAIRS = {
    "shrink": linalg.cholesky,
    "cmr": repair.cmr,
    "ecmr": repair.ecmr,
    "ecmr0": repair.ecmr0,
}


class DiagonalGaussian(Model):
    """Independent normal coordinates, fitted by maximum likelihood.

    The parameters are `mean` and `std`.

    Examples:
        >>> algorithm = jaxeda.EDA(model=jaxeda.models.DiagonalGaussian())
        >>> result = jaxeda.minimize(jnp.linalg.norm, jaxeda.Box(-5, 5, shape=2), algorithm)
        >>> sorted(result.model)
        ['mean', 'std']
    """

    def fit(
        self, params: Params, points: Array, weights: Array, domain: Domain, generation: Array
    ) -> Params:
        mean, std = moments.mean_and_std(points, weights, params["mean"], domain.unit)
        return {"mean": mean, "std": std}

    def sample(self, params: Params, key: Array, n: int, domain: Domain) -> Array:
        return sampling.diagonal_gaussian(key, params["mean"], params["std"], n)


class SmoothedGaussian(DiagonalGaussian):
    """Each parameter moves part of the way to its estimate. The rates may be schedules."""

    mean_rate: NumberOrSchedule
    std_rate: NumberOrSchedule

    def fit(
        self, params: Params, points: Array, weights: Array, domain: Domain, generation: Array
    ) -> Params:
        fitted = super().fit(params, points, weights, domain, generation)
        rates = {"mean": self.mean_rate, "std": self.std_rate}
        return params | {
            name: params[name]
            + at_generation(rate, generation, domain.dtype) * (fitted[name] - params[name])
            for name, rate in rates.items()
        }


class FullGaussian(Model):
    """A multivariate normal distribution, fitted by maximum likelihood.

    The parameters are `mean`, `std` and `factor`. The covariance is `factor @ factor.T`.

    Args:
        repair: how a singular estimate is repaired. With "shrink", if the points are too few to
            span the space, the correlations shrink by the fraction of directions that are missing.
            Rounding errors are then met by the smallest ridge with which the Cholesky factorization
            succeeds. "cmr", "ecmr" and "ecmr0" are the eigenvalue repairs of Dong and Yao, and cost
            an eigendecomposition per generation.

    References:
        Dong and Yao, "Unified eigen analysis on multivariate Gaussian based estimation of
        distribution algorithms", 2008.

    Examples:
        >>> algorithm = jaxeda.EDA(model=jaxeda.models.FullGaussian(repair="ecmr0"))
        >>> result = jaxeda.minimize(jnp.linalg.norm, jaxeda.Box(-5, 5, shape=2), algorithm)
        >>> result.model["factor"].shape
        (2, 2)
    """

    repair: str = checked(checks.one_of, _REPAIRS, default="shrink", static=True)

    def start(self, domain: Domain) -> Params:
        return super().start(domain) | {
            "factor": domain.from_prior("factor", jnp.diag(domain.scale))
        }

    def fit(
        self, params: Params, points: Array, weights: Array, domain: Domain, generation: Array
    ) -> Params:
        if self.repair == "shrink" and _DIMENSIONS_PER_POINT * points.shape[1] <= domain.dim:
            return _fit_to_few(params, points, weights, domain)
        mean, covariance = estimate(params, points, weights, domain, self.repair)
        return parameters(mean, covariance, _REPAIRS[self.repair](covariance), domain)

    def sample(self, params: Params, key: Array, n: int, domain: Domain) -> Array:
        return sampling.full_gaussian(key, params["mean"], params["factor"], n)

    def footprint(self, domain: Domain, n: int) -> int:
        return domain.dim * max(n, domain.dim)


def estimate(
    params: Params, points: Array, weights: Array, domain: Domain, repair: str = "shrink"
) -> tuple[Array, Array]:
    """The mean, and the covariance in the domain's units."""
    mean = moments.weighted_mean(points, weights, params["mean"])
    covariance = moments.weighted_covariance(points, weights, mean, domain.unit)
    return mean, shrunk(covariance, weights, domain) if repair == "shrink" else covariance


def shrunk(covariance: Array, weights: Array, domain: Domain) -> Array:
    """Its correlations, less the fraction of directions that the points are too few to span."""
    return covariance * jnp.where(jnp.eye(domain.dim, dtype=bool), 1, _spanned(weights, domain))


def parameters(mean: Array, covariance: Array, root: Array, domain: Domain) -> Params:
    """Those of a `FullGaussian`, from a covariance and its root in the domain's units."""
    std = domain.unit * jnp.sqrt(jnp.diagonal(covariance))
    return {"mean": mean, "std": std, "factor": domain.unit[:, None] * root}


def _spanned(weights: Array, domain: Domain) -> Array:
    """An empty cluster has no weights, and spans nothing."""
    return jnp.clip((count(weights > 0) - 1).astype(domain.dtype) / domain.dim, 0, 1)


def _fit_to_few(params: Params, points: Array, weights: Array, domain: Domain) -> Params:
    """The same shrunk estimate, as a diagonal plus a part of low rank."""
    diagonal = DiagonalGaussian().fit(params, points, weights, domain, jnp.int32(0))
    std, spanned = diagonal["std"], _spanned(weights, domain)
    # A standard deviation that has underflowed to 0 leaves its row 0, whatever the unit.
    unit = jnp.where(std > 0, std, domain.unit)
    standard = moments.weighted_offsets(points, weights, diagonal["mean"], unit)
    root = linalg.root_of_identity_plus(standard * jnp.sqrt(spanned / (1 - spanned)))
    return diagonal | {"factor": (jnp.sqrt(1 - spanned) * std)[:, None] * root}

"""Mixtures of Gaussians, for points in several basins."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.platforms import float_limits
from .._base import checks
from .._base.struct import checked, static
from .._domain.domain import Domain
from ..kernels import clustering, discrete, linalg, moments, random
from ..kernels.selection import arg_least
from ._base import Model, Params
from ._gaussian import parameters

_COMPONENT_STREAM = 1


class Mixture(Model):
    """Samples from the parameters `shares`, `centres` and `factors`."""

    components: int = static(default=8)

    def start(self, domain: Domain) -> Params:
        shape = self.components, domain.dim
        return super().start(domain) | {
            "shares": jnp.zeros(self.components, domain.dtype).at[0].set(1),
            "centres": jnp.broadcast_to(domain.start, shape),
            "factors": jnp.broadcast_to(jnp.diag(domain.scale), (*shape, domain.dim)),
        }

    def sample(self, params: Params, key: Array, n: int, domain: Domain) -> Array:
        owner = discrete.sample_levels(
            random.substream(key, _COMPONENT_STREAM), params["shares"][None], n
        )
        noise = random.normal(key, (domain.dim, n), domain.dtype)

        def add(points: Array, component: Array) -> tuple[Array, None]:
            steps = linalg.transform(params["factors"][component], noise)
            drawn = params["centres"][component][:, None] + steps
            return jnp.where(owner == component, drawn, points), None

        return lax.scan(add, noise, jnp.arange(self.components, dtype=jnp.int32))[0]


def mixed(shares: Array, gaussians: Params) -> Params:
    """The parameters of a `Mixture`, from those of a `FullGaussian` for each component."""
    return {
        "mean": gaussians["mean"][arg_least(-shares)],
        "std": jnp.max(jnp.where(shares[:, None] > 0, gaussians["std"], 0), axis=0),
        "shares": shares,
        "centres": gaussians["mean"],
        "factors": gaussians["factor"],
    }


class GaussianMixture(Mixture):
    """A full Gaussian for each cluster of the points, for problems with several basins.

    The parameters are `shares`, `centres` and `factors`, with a row for each component. `mean` is
    the centre with the largest share, and `std` holds the largest standard deviations of any.

    The fit is ours. Weighted k-means finds the clusters, in units of each coordinate's initial
    standard deviation, and a cluster's share is its weight. In D dimensions, each covariance is
    blended with the average one as if that were D more points, so a small cluster does not
    collapse.

    Args:
        components: the number of Gaussians, from 2 to 64. Each needs more than D selected points.

    Examples:
        >>> algorithm = jaxeda.EDA(model=jaxeda.models.GaussianMixture(components=3))
        >>> space = jaxeda.Box(-5, 5, shape=2)
        >>> algorithm.init(0, space).model["centres"].shape
        (3, 2)
    """

    components: int = checked(checks.integer, 2, 64, default=8, static=True)

    def fit(
        self, params: Params, points: Array, weights: Array, domain: Domain, generation: Array
    ) -> Params:
        scaled = (points - params["mean"][:, None]) / domain.unit[:, None]
        scaled /= jnp.maximum(jnp.max(jnp.abs(scaled)), float_limits(domain.dtype).tiny)
        members = jnp.where(clustering.k_means(scaled, weights, self.components), weights[None], 0)
        shares = jnp.sum(members, axis=1)
        members /= jnp.where(shares > 0, shares, 1)[:, None]

        def estimate(own: Array) -> tuple[Array, Array]:
            mean = moments.weighted_mean(points, own, params["mean"])
            return mean, moments.weighted_covariance(points, own, mean, domain.unit)

        means, covariances = jax.vmap(estimate)(members)
        pooled = jnp.sum(shares[:, None, None] * covariances, axis=0)
        sizes = 1 / jnp.maximum(jnp.sum(members * members, axis=1), 1 / len(weights))
        borrowed = (domain.dim / (domain.dim + sizes))[:, None, None]
        covariances += borrowed * (pooled[None] - covariances)
        fitted = jax.vmap(lambda m, c: parameters(m, c, linalg.cholesky(c), domain))
        return mixed(shares, fitted(means, covariances))

    def footprint(self, domain: Domain, n: int) -> int:
        return domain.dim * self.components * max(n, domain.dim)

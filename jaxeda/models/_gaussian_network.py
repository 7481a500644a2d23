"""A Gaussian with few dependencies, in a network that is learned."""

import jax.numpy as jnp
from jax import Array

from .._backend.ranking import invert
from .._base import checks
from .._base.struct import checked
from .._domain.domain import Domain
from ..kernels import moments, networks, sampling
from ..kernels.linalg import matmul
from ._base import Model, Params


class GaussianNetwork(Model):
    """A Gaussian in which each variable depends on a few others, in a network that is learned.

    Given its parents, a variable is normal, with a mean that is linear in them. So the model needs
    far fewer points than a full covariance does. Each fit has three steps:

    1. Order the variables along the spanning tree of their strongest correlations.
    2. Give each variable the earlier parent that most raises its BGe score, until none does.
    3. Find the coefficients and the variances by least squares.

    The paper searches over all networks by adding and removing edges. Ordering them first is our
    choice, and lets all variables choose their parents at once.

    `parents[i]` lists the parents of variable i, padded with -1, and `edges[i, j]` says that j is
    one of them. `edge_counts` keeps the number of generations for which each edge was in the
    network. The data cannot show an edge's direction, so read `edge_counts + edge_counts.T`. The
    covariance is `factor @ factor.T`.

    Args:
        max_parents: the largest number of parents per variable, from 1 to 16.

    References:
        Larrañaga, Etxeberria, Lozano and Peña, "Optimization in continuous domains by learning and
        simulation of Gaussian networks", 2000.

    Examples:
        >>> def fun(x):
        ...     return 1000 * (x[0] - x[3]) ** 2 + jnp.sum(x**2)
        >>> algorithm = jaxeda.EDA(model=jaxeda.models.GaussianNetwork(max_parents=1))
        >>> result = jaxeda.minimize(fun, jaxeda.Box(-1, 1, shape=4), algorithm, max_generations=5)
        >>> result.model["parents"][3].tolist()
        [0]
    """

    max_parents: int = checked(checks.integer, 1, 16, default=4, static=True)

    def start(self, domain: Domain) -> Params:
        return super().start(domain) | {
            "factor": domain.from_prior("factor", jnp.diag(domain.scale)),
            "parents": jnp.full((domain.dim, self._most(domain)), -1, jnp.int32),
            "edges": jnp.zeros((domain.dim, domain.dim), bool),
            "edge_counts": jnp.zeros((domain.dim, domain.dim), jnp.int32),
        }

    def fit(
        self, params: Params, points: Array, weights: Array, domain: Domain, generation: Array
    ) -> Params:
        mean = moments.weighted_mean(points, weights, params["mean"])
        covariance = moments.weighted_covariance(points, weights, mean, domain.unit)
        order = networks.spanning_order(covariance)
        count = 1 / jnp.maximum(matmul(weights, weights), 1 / len(weights))
        parents, root = networks.learn_gaussian_network(
            covariance[order][:, order], count, self._most(domain)
        )
        place = invert(order, domain.dim)
        parents, root = jnp.where(parents >= 0, order[parents], -1)[place], root[place]
        edges = networks.adjacency(parents)
        return {
            "mean": mean,
            "std": domain.unit * jnp.sqrt(jnp.sum(root * root, axis=1)),
            "factor": domain.unit[:, None] * root,
            "parents": parents,
            "edges": edges,
            "edge_counts": params["edge_counts"] + edges.astype(jnp.int32),
        }

    def sample(self, params: Params, key: Array, n: int, domain: Domain) -> Array:
        return sampling.full_gaussian(key, params["mean"], params["factor"], n)

    def footprint(self, domain: Domain, n: int) -> int:
        return domain.dim * max(n, 2 * domain.dim * self._most(domain))

    def _most(self, domain: Domain) -> int:
        return min(self.max_parents, max(1, domain.dim - 1))

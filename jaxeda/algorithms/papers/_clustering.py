"""EDAs that fit a Gaussian to each cluster of the selected points."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.gathers import take_columns
from ..._base import checks
from ..._base.struct import checked, static
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import clustering, linalg
from ...kernels.feasibility import as_penalties
from ...kernels.selection import best_mask, true_indices
from ...models import FullGaussian, GaussianNetwork
from ...models._base import Model, Params
from ...models._mixture import Mixture, mixed
from ...selection import Proportional, Selection, Truncation
from ..eda._eda import ModelBased, round_population, usable_weights


class _ClusterGaussians(Mixture):
    has_networks: bool = static(default=False)

    def start(self, domain: Domain) -> Params:
        shape = self.components, domain.dim, domain.dim
        networks = {"networks": jnp.zeros(shape, bool)} if self.has_networks else {}
        return super().start(domain) | networks

    def footprint(self, domain: Domain, n: int) -> int:
        return domain.dim * max(n, self.components * max(n // 4, domain.dim))


class ClusteringEDA(ModelBased, kw_only=True):
    """A Gaussian for each cluster of the selected points, for problems with several basins.

    `result.model` has `shares`, `centres` and `factors`. Its `mean` is the centre of the cluster
    with the most offspring. In the form "cegna", `networks[c, i, j]` says that j is a parent of i
    in cluster c.

    Our choices: rival-penalized learning sees 64 points at a time, in units of each coordinate's
    initial standard deviation. A cluster's offspring are in proportion to its mean fitness,
    measured from the worst selected value. The networks are those of
    `jaxeda.models.GaussianNetwork`.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is 200 D, rounded up to a multiple of 32 and kept from 512 to 2000.
        elites: how many of the best points survive into the next generation without a second
            evaluation. None keeps the better half.
        bound_rule: what happens to a coordinate that is sampled outside its bounds. "clip" moves it
            to the bound, "reflect" mirrors it, and "redraw" draws it uniformly.
        selection_ratio: the fraction of the population that is selected.
        form: "cegda" gives each cluster a full covariance, and "cegna" a Gaussian network.
        max_clusters: the largest number of clusters, from 2 to 32.
        max_parents: the largest number of parents per variable in a network, from 1 to 16.

    References:
        Lu and Yao, "Clustering and learning Gaussian distribution for continuous optimization",
        2005.

    Examples:
        >>> problem = jaxeda.problems.get("sphere", 2)
        >>> algorithm = jaxeda.ClusteringEDA(max_clusters=4)
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, max_generations=5)
        >>> result.model["centres"].shape
        (4, 2)
    """

    elites: int | None = static(default=1)
    selection_ratio: float = checked(checks.fixed, 0, 1, above=True, default=0.25, static=True)
    form: str = checked(checks.one_of, ["cegda", "cegna"], default="cegda", static=True)
    max_clusters: int = checked(checks.integer, 2, 32, default=8, static=True)
    max_parents: int = checked(checks.integer, 1, 16, default=4, static=True)

    def _parts(self) -> tuple[Selection, Model]:
        return Truncation(self.selection_ratio), _ClusterGaussians(
            self.max_clusters, self.form == "cegna"
        )

    def _learn(
        self, key: Array, domain: Domain, params: Params, cost: Array, feedback: Feedback
    ) -> Params:
        size = max(2, int(cost.shape[0] * self.selection_ratio + 0.5))
        best = true_indices(best_mask(cost, size), size)  # In the order drawn, which is random.
        points, cost = take_columns(feedback.points, best), cost[best]
        weights = usable_weights(jnp.ones_like(cost), cost)
        scaled = (points - params["mean"][:, None]) / domain.unit[:, None]
        scaled /= jnp.maximum(jnp.max(jnp.abs(scaled)), 1e-30)
        members = jnp.where(
            clustering.find_clusters(scaled, self.max_clusters), weights[None, :], 0
        )
        mass = jnp.sum(members, axis=1)
        members /= jnp.where(mass > 0, mass, 1)[:, None]

        fitted = jax.vmap(lambda own: self._fit_cluster(params, points, own, domain))(members)
        values = cost if feedback.violations is None else as_penalties(cost)
        merit = linalg.matmul(members, Proportional().weights(values, key, feedback.generation))
        merit = jnp.where(jnp.sum(merit) > 0, merit, mass)
        networks = {"networks": fitted["edges"]} if "edges" in fitted else {}
        return networks | mixed(merit / jnp.sum(merit), fitted)

    def _fit_cluster(self, params: Params, points: Array, weights: Array, domain: Domain) -> Params:
        model = FullGaussian() if self.form == "cegda" else GaussianNetwork(self.max_parents)
        near = model.start(domain) | {"mean": params["mean"]}
        return model.fit(near, points, weights, domain, jnp.int32(0))

    def default_population(self, dim: int) -> int:
        return round_population(200 * dim, 512, 2000)

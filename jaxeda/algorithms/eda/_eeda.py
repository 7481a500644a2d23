"""The eigenspace EDA, which keeps a Gaussian from collapsing along its shortest axis."""

import jax.numpy as jnp
from jax import Array

from ..._domain.domain import Domain
from ...kernels import repair
from ...models import FullGaussian, Model
from ...models._base import Params
from ...models._gaussian import estimate, parameters
from ...selection import Selection
from ._eda import Selecting
from ._emna import full_covariance_population


class _Stretched(FullGaussian):
    def fit(
        self, params: Params, points: Array, weights: Array, domain: Domain, generation: Array
    ) -> Params:
        mean, covariance = estimate(params, points, weights, domain)
        # A fixed variable would always be the shortest axis, so it gets a long one to be clipped.
        fixed = jnp.where(domain.scale > 0, 0, jnp.max(jnp.diagonal(covariance)))
        root = repair.stretch_shortest(covariance + jnp.diag(fixed))
        return parameters(mean, covariance, root, domain)


class EEDA(Selecting):
    """EMNA that stretches its shortest axis to the length of its longest.

    On a slope, selection shrinks the variance in the direction of descent. Raising the smallest
    eigenvalue of the covariance to the largest restores it. Axes are measured in units of each
    coordinate's initial standard deviation.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is 24 D^1.5, rounded up to a multiple of 32 and kept from 128 to 4096.
        elites: how many of the best points survive into the next generation without a second
            evaluation. None keeps the better half.
        bound_rule: what happens to a coordinate that is sampled outside its bounds. "clip" moves it
            to the bound, "reflect" mirrors it, and "redraw" draws it uniformly.
        selection: the rule that turns values into weights, from `jaxeda.selection`.

    References:
        Wagner, Auger and Schoenauer, "EEDA: a new robust estimation of distribution algorithms",
        2004.

    Examples:
        >>> problem = jaxeda.problems.get("sphere", 3)
        >>> algorithm = jaxeda.EEDA()
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, target=1e-3)
        >>> bool(result.success)
        True
    """

    def _parts(self) -> tuple[Selection, Model]:
        return self.selection, _Stretched()

    def default_population(self, dim: int) -> int:
        return full_covariance_population(dim)

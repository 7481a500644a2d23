import jax.numpy as jnp
from jax import Array

from .._domain.domain import Domain
from ..kernels import repair
from ..models import FullGaussian, Model
from ..models._base import Params
from ..models._gaussian import estimate, parameters
from ..selection import Selection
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

    Wagner, Auger and Schoenauer, "EEDA: a new robust estimation of distribution algorithms",
    2004. Selection on a slope squeezes the direction of descent; the stretch restores it. Axes are
    measured in units of each coordinate's first deviation.
    """

    def _parts(self) -> tuple[Selection, Model]:
        return self.selection, _Stretched()

    def default_population(self, dim: int) -> int:
        return full_covariance_population(dim)

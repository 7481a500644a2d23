import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core import checks
from .._core.algorithm import Algorithm
from .._core.domain import BOUND_RULES, Domain
from .._core.state import Feedback
from .._core.struct import static
from ..kernels import linalg, moments, random
from ..kernels.reductions import count
from ..kernels.selection import best_index, best_mask
from ..models._base import Params
from ._eda import usable_weights

_DECREASE = 0.9
_LEAST_MULTIPLIER = 1e-10
# (a, b, c) in 1 - exp(-a s^b / D^c), for the covariance and for the shift.
_MEMORY = {
    False: ((1.1, 1.2, 1.6), (1.2, 0.31, 0.5)),
    True: ((0.40, 0.15, -0.034), (0.31, 0.27, 0.067)),
}


class Search(NamedTuple):
    points: Array  # (dim, n): the elite, then the samples.
    mask: Array
    elite_cost: Array
    mean: Array
    shift: Array
    covariance: Array  # In the domain's units: (dim, dim), or (dim,) if univariate.
    factor: Array  # A root of multiplier x covariance, likewise.
    multiplier: Array
    stalled: Array  # The paper's NIS.


class AMaLGaM(Algorithm, kw_only=True):
    """A maximum-likelihood Gaussian with adaptive variance scaling and anticipated mean shift.

    Bosman, Grahl and Thierens, "Benchmarking parameter-free AMaLGaM on functions with and without
    noise", 2013. `univariate` keeps a diagonal only. `incremental` (iAMaLGaM) remembers covariance
    and shift, and needs a far smaller population. The default populations are the paper's.
    Departure: strays follow `bound_rule`, where the authors draw again.
    """

    selection_ratio: Any = 0.35
    univariate: bool = static(default=False)
    incremental: bool = static(default=False)
    bound_rule: str = static(default="reflect")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            selection_ratio=checks.number(
                "selection_ratio", self.selection_ratio, 0, 1, above=True
            ),
            univariate=checks.switch("univariate", self.univariate),
            incremental=checks.switch("incremental", self.incremental),
            bound_rule=checks.one_of("bound_rule", self.bound_rule, BOUND_RULES),
        )

    def _start(self, key: Array, domain: Domain) -> Search:
        n, ones = self._population(domain.dim), jnp.ones(domain.dim, domain.dtype)
        identity, points = ones if self.univariate else jnp.diag(ones), domain.first_points(key, n)
        return Search(
            points,
            jnp.ones(n, bool),
            jnp.inf * ones[0],
            domain.start,
            0 * ones,
            identity,
            identity,
            ones[0],
            jnp.int32(0),
        )

    def _update(
        self, key: Array, domain: Domain, search: Search, told: Feedback, phase: int
    ) -> Search:
        n, dtype, first = told.cost.shape[0], domain.dtype, search.mask[0]
        cost = jnp.where(search.mask, told.cost, search.elite_cost)
        multiplier, stalled = self._adapt(domain, search, told)
        multiplier, stalled = jnp.where(first, 1, multiplier), jnp.where(first, 0, stalled)

        size = jnp.maximum(jnp.floor(self.selection_ratio * n + 1e-3), 2)
        weights = usable_weights(best_mask(cost, size.astype(jnp.int32)).astype(dtype), cost)
        best = best_index(cost)
        elite = told.points[:, best]
        mean = jnp.where(multiplier < 1, elite, moments.weighted_mean(told.points, weights, elite))
        if self.univariate:
            covariance = jnp.square(
                moments.weighted_std(told.points, weights, mean, domain.unit) / domain.unit
            )
        else:
            covariance = moments.weighted_covariance(told.points, weights, mean, domain.unit)
        shift = jnp.where(first, 0, mean - search.mean)
        if self.incremental:
            for_covariance, for_shift = (
                1 - jnp.exp(-a * size**b / domain.dim**c) for a, b, c in _MEMORY[self.univariate]
            )
            # So few points give no usable correlations, so the memory starts from the variances.
            opening = covariance if self.univariate else jnp.diag(jnp.diagonal(covariance))
            covariance = jnp.where(
                first,
                opening,
                search.covariance + for_covariance * (covariance - search.covariance),
            )
            shift = jnp.where(
                told.generation <= 1, shift, search.shift + for_shift * (shift - search.shift)
            )

        factor = jnp.sqrt(multiplier) * (
            jnp.sqrt(covariance) if self.univariate else linalg.cholesky(covariance)
        )
        z, index = random.normal(key, told.points.shape, dtype), jnp.arange(n, dtype=dtype)[None, :]
        steps = factor[:, None] * z if self.univariate else linalg.transform(factor, z)
        ahead = jnp.where(index <= jnp.floor(size / 2), 2 * multiplier * shift[:, None], 0)
        points = domain.repair(
            key, mean[:, None] + ahead + domain.unit[:, None] * steps, self.bound_rule
        )
        points = jnp.where(index == 0, elite[:, None], points)
        return Search(
            points, index[0] > 0, cost[best], mean, shift, covariance, factor, multiplier, stalled
        )

    def _adapt(self, domain: Domain, search: Search, told: Feedback) -> tuple[Array, Array]:
        """Widen after improvements far from the mean; narrow after none."""
        better, multiplier = told.cost < search.elite_cost, search.multiplier
        improvers = count(better)
        share = better.astype(domain.dtype) / jnp.maximum(improvers, 1).astype(domain.dtype)
        offset = linalg.matmul(told.points - search.mean[:, None], share) / domain.unit
        if self.univariate:
            far = jnp.any(jnp.abs(offset) > search.factor)
        else:
            far = jnp.any(jnp.abs(linalg.solve_lower(search.factor, offset)) > 1)
        widened = jnp.maximum(multiplier, 1) / jnp.where(far, _DECREASE, 1).astype(domain.dtype)

        stalled = search.stalled + (multiplier <= 1).astype(jnp.int32)
        patient = stalled < 25 + domain.dim
        narrowed = jnp.where(
            patient, jnp.maximum(multiplier * _DECREASE, 1), multiplier * _DECREASE
        )
        multiplier = jnp.clip(
            jnp.where(improvers > 0, widened, narrowed), _LEAST_MULTIPLIER / 2, 1e6
        )
        return multiplier, jnp.where(improvers > 0, 0, stalled)

    def _model(self, domain: Domain, search: Search) -> Params:
        variances = search.covariance if self.univariate else jnp.diagonal(search.covariance)
        std = domain.unit * jnp.sqrt(search.multiplier * variances)
        model = {"mean": search.mean, "std": std, "multiplier": search.multiplier}
        return (
            model if self.univariate else model | {"factor": domain.unit[:, None] * search.factor}
        )

    def _spread(self, domain: Domain, search: Search) -> Array:
        return jnp.where(search.multiplier < _LEAST_MULTIPLIER, 0, super()._spread(domain, search))

    def _default_population(self, dim: int) -> int:
        if not (self.univariate or self.incremental):
            return int(17 + 3 * dim**1.5)
        return max(8, int((4 if self.univariate and self.incremental else 10) * math.sqrt(dim)))

    def _fewest_evaluations(self, domain: Domain) -> int:
        return self._population(domain.dim) - 1

    def _footprint(self, domain: Domain) -> int:
        return domain.dim * max(self._population(domain.dim), 1 if self.univariate else domain.dim)

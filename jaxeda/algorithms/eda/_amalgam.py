"""A Gaussian EDA that scales its variance and shifts its mean, so as not to stall on slopes."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.gathers import take_column
from ..._backend.reductions import count, pinned_on_accelerator
from ..._base import checks
from ..._base.struct import Number, checked
from ..._core.algorithm import Algorithm
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import BOUND_RULES, Domain
from ...kernels import linalg, moments, random
from ...kernels.selection import best_index, best_mask
from ..strategies._cmaes import prior_correlation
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


class AMaLGaM(Algorithm[Search], kw_only=True):
    """A maximum-likelihood Gaussian with adaptive variance scaling and anticipated mean shift.

    The covariance is multiplied by a factor that grows while improvements lie far from the mean.
    Some of the samples are moved ahead in the direction of the mean's last step.

    Departure from the paper: a point outside the bounds follows `bound_rule`, where the authors
    sample it again.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is the paper's: 17 + 3 D^1.5, or 10 sqrt(D) with one of `univariate` and
            `incremental`, or 4 sqrt(D) with both, and at least 8.
        selection_ratio: the fraction of the population that is selected.
        univariate: whether to keep only the diagonal of the covariance.
        incremental: whether to average the covariance and the shift over generations (iAMaLGaM),
            which needs a far smaller population.
        bound_rule: what happens to a coordinate that is sampled outside its bounds. "clip" moves it
            to the bound, "reflect" mirrors it, and "redraw" draws it uniformly.

    References:
        Bosman, Grahl and Thierens, "Benchmarking parameter-free AMaLGaM on functions with and
        without noise", 2013.

    Examples:
        >>> problem = jaxeda.problems.get("ellipsoid", 5)
        >>> algorithm = jaxeda.AMaLGaM(incremental=True)
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, target=1e-3)
        >>> bool(result.success)
        True
    """

    selection_ratio: Number = checked(checks.number, 0, 1, above=True, default=0.35)
    univariate: bool = checked(checks.switch, default=False, static=True)
    incremental: bool = checked(checks.switch, default=False, static=True)
    bound_rule: str = checked(checks.one_of, BOUND_RULES, default="reflect", static=True)
    stores_batch: ClassVar[bool] = True

    def start(self, key: Array, domain: Domain) -> Search:
        n, ones = self.population(domain.dim), jnp.ones(domain.dim, domain.dtype)
        identity, points = ones if self.univariate else jnp.diag(ones), domain.first_points(key, n)
        covariance, factor = identity, identity
        if domain.prior is not None and not self.univariate:
            covariance = prior_correlation(domain)
            factor = linalg.cholesky(covariance)
        return Search(
            points,
            jnp.ones(n, bool),
            jnp.inf * ones[0],
            domain.start,
            0 * ones,
            covariance,
            factor,
            ones[0],
            jnp.int32(0),
        )

    def propose(self, key: Array, domain: Domain, search: Search) -> tuple[Array, Array]:
        return search.points, search.mask | domain.noisy

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        is_first = search.mask[0]  # Only the first generation has no elite in front.
        if domain.noisy:
            search = search._replace(elite_cost=feedback.cost[0])
        cost = jnp.where(search.mask, feedback.cost, search.elite_cost)
        multiplier, stalled = self._scale_variance(domain, search, feedback)
        multiplier, stalled = jnp.where(is_first, 1, multiplier), jnp.where(is_first, 0, stalled)

        selected = jnp.maximum(jnp.floor(self.selection_ratio * len(cost) + 1e-3), 2)
        weights = best_mask(cost, selected.astype(jnp.int32)).astype(domain.dtype)
        weights, best = usable_weights(weights, cost), best_index(cost)
        elite = pinned_on_accelerator(take_column(feedback.points, best))
        centre, covariance = self._estimate(domain, feedback.points, weights, search.mean)
        # Once the distribution narrows for lack of progress, it centres on the best point.
        mean = jnp.where(multiplier < 1, elite, centre)
        away = (centre - mean) / domain.unit
        covariance += away * away if self.univariate else away[:, None] * away[None, :]
        shift = jnp.where(is_first, 0, mean - search.mean)
        if self.incremental:
            covariance, shift = self._remember(
                domain, search, covariance, shift, selected, feedback.generation
            )
        root = jnp.sqrt(covariance) if self.univariate else linalg.cholesky(covariance)
        factor, mask = jnp.sqrt(multiplier) * root, jnp.arange(len(cost)) > 0
        search = Search(
            search.points, mask, cost[best], mean, shift, covariance, factor, multiplier, stalled
        )
        points = self._sample(key, domain, search, selected)
        return search._replace(points=jnp.where(mask[None, :], points, elite[:, None]))

    def _estimate(
        self, domain: Domain, points: Array, weights: Array, near: Array
    ) -> tuple[Array, Array]:
        """The mean and the covariance, by maximum likelihood."""
        if self.univariate:
            mean, std = moments.mean_and_std(points, weights, near, domain.unit)
            return mean, jnp.square(std / domain.unit)
        mean = moments.weighted_mean(points, weights, near)
        return mean, moments.weighted_covariance(points, weights, mean, domain.unit)

    def _remember(
        self,
        domain: Domain,
        search: Search,
        covariance: Array,
        shift: Array,
        selected: Array,
        generation: Array,
    ) -> tuple[Array, Array]:
        """iAMaLGaM: the covariance and the shift move a share of the way to their estimates."""
        covariance_rate, shift_rate = (
            1 - jnp.exp(-a * selected**b / domain.dim**c) for a, b, c in _MEMORY[self.univariate]
        )
        # So few points give no usable correlations, so the memory starts from the variances.
        opening = jnp.where(self.univariate or jnp.eye(domain.dim, dtype=bool), covariance, 0)
        smoothed = search.covariance + covariance_rate * (covariance - search.covariance)
        return (
            jnp.where(search.mask[0], opening, smoothed),
            jnp.where(generation <= 1, shift, search.shift + shift_rate * (shift - search.shift)),
        )

    def _sample(self, key: Array, domain: Domain, search: Search, selected: Array) -> Array:
        """Anticipated mean shift (AMS): some points go ahead along the mean's last move."""
        z, factor = random.normal(key, search.points.shape, domain.dtype), search.factor
        factor = pinned_on_accelerator(factor)
        steps = factor[:, None] * z if self.univariate else linalg.transform(factor, z)
        is_shifted = jnp.arange(z.shape[1], dtype=domain.dtype)[None, :] <= jnp.floor(selected / 2)
        ahead = jnp.where(is_shifted, 2 * search.multiplier * search.shift[:, None], 0)
        points = search.mean[:, None] + ahead + domain.unit[:, None] * steps
        return domain.repair(key, points, self.bound_rule)

    def _scale_variance(
        self, domain: Domain, search: Search, feedback: Feedback
    ) -> tuple[Array, Array]:
        """Adaptive variance scaling (AVS): the next multiplier and no-improvement stretch."""
        better, multiplier = feedback.cost < search.elite_cost, search.multiplier
        is_far = self._improved_far_away(domain, search, feedback.points, better)
        widened = jnp.maximum(multiplier, 1) / jnp.where(is_far, _DECREASE, 1).astype(domain.dtype)

        stalled = search.stalled + (multiplier <= 1).astype(jnp.int32)
        is_patient = stalled < 25 + domain.dim
        narrowed = jnp.where(
            is_patient, jnp.maximum(multiplier * _DECREASE, 1), multiplier * _DECREASE
        )
        improved = count(better) > 0
        multiplier = jnp.clip(jnp.where(improved, widened, narrowed), _LEAST_MULTIPLIER / 2, 1e6)
        return multiplier, jnp.where(improved, 0, stalled)

    def _improved_far_away(
        self, domain: Domain, search: Search, points: Array, better: Array
    ) -> Array:
        """The standard-deviation ratio (SDR): whether the improvements' mean is over 1 away."""
        share = better.astype(domain.dtype) / jnp.maximum(count(better), 1).astype(domain.dtype)
        offset = linalg.matmul(points - search.mean[:, None], share) / domain.unit
        if self.univariate:
            return jnp.any(jnp.abs(offset) > search.factor)
        return jnp.any(jnp.abs(linalg.solve_lower(search.factor, offset)) > 1)

    def summary(self, domain: Domain, search: Search) -> Summary:
        variances = search.covariance if self.univariate else jnp.diagonal(search.covariance)
        std = domain.unit * jnp.sqrt(search.multiplier * variances)
        model = {"mean": search.mean, "std": std, "multiplier": search.multiplier}
        return (
            model if self.univariate else model | {"factor": domain.unit[:, None] * search.factor}
        )

    def spread(self, domain: Domain, search: Search) -> Array:
        return jnp.where(search.multiplier < _LEAST_MULTIPLIER, 0, super().spread(domain, search))

    def default_population(self, dim: int) -> int:
        if not (self.univariate or self.incremental):
            return int(17 + 3 * dim**1.5)
        return max(8, int((4 if self.univariate and self.incremental else 10) * math.sqrt(dim)))

    def fewest_evaluations(self, domain: Domain) -> int:
        return self.population(domain.dim) - 1

    def footprint(self, domain: Domain) -> int:
        return domain.dim * max(self.population(domain.dim), 1 if self.univariate else domain.dim)

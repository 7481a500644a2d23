"""The screening EDA, which models covariances only among the variables that matter most."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.gathers import take_columns
from ..._base import checks
from ..._base.struct import Number, checked
from ..._core.algorithm import Algorithm
from ..._core.phase import Phase
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import BOUND_RULES, Domain
from ...kernels import linalg, moments, random, screening
from ...kernels.selection import best_indices, best_mask
from ...models._base import Params
from ...models._gaussian import FullGaussian, estimate, parameters
from ..eda._eda import usable_weights

_POPULATION, _EXPANSION = 0, 1
_TIES_STREAM = 0


class Search(NamedTuple):
    phase: Array
    points: Array  # (dim, M)
    selected: Array  # (dim, M tau)
    values: Array  # (M tau,)
    centre: Array  # (dim,): the selected points' mean.
    model: Params


class ScreeningEDA(Algorithm[Search], kw_only=True):
    """A Gaussian with covariances only among the variables that matter most (sEDA).

    A generation has two batches, so it takes two calls of `step`. The first is the M points of the
    population. The second, the expanded set, is the D x M x `selection_ratio` points made by
    setting one variable of a selected point to the mean. The resulting changes in value, called
    elementary effects, decide which variables matter. `result.model` holds the last generation's
    `effect_mean`, `effect_std` and `chosen` variables, and the `times_chosen` of each.

    Our reading of the paper: effects are taken over the whole expanded set, and their mean is that
    of their absolute values. The mean and the covariance are both fitted to the best of the
    expanded set. In one dimension that set is a single point, so the first selection is used.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is 50 D, kept from 200 to 1000.
        selection_ratio: the fraction of each batch that is selected.
        screening_ratio: the fraction of the variables whose covariances are modelled.
        bound_rule: what happens to a coordinate that is sampled outside its bounds. "clip" moves it
            to the bound, "reflect" mirrors it, and "redraw" draws it uniformly.

    References:
        Mishra and Gallagher, "Variable screening for reduced dependency modelling in Gaussian-based
        continuous estimation of distribution algorithms", 2012.

    Examples:
        >>> def fun(x):
        ...     return 1000 * (x[1] - x[4]) ** 2 + jnp.sum(x**2)
        >>> algorithm = jaxeda.ScreeningEDA(screening_ratio=0.4)
        >>> result = jaxeda.minimize(fun, jaxeda.Box(-1, 1, shape=5), algorithm, max_generations=3)
        >>> result.model["chosen"].tolist()
        [False, True, False, False, True]
    """

    selection_ratio: float = checked(checks.fixed, 0, 1, above=True, default=0.3, static=True)
    screening_ratio: Number = checked(checks.number, 0, 1, default=0.3)
    bound_rule: str = checked(checks.one_of, BOUND_RULES, default="clip", static=True)

    def start(self, key: Array, domain: Domain) -> Search:
        n, dim = self.population(domain.dim), domain.dim
        points, size = domain.first_points(key, n), self._share(n)
        report = dict.fromkeys(["effect_mean", "effect_std"], jnp.zeros(dim, domain.dtype))
        report |= {"chosen": jnp.zeros(dim, bool), "times_chosen": jnp.zeros(dim, jnp.int32)}
        model = FullGaussian().start(domain) | report
        return Search(
            jnp.int32(_POPULATION),
            points,
            points[:, :size],
            jnp.zeros(size, domain.dtype),
            domain.start,
            model,
        )

    def propose(self, key: Array, domain: Domain, search: Search, phase: int = 0) -> Array:
        if phase == _POPULATION:
            return search.points
        return screening.expand(search.selected, search.centre)

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        if feedback.phase == _POPULATION:
            best = best_indices(feedback.cost, search.values.shape[0])
            selected = take_columns(feedback.points, best)
            weights = usable_weights(jnp.ones_like(search.values), feedback.cost[best])
            centre = moments.weighted_mean(selected, weights, selected[:, 0])
            centre = domain.confine(key, centre[:, None], "clip")[:, 0]
            return search._replace(
                phase=jnp.int32(_EXPANSION),
                selected=selected,
                values=feedback.values[best],
                centre=centre,
            )

        size, spread = screening.elementary_effects(
            search.selected, search.centre, search.values, feedback.values
        )
        count = jnp.floor(self.screening_ratio * domain.dim + 0.5).astype(jnp.int32)
        chosen = screening.pareto_choice(random.substream(key, _TIES_STREAM), size, spread, count)

        points, cost = (
            (search.selected, search.values)
            if domain.dim == 1
            else (feedback.points, feedback.cost)
        )
        kept = best_mask(cost, cost.shape[0] if domain.dim == 1 else self._share(cost.shape[0]))
        mean, covariance = estimate(
            search.model, points, usable_weights(kept.astype(cost.dtype), cost), domain
        )
        covariance = jnp.where(
            jnp.eye(domain.dim, dtype=bool) | (chosen[:, None] & chosen[None, :]), covariance, 0
        )
        model = parameters(mean, covariance, linalg.cholesky(covariance), domain)
        model |= {"effect_mean": size, "effect_std": spread, "chosen": chosen}
        model["times_chosen"] = search.model["times_chosen"] + chosen.astype(jnp.int32)

        points = domain.repair(
            key, FullGaussian().sample(model, key, search.points.shape[1], domain), self.bound_rule
        )
        return search._replace(phase=jnp.int32(_POPULATION), points=points, model=model)

    def summary(self, domain: Domain, search: Search) -> Summary:
        return search.model

    def _share(self, n: int) -> int:
        return max(2, int(n * self.selection_ratio + 0.5))

    def batch_plan(self, domain: Domain) -> Sequence[Phase]:
        n = self.population(domain.dim)
        return Phase(n, ends_generation=False), Phase(domain.dim * self._share(n), is_design=True)

    def phase(self, domain: Domain, search: Search) -> Array:
        return search.phase

    def fewest_evaluations(self, domain: Domain) -> int:
        return sum(phase.width for phase in self.batch_plan(domain))

    def default_population(self, dim: int) -> int:
        return min(max(50 * dim, 200), 1000)

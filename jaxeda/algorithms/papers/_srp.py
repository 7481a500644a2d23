"""The EDA with selective repopulation, which evaluates only diverse and promising samples."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.gathers import take_columns
from ..._backend.ranking import invert
from ..._backend.reductions import count, pinned_on_accelerator
from ..._base import checks
from ..._base.struct import checked
from ..._core.algorithm import Algorithm
from ..._core.phase import Phase
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import BOUND_RULES, Domain
from ...kernels import maximin, random
from ...kernels.feasibility import as_penalties
from ...kernels.selection import arg_least, best_indices, true_indices
from ...models._base import Model, Params, sample_inside, shown
from ...models._by_kind import model_by_kind
from ..eda._eda import round_population
from . import _repopulation

_OVERSAMPLING = 6  # The first sample has this many times the candidates of a later generation.
_BOLD_STREAM = 2


class Search(NamedTuple):
    points: Array  # (dim, n): the selected set, best first, then the new points.
    mask: Array  # (n,): the new points.
    cost: Array  # (n,): the selected set's costs.
    threshold: Array
    model: Params


class SRP(Algorithm[Search], kw_only=True):
    """An EDA that evaluates only its most diverse and promising samples (EDA-SRP).

    The selected points survive, and `resampling_rate * population_size` candidates compete for the
    other places without being evaluated. A candidate scores well if it is far from the other points
    and its nearest selected point is a good one. With all four switches off this is the paper's
    EDA-Std.

    Departures from the paper: we read Algorithm 3 as scoring all candidates (line 14), evaluating
    the chosen candidates (line 18) and weighting the selected set (line 26). The paper has no bound
    rule, and reflection comes closest to its results. Distances are measured in units of each
    coordinate's initial standard deviation and compared in float32. At least two points are
    selected.

    The paper names discrete variables, mixtures and meta-models as future work, so these are ours:

    - Bits and categories are modelled by a Bayesian network, and their distance is Hamming's.
      Integers share the Gaussian with the real variables, and are rounded before they are measured.
      Where all variables are discrete, a candidate that repeats a selected point comes last.
    - The meta-model is a quadratic, fitted by ridge regression to the generation's points, or to
      the best 512. A candidate's weight is 1 over its predicted rank, or over the root of that if
      all variables are categories. Half the candidates are moved twice as far from the mean, and
      half by twice the mean's last move, so that the search keeps its width on a slope.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is 48 D, rounded up to a multiple of 32 and kept from 128 to 512.
        resampling_rate: the number of candidates, as a multiple of the population size.
        maximin_init: whether the first population is the most spread-out part of a larger sample.
            With only this switch on, it is the paper's EDA-Init.
        threshold_truncation: whether to select the points that beat the last generation's
            threshold, from 5% to half of all, and not always half (EDA-Trunc).
        rank_weights: whether better points weigh more in the estimate (EDA-WEst).
        repopulation: whether new points are chosen among the candidates (EDA-Rpop).
        bound_rule: what happens to a coordinate that is sampled outside its bounds. "clip" moves it
            to the bound, "reflect" mirrors it, and "redraw" draws it uniformly. With a discrete
            model it must stay "reflect".
        model: the distribution to fit and sample, from `jaxeda.models`. The default is a
            `FullGaussian` for real and integer variables, and an independent `BayesianNetwork` for
            bits and categories, or `Marginals` if one has more than 16 values. If a space has both
            kinds, `result.model` holds only `mean` and `std`.
        meta_model: whether candidates are weighted by a local quadratic model of the objective, and
            not by their nearest selected points. It saves evaluations, and costs more computing
            for each. By default it is used if all variables are bits or categories.

    References:
        Valdez, Hernández and Botello, "Repairing normal EDAs with selective repopulation", 2014.

    Examples:
        >>> problem = jaxeda.problems.get("rosenbrock", 2)
        >>> algorithm = jaxeda.SRP(population_size=128)
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, target=1e-2)
        >>> bool(result.success)
        True
        >>> algorithm = jaxeda.SRP(model=jaxeda.models.GaussianMixture(), meta_model=True)
    """

    resampling_rate: int = checked(checks.integer, 1, 1000, default=3, static=True)
    maximin_init: bool = checked(checks.switch, default=True, static=True)
    threshold_truncation: bool = checked(checks.switch, default=True, static=True)
    rank_weights: bool = checked(checks.switch, default=True, static=True)
    repopulation: bool = checked(checks.switch, default=True, static=True)
    bound_rule: str = checked(checks.one_of, BOUND_RULES, default="reflect", static=True)
    model: Model | None = checked(
        checks.instance, Model, "jaxeda.models.GaussianMixture()", default=None
    )
    meta_model: bool | None = checked(checks.switch, default=None, static=True)
    stores_batch: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.discrete and self.bound_rule != "reflect":
            raise ValueError("a discrete model never leaves its space, so it takes no bound_rule")
        if self.meta_model and not self.repopulation:
            raise ValueError("meta_model ranks the candidates, so it needs repopulation=True")

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.model is not None and self.model.discrete

    def _model(self, domain: Domain) -> Model:
        return model_by_kind(domain) if self.model is None else self.model

    def _has_meta_model(self, domain: Domain) -> bool:
        by_default = self.repopulation and bool(domain.categorical.all())
        return by_default if self.meta_model is None else self.meta_model

    def start(self, key: Array, domain: Domain) -> Search:
        n = self.population(domain.dim)
        points = (
            self._spread_out(key, domain, n) if self.maximin_init else domain.first_points(key, n)
        )
        cost, threshold = jnp.zeros(n, domain.dtype), jnp.full((), jnp.inf, domain.dtype)
        return Search(points, jnp.ones(n, bool), cost, threshold, self._model(domain).start(domain))

    def _spread_out(self, key: Array, domain: Domain, n: int) -> Array:
        """Lines 1 to 4: maximin from the points that are extreme in some coordinate."""
        sample = domain.first_points(key, _OVERSAMPLING * self.resampling_rate * n)
        scaled = _repopulation.located(
            sample, lambda x: (x - domain.start[:, None]) / domain.unit[:, None], domain
        )
        measure = _repopulation.measure_for(domain)
        extremes = arg_least(jnp.concatenate([scaled, -scaled]), 1)
        distances, _ = maximin.nearest_by(
            measure, scaled, take_columns(scaled, extremes), 2 * domain.dim
        )
        if domain.warm:
            distances = distances.at[0].set(jnp.inf)  # x0 is always evaluated.
        ranks = maximin.maximin_ranks_by(measure, scaled, distances, n)
        return take_columns(sample, invert(jnp.where(ranks > 0, ranks - 1, n), n))

    def propose(self, key: Array, domain: Domain, search: Search) -> tuple[Array, Array]:
        return search.points, search.mask | domain.noisy

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        n = feedback.cost.shape[0]
        if domain.noisy:  # The survivors have new values, and the worst of them is the threshold.
            worst = jnp.max(jnp.where(search.mask & ~jnp.all(search.mask), -jnp.inf, feedback.cost))
            search = search._replace(cost=feedback.cost, threshold=worst)
        cost = jnp.where(search.mask, feedback.cost, search.cost)
        order = best_indices(cost, n // 2)
        best, best_cost = take_columns(feedback.points, order), cost[order]
        size = self._selected(cost, search.threshold)

        merit = jnp.maximum(size - jnp.arange(n // 2, dtype=jnp.int32), 0).astype(domain.dtype)
        weights = merit if self.rank_weights else jnp.minimum(merit, 1)
        model = self._model(domain)
        weights = weights / pinned_on_accelerator(jnp.sum(weights))
        params = model.fit(search.model, best, weights, domain, feedback.generation)

        wanted = n * self.resampling_rate if self.repopulation else n
        fresh = sample_inside(model, params, key, wanted, domain, self.bound_rule)
        if self.repopulation:
            promise = None
            if self._has_meta_model(domain):
                if not model.discrete:
                    fresh = _repopulation.bolder(
                        fresh, params["mean"], search.model["mean"], domain
                    )
                    fresh = domain.confine(
                        random.substream(key, _BOLD_STREAM), fresh, self.bound_rule
                    )
                values = cost if feedback.violations is None else as_penalties(cost)
                promise = _repopulation.predicted_promise(feedback.points, values, fresh, domain)
            chosen = _repopulation.choose(fresh, best, size, n - size, promise, params, domain)
            fresh = take_columns(fresh, true_indices(chosen, n)[::-1])

        is_new, padding = jnp.arange(n, dtype=jnp.int32) >= size, (0, n - n // 2)
        points = jnp.where(is_new[None, :], fresh, jnp.pad(best, [(0, 0), padding]))
        return Search(points, is_new, jnp.pad(best_cost, padding), best_cost[size - 1], params)

    def summary(self, domain: Domain, search: Search) -> Summary:
        return shown(search.model)

    def _selected(self, cost: Array, threshold: Array) -> Array:
        """Algorithm 2: the points that beat the last threshold, from 5% to half of all."""
        n = cost.shape[0]
        if not self.threshold_truncation:
            return jnp.int32(n // 2)
        finite = jnp.isfinite(cost)
        low = jnp.min(jnp.where(finite, cost, jnp.inf))
        high = jnp.max(jnp.where(finite, cost, -jnp.inf))
        margin = 1e-14 * jnp.maximum(jnp.maximum(jnp.abs(low), jnp.abs(high)), high - low)
        return jnp.clip(
            count(cost < jnp.minimum(threshold, high) - margin), max(2, n // 20), n // 2
        )

    def default_population(self, dim: int) -> int:
        return round_population(48 * dim, 128, 512)

    def fewest_evaluations(self, domain: Domain) -> int:
        return self.population(domain.dim) // 2

    def batch_plan(self, domain: Domain) -> Sequence[Phase]:
        """Maximin ranks until the choice is certain."""
        return (Phase(self.population(domain.dim), is_uneven=True),)

    def footprint(self, domain: Domain) -> int:
        n = self.population(domain.dim)
        candidates, rows = self.resampling_rate * n, domain.dim
        if self._has_meta_model(domain):
            indicators = int(domain.categorical.sum()) * domain.levels
            rows = max(rows + indicators, min(n, _repopulation.MOST_FITTED))
        return max(rows * candidates, self._model(domain).footprint(domain, n // 2))

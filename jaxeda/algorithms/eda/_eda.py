"""The plain EDA: select, fit, sample. Most algorithms here are this with a model of their own."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.gathers import take_columns
from ..._backend.reductions import choose, count, pinned_on_accelerator
from ..._base import checks, streams
from ..._base.struct import checked
from ..._core.algorithm import Algorithm
from ..._core.front import best_of
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import BOUND_RULES, Domain
from ...kernels import random
from ...kernels.feasibility import as_penalties
from ...kernels.selection import best_indices
from ...models import DiagonalGaussian, Model
from ...models._base import Params
from ...selection import Selection, Truncation

_FEWEST_VALID, _FEWEST_IN_A_BRANCH = 8, 4
_SELECTION_STREAM = 0


class Population(NamedTuple):
    """It stores the sampled points, or XLA would sample them again for each use."""

    points: Array  # (dim, n); survivors of the last generation come first.
    mask: Array  # (n,): the points still to evaluate.
    cost: Array  # (n,): the survivors' costs.
    model: Params


def usable_weights(weights: Array, cost: Array) -> Array:
    """Weights that sum to 1 and leave out failed points.

    When next to nothing is valid, the failed points share a little weight, or the model would
    collapse onto the first valid point that it met.
    """
    n, dtype, valid = cost.shape[0], cost.dtype, cost < jnp.inf
    found = count(valid)
    missing = min(_FEWEST_VALID, n // 2) - found
    filler = missing.astype(dtype) / jnp.maximum(n - found, 1).astype(dtype)
    weights = jnp.where(valid & (weights > 0), weights.astype(dtype), 0)
    weights = jnp.where(missing > 0, jnp.where(valid, 1, filler), weights)
    total = pinned_on_accelerator(jnp.sum(weights))
    return jnp.where((total > 0) & (total < jnp.inf), weights / total, 1 / n)


def _by_branch(
    domain: Domain, old: Params, fit: Callable[[Array], Params], points: Array, weights: Array
) -> Params:
    """The variables inside a `Choice` learn only from the points that use them.

    A model with other arrays than these, which have a row for each variable, learns from all.
    """
    new = fit(weights)
    if not new.keys() <= {"mean", "std", "factor", "probabilities"} & old.keys():
        return new
    sizes = [block.size for block in domain.blocks]
    for conditions in dict.fromkeys(b.conditions for b in domain.blocks if b.conditions):
        rows = np.repeat([b.conditions == conditions for b in domain.blocks], sizes)
        own = jnp.where(domain.active(points)[np.argmax(rows)], weights, 0)
        kept = {name: old[name] for name in new}
        found = choose(count(own > 0) >= _FEWEST_IN_A_BRANCH, fit(own / jnp.sum(own)), kept)
        new = {name: a.at[rows].set(found[name][rows]) for name, a in new.items()}
    return new


def round_population(size: float, low: int, high: int) -> int:
    """Round up to a multiple of 32, which fills vector registers, and keep within the limits."""
    return min(max(32 * math.ceil(size / 32), low), high)


class ModelBased(Algorithm[Population], kw_only=True):
    """The generation of Valdez, Hernández and Botello (2009, Table 3), for any model."""

    elites: int | None = checked(checks.integer, 0, default=0, static=True)
    bound_rule: str = checked(checks.one_of, BOUND_RULES, default="clip", static=True)
    stores_batch: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.population_size is not None:
            self._check_elites(self.population_size)
        if self.discrete and self.bound_rule != "clip":
            raise ValueError("a discrete model never leaves its space, so it takes no bound_rule")

    @abc.abstractmethod
    def _parts(self) -> tuple[Selection, Model]: ...

    def start(self, key: Array, domain: Domain) -> Population:
        points = domain.first_points(key, self.population(domain.dim))
        n = points.shape[1]
        return Population(
            points, jnp.ones(n, bool), jnp.zeros(n, domain.dtype), self._first_model(key, domain)
        )

    def _first_model(self, key: Array, domain: Domain) -> Params:
        return self._parts()[1].start(domain)

    def _learn(
        self, key: Array, domain: Domain, params: Params, cost: Array, feedback: Feedback
    ) -> Params:
        selection, model = self._parts()
        values = cost if feedback.violations is None else as_penalties(cost)
        weights = selection.weights(
            values, random.substream(key, _SELECTION_STREAM), feedback.generation
        )
        if jnp.shape(weights) != cost.shape:
            raise ValueError(
                f"a selection must return weights of shape {cost.shape}, got {jnp.shape(weights)}"
            )

        def fit(weights: Array) -> Params:
            return model.fit(params, feedback.points, weights, domain, feedback.generation)

        weights = usable_weights(weights, cost)
        return _by_branch(domain, params, fit, feedback.points, weights)

    def propose(self, key: Array, domain: Domain, search: Population) -> tuple[Array, Any]:
        n = len(search.mask)  # A constant mask spares the driver from counting it.
        skips_elites = self._elites(n) and not domain.noisy
        return search.points, search.mask if skips_elites else np.ones(n, bool)

    def update(
        self, key: Array, domain: Domain, search: Population, feedback: Feedback
    ) -> Population:
        model, elites = self._parts()[1], self._elites(feedback.cost.shape[0])
        cost = feedback.cost
        if elites and not domain.noisy:
            cost = jnp.where(search.mask, cost, search.cost)
        params = self._learn(
            random.substream(key, streams.MODEL_FIT), domain, search.model, cost, feedback
        )

        shape = domain.dim, cost.shape[0] - elites
        points = model.sample(params, key, shape[1], domain).astype(domain.dtype)
        if points.shape != shape:
            raise ValueError(
                f"a model must sample points of shape (dim, n) = {shape}, got {points.shape}"
            )
        if not model.discrete:
            points = domain.repair(key, points, self.bound_rule)
        if not elites:
            return search._replace(points=points, model=params)
        best = best_indices(cost, elites)
        kept, kept_cost = take_columns(feedback.points, best), cost[best]
        if feedback.front is not None:
            kept, kept_cost = best_of(feedback.front, elites)
        points = jnp.concatenate([kept, points], axis=1)
        mask = jnp.arange(cost.shape[0]) >= elites
        return Population(points, mask, search.cost.at[:elites].set(kept_cost), params)

    def summary(self, domain: Domain, search: Population) -> Summary:
        return {name: value for name, value in search.model.items() if not name.startswith("_")}

    def _elites(self, population: int) -> int:
        return population // 2 if self.elites is None else self.elites

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self._parts()[1].discrete

    def default_population(self, dim: int) -> int:
        return round_population(40 * math.sqrt(dim), 128, 1024)

    def fewest_evaluations(self, domain: Domain) -> int:
        n = self.population(domain.dim)
        return n - self._elites(n)

    def footprint(self, domain: Domain) -> int:
        return self._parts()[1].footprint(domain, self.population(domain.dim))

    def validate(self, domain: Domain) -> None:
        self._check_elites(self.population(domain.dim))

    def _check_elites(self, population: int) -> None:
        if self._elites(population) >= population:
            raise ValueError(
                f"elites ({self.elites}) must be fewer than the population ({population})"
            )


class Selecting(ModelBased, kw_only=True):
    """A `ModelBased` algorithm whose selection the user picks."""

    selection: Selection = checked(
        checks.instance, Selection, "jaxeda.selection.Truncation(0.5)", default=Truncation()
    )


class EDA(Selecting, kw_only=True):
    """An EDA made of any selection and any model, including your own.

    Each generation weights the points with `selection`, fits `model` to the weighted points, and
    samples the next population from it.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is 40 sqrt(D), rounded up to a multiple of 32 and kept from 128 to 1024.
        elites: how many of the best points survive into the next generation without a second
            evaluation. None keeps the better half.
        bound_rule: what happens to a coordinate that is sampled outside its bounds. "clip" moves it
            to the bound, "reflect" mirrors it, and "redraw" draws it uniformly. With a discrete
            model it must stay "clip".
        selection: the rule that turns values into weights, from `jaxeda.selection`.
        model: the distribution to fit and sample, from `jaxeda.models`.

    References:
        Valdez, Hernández and Botello, "Approximating the search distribution to the selection
        distribution in EDAs", 2009, Table 3.

    Examples:
        >>> problem = jaxeda.problems.get("sphere", 3)
        >>> algorithm = jaxeda.EDA(model=jaxeda.models.FullGaussian(), elites=1)
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, target=1e-3)
        >>> bool(result.success)
        True
    """

    model: Model = checked(
        checks.instance, Model, "jaxeda.models.DiagonalGaussian()", default=DiagonalGaussian()
    )

    def _parts(self) -> tuple[Selection, Model]:
        return self.selection, self.model

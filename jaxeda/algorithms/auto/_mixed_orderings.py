"""The default for permutations together with real or integer variables."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.reductions import choose
from ..._base.struct import Number
from ..._core.algorithm import Algorithm
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import random
from ...kernels.selection import best_index
from ..compose._attempt import Attempt, fresh_attempt, is_over, observe
from ..strategies._cmaes import CMAES
from . import _orderings
from ._orderings import Orderings

SMALLEST_BATCH = 12
_ADOPTING = 0.3  # The share of the offspring with an unchanged order that take the best's numbers.
_GAUSSIAN_STREAM, _RESTART_STREAM, _ADOPTION_STREAM = 60, 61, 62


class Search(NamedTuple):
    orderings: _orderings.Search
    gaussian: Any
    attempt: Attempt


class MixedOrderings(Algorithm[Search], kw_only=True):
    """A third of each batch keeps the best member's orders, and `CMAES` searches its numbers.

    The rest is that of `Orderings`, whose small population cannot learn an ill-conditioned shape.
    """

    budget: Number

    restarts_itself: ClassVar[bool] = True

    def default_population(self, dim: int) -> int:
        return 48

    def start(self, key: Array, domain: Domain) -> Search:
        orderings, gaussian = self._parts(domain)
        own_key, own = random.substream(key, _GAUSSIAN_STREAM), domain.without_permutations()
        return Search(
            orderings.start(key, domain), gaussian.start(own_key, own), fresh_attempt(own)
        )

    def propose(self, key: Array, domain: Domain, search: Search) -> Array:
        population, own = search.orderings.population, _numbers(domain)
        numbers = self._parts(domain)[1].propose(key, own, search.gaussian)
        best = jnp.broadcast_to(population.members[:, :1], (domain.dim, numbers.shape[1]))
        return jnp.hstack(
            [population.offspring.points, best.at[domain.unordered_rows].set(numbers)]
        )

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        (orderings, gaussian), rows = self._parts(domain), domain.unordered_rows
        n, own = orderings.population(domain.dim), _numbers(domain)
        bred, sampled = _columns(feedback, slice(n)), _columns(feedback, slice(n, None))
        inner = _with_best(domain, search.orderings, sampled)
        inner = _with_adoption(key, domain, orderings.update(key, domain, inner, bred))

        sampled = sampled.replace(
            points=sampled.points[rows],
            best_point=sampled.best_point[rows],
            generation=search.attempt.age,
        )
        state = gaussian.update(
            random.substream(key, _GAUSSIAN_STREAM), own, search.gaussian, sampled
        )
        attempt = observe(search.attempt, sampled)
        over = is_over(attempt, gaussian.spread(own, state), own, len(sampled.cost))
        is_new = inner.restarts > search.orderings.restarts
        own_key = random.substream(key, _RESTART_STREAM)
        sigma = jnp.where(is_new, 1, 0.01 ** random.uniform(own_key, (), domain.dtype))
        fresh = gaussian.search_from(own_key, own, inner.population.members[rows, 0], sigma)
        return Search(inner, *choose(over | is_new, (fresh, fresh_attempt(own)), (state, attempt)))

    def summary(self, domain: Domain, search: Search) -> Summary:
        return self._parts(domain)[0].summary(domain, search.orderings)

    def has_settled(self, domain: Domain, search: Search) -> Array:
        return self._parts(domain)[0].has_settled(domain, search.orderings)

    def footprint(self, domain: Domain) -> int:
        orderings, gaussian = self._parts(domain)
        return max(orderings.footprint(domain), gaussian.footprint(domain.without_permutations()))

    def _parts(self, domain: Domain) -> tuple[Orderings, CMAES]:
        n = self.population(domain.dim)
        bred = n - n // 3
        return Orderings(
            bred, budget=jax.tree.map(lambda all: all // n * bred, self.budget)
        ), CMAES(n // 3)


def _numbers(domain: Domain) -> Domain:
    """The start is the first member of the population, so `CMAES` must not propose it too."""
    return domain.without_permutations().replace(warm=False)


def _columns(feedback: Feedback, part: slice) -> Feedback:
    """The feedback on some of the points. The copies that `tell` made count as foreign points."""
    names = "points", "mask", "cost", "values", "violations", "foreign"
    own = jax.tree.map(lambda a: a[..., part], {name: getattr(feedback, name) for name in names})
    return feedback.replace(**own, original=None, constraints=None)


def _with_best(domain: Domain, search: _orderings.Search, sampled: Feedback) -> _orderings.Search:
    """The best of the Gaussian's points replaces the best member, if it is better."""
    population, best = search.population, best_index(sampled.cost)
    point, cost = choose(
        sampled.cost[best] < population.cost[0],
        (domain.rounded(sampled.points[:, best, None])[:, 0], sampled.cost[best]),
        (population.members[:, 0], population.cost[0]),
    )
    members, costs = population.members.at[:, 0].set(point), population.cost.at[0].set(cost)
    return search._replace(population=population._replace(members=members, cost=costs))


def _with_adoption(key: Array, domain: Domain, search: _orderings.Search) -> _orderings.Search:
    """Without the best member's numbers, no other order could compete with it."""
    population, rows = search.population, domain.unordered_rows
    points, ways = population.offspring
    chances = random.uniform(random.substream(key, _ADOPTION_STREAM), ways.shape, domain.dtype)
    best = population.members[rows, :1]
    differs = jnp.any(population.members[rows][:, population.templates] != best, axis=0)
    adopts = (ways < 0) & (chances < _ADOPTING) & differs & (population.cost[0] < jnp.inf)
    points = points.at[rows].set(jnp.where(adopts[None, :], best, points[rows]))
    offspring = population.offspring._replace(points=points)
    return search._replace(population=population._replace(offspring=offspring))

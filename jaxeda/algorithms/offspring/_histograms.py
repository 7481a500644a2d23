"""Tsutsui's histogram-based sampling algorithms with templates, for permutations."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.gathers import take_columns
from ..._base import checks
from ..._base.struct import checked
from ..._core.algorithm import Algorithm
from ..._core.front import best_of
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import moments, orderings
from ...kernels.selection import arg_least, best_indices
from . import _offspring, _reordering
from ._mixture import Blend
from ._offspring import Offspring, Parents, WayCounts
from ._reordering import ARCS, EDGES, PLACES

_BLEND = Blend(gaussian_share=0.5, pull=1.0)


class Population(NamedTuple):
    members: Array  # (dim, P), with the best first.
    cost: Array  # (P,), with +inf for a member that has not been evaluated.
    offspring: Offspring  # The next batch.
    templates: Array  # (n,): the member from which each of them comes.
    record: WayCounts


def first_population(key: Array, domain: Domain, size: int, n: int) -> Population:
    """The first n members are the first batch."""
    points, ways = _offspring.first_offspring(key, domain, size)
    cost, batch = jnp.full(size, jnp.inf, domain.dtype), Offspring(points[:, :n], ways[:n])
    return Population(points, cost, batch, lax.iota(jnp.int32, n), _offspring.empty_record(domain))


def with_replacements(domain: Domain, population: Population, feedback: Feedback) -> Population:
    """Each member gives way to the best of its offspring, if that is no worse."""
    members, cost, offspring, templates, record = population
    if feedback.front is not None:
        members, cost = best_of(feedback.front, len(cost))
        return population._replace(members=domain.rounded(members), cost=cost)
    if domain.shares_key:  # Old values mean nothing, so the best of this batch take all places.
        best = best_indices(feedback.cost, _offspring.survivors(len(feedback.cost)))
        best = best[np.arange(len(cost)) * len(best) // len(cost)]
        members = take_columns(domain.rounded(feedback.points), best)
        return population._replace(members=members, cost=feedback.cost[best])
    is_own = lax.iota(jnp.int32, len(feedback.cost))
    is_own = feedback.mask & (True if feedback.original is None else feedback.original == is_own)
    is_child = templates[None, :] == lax.iota(jnp.int32, len(cost))[:, None]
    rivals = jnp.where(is_child & is_own[None, :], feedback.cost[None, :], jnp.nan)
    best, yields = arg_least(rivals, 1), jnp.any(rivals <= cost[:, None], axis=1)
    tried = is_own & (cost[templates] < jnp.inf)
    record = _offspring.recorded(record, offspring.ways, tried, feedback.cost < cost[templates])

    children = take_columns(domain.rounded(feedback.points), best)
    members = jnp.where(yields[None, :], children, members)
    cost = jnp.where(yields, feedback.cost[best], cost)
    order = best_indices(cost, len(cost))
    return Population(take_columns(members, order), cost[order], offspring, templates, record)


def with_offspring(
    key: Array,
    domain: Domain,
    population: Population,
    templates: Array,
    size: Array | int,
    ways: Sequence[int],
) -> Population:
    """The best `size` members make the model."""
    index = lax.iota(jnp.int32, len(population.cost))
    kin = jnp.square(jnp.maximum(size - index, 0).astype(domain.dtype))
    kin = jnp.broadcast_to((kin / jnp.sum(kin))[:, None], (len(kin), len(templates)))
    parents = Parents(population.members, index < size, templates, kin)
    shares = _offspring.way_shares(population.record, ways)
    offspring = _offspring.breed(key, domain, parents, shares, _BLEND)
    return population._replace(offspring=offspring, templates=templates)


def summary_of(domain: Domain, members: Array) -> Summary:
    """The best member, and how far the others lie from it."""
    best, weights = members[:, 0], jnp.full(members.shape[1], 1 / members.shape[1], domain.dtype)
    return {"mean": best, "std": moments.weighted_std(members, weights, best, domain.unit)}


def footprint_of(domain: Domain, size: int) -> int:
    tables = (3 * (rows.stop - rows.start) ** 2 for rows in domain.permutations)
    return max([size * max(domain.dim, size), *tables])


class _WithTemplates(Algorithm[Population]):
    """Each member is the template of one offspring in a generation, and competes with it alone."""

    @abc.abstractmethod
    def _histogram(self) -> int: ...

    def default_population(self, dim: int) -> int:
        return 32

    def start(self, key: Array, domain: Domain) -> Population:
        n = self.population(domain.dim)
        return first_population(key, domain, n, n)

    def propose(self, key: Array, domain: Domain, search: Population) -> Array:
        return search.offspring.points

    def update(
        self, key: Array, domain: Domain, search: Population, feedback: Feedback
    ) -> Population:
        search, n = with_replacements(domain, search, feedback), len(search.cost)
        return with_offspring(key, domain, search, search.templates, n, [self._histogram()])

    def summary(self, domain: Domain, search: Population) -> Summary:
        summary, n = summary_of(domain, search.members), len(search.cost)
        for index, rows in enumerate(domain.permutations):
            orders = orderings.inverse(search.members[rows].astype(jnp.int32))
            counts = _reordering.histograms(orders, jnp.ones(n, jnp.int32))[self._histogram()]
            summary[f"histogram_{index}" if index else "histogram"] = counts
        return summary

    def footprint(self, domain: Domain) -> int:
        return footprint_of(domain, self.population(domain.dim))


class EHBSA(_WithTemplates, kw_only=True):
    """The edge histogram based sampling algorithm with a template, for tours.

    1. Count how often the population has items i and j side by side, taking each permutation as a
       ring. Add 0.005 of the mean count to every pair.
    2. Copy a member as the template, and take out the items of a random stretch.
    3. Fill the stretch from its start. Draw each next item from those taken out, in proportion to
       its count with the item before.
    4. The offspring replaces its template if it is no worse.

    `result.model["histogram"]` holds the counts, and `histogram_1` and so on those of any further
    permutations. `mean` is the best member.

    Departures from the paper: every member is a template once in a generation, so that the
    generation is one batch, and an offspring wins a tie with it. The number of items drawn again is
    uniform from 2 to 16, and does not come from cut points. An offspring that equals its template
    gets a random reversal, or a shift if edges have a direction. The default population does not
    grow with the number of items. In a mixed space, some offspring keep their order and draw the
    other variables around those of the template, as `ParetoEDA` does. Under `pareto`, the best
    points of the front are the population.

    Args:
        population_size: the number of points in the population and in a generation, at least 4.
            The default is 32. A larger one is slower to converge, and ends at better points.
        symmetric: whether an edge counts the same in both directions.

    References:
        Tsutsui, "Probabilistic model-building genetic algorithms in permutation representation
        domain using edge histogram", 2002.

    Examples:
        >>> towns = jnp.array([0, 5, 1, 4, 2, 3, 7, 6])
        >>> def length(order):
        ...     return jnp.sum(jnp.abs(towns[order] - towns[jnp.roll(order, 1)]))
        >>> result = jaxeda.minimize(length, jaxeda.Permutation(8), jaxeda.EHBSA(), max_evals=1000)
        >>> int(result.fun), result.model["histogram"].shape
        (14, (8, 8))
    """

    symmetric: bool = checked(checks.switch, default=True, static=True)

    def _histogram(self) -> int:
        return EDGES if self.symmetric else ARCS


class NHBSA(_WithTemplates, kw_only=True):
    """The node histogram based sampling algorithm with a template, for schedules and assignments.

    1. Count how often the population has item j at place i. Add 0.005 of the mean count to every
       pair.
    2. Copy a member as the template, and take out the items at some random places.
    3. Fill those places in a random order. Draw each item from those taken out, in proportion to
       its count at that place.
    4. The offspring replaces its template if it is no worse.

    The result is as for `EHBSA`.

    Departures from the paper: every member is a template once in a generation, and an offspring
    wins a tie with it. The number of places drawn again is uniform from 2 to 16, and does not come
    from cut points. An offspring that equals its template gets a random exchange of two items. The
    share of 0.005 is that of `EHBSA`, and the default population does not grow with the number of
    items. Mixed spaces and `pareto` are treated as in `EHBSA`.

    Args:
        population_size: the number of points in the population and in a generation, at least 4.
            The default is 32. A larger one is slower to converge, and ends at better points.

    References:
        Tsutsui, Pelikan and Goldberg, "Node histogram vs. edge histogram: a comparison of PMBGAs in
        permutation domains", 2006.

    Examples:
        >>> def lateness(order):
        ...     return jnp.sum(jnp.cumsum(jnp.array([3, 1, 4, 2])[order]))
        >>> result = jaxeda.minimize(lateness, jaxeda.Permutation(4), jaxeda.NHBSA(), max_evals=200)
        >>> result.x.tolist()
        [1, 3, 0, 2]
    """

    def _histogram(self) -> int:
        return PLACES

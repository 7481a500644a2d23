"""The default for permutations and subsets: every histogram and move, as each proves itself."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.reductions import choose, when_cheap
from ..._base import streams
from ..._base.struct import Number, static
from ..._core.algorithm import Algorithm
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import random
from ..offspring import _histograms, _offspring
from ..offspring._histograms import Population
from ..offspring._reordering import EDGES, WAYS
from ._standing import Standing

_FEWEST_MEMBERS, _MOST_MEMBERS = 8, 64
_TURNS_PER_COORDINATE = 20  # A member's offspring in an attempt, from which its population follows.
_MATCHES = 3  # Attempts that end alike. Few suffice, since each is twice as long as the last.


class Search(NamedTuple):
    population: Population
    spent: Array  # The evaluations so far.
    began: Array  # Those before this attempt.
    restarts: Array
    shares: Array  # The sum of `way_shares` over the generations.
    leader: Summary  # That of the attempt that holds the best point.
    standing: Standing


class Orderings(Algorithm[Search], kw_only=True):
    """Attempts of doubling length. In each, the population shrinks steadily to its best members.

    So any budget first explores and then refines.
    """

    budget: Number
    halves: bool = static(default=False)  # It plans for half the budget, except on a tour.

    restarts_itself: ClassVar[bool] = True

    def default_population(self, dim: int) -> int:
        return 32

    def start(self, key: Array, domain: Domain) -> Search:
        population, zero = self._first_population(key, domain), jnp.int32(0)
        leader = {"mean": domain.start, "std": domain.scale}
        shares = population.record.trials
        return Search(population, zero, zero, zero, shares, leader, Standing.none(domain))

    def propose(self, key: Array, domain: Domain, search: Search) -> Array:
        return search.population.offspring.points

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        population = _histograms.with_replacements(domain, search.population, feedback)
        n = len(feedback.cost)
        spent, length = search.spent + n, self._length(domain, search)
        progress = (spent - search.began).astype(jnp.float32) / length
        size = self._size(domain, length, progress)
        templates = (spent + lax.iota(jnp.int32, n)) % size
        population = _histograms.with_offspring(key, domain, population, templates, size, WAYS)

        summary = _histograms.summary_of(domain, population.members)
        leader = choose(population.cost[0] <= feedback.best_cost, summary, search.leader)
        shares = search.shares + _offspring.way_shares(population.record, WAYS)
        ends, own_key = progress >= 1, random.substream(key, streams.RESTART)
        standing = search.standing.after_generation(domain, feedback, population.cost[0], ends)
        population = when_cheap(ends, lambda _: self._first_population(own_key, domain), population)
        began, restarts = jnp.where(ends, spent, search.began), ends.astype(jnp.int32)
        return Search(
            population, spent, began, search.restarts + restarts, shares, leader, standing
        )

    def summary(self, domain: Domain, search: Search) -> Summary:
        total = jnp.maximum(jnp.sum(search.shares, axis=1, keepdims=True), 1)
        return search.leader | {"restarts": search.restarts, "ways": search.shares / total}

    def has_settled(self, domain: Domain, search: Search) -> Array:
        return search.standing.has_matches(_MATCHES)

    def footprint(self, domain: Domain) -> int:
        return _histograms.footprint_of(domain, self._capacity(domain))

    def _capacity(self, domain: Domain) -> int:
        return max(self.population(domain.dim), _MOST_MEMBERS)

    def _first_population(self, key: Array, domain: Domain) -> Population:
        sizes = self._capacity(domain), self.population(domain.dim)
        return _histograms.first_population(key, domain, *sizes)

    def _length(self, domain: Domain, search: Search) -> Array:
        """The evaluations of this attempt. The last one takes all that are left."""
        pairs = sum((rows.stop - rows.start) ** 2 for rows in domain.permutations)
        pairs += sum(b.size * (b.items - b.size) for b, _ in domain.blocks_of("subset"))
        first = 16 * pairs + 1000 * len(domain.unordered_rows)
        first = max(first, 10 * self.population(domain.dim))
        usual = first * 2 ** jnp.minimum(search.restarts, 4).astype(jnp.float32)
        left = (self._planned(search) - search.began).astype(jnp.float32)
        return jnp.where((left > 0) & (left < 3 * usual), left, usual)

    def _planned(self, search: Search) -> Number:
        if not self.halves:
            return self.budget
        return jnp.where(is_tour(search), self.budget, self.budget - self.budget // 2)

    def _size(self, domain: Domain, length: Array, progress: Array) -> Array:
        """The members that are still in the population. Real variables need a few to the end."""
        most = self._capacity(domain)
        last = min(1 + 2 * len(domain.unordered_rows), most // 4)
        first = jnp.clip(
            length / (_TURNS_PER_COORDINATE * domain.dim), max(_FEWEST_MEMBERS, last), most
        )
        return jnp.round(first + (last - first) * jnp.minimum(progress, 1)).astype(jnp.int32)


def is_tour(search: Search) -> Array:
    """Whether edges and reversals have gained most. A population then beats annealing."""
    return jnp.argmax(jnp.sum(search.shares[0].reshape(2, -1), axis=0)) == EDGES

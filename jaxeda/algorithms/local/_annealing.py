"""Simulated annealing in batches, with which the default spends part of a discrete budget."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.reductions import choose, count, first_true
from ..._base.struct import Number
from ..._core.algorithm import Algorithm
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import coordinates, discrete, random
from ...kernels.selection import best_index
from ._neighbours import KINDS, SINGLE, cursor_after, neighbour_count, neighbours

_SWEEPS = 300  # Of all neighbours, in an attempt.
_FEW_SWEEPS = 20
_HOTTEST, _COLDEST = 3.0, 1.0  # Shares that pass: over the root of the moves, and over the moves.
_COOLING = (
    0.75  # The share of an attempt on categories. The rest goes downhill from the best point.
)
_MEMORY = 2000  # The evaluations over which the record of the kinds of move fades.


class Search(NamedTuple):
    """All zeros stand for a search that has not begun."""

    x: Array  # As levels.
    cost: Array
    centre: Array  # The same with the last batch's other accepted moves, which is tried first.
    expected: Array  # Its cost, if those moves do not interact.
    temperature: Array
    spent: Array
    age: Array  # The evaluations of this attempt.
    cursor: Array
    focus: Array
    best: Array
    kinds: Array  # (n,): of the next batch's moves.
    record: Array  # (2, KINDS): trials, and the moves that were accepted and changed the cost.


class Annealing(Algorithm[Search], kw_only=True):
    """Kirkpatrick, Gelatt and Vecchi, "Optimization by simulated annealing", 1983.

    A batch holds moves from one point. The temperature is steered so that a falling share of the
    uphill moves passes, which needs no scale of the values.
    """

    budget: Number

    def default_population(self, dim: int) -> int:
        return 8

    def start(self, key: Array, domain: Domain) -> Search:
        x, zero = jnp.zeros(domain.dim, jnp.int32), jnp.zeros((), domain.dtype)
        kinds = jnp.zeros(self.population(domain.dim), jnp.int32)
        counters, record = [jnp.int32(0)] * 4, jnp.zeros((2, KINDS), jnp.float32)
        return Search._make([x, zero, x, zero, zero, *counters, x, kinds, record])

    def propose(self, key: Array, domain: Domain, search: Search) -> Array:
        n = len(search.kinds)
        moves = neighbours(key, domain, search.centre, search.kinds, search.cursor, search.focus)
        is_centre = (lax.iota(jnp.int32, n) == 0) & jnp.any(search.centre != search.x)
        points = domain.from_levels(jnp.where(is_centre[None, :], search.centre[:, None], moves))
        return jnp.where(search.age == 0, domain.uniform_points(key, n), points)

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        n, length = len(search.kinds), self._length(domain, search)
        cooling = length * (_COOLING if domain.categorical.all() else 0.97)
        before, after = (age.astype(jnp.float32) for age in (search.age, search.age + n))
        is_cold = before >= cooling
        search = search._replace(temperature=jnp.where(is_cold, 0, search.temperature))
        moved = _moved(key, domain, search, feedback, _uphill_share(domain, before, cooling))

        points, best = domain.to_levels(feedback.points), best_index(feedback.cost)
        first = _at(moved, points[:, best], feedback.cost[best])
        leader = domain.to_levels(feedback.best_point[:, None])[:, 0]
        first = choose(search.spent == 0, _at(first, leader, feedback.best_cost), first)
        first = first._replace(temperature=jnp.zeros_like(first.cost))
        search = choose(search.age == 0, first, moved)
        search = choose(
            ~is_cold & (after >= cooling), _at(search, leader, feedback.best_cost), search
        )

        own_key = random.substream(key, 0)
        shares = _shares(domain, search.record, is_cold)
        return search._replace(
            best=leader,
            spent=search.spent + n,
            age=jnp.where(after >= length, 0, search.age + n),
            kinds=discrete.sample_levels(own_key, shares[None], n)[0],
        )

    def summary(self, domain: Domain, search: Search) -> Summary:
        return {"mean": domain.from_levels(search.best[:, None])[:, 0], "std": domain.scale}

    def _length(self, domain: Domain, search: Search) -> Array:
        """The evaluations of this attempt. The last one takes all that are left."""
        usual = float(max(_SWEEPS * neighbour_count(domain), 100 * len(search.kinds)))
        left = (self.budget - (search.spent - search.age)).astype(jnp.float32)
        return jnp.where((left > 0) & (left < 2 * usual), left, usual)


def is_between_attempts(search: Search) -> Array:
    return (search.age == 0) & (search.spent > 0)


def _at(search: Search, x: Array, cost: Array) -> Search:
    return search._replace(x=x, cost=cost, centre=x, expected=cost)


def _uphill_share(domain: Domain, age: Array, length: Array) -> Array:
    """An attempt of few sweeps could not recover from much heat."""
    moves = neighbour_count(domain)
    hottest, coldest = min(0.25, _HOTTEST / moves**0.5), min(0.05, _COLDEST / moves)
    hottest = jnp.maximum(hottest * jnp.minimum(length / (_FEW_SWEEPS * moves), 1), coldest)
    return (hottest * (coldest / hottest) ** jnp.minimum(age / length, 1)).astype(domain.dtype)


def _moved(key: Array, domain: Domain, search: Search, feedback: Feedback, share: Array) -> Search:
    """Go to the batch's best move under Metropolis's noise, if that passes."""
    points, cost, n = domain.to_levels(feedback.points), feedback.cost, len(feedback.cost)
    slack = -search.temperature * jnp.log(random.uniform(key, (n,), domain.dtype))
    has_centre = jnp.any(search.centre != search.x)
    holds = ~has_centre | (cost[0] <= jnp.maximum(search.expected, search.cost) + slack[0])
    x, base = choose(has_centre & holds, (points[:, 0], cost[0]), (search.x, search.cost))
    is_move = ~(has_centre & (lax.iota(jnp.int32, n) == 0))
    rise = jnp.where(cost == base, 0, cost - base)
    passes = is_move & (rise <= slack)
    best = best_index(jnp.where(passes, rise - slack, jnp.inf))
    new, new_cost = choose(passes[best], (points[:, best], cost[best]), (x, base))

    centre, expected = new, new_cost
    if domain.categorical.all():
        others = passes & holds & (search.kinds == SINGLE) & (lax.iota(jnp.int32, n) != best)
        changes = (points != x[:, None]) & others[None, :] & (new == x)[:, None]
        centre = coordinates.combine_moves(new, points, cost, changes)
        expected += jnp.sum(jnp.where(others, rise, 0))
    is_kind = (lax.iota(jnp.int32, KINDS)[:, None] == search.kinds[None, :]) & is_move[None, :]
    counts = jnp.stack([is_kind, is_kind & (passes & (rise != 0))[None, :]])
    swept = n if domain.subsets else count(search.kinds == SINGLE)
    return search._replace(
        x=new,
        cost=new_cost,
        centre=centre,
        expected=expected,
        temperature=_steered(
            search.temperature, jnp.where(is_move & holds, rise, 0), share, domain
        ),
        cursor=cursor_after(domain, search.cursor, jnp.asarray(swept, jnp.int32)),
        focus=jnp.where(new_cost < base, first_true(new != x), search.focus),
        record=max(0.5, 1 - n / _MEMORY) * search.record
        + jnp.sum(counts, axis=2, dtype=jnp.float32),
    )


def _steered(temperature: Array, rise: Array, share: Array, domain: Domain) -> Array:
    """It begins at the size of a rise, and then moves to where that share of them would pass."""
    is_uphill = (rise > 0) & (rise < jnp.inf)
    number = count(is_uphill).astype(rise.dtype)
    first = jnp.sum(jnp.where(is_uphill, rise, 0)) / jnp.maximum(number, 1) / -jnp.log(share)
    passing = jnp.sum(jnp.where(is_uphill, jnp.exp(-rise / temperature), 0))
    rate = float(np.clip(0.2 / neighbour_count(domain), 2e-4, 4e-3))
    change = jnp.clip(rate * (number - passing / share), -0.3, 0.3)
    return jnp.where(temperature > 0, temperature * jnp.exp(change), first)


def _shares(domain: Domain, record: Array, is_cold: Array) -> Array:
    """The probability of each kind of move, by the square of how often it has lately counted."""
    trials, gains = record
    merits = jnp.square((gains + 1) / (trials + (jnp.sum(trials) + 1) / (jnp.sum(gains) + 1)))
    shares = 0.9 * merits / jnp.sum(merits) + 0.1 / KINDS
    if not domain.categorical.all():
        return shares
    return jnp.where(is_cold, shares, (lax.iota(jnp.int32, KINDS) == SINGLE).astype(shares.dtype))

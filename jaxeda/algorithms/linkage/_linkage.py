"""A search that learns which discrete variables belong together, and mixes them in groups."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.reductions import choose, count, when
from ..._core.algorithm import Algorithm
from ..._core.phase import Phase
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import coordinates, feasibility, random
from ...kernels.selection import best_index
from . import _loosening, _pyramid
from ._loosening import Loosening
from ._pyramid import NO_LEVEL, Mixing, Pyramid

LARGEST = 2000
_CLIMBING = -1  # In place of a level.
_MOST_MOVES = 16  # Of one variable, in a climb.
_WALK = 6  # Trials per move, since the last gain.
_STRIDES = np.array([32771, 39119, 45007, 51203, 57331, 63493])  # Primes above any count of moves.
_SOFTEST, _STIFFENING, _MOST_REPAIRS = 0.1, 1.6, 14
_MOVE_STREAM, _START_STREAM, _PLAN_STREAM, _LOOSE_STREAM = 1, 2, 3, 4


class Prices(NamedTuple):
    """An augmented Lagrangian for a climb, which stiffens until the climb ends feasible."""

    multipliers: Array
    lasting: Array  # The multipliers with which the next solution begins.
    changes: Array  # (2, 1 + constraints): the sum and the number of the changes that moves made.
    repairs: (
        Array  # The climbs of this solution so far. From _MOST_REPAIRS on, there are no prices.
    )


class Search(NamedTuple):
    x: Array  # The solution that is being improved, as the index of each variable's value.
    values: Array  # Its value, and then its constraints.
    cost: Array  # +inf until it has been evaluated.
    combined: Array  # The last batch's other gains applied to it. The next batch tries it first.
    is_new: Array
    level: Array
    trials: Array  # At this level.
    idle: Array  # Trials since the last gain.
    order: Array  # (2,): the start and the stride with which a climb goes through the moves.
    pyramid: Pyramid
    mixing: Mixing
    prices: Prices
    best: Array
    loosening: Loosening | None  # For the first climb, unless there are constraints.


class LinkagePyramid(Algorithm[Search], kw_only=True):
    """Learns which bits, integers or categories belong together, and needs no population size.

    It climbs from a random solution to a local optimum, and stores that at the bottom of a pyramid
    of populations. At each level it then learns a tree of the variables that vary together, copies
    each group from a member, and keeps the copies that do no harm. A solution that improved also
    joins the level above. So the populations grow as far as the problem needs.

    Departures from the paper: a batch tries many changes to one solution at once, and the next
    batch tries their gains together. The tree is built in one pass, from correlations. A level
    keeps its last 256 members at most. The first climb also redraws together the variables whose
    moves lose least, for as long as that gains. Under constraints each climb puts a price on each
    constraint, and raises it until the climb ends feasible. It takes up to 2000 variables, and an
    objective without noise.

    Args:
        population_size: the number of points in a batch, at least 4. It sets how many evaluations
            can run at once, not how many solutions are kept. In D dimensions the default is D / 10,
            kept from 8 to 64.

    References:
        Goldman and Punch, "Parameter-less population pyramid", 2014.

    Examples:
        >>> problem = jaxeda.problems.get("trap5", 30)
        >>> result = jaxeda.minimize(problem, problem.space, jaxeda.LinkagePyramid(), target=-30)
        >>> bool(result.success)
        True
    """

    discrete: ClassVar[bool] = True
    restarts_itself: ClassVar[bool] = True
    separates_constraints: ClassVar[bool] = True

    def default_population(self, dim: int) -> int:
        return int(np.clip(dim // 10, 8, 64))

    def validate(self, domain: Domain) -> None:
        if domain.shares_key:
            raise ValueError(
                "LinkagePyramid compares values across generations, which shared_key makes "
                "meaningless; use UMDA or the default"
            )
        if domain.dim > LARGEST:
            raise MemoryError(
                f"LinkagePyramid needs about {domain.dim**2:,} numbers for its dependencies, and "
                f"takes up to {LARGEST} variables; use UMDA, the discrete form of UMDAc"
            )

    def start(self, key: Array, domain: Domain) -> Search:
        zero, zeros = jnp.int32(0), jnp.zeros(1 + domain.constraint_rows, domain.dtype)
        x, order = _random_start(key, domain)
        x = domain.to_levels(domain.start[:, None])[:, 0] if domain.warm else x
        prices = Prices(zeros[1:], zeros[1:], jnp.stack([zeros, zeros]), zero)
        solution = x, zeros, zeros[0] + jnp.inf, x, zero == 0
        counters = zero + _CLIMBING, zero, zero, order
        loosening = None if domain.constraint_rows else _loosening.first(domain)
        return Search(
            *solution, *counters, *_pyramid.empty(domain), prices, domain.start, loosening
        )

    def propose(self, key: Array, domain: Domain, search: Search) -> Array:
        n, mixing = self.population(domain.dim), search.mixing
        leads = _tries_combined(search)
        trials = search.trials + lax.iota(jnp.int32, n) - leads.astype(jnp.int32)
        at = jnp.clip(trials, 0, len(mixing.first) - 1)
        groups = _pyramid.group_masks(mixing.places, mixing.first[at], mixing.last[at])
        donors = search.pyramid.members[mixing.donors[at]].T.astype(jnp.int32)
        mixed = jnp.where(groups, donors, search.x[:, None])
        # A group that no longer changes anything gives way to a single move.
        mixes = (search.level != _CLIMBING) & (trials < mixing.total)
        mixes &= jnp.any(mixed != search.x[:, None], axis=0)
        points = jnp.where(mixes[None, :], mixed, _moved(key, domain, search, trials))
        if search.loosening is not None:
            own_key = random.substream(key, _LOOSE_STREAM)
            loose = _loosening.moved(own_key, domain, search.loosening, search.x, n)
            points = jnp.where(_is_loosening(domain, search), loose, points)
        is_lead = leads & (jnp.arange(n) == 0)
        return domain.from_levels(jnp.where(is_lead[None, :], search.combined[:, None], points))

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        old, search = search, _accept(domain, search, feedback)._replace(best=feedback.best_point)
        is_climbing, patience = search.level == _CLIMBING, _move_ends(domain)[-1]
        if old.loosening is not None:
            own = _loosened(domain, old, search, feedback)
            search, patience = search._replace(loosening=own), patience + _loosening.patience(own)
        is_through = jnp.where(
            is_climbing, search.idle >= patience, search.trials >= search.mixing.total
        )
        is_done = is_through & ~_tries_combined(search)
        if feedback.constraints is not None:
            repairs = is_done & is_climbing & (search.prices.repairs < _MOST_REPAIRS)
            search, is_done = choose(repairs, _reprice(search), search), is_done & ~repairs
        return when(is_done, lambda search: _next_level(key, domain, search), search)

    def summary(self, domain: Domain, search: Search) -> Summary:
        levels = jnp.where(search.pyramid.levels < NO_LEVEL, search.pyramid.levels + 1, 0)
        return {"mean": search.best, "std": domain.scale, "levels": jnp.max(levels)}

    def spread(self, domain: Domain, search: Search) -> Array:
        return jnp.ones((), domain.dtype)  # Each solution starts anywhere.

    def batch_plan(self, domain: Domain) -> Sequence[Phase]:
        """A run builds a tree only now and then."""
        return (Phase(self.population(domain.dim), is_uneven=True),)

    def footprint(self, domain: Domain) -> int:
        rows = max(_pyramid.room(domain), self.population(domain.dim))
        return max(domain.dim * rows, _pyramid.pairs(domain))


def _tries_combined(search: Search) -> Array:
    return search.is_new | jnp.any(search.combined != search.x)


def _is_loosening(domain: Domain, search: Search) -> Array:
    assert search.loosening is not None
    return search.loosening.is_on & (search.idle >= _move_ends(domain)[-1])


def _loosened(domain: Domain, old: Search, new: Search, feedback: Feedback) -> Loosening:
    """What the first climb learns from a batch. Its end turns that off for good."""
    was_loosening = _is_loosening(domain, old)

    def learned(own: Loosening) -> Loosening:
        changes = (domain.to_levels(feedback.points) != old.x[:, None]) & ~was_loosening
        own = _loosening.measured(own, changes, feedback.cost - old.cost)
        own = own._replace(has_gained=own.has_gained | (was_loosening & (new.cost < old.cost)))
        return when(_is_loosening(domain, new) & ~was_loosening, _loosening.ranked, own)

    assert old.loosening is not None
    return when(old.loosening.is_on, learned, old.loosening)


def _random_start(key: Array, domain: Domain) -> tuple[Array, Array]:
    """A solution, and an order of the moves."""
    chances = random.uniform(random.substream(key, _START_STREAM), (domain.dim + 2,), jnp.float32)
    counts = jnp.concatenate([domain.sizes, jnp.array([2**15, len(_STRIDES)], jnp.int32)])
    drawn = jnp.minimum((chances * counts.astype(jnp.float32)).astype(jnp.int32), counts - 1)
    return drawn[:-2], jnp.stack([drawn[-2], jnp.asarray(_STRIDES, jnp.int32)[drawn[-1]]])


def _move_ends(domain: Domain) -> Array:
    """The moves are numbered through the variables, and each variable's end at these numbers."""
    return jnp.cumsum(jnp.minimum(domain.sizes - 1, _MOST_MOVES), dtype=jnp.int32)


def _has_long_moves(domain: Domain) -> bool:
    """Whether a variable may have more values than a climb tries."""
    return bool(domain.of_kind("integer").any()) or domain.levels > _MOST_MOVES + 1


def _moved(key: Array, domain: Domain, search: Search, trials: Array) -> Array:
    """Copies of the solution, each with one variable changed."""
    ends, x, sizes = _move_ends(domain), search.x[:, None], domain.sizes[:, None]
    total = jnp.maximum(ends[-1], 1)
    move = (search.order[0] + trials % total * (search.order[1] % total)) % total
    own = (
        ends[:, None] - move[None, :]
    )  # From 1 to its number of moves, for the variable that moves.
    moves = (own > 0) & (own < jnp.minimum(sizes, _MOST_MOVES + 1))
    if _has_long_moves(domain):
        # Too many values to try all: an integer takes steps of every size, and a category any.
        chance = random.uniform(random.substream(key, _MOVE_STREAM), (1, len(trials)), jnp.float32)
        many = (sizes - 1).astype(jnp.float32)
        power = jnp.maximum(((own - 1) // 2).astype(jnp.float32) - chance, 0) / (_MOST_MOVES // 2)
        step = jnp.round(many**power).astype(jnp.int32) * (2 * (own % 2) - 1)
        anywhere = 1 + (chance * many).astype(jnp.int32)
        wide = jnp.where(domain.of_kind("integer")[:, None], step, anywhere)
        own = jnp.where(sizes - 1 > _MOST_MOVES, wide, own)
    return jnp.where(moves, (x + own) % sizes, x)


def _accept(domain: Domain, search: Search, feedback: Feedback) -> Search:
    """Take the batch's best point unless it is worse, and join the other gains for the next."""
    points, is_climbing = domain.to_levels(feedback.points), search.level == _CLIMBING
    values, cost, before, prices = feedback.values[None], feedback.cost, search.cost, search.prices
    if feedback.constraints is not None:
        values = jnp.concatenate([values, feedback.constraints])
        own = jnp.where(search.is_new, values[:, 0], search.values)[:, None]
        prices = choose(is_climbing, _with_changes(prices, jnp.abs(values - own)[:, 1:]), prices)
        both = jnp.concatenate([own, values], axis=1)
        priced = both[0] + feasibility.augmented_terms(
            both[1:], prices.multipliers, _penalties(prices)
        )
        plain = jnp.append(before, cost)
        is_priced = is_climbing & (prices.repairs < _MOST_REPAIRS) & (priced < jnp.inf)
        priced = jnp.where(is_priced, priced, plain)
        before, cost = priced[0], priced[1:]
    before, best = jnp.where(search.is_new, cost[0], before), best_index(cost)
    is_taken = search.is_new | (cost[best] < before) | (~is_climbing & (cost[best] == before))
    x = jnp.where(is_taken, points[:, best], search.x)

    gains = (cost < before) & (lax.iota(jnp.int32, len(cost)) != best)
    # Changes that do no harm are joined too. Bits then wander on a plateau for a while, which does
    # not pay where variables have more values.
    walk = jnp.where(jnp.all(domain.sizes <= 2), _WALK * _move_ends(domain)[-1], 0)
    wanders = (search.trials < search.mixing.total) | (search.idle < walk)
    drifts = ~is_climbing & wanders & (count(gains) == 0)
    gains = jnp.where(drifts, cost == before, gains)
    moves = (points != search.x[:, None]) & gains[None, :] & (x == search.x)[:, None]
    tried = len(cost) - _tries_combined(search).astype(jnp.int32)
    return search._replace(
        x=x,
        values=jnp.where(is_taken, values[:, best], search.values),
        cost=jnp.where(is_taken, feedback.cost[best], search.cost),
        combined=coordinates.combine_moves(x, points, cost, moves),
        is_new=jnp.zeros((), bool),
        trials=search.trials + tried,
        idle=jnp.where(cost[best] < before, 0, search.idle + tried),
        prices=prices,
    )


def _with_changes(prices: Prices, changes: Array) -> Prices:
    counts = (changes > 0) & (changes < jnp.inf)
    more = jnp.stack([jnp.where(counts, changes, 0), counts.astype(changes.dtype)])
    return prices._replace(changes=prices.changes + jnp.sum(more, axis=2))


def _penalties(prices: Prices) -> Array:
    """At a stiffness of 1, a usual move's violation costs about what it changes in the value."""
    sizes = jnp.where(prices.changes[1] > 0, prices.changes[0] / prices.changes[1], 1)
    stiffness = _SOFTEST * _STIFFENING ** prices.repairs.astype(sizes.dtype)
    return stiffness * sizes[0] / sizes[1:] / sizes[1:]


def _reprice(search: Search) -> Search:
    """A step of the method of multipliers. Once feasible, a last climb goes without prices."""
    prices, rows = search.prices, search.values[1:]
    moved = jnp.maximum(prices.multipliers + _penalties(prices) * rows, 0)
    moved = jnp.where(moved < jnp.inf, moved, prices.multipliers)
    prices = prices._replace(
        multipliers=moved,
        lasting=jnp.where(prices.repairs == 0, moved, prices.lasting),
        repairs=jnp.where(jnp.all(rows <= 0), _MOST_REPAIRS, prices.repairs + 1),
    )
    return search._replace(prices=prices, idle=jnp.int32(0))


def _next_level(key: Array, domain: Domain, search: Search) -> Search:
    """Store the solution if it has gained, and mix it with the next level or begin another."""
    has_gained = (search.level == _CLIMBING) | (search.idle < search.trials)
    pyramid = _pyramid.add(domain, search.pyramid, search.x, search.level + 1, has_gained)
    can_mix = (pyramid.levels > search.level) & _pyramid.differs(pyramid, search.x)
    level, zero = jnp.min(jnp.where(can_mix, pyramid.levels, NO_LEVEL)), jnp.int32(0)
    anywhere, order = _random_start(key, domain)
    search = search._replace(pyramid=pyramid, level=level, trials=zero, idle=zero, order=order)
    search = search._replace(
        loosening=search.loosening and search.loosening._replace(is_on=zero > 0)
    )

    def mix(search: Search) -> Search:
        own_key = random.substream(key, _PLAN_STREAM)
        return search._replace(mixing=_pyramid.plan(own_key, domain, pyramid, search.x, level))

    fresh = search._replace(
        x=anywhere,
        cost=jnp.full_like(search.cost, jnp.inf),
        combined=anywhere,
        is_new=zero == 0,
        level=zero + _CLIMBING,
        prices=search.prices._replace(multipliers=search.prices.lasting, repairs=zero),
    )
    return choose(level < NO_LEVEL, when(level < NO_LEVEL, mix, search), fresh)

"""The algorithm behind `optima`: sample, find the basins, and search each one."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.gathers import take_column
from ..._backend.reductions import choose, count, first_true, running_count, when_cheap
from ..._base.struct import Number, static
from ..._core.algorithm import Algorithm
from ..._core.phase import Phase
from ..._core.protocol import Proposal, Summary
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import feasibility, random
from ...kernels.discrete import whole_below
from ...kernels.selection import best_index
from ..compose import _lagrangian
from ..strategies._cmaes import CMAES
from . import _basins
from ._basins import RIVALS, STEPS, Lanes, Points
from ._pooling import Pool, PooledCMAES

SAMPLE, CLUSTER, DESCEND, COMPARE = range(4)  # The phases.
_BEFORE, _DURING, _AFTER = range(3)  # When a local search is compared with the known minima.
_FIRST_SAMPLES, _MOST_SAMPLES, _SELECTED = 128, 2048, 0.35
_MOST_TRIED = 4
_POPULATIONS = 1, 2, 4, 8, 16  # In batches.
_CHECK_EVERY = 6  # Generations.
_HOPELESS = 10.0
_SAME_PLACE = 1e-3


class Descent(NamedTuple):
    gaussian: Any
    pool: Pool
    prices: _lagrangian.Prices
    best: Points  # One point.
    reach: Array  # Its first step size, as a share of the box.
    calm: Array  # Batches in a row whose better half had one value.
    stalled: Array
    ranges: Array  # The recent range of the better half's costs.
    stage: Array


class Search(NamedTuple):
    phase: Array
    round: Array
    cursor: Array  # The samples that have been drawn, or those that lanes have taken.
    samples: Points
    reach: Array  # For each sample that heads a basin, the way to the nearest better point. Else 0.
    lanes: Lanes
    descent: Descent
    minima: Points
    level: Array  # Of the descents' population.
    gains: Array  # The minima that this round has added.
    height: Array  # From the best of the first samples to the last that was selected.
    idle_rounds: Array  # In a row, that added no minimum.


class HillValley(Algorithm[Search], kw_only=True):
    """After Maree, Alderliesten and Bosman, whose HillVallEA `optima` cites.

    Ours are `CMAES` as the local search, samples that recombine the known minima, and the rule by
    which a search that cannot reach `tol` is dropped.
    """

    size: int = static()
    tol: Number

    restarts_itself: ClassVar[bool] = True
    separates_constraints: ClassVar[bool] = True

    def default_population(self, dim: int) -> int:
        return 32

    def for_call(self, budget: Number, noisy: bool) -> Self:
        if noisy:
            raise TypeError(
                "noise would hide where basins end, so optima takes no objective with a key"
            )
        return self

    def validate(self, domain: Domain) -> None:
        if not domain.of_kind("real", "log", "integer").all():
            raise TypeError(
                "optima tells basins apart along the line between two points, so it takes only Box "
                f"and Integer variables, got {domain.describe()}"
            )

    def batch_plan(self, domain: Domain) -> Sequence[Phase]:
        wide = Phase(domain.fitted(32))
        return (
            wide,
            wide,
            Phase(self._strategy(domain, 0).population(domain.dim)),
            Phase(RIVALS * STEPS),
        )

    def phase(self, domain: Domain, search: Search) -> Array:
        return search.phase

    def footprint(self, domain: Domain) -> int:
        return max(domain.fitted(32) * (_MOST_SAMPLES + self.size), domain.dim * _MOST_SAMPLES)

    def fewest_evaluations(self, domain: Domain) -> int:
        return 1

    def start(self, key: Array, domain: Domain) -> Search:
        zero, n = jnp.int32(0), domain.fitted(32)
        samples, nothing = _basins.no_points(domain, _MOST_SAMPLES), jnp.zeros((), domain.dtype)
        idle = jnp.zeros(n, jnp.int32)
        lanes = Lanes(
            idle,
            jnp.zeros((domain.dim, n), domain.dtype),
            nothing + jnp.zeros(n, domain.dtype),
            idle,
            idle,
        )
        descent = self._descent_from(
            key, domain, jax.tree.map(lambda a: a[..., 0], samples), nothing + 1
        )
        minima = _basins.no_points(domain, max(self.size, RIVALS))
        reach = jnp.zeros_like(samples.cost)
        parts = samples, reach, lanes, descent, minima
        return Search(zero, zero, zero, *parts, zero, zero, nothing, zero)

    def propose(self, key: Array, domain: Domain, search: Search, phase: int = 0) -> Proposal:
        if phase == SAMPLE:
            return _samples(key, domain, search)
        if phase == CLUSTER:
            points = _basins.test_points(
                domain, search.lanes, search.samples, _spacing(domain, search)
            )
            return points, (search.lanes.sample < self._selected(search)) & (
                search.lanes.distance < jnp.inf
            )
        if phase == DESCEND:
            return self._strategy(domain, 0).propose(key, _cold(domain), search.descent.gaussian)
        return _basins.rival_points(domain, search.descent.best.points, search.minima)

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        if feedback.phase == SAMPLE:
            return self._sampled(domain, search, feedback)
        step = {CLUSTER: self._clustered, DESCEND: self._descended, COMPARE: self._compared}
        search, is_done = step[feedback.phase](key, domain, search, feedback)
        return when_cheap(is_done, lambda search: self._next_basin(key, domain, search), search)

    def summary(self, domain: Domain, search: Search) -> Summary:
        return {"mean": search.minima.points[:, 0], "std": domain.scale, "rounds": search.round}

    def found(self, domain: Domain, search: Search, best: Points, has_converged: Array) -> Points:
        """The feasible minima. The run's `best` point counts too, if its search has converged."""
        minima, margin = search.minima, _margin(search, best)
        rivals, gaps = _basins.rivals_of(domain, best.points, minima)
        twin = jnp.where(gaps[0] < jnp.maximum(search.descent.reach, _SAME_PLACE), rivals[0], -1)
        is_new = has_converged & (best.cost + margin < minima.cost[0])
        minima = choose(is_new, self._with(minima, best, twin), minima)
        is_found = (
            minima.cost < feasibility.frontier(domain.dtype)
            if domain.constraint_rows
            else minima.cost < jnp.inf
        )
        minima = minima._replace(values=jnp.where(is_found, minima.values, jnp.inf))
        return jax.tree.map(lambda leaf: leaf[..., : self.size], minima)

    def has_found_all(self, search: Search) -> Array:
        """Whether the last two rounds have added no minimum."""
        return search.idle_rounds >= 2

    def _selected(self, search: Search) -> Array:
        """The better samples, or all of them once those yield nothing and there is still room."""
        has_room = (self._worst_wanted(search) == jnp.inf) & (search.idle_rounds % 2 == 1)
        share = jnp.where(has_room, 1, _SELECTED).astype(jnp.float32)
        return (share * _sample_count(search).astype(jnp.float32)).astype(jnp.int32)

    def _strategy(self, domain: Domain, level: Array | int) -> PooledCMAES:
        n = domain.fitted(max(8, CMAES().default_population(domain.dim)))
        return PooledCMAES(n, sizes=_POPULATIONS, level=level)

    def _worst_wanted(self, search: Search) -> Array:
        cost = search.minima.cost
        return jnp.minimum(cost[0] + self.tol, cost[self.size - 1])

    def _sampled(self, domain: Domain, search: Search, feedback: Feedback) -> Search:
        new = Points(domain.rounded(feedback.points), feedback.cost, feedback.values)
        at = search.cursor + lax.iota(jnp.int32, len(new.cost))
        samples = jax.tree.map(
            lambda old, own: old.at[..., at].set(own, mode="drop"), search.samples, new
        )
        search = search._replace(samples=samples, cursor=at[-1] + 1)

        def select(search: Search) -> Search:
            samples, lanes = search.samples.best(_MOST_SAMPLES), search.lanes
            search = search._replace(samples=samples)
            is_counted = (
                lax.iota(jnp.int32, _MOST_SAMPLES) < self._selected(search)
            ) & jnp.isfinite(samples.values)
            ends = (
                jnp.max(jnp.where(is_counted, sign * samples.values, -jnp.inf)) for sign in (1, -1)
            )
            zeros = jnp.zeros_like(lanes.step)
            lanes = Lanes(
                lax.iota(jnp.int32, len(zeros)),
                lanes.other,
                jnp.full_like(lanes.distance, -1),
                zeros,
                zeros,
            )
            return search._replace(
                phase=jnp.int32(CLUSTER),
                cursor=jnp.int32(len(zeros)),
                reach=jnp.zeros_like(search.reach),
                lanes=_basins.aimed(domain, lanes, samples, search.minima),
                height=jnp.where(search.height > 0, search.height, jnp.maximum(sum(ends), 0)),
            )

        return when_cheap(search.cursor >= _sample_count(search), select, search)

    def _clustered(
        self, key: Array, domain: Domain, search: Search, feedback: Feedback
    ) -> tuple[Search, Array]:
        lanes, samples = search.lanes, search.samples
        is_busy = lanes.sample < self._selected(search)
        is_hill = feedback.cost > samples.cost[jnp.minimum(lanes.sample, _MOST_SAMPLES - 1)]
        tried, step = lanes.tried + is_hill.astype(jnp.int32), jnp.where(is_hill, 0, lanes.step + 1)
        is_head = (tried >= min(domain.dim + 1, _MOST_TRIED)) | (lanes.distance == jnp.inf)
        is_joined = step >= _basins.steps_of(lanes, _spacing(domain, search))
        ends = is_busy & (is_head | is_joined)

        is_first = is_busy & (lanes.tried == 0)
        reach = search.reach.at[jnp.where(is_first, lanes.sample, _MOST_SAMPLES)].set(
            jnp.clip(lanes.distance, 1e-6, 1), mode="drop"
        )
        is_joined &= is_busy & ~is_head
        reach = reach.at[jnp.where(is_joined, lanes.sample, _MOST_SAMPLES)].set(0, mode="drop")
        lanes = lanes._replace(
            sample=jnp.where(ends, search.cursor + running_count(ends) - 1, lanes.sample),
            distance=jnp.where(ends, -1, lanes.distance),
            tried=jnp.where(ends, 0, tried),
            step=jnp.where(ends, 0, step),
        )
        lanes = _basins.aimed(domain, lanes, samples, search.minima)
        search = search._replace(lanes=lanes, reach=reach, cursor=search.cursor + count(ends))
        return search, jnp.all(lanes.sample >= self._selected(search))

    def _descent_from(self, key: Array, domain: Domain, start: Points, reach: Array) -> Descent:
        strategy, own, zero = self._strategy(domain, 0), _cold(domain), jnp.int32(0)
        gaussian = strategy.search_from(key, own, start.points, reach)
        pool, prices = strategy.empty_pool(own, gaussian), _lagrangian.no_prices(domain)
        return Descent(
            gaussian, pool, prices, start, reach, zero, zero, jnp.zeros_like(reach), zero + _BEFORE
        )

    def _next_basin(self, key: Array, domain: Domain, search: Search) -> Search:
        """That of the best sample which heads one, or else a new round."""
        is_left = (search.reach > 0) & (search.samples.cost < jnp.inf)
        head, own_key = first_true(is_left), random.substream(key, 0)
        reach = jnp.minimum(search.reach[head], 2 * _spacing(domain, search))
        reach *= 0.5 * 0.3 ** random.uniform(own_key, (), domain.dtype)
        start = jax.tree.map(lambda leaf: take_column(leaf, head), search.samples)
        goes_on = search._replace(
            phase=jnp.where(search.minima.cost[0] < jnp.inf, jnp.int32(COMPARE), DESCEND),
            reach=search.reach.at[head].set(0),
            descent=self._descent_from(key, domain, start, reach),
        )
        is_stuck = (search.gains == 0) & (_sample_count(search) >= _MOST_SAMPLES // 4)
        zero = jnp.int32(0)
        anew = search._replace(
            phase=zero + SAMPLE,
            round=search.round + 1,
            cursor=zero,
            samples=_basins.no_points(domain, _MOST_SAMPLES),
            level=(search.level + is_stuck.astype(jnp.int32)) % len(_POPULATIONS),
            gains=zero,
            idle_rounds=jnp.where(search.gains == 0, search.idle_rounds + 1, 0),
        )
        return choose(jnp.any(is_left), goes_on, anew)

    def _descended(
        self, key: Array, domain: Domain, search: Search, feedback: Feedback
    ) -> tuple[Search, Array]:
        descent, own, strategy = search.descent, _cold(domain), self._strategy(domain, search.level)
        seen, prices = _lagrangian.priced(own, descent.prices, feedback)
        gaussian, pool = strategy.pooled(key, own, descent.gaussian, descent.pool, seen)
        at = best_index(feedback.cost)
        found = Points(domain.rounded(feedback.points), feedback.cost, feedback.values)
        found = jax.tree.map(lambda leaf: take_column(leaf, at), found)
        gains, ordered = found.cost < descent.best.cost, jnp.sort(seen.cost)
        spread = jnp.nan_to_num(ordered[len(ordered) // 2] - ordered[0], nan=0.0)
        descent = descent._replace(
            gaussian=gaussian,
            pool=pool,
            prices=choose(pool.batches == 0, prices, descent.prices),
            best=choose(gains, found, descent.best),
            calm=jnp.where(spread <= _precision(search, found), descent.calm + 1, 0),
            stalled=jnp.where(gains, 0, descent.stalled + 1),
            ranges=jnp.maximum(spread, 0.7 * descent.ranges),
        )
        patience = (30 + 3 * domain.dim) * strategy.batches * (4 if domain.constraint_rows else 1)
        is_settled = descent.calm >= (10 if domain.discrete.any() else 2)
        is_settled |= descent.stalled >= patience
        is_generation = (pool.batches == 0) & (gaussian.age >= 3)
        gap = descent.best.cost - self._worst_wanted(search)
        is_feasible = descent.best.cost < feasibility.frontier(domain.dtype)
        is_hopeless = (
            is_generation & is_feasible & (gap > _HOPELESS * domain.dim**0.5 * descent.ranges)
        )

        nearest = _basins.rivals_of(domain, descent.best.points, search.minima)[1][0]
        is_near = nearest < 3 * gaussian.sigma
        checks = is_generation & is_near & (gaussian.age % _CHECK_EVERY == 0)
        descent = descent._replace(stage=jnp.where(is_settled, jnp.int32(_AFTER), _DURING))
        phase = jnp.where(is_settled | checks, jnp.int32(COMPARE), DESCEND)
        return search._replace(descent=descent, phase=phase), is_hopeless & ~is_settled

    def _compared(
        self, key: Array, domain: Domain, search: Search, feedback: Feedback
    ) -> tuple[Search, Array]:
        best, minima = search.descent.best, search.minima
        rivals, gaps = _basins.rivals_of(domain, best.points, minima)
        margin = _margin(search, best)
        rim = jnp.maximum(best.cost, minima.cost[rivals]) + margin
        shares = jnp.all(feedback.cost.reshape(RIVALS, STEPS) <= rim[:, None], axis=1)
        # The line between two points on a curved constraint is infeasible, however near they are.
        shares = (shares & (gaps < jnp.inf)) | (gaps < _SAME_PLACE * bool(domain.constraint_rows))
        twin = jnp.where(jnp.any(shares), rivals[first_true(shares)], -1)
        is_over = search.descent.stage == _AFTER
        is_known = (twin >= 0) & (minima.cost[twin] <= best.cost)
        is_kept = is_over & (best.cost <= minima.cost[0] + self.tol)
        is_gain = is_kept & (
            best.cost + margin < minima.cost[jnp.where(twin >= 0, twin, self.size - 1)]
        )
        minima = when_cheap(is_kept, lambda minima: self._with(minima, best, twin), minima)
        gains = search.gains + is_gain.astype(jnp.int32)
        return search._replace(
            minima=minima, gains=gains, phase=jnp.int32(DESCEND)
        ), is_over | is_known

    def _with(self, minima: Points, new: Points, twin: Array) -> Points:
        minima = _basins.with_minimum(minima, new, twin)
        is_wanted = minima.cost <= minima.cost[0] + self.tol
        return minima._replace(cost=jnp.where(is_wanted, minima.cost, jnp.inf))


def _cold(domain: Domain) -> Domain:
    """In which a step size is a share of the box."""
    return domain.replace(warm=False, scale=domain.width)


def _sample_count(search: Search) -> Array:
    return jnp.minimum(_FIRST_SAMPLES << jnp.minimum(search.round, 8), _MOST_SAMPLES)


def _spacing(domain: Domain, search: Search) -> Array:
    """The usual distance between samples, as `distances` measures it."""
    return _sample_count(search).astype(domain.dtype) ** (-1 / domain.dim) / domain.dim**0.5


def _precision(search: Search, found: Points) -> Array:
    """The difference of values to which a local search converges."""
    return _wanted_precision(search) + 2 * _rounding(found)


def _margin(search: Search, found: Points) -> Array:
    """The least height of a hill. An offset of the values adds only its rounding."""
    return 100 * _wanted_precision(search) + 16 * _rounding(found)


def _wanted_precision(search: Search) -> Array:
    return max(float(jnp.finfo(search.height.dtype).eps) / 64, 1e-10) * search.height


def _rounding(found: Points) -> Array:
    size = jnp.where(jnp.isfinite(found.values), jnp.abs(found.values), 0)
    return float(jnp.finfo(found.cost.dtype).eps) * size


def _samples(key: Array, domain: Domain, search: Search) -> Array:
    """Uniform, but for a quarter that takes each coordinate from one of the known minima.

    Minima often repeat each other's coordinates, in basins too small to hit by chance.
    """
    n, known = domain.fitted(32), count(search.minima.cost < jnp.inf)
    points = domain.uniform_points(key, n)
    chances = random.uniform(random.substream(key, 1), (2, domain.dim, n), domain.dtype)
    donors = whole_below(chances[0], jnp.maximum(known, 1))
    mixed = jnp.take_along_axis(search.minima.points, donors, axis=1)
    is_old = jnp.min(_basins.distances(domain, mixed, search.minima.points), axis=1) < _SAME_PLACE
    is_anew = is_old[None, :] & (chances[1] == jnp.min(chances[1], axis=0, keepdims=True))
    mixes = (lax.iota(jnp.int32, n) % 4 == 3) & (known > 0)
    return jnp.where(mixes[None, :] & ~is_anew, mixed, points)

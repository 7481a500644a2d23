"""The default for continuous and mixed spaces: descents, Gaussian attempts and scans."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.reductions import choose, when_cheap
from ..._base.struct import Number
from ..._core.algorithm import Algorithm
from ..._core.convergence import is_same_place
from ..._core.phase import Phase, widest
from ..._core.protocol import Summary
from ..._core.state import Feedback, first_columns
from ..._domain.domain import Domain
from ...kernels import feasibility, random
from ...kernels.selection import arg_least
from ...models._base import Params
from ..compose import _lagrangian
from ..compose._attempt import Attempt, fresh_attempt, is_over, observe
from ..local import _quasi_newton
from ..strategies import _cmaes
from ..strategies._cmaes import CMAES
from ..strategies._low_rank import LowRankES
from . import _attempt_kinds, _descent_attempt, _scan
from ._attempt_kinds import (
    DESCENT,
    DIFFERENCES,
    FRESH,
    GAUSSIAN,
    HOP,
    LINE,
    POLISH,
    REFINE,
    SCAN,
    SECOND,
)
from ._descent_attempt import DescentAttempt
from ._standing import Standing

# A scan's trials per coordinate: before its first change of basin, between later ones, and in all.
_FIRST_PATIENCE, _PATIENCE, _SCAN_LIMIT = 50, 220, 900
_GENERATIONS_NEEDED = 80  # A larger population is not begun unless the budget allows this many.
_LARGEST_DESCENT = 500
_GRADIENTS_NEEDED = 6  # A descent is not begun unless the budget allows this many.
_GRADIENTS_KEPT = 14  # For a last descent, from the end of the budget.
# Evaluations per coordinate: too few to spare any, and those that go to descents at first.
_SMALL_BUDGET, _OPENING = 1000, 150
_AMPLE_CREDIT = 8  # So many smooth descents show wide basins, where large populations gain little.
_MULTIPLES = 1, 5, 26  # Of the usual population, for each level of Gaussian.
_STEP_STREAM, _POINT_STREAM = 3, 4


class Search(NamedTuple):
    phase: Array
    kind: Array
    gaussian: Any
    attempt: Attempt
    scan: _scan.Scan
    spent: Array  # By kind, with each scan charged to none.
    nfev: Array
    restarts: Array
    leader: Params
    standing: Standing
    anchor: Array  # The best point when the last attempt ended.
    excursion: DescentAttempt | None = None  # None where there are no descents.
    prices: _lagrangian.Prices | None = None


def _is_large(domain: Domain) -> bool:
    return domain.dim > _cmaes.LARGEST_FULL and not domain.discrete.any()


class Portfolio(Algorithm[Search], kw_only=True):
    """A cycle of three steps: an attempt, a scan along the coordinates, and a restart.

    An attempt is a Gaussian search or a quasi-Newton descent. The scan starts from the best point,
    and goes on only if the attempt found that point. If it reaches another basin, the next attempt
    refines it. Otherwise the next attempt is usually of the kind that is furthest behind its share
    of the evaluations.
    """

    budget: Number

    restarts_itself: ClassVar[bool] = True

    def default_population(self, dim: int) -> int:
        return CMAES().default_population(dim)

    def start(self, key: Array, domain: Domain) -> Search:
        zero, attempt, descends = jnp.int32(0), fresh_attempt(domain), _descends(domain)
        search = Search(
            phase=zero,
            kind=zero,
            gaussian=self._gaussian(domain, 0).start(key, domain),
            attempt=attempt,
            scan=_scan.Scan(domain.start, attempt.best, domain.start, 0 * domain.scale, zero, zero),
            spent=jnp.zeros(len(_attempt_kinds.columns(descends).level), jnp.int32),
            nfev=zero,
            restarts=zero,
            leader={"mean": domain.start, "std": domain.from_prior("first_std", domain.scale)},
            standing=Standing.none(domain),
            anchor=domain.start,
            prices=_lagrangian.no_prices(domain) if domain.constraint_rows else None,
        )
        if not descends:
            return search
        # Under a full covariance, only a descent finds the scale.
        finds_scale = domain.is_scale_guessed and domain.dim <= _cmaes.LARGEST_FULL
        is_first = jnp.asarray(self.budget >= _GRADIENTS_NEEDED * (domain.dim + 1)) | finds_scale
        return search._replace(
            phase=jnp.where(is_first, DIFFERENCES, zero),
            kind=jnp.where(is_first, DESCENT, zero),
            excursion=_descent_attempt.first(key, domain),
        )

    def propose(self, key: Array, domain: Domain, search: Search, phase: int = 0) -> Array:
        width, own = self.batch_plan(domain)[phase].width, _in_own_scale(domain, search)
        if phase == SCAN:
            return _scan.propose(key, own, search.scan, width)
        if phase in _gaussian_phases(domain):
            return self._gaussian(domain, _gaussian_phases(domain).index(phase)).propose(
                key, own, search.gaussian
            )
        assert search.excursion is not None
        descent = search.excursion.descent
        points = _quasi_newton.propose(key, domain, descent, phase - LINE, width)
        if points.shape[1] == width:
            return points
        # Workers that the differences would leave idle look elsewhere meanwhile.
        around = own.replace(start=descent.x, warm=True)
        spare = around.first_points(key, 1 + width - points.shape[1])[:, 1:]
        return jnp.concatenate([points, spare], axis=1)

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        search = search._replace(nfev=search.nfev + len(feedback.cost))
        if feedback.phase in _gaussian_phases(domain):
            return self._continue_gaussian(key, domain, search, feedback)
        if feedback.phase > SCAN:
            refines = (search.kind == POLISH) | ((search.restarts == 0) & domain.warm)
            may_stop_early = (self.budget < _SMALL_BUDGET * domain.dim) & ~refines
            return _continue_descent(domain, search, feedback, may_stop_early)
        # Every attempt ends in at least one batch of the scan, so only this phase has to restart.
        search = _continue_scan(_in_own_scale(domain, search), search, feedback)
        left = self.budget - search.nfev
        ended = ~_scan_goes_on(domain, search, left)

        def restart(search: Search) -> Search:
            return self._restart(key, domain, self._judged(domain, search, feedback), left)

        return when_cheap(ended, restart, search)

    def summary(self, domain: Domain, search: Search) -> Summary:
        return search.leader | {"restarts": search.restarts}

    def has_settled(self, domain: Domain, search: Search) -> Array:
        return search.standing.is_confirmed & ~search.attempt.leads

    def batch_plan(self, domain: Domain) -> Sequence[Phase]:
        width, *larger = self._populations(domain)
        # A population that the user chose is as wide as their workers or their device.
        line = Phase(max(domain.workers, (self.population_size or 0) // 8), ends_generation=False)
        descent = line, Phase(domain.fitted(domain.dim + 1))
        wide = (Phase(n, stage=1) for n in larger)
        return Phase(width), Phase(2 * width), *descent * _descends(domain), *wide

    def phase(self, domain: Domain, search: Search) -> Array:
        levels = _attempt_kinds.columns(_descends(domain)).level.clip(min=0)
        own = jnp.asarray(np.array(_gaussian_phases(domain))[levels], jnp.int32)[search.kind]
        return jnp.where(search.phase == GAUSSIAN, own, search.phase)

    def footprint(self, domain: Domain) -> int:
        gaussian = self._gaussian(domain, 0).footprint(domain)
        descent = _quasi_newton.QuasiNewton().footprint(domain) * _descends(domain)
        return max(
            gaussian,
            descent,
            max(domain.dim, domain.constraint_rows) * widest(self.batch_plan(domain)),
        )

    def _populations(self, domain: Domain) -> list[int]:
        usual = (LowRankES if _is_large(domain) else CMAES)().population(domain.dim)
        return [(self.population_size or domain.fitted(usual)) * n for n in _MULTIPLES]

    def _gaussian(self, domain: Domain, level: int) -> Any:
        return (LowRankES if _is_large(domain) else CMAES)(self._populations(domain)[level])

    def _continue_gaussian(
        self, key: Array, domain: Domain, search: Search, feedback: Feedback
    ) -> Search:
        """One batch. The scan follows once the attempt has run its course."""
        strategy = self._gaussian(domain, _gaussian_phases(domain).index(feedback.phase))
        own, seen, prices = _in_own_scale(domain, search), feedback, search.prices
        if prices is not None:
            seen, prices = _lagrangian.priced(own, prices, feedback)
        gaussian = strategy.update(key, own, search.gaussian, seen)
        attempt, summary = observe(search.attempt, feedback), strategy.summary(own, gaussian)
        ended = is_over(attempt, strategy.spread(own, gaussian), domain, len(feedback.cost))
        if search.excursion is not None:
            ended |= attempt.leads & self._is_time_to_polish(domain, search)
            search = search._replace(excursion=search.excursion._replace(mean=summary["mean"]))
        search = search._replace(gaussian=gaussian, prices=prices)
        return _after_batch(search, attempt, feedback, summary, ended)

    def _is_time_to_polish(self, domain: Domain, search: Search) -> Array:
        kept = jnp.minimum(self.budget // 5, _GRADIENTS_KEPT * (domain.dim + 1))
        left = self.budget - search.nfev
        return (left <= kept) & (kept >= _GRADIENTS_NEEDED * (domain.dim + 1)) & (2 * left > kept)

    def _next_kind(self, domain: Domain, search: Search, left: Array) -> Array:
        kinds, excursion = _attempt_kinds.columns(_descends(domain)), search.excursion
        populations = np.array(self._populations(domain))[kinds.level]
        needed = _GENERATIONS_NEEDED * populations * (kinds.level > 0)
        needed = np.where(kinds.level < 0, _GRADIENTS_NEEDED * (domain.dim + 1), needed)
        fits = needed.clip(max=2**31 - 1).astype(np.int32) <= jnp.maximum(left, 0)
        # Small attempts come first, since they may settle the run.
        fits &= (kinds.level <= 0) | (
            (needed // 2).clip(max=2**31 - 1).astype(np.int32) <= search.nfev
        )
        share = jnp.asarray(kinds.share, domain.dtype)
        if excursion is not None:
            leads = excursion.is_smooth & (search.scan.cost >= excursion.record)
            leads |= excursion.credit >= _AMPLE_CREDIT
            fits &= ~excursion.is_noisy | (kinds.level >= 0)
            share = jnp.where(leads, kinds.leading_share.astype(domain.dtype), share)
        progress = search.spent.astype(domain.dtype) / jnp.maximum(share, 1e-9)
        kind = arg_least(jnp.where(fits & (share > 0), progress, jnp.inf))
        # While most attempts end alike, a few more small ones may settle the run.
        own = search.standing
        may_settle = (own.matches >= jnp.maximum(own.misses, 1)) & ~own.is_confirmed
        kind = jnp.where(may_settle, FRESH, kind)
        if excursion is not None:
            was_gaussian = search.kind < POLISH
            # A Gaussian is slow to settle on several constraints at once.
            polishes = search.attempt.leads & self._is_time_to_polish(domain, search)
            polishes = was_gaussian & (polishes | (fits[POLISH] & (domain.constraint_rows > 0)))
            only_descended = jnp.sum(search.spent[:POLISH]) == 0
            goes_on = excursion.is_smooth & (search.nfev < _OPENING * domain.dim) & fits[DESCENT]
            opening = jnp.where(goes_on, jnp.where(search.restarts % 3 == 2, HOP, DESCENT), SECOND)
            kind = jnp.where(only_descended, opening, kind)
            kind = jnp.where(may_settle & excursion.is_smooth & fits[DESCENT], DESCENT, kind)
            kind = jnp.where(polishes, POLISH, kind)
        return jnp.where((search.scan.last_hop > 0) & _can_scan(domain, search, left), REFINE, kind)

    def _judged(self, domain: Domain, search: Search, feedback: Feedback) -> Search:
        """With the attempt that has ended in its standing. `feedback` is of the scan.

        Values alone end at a minimum of 0 with errors of any small size, so places count too.
        """
        kinds = _attempt_kinds.columns(_descends(domain))
        old, best, least = search.standing, feedback.best_point, feedback.best_cost
        top = jnp.max(jnp.where(feedback.values < jnp.inf, feedback.values, -jnp.inf))
        has_stayed = (old.record < jnp.inf) & is_same_place(domain, search.anchor, best)
        old = old._replace(
            top=jnp.where(top > -jnp.inf, top, old.top),
            record=jnp.where(has_stayed, least, old.record),
        )
        end = _cmaes.mean_in_box(_in_own_scale(domain, search), search.gaussian.mean)
        if search.excursion is not None:
            end = jnp.where(search.kind < POLISH, end, search.excursion.descent.x)
        value = jnp.where(is_same_place(domain, end, best), least, search.attempt.best)
        counts = ~jnp.asarray(kinds.from_best)[search.kind]
        counts &= (search.restarts > 0) | (not domain.warm)
        counts &= least < feasibility.frontier(domain.dtype)
        standing, _ = old.followed(domain, feedback, value, counts)
        return search._replace(standing=standing, anchor=best)

    def _restart(self, key: Array, domain: Domain, search: Search, left: Array) -> Search:
        kinds = _attempt_kinds.columns(_descends(domain))
        kind = self._next_kind(domain, search, left)
        chances = random.uniform(random.substream(key, _STEP_STREAM), (2, domain.dim), domain.dtype)
        high, low = (
            jnp.asarray(np.log(size), domain.dtype)[kind]
            for size in (kinds.widest, kinds.narrowest)
        )
        sigma, best = jnp.exp(low + (high - low) * chances[0, 0]), search.scan.base
        if search.excursion is not None:
            start = jnp.where(search.attempt.leads | (kind != POLISH), best, search.excursion.mean)
            excursion = _descent_attempt.again(key, domain, search.excursion, kind, start, sigma)
            search = search._replace(excursion=excursion)
        own, zero = _in_own_scale(domain, search), jnp.int32(0)
        anywhere = _cmaes.random_start(random.substream(key, _POINT_STREAM), own)
        point = jnp.where(jnp.asarray(kinds.from_best)[kind], best, anywhere)
        gaussian = self._gaussian(domain, 0).search_from(key, own, point, sigma)
        return search._replace(
            phase=jnp.asarray(np.where(kinds.level < 0, DIFFERENCES, GAUSSIAN), jnp.int32)[kind],
            kind=kind,
            # An age above 0 keeps x0 from being evaluated again.
            gaussian=gaussian._replace(age=gaussian.age + int(domain.warm)),
            attempt=fresh_attempt(domain),
            scan=search.scan._replace(offsets=chances[1], trials=zero, last_hop=zero),
            restarts=search.restarts + 1,
            prices=search.prices and _lagrangian.no_prices(domain),
        )


def _gaussian_phases(domain: Domain) -> tuple[int, ...]:
    """For each level. Those of the larger populations follow all others."""
    first = 1 + (DIFFERENCES if _descends(domain) else SCAN)
    return GAUSSIAN, *range(first, first + len(_MULTIPLES) - 1)


def _descends(domain: Domain) -> bool:
    return domain.dim <= _LARGEST_DESCENT and not domain.discrete.any()


def _in_own_scale(domain: Domain, search: Search) -> Domain:
    """The domain with the scale of the current attempt."""
    return domain if search.excursion is None else domain.replace(scale=search.excursion.scale)


def _after_batch(
    search: Search, attempt: Attempt, feedback: Feedback, model: Summary, ended: Array
) -> Search:
    best = feedback.best_point
    is_own = jnp.arange(len(search.spent), dtype=jnp.int32) == search.kind
    return search._replace(
        phase=jnp.where(ended, SCAN, search.phase),
        attempt=attempt,
        scan=search.scan._replace(base=best, combined=best, cost=feedback.best_cost),
        spent=search.spent + jnp.where(is_own, len(feedback.cost), 0).astype(jnp.int32),
        leader=choose(attempt.leads, {name: model[name] for name in search.leader}, search.leader),
    )


def _continue_descent(
    domain: Domain, search: Search, feedback: Feedback, may_stop_early: Array
) -> Search:
    assert search.excursion is not None
    own = feedback.replace(phase=feedback.phase - LINE)
    if feedback.phase == DIFFERENCES and len(feedback.cost) > domain.dim + 1:
        own = first_columns(own, domain.dim + 1)
    excursion, ended = _descent_attempt.update(
        domain, search.excursion, own, search.attempt.leads, search.restarts == 0, may_stop_early
    )
    attempt = search.attempt._replace(
        best=jnp.minimum(search.attempt.best, jnp.min(feedback.cost)),
        leads=search.attempt.leads | feedback.improved,
    )
    phase = LINE + _quasi_newton.phase_of(excursion.descent)
    model = {"mean": feedback.best_point, "std": _descent_attempt.deviations(excursion)}
    search = search._replace(excursion=excursion, phase=phase)
    return _after_batch(search, attempt, feedback, model, ended)


def _continue_scan(domain: Domain, search: Search, feedback: Feedback) -> Search:
    mean = jnp.where(feedback.improved, feedback.best_point, search.leader["mean"])
    scan = _scan.update(domain, search.scan, feedback)
    return search._replace(scan=scan, leader=search.leader | {"mean": mean})


def _can_scan(domain: Domain, search: Search, left: Array) -> Array:
    """A small budget is better spent on descents, and under noise a scan would follow luck."""
    if search.excursion is None:
        return jnp.ones((), bool)
    is_under_way = search.scan.trials > _FIRST_PATIENCE * domain.dim
    has_time = (left > 4 * _FIRST_PATIENCE * domain.dim) | is_under_way
    return has_time & ~search.excursion.is_noisy


def _scan_goes_on(domain: Domain, search: Search, left: Array) -> Array:
    scan, is_worthwhile = search.scan, search.attempt.leads & (search.kind != REFINE)
    is_worthwhile &= _can_scan(domain, search, left)
    patience = jnp.where(scan.last_hop > 0, _PATIENCE, _FIRST_PATIENCE)
    is_patient = scan.trials - scan.last_hop < patience * domain.dim
    return is_worthwhile & is_patient & (scan.trials < jnp.minimum(_SCAN_LIMIT * domain.dim, left))

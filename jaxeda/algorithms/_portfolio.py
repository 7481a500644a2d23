"""The default for continuous and mixed spaces: CMA-ES attempts of several kinds, and scans."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import checks
from .._base.struct import Number, per_run_parts
from .._core.algorithm import Algorithm
from .._core.protocol import Summary
from .._core.state import Feedback
from .._domain.domain import Domain
from ..kernels import random
from ..kernels.reductions import choose, when_cheap
from ..kernels.selection import arg_least
from ..models._base import Params
from . import _cmaes, _scan
from ._attempt import Attempt, fresh_attempt, is_over, observe
from ._cmaes import CMAES

_MULTIPLES = 1, 5, 26  # Of the first population. Each size is a phase, and so is the scan.
_SCAN = len(_MULTIPLES)
# A scan's trials per coordinate: before its first change of basin, between later ones, and in all.
_FIRST_PATIENCE, _PATIENCE, _SCAN_LIMIT = 50, 220, 900
_GENERATIONS_NEEDED = 80  # An attempt is not begun unless the budget allows this many.
_STEP_STREAM, _POINT_STREAM = 3, 4


class Kind(NamedTuple):
    """A kind of CMA-ES attempt."""

    level: int  # Its population, as an index into _MULTIPLES.
    from_best: bool  # Whether it starts from the best point, or from a random one.
    widest: float  # Its first step size is log-uniform between these two.
    narrowest: float
    share: float  # Its share of the evaluations.


_KINDS = (
    Kind(0, False, 0.7, 0.03, 0.17),
    Kind(1, False, 0.7, 0.7, 0.12),
    Kind(2, False, 0.7, 0.7, 0.56),
    Kind(1, True, 0.3, 0.01, 0.15),
    Kind(0, True, 0.005, 0.005, 0.0),  # Refines what a scan has found.
)
_REFINE = len(_KINDS) - 1
_COLUMNS: Any = Kind._make(np.array(column) for column in zip(*_KINDS, strict=True))


class Search(NamedTuple):
    phase: Array
    kind: Array
    gaussian: _cmaes.Search
    attempt: Attempt
    scan: _scan.Scan
    spent: Array  # By kind, with each scan charged to none.
    nfev: Array
    restarts: Array
    leader: Params


class Portfolio(Algorithm[Search], kw_only=True):
    """A cycle of three steps: a CMA-ES attempt, a scan along the coordinates, and a restart.

    The scan starts from the best point, and goes on only if the attempt found that point. If it
    reaches another basin, the next attempt refines it. Otherwise the next attempt is of the kind
    that is furthest behind its share of the evaluations.
    """

    budget: Number

    restarts_itself: ClassVar[bool] = True

    def default_population(self, dim: int) -> int:
        return CMAES().default_population(dim)

    def start(self, key: Array, domain: Domain) -> Search:
        zero, attempt = jnp.int32(0), fresh_attempt(domain)
        return Search(
            phase=zero,
            kind=zero,
            gaussian=self._of_level(domain, 0).start(key, domain),
            attempt=attempt,
            scan=_scan.Scan(domain.start, attempt.best, domain.start, 0 * domain.scale, zero, zero),
            spent=jnp.zeros(len(_KINDS), jnp.int32),
            nfev=zero,
            restarts=zero,
            leader={"mean": domain.start, "std": domain.scale},
        )

    def propose(self, key: Array, domain: Domain, search: Search, phase: int = 0) -> Array:
        if phase == _SCAN:
            return _scan.propose(key, domain, search.scan, self.batch_widths(domain)[phase])
        return self._of_level(domain, phase).propose(key, domain, search.gaussian)

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        search = search._replace(nfev=search.nfev + len(feedback.cost))
        if feedback.phase != _SCAN:
            return self._continue_attempt(key, domain, search, feedback)
        # Every attempt ends in at least one batch of the scan, so only this phase has to restart.
        search, left = _continue_scan(domain, search, feedback), self.budget - search.nfev
        ended = ~_scan_goes_on(domain, search, left)
        return when_cheap(ended, lambda search: self._restart(key, domain, search, left), search)

    def summary(self, domain: Domain, search: Search) -> Summary:
        return search.leader | {"restarts": search.restarts}

    def batch_widths(self, domain: Domain) -> tuple[int, ...]:
        first = self.population(domain.dim)
        return *(first * multiple for multiple in _MULTIPLES), 2 * first

    def phase(self, domain: Domain, search: Search) -> Array:
        return search.phase

    def possible_phases(self, domain: Domain) -> Sequence[int]:
        widths = self.batch_widths(domain)
        if checks.is_traced(self.budget) or per_run_parts(self.budget):
            return range(len(widths))
        fitting = [p for p in range(1, _SCAN) if _GENERATIONS_NEEDED * widths[p] <= self.budget]
        return 0, *fitting, _SCAN

    def footprint(self, domain: Domain) -> int:
        return self._of_level(domain, _SCAN - 1).footprint(domain)

    def _of_level(self, domain: Domain, level: int) -> CMAES:
        return CMAES(self.batch_widths(domain)[level])

    def _continue_attempt(
        self, key: Array, domain: Domain, search: Search, feedback: Feedback
    ) -> Search:
        """One generation of CMA-ES. The scan follows once the attempt has run its course."""
        cmaes, n = self._of_level(domain, feedback.phase), len(feedback.cost)
        gaussian = cmaes.update(key, domain, search.gaussian, feedback)
        attempt, summary = observe(search.attempt, feedback), cmaes.summary(domain, gaussian)
        ended = is_over(attempt, cmaes.spread(domain, gaussian), domain, n)
        best, is_own = feedback.best_point, jnp.arange(len(_KINDS), dtype=jnp.int32) == search.kind
        return search._replace(
            phase=jnp.where(ended, _SCAN, search.phase),
            gaussian=gaussian,
            attempt=attempt,
            scan=search.scan._replace(base=best, combined=best, cost=feedback.best_cost),
            spent=search.spent + jnp.where(is_own, n, 0),
            leader=choose(
                attempt.leads, {name: summary[name] for name in search.leader}, search.leader
            ),
        )

    def _next_kind(self, domain: Domain, search: Search, left: Array) -> Array:
        level, share = _COLUMNS.level, _COLUMNS.share
        needed = _GENERATIONS_NEEDED * np.array(self.batch_widths(domain))[level] * (level > 0)
        fits = needed.clip(max=2**31 - 1).astype(np.int32) <= jnp.maximum(left, 0)
        progress = search.spent.astype(domain.dtype) / np.maximum(share, 1e-9).astype(domain.dtype)
        furthest_behind = arg_least(jnp.where(fits & (share > 0), progress, jnp.inf))
        return jnp.where(search.scan.last_hop > 0, _REFINE, furthest_behind)

    def _restart(self, key: Array, domain: Domain, search: Search, left: Array) -> Search:
        kind = self._next_kind(domain, search, left)
        chances = random.uniform(random.substream(key, _STEP_STREAM), (2, domain.dim), domain.dtype)
        high, low = (
            jnp.asarray(np.log(size), domain.dtype)[kind]
            for size in (_COLUMNS.widest, _COLUMNS.narrowest)
        )
        anywhere = _cmaes.random_start(random.substream(key, _POINT_STREAM), domain)
        point = jnp.where(jnp.asarray(_COLUMNS.from_best)[kind], search.scan.base, anywhere)
        sigma = jnp.exp(low + (high - low) * chances[0, 0])
        gaussian, zero = _cmaes.search_from(key, domain, point, sigma), jnp.int32(0)
        return search._replace(
            phase=jnp.asarray(_COLUMNS.level, jnp.int32)[kind],
            kind=kind,
            # An age above 0 keeps x0 from being evaluated again.
            gaussian=gaussian._replace(age=gaussian.age + int(domain.warm)),
            attempt=fresh_attempt(domain),
            scan=search.scan._replace(offsets=chances[1], trials=zero, last_hop=zero),
            restarts=search.restarts + 1,
        )


def _continue_scan(domain: Domain, search: Search, feedback: Feedback) -> Search:
    mean = jnp.where(feedback.improved, feedback.best_point, search.leader["mean"])
    scan = _scan.update(domain, search.scan, feedback)
    return search._replace(scan=scan, leader=search.leader | {"mean": mean})


def _scan_goes_on(domain: Domain, search: Search, left: Array) -> Array:
    scan, is_worthwhile = search.scan, search.attempt.leads & (search.kind != _REFINE)
    patience = jnp.where(scan.last_hop > 0, _PATIENCE, _FIRST_PATIENCE)
    is_patient = scan.trials - scan.last_hop < patience * domain.dim
    return is_worthwhile & is_patient & (scan.trials < jnp.minimum(_SCAN_LIMIT * domain.dim, left))

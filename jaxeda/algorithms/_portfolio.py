"""The default for continuous and mixed spaces: CMA-ES attempts of several kinds, and scans."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.algorithm import Algorithm
from .._core.domain import Domain
from .._core.state import Feedback
from ..kernels import random
from ..kernels.reductions import choose, when
from ..kernels.selection import arg_least
from ..models._base import Params
from . import _cmaes, _scan
from ._attempt import Attempt, fresh_attempt, is_over, observe

_MULTIPLES = 1, 5, 26  # Of the first population; each is a phase.
_SCAN = len(_MULTIPLES)
# Trials a coordinate: until a first hop, between later ones, and in all.
_FIRST_PATIENCE, _PATIENCE, _SCAN_LIMIT = 50, 220, 900
_GENERATIONS_NEEDED = 80  # An attempt that cannot have so many is not begun.


class Kind(NamedTuple):
    level: int  # An index into _MULTIPLES.
    from_best: bool  # Else from a random point.
    widest: float  # The first step size is log-uniform between these.
    narrowest: float
    share: float  # Of the evaluations.


_KINDS = (
    Kind(0, False, 0.7, 0.03, 0.17),
    Kind(1, False, 0.7, 0.7, 0.12),
    Kind(2, False, 0.7, 0.7, 0.56),
    Kind(1, True, 0.3, 0.01, 0.15),
    Kind(0, True, 0.005, 0.005, 0.0),  # Refines what a scan has found.
)
_REFINE = len(_KINDS) - 1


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


class Portfolio(Algorithm, kw_only=True):
    """An attempt that finds a new best is followed by a scan from there, and a scan that gains by
    a refinement. Then the kind that is furthest behind its share of the evaluations goes next.
    """

    budget: Any

    _restarts: ClassVar[bool] = True

    def _start(self, key: Array, domain: Domain) -> Search:
        zero, attempt = jnp.int32(0), fresh_attempt(domain)
        scan = _scan.Scan(domain.start, attempt.best, domain.start, 0 * domain.scale, zero, zero)
        leader, spent = (
            {"mean": domain.start, "std": domain.scale},
            jnp.zeros(len(_KINDS), jnp.int32),
        )
        return Search(
            zero,
            zero,
            self._level(domain, 0)._start(key, domain),
            attempt,
            scan,
            spent,
            zero,
            zero,
            leader,
        )

    def _propose(
        self, key: Array, domain: Domain, search: Search, phase: int
    ) -> tuple[Array, Array]:
        if phase != _SCAN:
            return self._level(domain, phase)._propose(key, domain, search.gaussian, 0)
        n = self._widths(domain)[phase]
        return _scan.propose(key, domain, search.scan, n), jnp.ones(n, bool)

    def _update(
        self, key: Array, domain: Domain, search: Search, told: Feedback, phase: int
    ) -> Search:
        n = told.cost.shape[0]
        search = search._replace(nfev=search.nfev + n)
        if phase == _SCAN:
            return self._after_scan(key, domain, search, told)
        level = self._level(domain, phase)
        gaussian, attempt = (
            level._update(key, domain, search.gaussian, told, 0),
            observe(search.attempt, told),
        )
        model = level._model(domain, gaussian)
        return search._replace(
            phase=jnp.where(
                is_over(attempt, level._spread(domain, gaussian), domain, n), _SCAN, search.phase
            ),
            gaussian=gaussian,
            attempt=attempt,
            scan=search.scan._replace(
                base=told.best_point, combined=told.best_point, cost=told.best_cost
            ),
            spent=search.spent
            + jnp.where(jnp.arange(len(_KINDS), dtype=jnp.int32) == search.kind, n, 0),
            leader=choose(
                attempt.leads, {name: model[name] for name in search.leader}, search.leader
            ),
        )

    def _after_scan(self, key: Array, domain: Domain, search: Search, told: Feedback) -> Search:
        """Every attempt ends in at least one batch of scan, so only this phase has to restart."""
        scan = _scan.update(domain, search.scan, told)
        left = self.budget - search.nfev
        worthwhile = search.attempt.leads & (search.kind != _REFINE)
        patience = jnp.where(scan.last_hop > 0, _PATIENCE, _FIRST_PATIENCE)
        goes_on = (scan.trials - scan.last_hop < patience * domain.dim) & (
            scan.trials < jnp.minimum(_SCAN_LIMIT * domain.dim, left)
        )
        leader = search.leader | {
            "mean": jnp.where(told.improved, told.best_point, search.leader["mean"])
        }
        search = search._replace(scan=scan, leader=leader)
        return when(
            ~(worthwhile & goes_on), lambda search: self._restart(key, domain, search, left), search
        )

    def _restart(self, key: Array, domain: Domain, search: Search, left: Array) -> Search:
        level, from_best, widest, narrowest, share = (
            np.array(column) for column in zip(*_KINDS, strict=True)
        )
        needed = _GENERATIONS_NEEDED * np.array(self._widths(domain))[level] * (level > 0)
        usable = (needed.clip(max=2**31 - 1).astype(np.int32) <= jnp.maximum(left, 0)) & (share > 0)
        behind = search.spent.astype(domain.dtype) / np.maximum(share, 1e-9).astype(domain.dtype)
        kind = arg_least(jnp.where(usable, behind, jnp.inf))
        kind = jnp.where(search.scan.last_hop > 0, _REFINE, kind)

        chances = random.uniform(random.substream(key, 3), (2, domain.dim), domain.dtype)
        high, low = (jnp.asarray(np.log(size), domain.dtype)[kind] for size in (widest, narrowest))
        point = jnp.where(
            jnp.asarray(from_best)[kind],
            search.scan.base,
            _cmaes.random_start(random.substream(key, 4), domain),
        )
        gaussian = self._level(domain, 0)._start_at(
            key, domain, point, jnp.exp(low + (high - low) * chances[0, 0])
        )
        return search._replace(
            phase=jnp.asarray(level, jnp.int32)[kind],
            kind=kind,
            gaussian=gaussian._replace(
                age=gaussian.age + int(domain.warm)
            ),  # x0 has been evaluated.
            attempt=fresh_attempt(domain),
            scan=search.scan._replace(
                offsets=chances[1], trials=jnp.int32(0), last_hop=jnp.int32(0)
            ),
            restarts=search.restarts + 1,
        )

    def _level(self, domain: Domain, level: int) -> _cmaes.CMAES:
        return _cmaes.CMAES(self._widths(domain)[level])

    def _widths(self, domain: Domain) -> tuple[int, ...]:
        first = self.population_size or _cmaes.CMAES()._default_population(domain.dim)
        return *(first * multiple for multiple in _MULTIPLES), 2 * first

    def _phase(self, domain: Domain, search: Search) -> Array:
        return search.phase

    def _model(self, domain: Domain, search: Search) -> Params:
        return search.leader | {"restarts": search.restarts}

    def _footprint(self, domain: Domain) -> int:
        return self._level(domain, _SCAN - 1)._footprint(domain)

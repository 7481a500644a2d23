"""The default for gradients and for fits: descents and Gaussian attempts, which take turns.

Each stage is a small search of one width that restarts by itself. A run stays in one for a visit of
many turns, so the runs of a tile do the same work, and a stage that no run reaches is not compiled.
A visit ends by the count of evaluations, and the attempt that it interrupts goes on in the next.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.reductions import choose
from ..._base.struct import Number
from ..._core.algorithm import Algorithm
from ..._core.phase import Phase
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import bounds, random
from ..local import _marquardt
from ..local._descent import first_unit
from ..strategies import _matrix_adaptation as strategy
from . import _descents, _gaussians
from ._standing import CHECK, Standing

DESCENTS, GAUSSIANS = range(2)
LARGEST = 100  # Variables, except in a fit.
# Evaluations for each variable. The second is the first visit's if some variable shows no slope.
_OPENING, _BLIND_OPENING, _SHORTEST_VISIT = 200, 10, 1000
_FLAT_OPENING = 8  # In all, if none does.
_LONG_DESCENT = 60  # Steps, and ten more for each variable.
_FITTING_MATCHES = 10
_LEADING_SHARE, _LAGGING_SHARE = 0.5, 0.06  # A visit of the descents, beside the run so far.


class Search(NamedTuple):
    stage: Array
    nfev: Array
    visit_end: Array  # The `nfev` at which the other stage takes over.
    descents: _descents.Descents
    gaussians: _gaussians.Gaussians
    guess: Array  # The variables' sizes, as the start suggests them.
    has_slope: Array  # (dim,): whether any gradient has had this entry.
    standing: Standing
    descents_lead: Array  # Whether they made the last gain, other than by finishing a Gaussian's.
    is_finishing: Array  # Whether the current or the next descent does that.
    mean: Array  # These two are of the attempt that holds the best point.
    std: Array


class Stages(Algorithm[Search], kw_only=True):
    """`population_size` is the width of the Gaussians' batches."""

    budget: Number

    restarts_itself: ClassVar[bool] = True

    def default_population(self, dim: int) -> int:
        return 16

    def start(self, key: Array, domain: Domain) -> Search:
        unit = first_unit(domain, jnp.asarray(domain.is_scale_guessed))
        unit, zero, no = jnp.where(unit > 0, unit, 1), jnp.int32(0), jnp.zeros((), bool)
        return Search(
            stage=zero + DESCENTS,
            nfev=zero,
            visit_end=zero + _OPENING * domain.dim,
            descents=_descents.start(random.substream(key, DESCENTS), domain, unit),
            gaussians=_gaussians.start(random.substream(key, GAUSSIANS), domain, unit),
            guess=unit,
            has_slope=jnp.zeros(domain.dim, bool),
            standing=Standing.none(domain),
            descents_lead=no,
            is_finishing=no,
            mean=domain.start,
            std=domain.scale,
        )

    def batch_plan(self, domain: Domain) -> Sequence[Phase]:
        width = 1 if domain.has_gradients else 1 + int((~domain.discrete).sum())
        descents = Phase(width, takes_gradients=True)
        return descents, Phase(self.population(domain.dim), stage=GAUSSIANS)

    def phase(self, domain: Domain, search: Search) -> Array:
        return search.stage

    def propose(self, key: Array, domain: Domain, search: Search, phase: int = 0) -> Array:
        if phase == DESCENTS:
            descent, unit = search.descents.descent, search.descents.unit
            if domain.has_gradients:
                return descent.trial[:, None]
            return _marquardt.differences(domain, unit, descent)
        own = search.gaussians
        return strategy.points(domain, own.unit, own.gaussian, self.population(domain.dim))

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        if feedback.phase == DESCENTS:  # A batch of differences counts as the one step that it is.
            own = feedback if domain.has_gradients else _marquardt.per_unit_step(domain, feedback)
            return _after_descent(domain, search._replace(nfev=search.nfev + 1), own)
        search = search._replace(nfev=search.nfev + len(feedback.cost))
        return _after_gaussian(key, domain, search, feedback, self.budget - search.nfev)

    def summary(self, domain: Domain, search: Search) -> Summary:
        restarts = search.descents.attempts + search.gaussians.attempts
        return {"mean": search.mean, "std": search.std, "restarts": restarts}

    def has_settled(self, domain: Domain, search: Search) -> Array:
        return search.standing.has_settled(domain)

    def footprint(self, domain: Domain) -> int:
        return domain.dim * max(domain.dim, self.population(domain.dim))

    def fewest_evaluations(self, domain: Domain) -> int:
        return 1


def _after_descent(domain: Domain, search: Search, feedback: Feedback) -> Search:
    assert feedback.gradients is not None
    old, standing = search.descents, search.standing
    descents, ended = _descents.update(domain, search.guess, old, feedback, search.is_finishing)
    holds_best = descents.descent.value <= feedback.best_cost
    # Rounding may have ruined the matrix of so long a descent, so a new one goes on from its end.
    renews = ended & holds_best & (old.descent.age > _LONG_DESCENT + 10 * domain.dim)
    if domain.has_residuals:  # The best of the rough descents is finished.
        renews = ended & (descents.attempts == _descents.ROUGH_ATTEMPTS)
    descents = choose(renews, _descents.from_point(descents, feedback.best_point), descents)
    is_start = old.is_fresh & (old.descent.age == 0)
    top = jnp.where(is_start, jnp.minimum(standing.top, feedback.cost[0]), standing.top)
    counts = ended & old.is_fresh & (old.descent.age > 0)
    standing, has_gained = standing._replace(top=top).followed(
        domain, feedback, descents.descent.value, counts
    )

    step = jnp.abs(old.descent.trial - old.descent.x)
    std = jnp.where(old.descent.age == 0, domain.scale, step)
    mean, std = choose(feedback.improved, (feedback.best_point, std), (search.mean, search.std))
    has_slope = search.has_slope | (jnp.abs(feedback.gradients[:, 0]) > 0)
    is_blind = (search.nfev == _BLIND_OPENING * domain.dim) & jnp.any(
        ~has_slope & (domain.scale > 0) & ~domain.discrete
    )
    is_flat = (search.nfev == _FLAT_OPENING) & ~jnp.any(has_slope)
    # A descent that is still finding new best points may finish, as along a narrow valley.
    stays = holds_best & (~ended | renews)
    stays &= search.nfev - search.visit_end < _OPENING * domain.dim
    leaves = ((search.nfev >= search.visit_end) & ~stays) | is_blind | is_flat
    visit = jnp.maximum(_SHORTEST_VISIT * domain.dim, search.nfev)
    if domain.has_residuals:  # These descents agree long before the visit would end.
        is_sure = standing.has_matches(_FITTING_MATCHES) & ended & (standing.checked == 0)
        leaves, visit = leaves | is_sure, jnp.where(is_sure, 2 * CHECK * domain.dim, visit)
    return search._replace(
        stage=jnp.where(leaves, GAUSSIANS, search.stage),
        visit_end=jnp.where(leaves, _later(search.nfev, visit), search.visit_end),
        descents=descents,
        has_slope=has_slope,
        standing=standing,
        descents_lead=search.descents_lead | (has_gained & ~search.is_finishing),
        is_finishing=search.is_finishing & ~ended,
        mean=mean,
        std=std,
    )


def _after_gaussian(
    key: Array, domain: Domain, search: Search, feedback: Feedback, left: Array
) -> Search:
    old = search.gaussians
    attempt, gaussians, ended = _gaussians.update(
        key, domain, search.guess, old, feedback, search.nfev, left
    )
    counts = ended & _gaussians.is_fresh(old)
    standing, has_gained = search.standing.followed(domain, feedback, attempt.best, counts)
    needs_check = (standing.checked > 0) & (search.standing.checked == 0)
    gaussians = choose(needs_check, _gaussians.around(gaussians, feedback.best_point), gaussians)

    centre = bounds.reflect(attempt.gaussian.mean, domain.lower, domain.upper)
    std = jnp.where(domain.scale > 0, old.unit * strategy.deviations(old.gaussian), 0)
    leads = (attempt.best <= feedback.best_cost) & (has_gained | search.is_finishing)
    mean, std = choose(leads, (centre, std), (search.mean, search.std))

    descents_lead, leaves = search.descents_lead & ~has_gained, search.nfev >= search.visit_end
    share = jnp.where(descents_lead, _LEADING_SHARE, _LAGGING_SHARE)
    visit = (share.astype(jnp.float32) * search.nfev.astype(jnp.float32)).astype(jnp.int32)
    finishing = _descents.from_point(search.descents, feedback.best_point)
    return search._replace(
        stage=jnp.where(leaves, DESCENTS, search.stage),
        visit_end=jnp.where(leaves, _later(search.nfev, visit), search.visit_end),
        descents=choose(has_gained, finishing, search.descents),
        gaussians=gaussians,
        standing=standing,
        descents_lead=descents_lead,
        is_finishing=search.is_finishing | has_gained,
        mean=mean,
        std=std,
    )


def _later(nfev: Array, visit: Array) -> Array:
    return nfev + jnp.minimum(visit, jnp.iinfo(jnp.int32).max - nfev)

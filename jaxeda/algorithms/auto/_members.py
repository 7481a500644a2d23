"""The methods that the default uses on each kind of space."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base import checks
from ..._base.struct import Number, static
from ..._core.algorithm import Algorithm
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...selection import Truncation
from ..compose._lagrangian import Lagrangian
from ..compose._restarts import Search, Staged
from ..eda._k2boa import K2BOA
from ..eda._parzen import MOST_POINTS, Parzen
from ..eda._umda import UMDA
from ..linkage._linkage import LinkagePyramid
from ..local._annealing import Annealing, is_between_attempts
from ..local._neighbours import has_neighbours
from ..strategies._cmaes import CMAES
from ..strategies._gradient_strategies import OpenES
from . import _stages
from ._mixed_orderings import SMALLEST_BATCH, MixedOrderings
from ._orderings import Orderings, is_tour
from ._portfolio import Portfolio
from ._standing import Standing
from ._turns import Member, Turns

_LARGEST_NETWORK, _LARGEST_PYRAMID, _LARGEST_NOISY_GAUSSIAN = 64, 1024, 40
_MOST_SETTINGS = 30


class Wishes(NamedTuple):
    """The settings of `Auto`."""

    size: int | None
    budget: Number | None  # None if it is unknown.
    noisy: bool
    gradients: bool


class _ForChoices(Staged):
    """Quick marginals, then a network for the dependencies that marginals cannot see."""

    with_network: bool = static(default=True)

    def member_algorithms(self, domain: Domain) -> tuple[Algorithm, ...]:
        mutation = min(0.3, 1 / domain.dim)
        first = self.population_size or domain.fitted(
            max(16, 2 * domain.levels, 4 * round(domain.dim**0.5))
        )
        quick = UMDA(first, selection=Truncation(0.25), mutation=mutation, elites=1)
        if self.with_network and domain.dim <= _LARGEST_NETWORK and domain.levels <= 16:
            return quick, K2BOA()
        return quick, quick.replace(population_size=8 * first)

    def start(self, key: Array, domain: Domain) -> Search:
        return super().start(key, domain)._replace(standing=Standing.none(domain))

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        after = super().update(key, domain, search, feedback)
        value = jnp.minimum(search.attempt.best, jnp.min(feedback.cost))
        has_ended = after.restarts > search.restarts
        standing = search.standing.after_generation(domain, feedback, value, has_ended)
        return after._replace(standing=standing)

    def has_settled(self, domain: Domain, search: Search) -> Array:
        return search.standing.is_confirmed


class _ForNoise(Staged):
    """Only a large population averages noise out, and a lucky value is no reason to scan."""

    def member_algorithms(self, domain: Domain) -> tuple[Algorithm, ...]:
        usual = CMAES().default_population(domain.dim)
        gaussian = CMAES(self.population_size or domain.fitted(6 * usual))
        # Feasible points first would follow those whose constraints were lucky.
        return (Lagrangian(gaussian) if domain.constraint_rows else gaussian,)


def members_for(domain: Domain, requested: Wishes) -> list[Member]:
    size = requested.size
    budget = checks.MAX_COUNT if requested.budget is None else requested.budget
    is_smooth = requested.gradients and domain.has_gradients and not requested.noisy
    if domain.has_residuals or (is_smooth and domain.dim <= _stages.LARGEST):
        return [Member(_stages.Stages(size, budget=budget))]
    members = _sharing(domain, size, budget, requested.noisy)
    if _suits_tuning(domain, requested):
        return [*members, _tuning(domain, size, budget)]
    is_plain = not (requested.noisy or domain.constraint_rows)
    if requested.budget is None or not (is_plain and has_neighbours(domain)):
        return members
    if domain.permutations:  # Annealing may not come, so its half is a second plan.
        members = [Member(members[0].algorithm.replace(halves=True))]
    else:
        members = _sharing(domain, size, _without_part(budget, 2), requested.noisy)
    return [*members, _annealing(domain, size, budget, len(members))]


def _without_part(budget: Number, parts: int) -> Any:
    return jax.tree.map(lambda total: total - total // parts, budget)


def _with_size(algorithm: Algorithm, domain: Domain, size: int | None) -> Algorithm:
    """The user's population, or else the usual one as fitted to the workers."""
    return algorithm.replace(
        population_size=size or domain.fitted(algorithm.population(domain.dim))
    )


def _sharing(domain: Domain, size: int | None, budget: Number, noisy: bool) -> list[Member]:
    has_numbers = domain.of_kind("real", "log", "integer").any()
    if (domain.permutations or domain.subsets) and not (noisy and has_numbers):
        is_wide = size is None or size >= SMALLEST_BATCH
        kind = MixedOrderings if has_numbers and is_wide else Orderings
        return [Member(_with_size(kind(budget=budget), domain, size))]
    links = 1 < domain.dim <= _LARGEST_PYRAMID and domain.discrete.all() and not noisy
    pyramid = _with_size(LinkagePyramid(), domain, size)
    if domain.categorical.all():
        marginals = Member(_ForChoices(size, with_network=not links), share=0.4)
        return [Member(pyramid, 0.6, opening=60 * domain.dim)] * bool(links) + [marginals]
    if noisy and domain.dim > _LARGEST_NOISY_GAUSSIAN and not domain.discrete.any():
        return [Member(_with_size(OpenES(budget=budget), domain, size))]
    if noisy:
        return [Member(_ForNoise(size, patience=200))]
    if not links:
        return [Member(Portfolio(size, budget=budget))]
    gaussians = Portfolio(size, budget=_without_part(budget, 3))
    return [Member(gaussians, 2 / 3, opening=200 * domain.dim), Member(pyramid, 1 / 3)]


def _suits_tuning(domain: Domain, requested: Wishes) -> bool:
    if domain.permutations or domain.subsets or domain.shares_key or domain.dim > _MOST_SETTINGS:
        return False
    has_settings = domain.of_kind("log", "integer").any() or (
        domain.categorical.any() and (domain.levels > 2 or not domain.categorical.all())
    )
    is_costly = requested.budget is not None and domain.is_costly
    return domain.is_conditional or bool(has_settings and is_costly)


def _tuning(domain: Domain, size: int | None, budget: Number) -> Member:
    """A Parzen estimator has a whole small budget, or the beginning on a conditional space."""

    def claim(turns: Turns, searches: Sequence[Any]) -> Array:
        return (turns.nfev < MOST_POINTS) & (domain.is_conditional | (budget <= MOST_POINTS))

    return Member(Parzen(size, workers=domain.workers), claim=claim)


def _annealing(domain: Domain, size: int | None, budget: Number, index: int) -> Member:
    """It has the second half of the budget, unless that proves not to pay."""

    def claim(turns: Turns, searches: Sequence[Any]) -> Array:
        is_due = turns.nfev >= _without_part(budget, 2)
        if domain.permutations:
            return is_due & ~is_tour(searches[0])
        if domain.categorical.all():
            return is_due & ((turns.leader == index) | ~is_between_attempts(searches[index]))
        return is_due

    annealing = Annealing(budget=jax.tree.map(lambda total: total // 2, budget))
    return Member(_with_size(annealing, domain, size), claim=claim)

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..._base import checks
from ..._base.struct import Number, Struct, static
from ..._core.algorithm import Algorithm
from ..._core.combinator import Wrapper
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels.reductions import choose, count
from ...selection import Truncation
from ..compose._alternating import Alternating
from ..compose._lagrangian import Lagrangian
from ..compose._restarts import Staged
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

_LARGEST_NETWORK, _LARGEST_PYRAMID = 64, 1024
LARGEST_NOISY_GAUSSIAN = 40
_MOST_SETTINGS = 30


class Companion(NamedTuple):
    """A second method, which has its own part of the budget. All zeros stand for an unused one."""

    search: Any
    is_active: Array
    leads: Array  # Whether it found the best point.
    spent: Array  # By the run.


class AutoSearch(Struct, eq=False):
    """The search state, with the settings from which `load` can begin one for an old file."""

    chosen: Any
    population_size: int | None = static()
    noisy: bool | None = static()
    companion: Companion | None = None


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


class _ForNoise(Staged):
    """Only a large population averages noise out, and a lucky value is no reason to scan."""

    def member_algorithms(self, domain: Domain) -> tuple[Algorithm, ...]:
        usual = CMAES().default_population(domain.dim)
        gaussian = CMAES(self.population_size or domain.fitted(6 * usual))
        # Feasible points first would follow those whose constraints were lucky.
        return (Lagrangian(gaussian) if domain.constraint_rows else gaussian,)


class Auto(Wrapper, kw_only=True):
    """The default: it chooses methods to suit the problem, and restarts until the budget is spent.

    With up to 100 variables that are all real, it takes gradients from JAX if the objective has
    them, and has no noise, callbacks or constraints. Two stages then take turns. One makes descents
    by BFGS, from random points and from near the best one. The other makes Gaussian attempts with
    small and large populations, by values alone, so a useless or wrong gradient costs only time.
    A call that has no budget, target, `tol` or `max_seconds` stops a run once several independent
    attempts have ended at its best value, and a Gaussian has found nothing better.

    Otherwise, with up to 500 variables that are all real, it begins with a `QuasiNewton` descent,
    which it drops as soon as that does not pay. It then divides the budget among Gaussian attempts
    with small and large populations and further descents, started from random points and from the
    best one, and it searches along the coordinates from each new best point. The Gaussian is
    `CMAES`, or `LowRankES` for over 100 variables that are all real, with a `Lagrangian` for any
    constraints.

    On up to 1024 bits and categories, `LinkagePyramid` and `UMDA` take turns. On integers, the
    Gaussian attempts and the pyramid do. With a `Permutation` or a `Subset`, it draws from the
    histograms of `EHBSA` and `NHBSA` and makes small moves, each as often as it has lately gained.
    Without noise or constraints, simulated annealing gets the second half of the budget on bits and
    categories, and on one subset or permutation, unless that has proved to be a tour. On bits and
    categories it gives the rest back if its first attempt finds no better point.

    A host objective, or a costly one, with a budget of up to 200 evaluations gets a tree-structured
    Parzen estimator (Bergstra et al., 2011) if the space has up to 30 settings, of which some are
    integers, choices or on a log scale. A conditional space always begins with 200 of those.

    It uses only the order of values and the ratios of their differences, and it measures lengths as
    fractions of the box. So shifting or scaling the values changes nothing but the rounding, and
    neither do the units of the coordinates.

    Args:
        population_size: the population of the first attempt.
        budget: the number of evaluations to plan for. `minimize` fills it in.
        noisy: whether the objective is noisy, in which case it keeps to large populations of
            `CMAES` (with a `Lagrangian` for any constraints), `UMDA` or `K2BOA`, or to `OpenES` for
            over 40 variables that are all real. On permutations and subsets without numbers, it
            only leaves out the annealing. `minimize` fills it in.
        gradients: False keeps it to values. A sweep keeps to values unless this is True.

    Examples:
        >>> problem = jaxeda.problems.get("rosenbrock", 3)
        >>> algorithm = jaxeda.Auto()
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, target=1e-3)
        >>> bool(result.success)
        True
    """

    budget: Number | None = None
    noisy: bool | None = static(default=None)
    gradients: bool | None = static(default=None)

    restarts_itself: ClassVar[bool] = True
    separates_constraints: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            budget=None if self.budget is None else checks.counter("budget", self.budget),
            noisy=None if self.noisy is None else checks.switch("noisy", self.noisy),
            gradients=None
            if self.gradients is None
            else checks.switch("gradients", self.gradients),
        )

    def for_call(self, budget: Any, noisy: bool) -> Self:
        return self.replace(
            budget=budget if self.budget is None else self.budget,
            noisy=noisy if self.noisy is None else self.noisy,
        )

    def validate(self, domain: Domain) -> None:
        if domain.shares_key and self.noisy is False:
            raise ValueError("shared_key needs Auto's methods for noise; leave out noisy=False")
        super().validate(domain)

    def wrapped(self, domain: Domain) -> Algorithm:
        size, budget = (
            self.population_size,
            checks.MAX_COUNT if self.budget is None else self.budget,
        )
        if self._descends(domain):
            return _stages.Stages(size, budget=budget)
        if self._anneals(domain):
            if domain.permutations:
                size = size or domain.fitted(Orderings(budget=1).population(domain.dim))
                return Orderings(size, budget=budget, halves=True)
            budget = jax.tree.map(lambda all: all - all // 2, budget)
        has_numbers = domain.of_kind("real", "log", "integer").any()
        if (domain.permutations or domain.subsets) and not (self.noisy and has_numbers):
            is_wide = size is None or size >= SMALLEST_BATCH
            chosen = (MixedOrderings if has_numbers and is_wide else Orderings)(budget=budget)
            return chosen.replace(
                population_size=size or domain.fitted(chosen.population(domain.dim))
            )
        links = 1 < domain.dim <= _LARGEST_PYRAMID and not self.noisy
        pyramid = LinkagePyramid(size or domain.fitted(LinkagePyramid().population(domain.dim)))
        if domain.categorical.all():
            if not links:
                return _ForChoices(size)
            marginals = _ForChoices(size, with_network=False)
            return Alternating(first=pyramid, second=marginals, share=0.6, opening=60 * domain.dim)
        if self.noisy and domain.dim > LARGEST_NOISY_GAUSSIAN and not domain.discrete.any():
            usual = OpenES().population(domain.dim)
            return OpenES(size or domain.fitted(usual), budget=budget)
        if self.noisy:
            return _ForNoise(size, patience=200)
        if not (links and domain.discrete.all()):
            return Portfolio(size, budget=budget)
        gaussians = Portfolio(size, budget=jax.tree.map(lambda all: all - all // 3, budget))
        return Alternating(first=gaussians, second=pyramid, share=2 / 3, opening=200 * domain.dim)

    def _descends(self, domain: Domain) -> bool:
        is_allowed = self.gradients is not False and not self.noisy
        return is_allowed and domain.has_gradients and domain.dim <= _stages.LARGEST

    def _tunes(self, domain: Domain) -> bool:
        if (
            self._descends(domain)
            or domain.permutations
            or domain.subsets
            or domain.shares_key
            or domain.dim > _MOST_SETTINGS
        ):
            return False
        has_settings = domain.of_kind("log", "integer").any() or (
            domain.categorical.any() and (domain.levels > 2 or not domain.categorical.all())
        )
        is_costly = self.budget is not None and domain.padding in (None, 1)
        return domain.is_conditional or bool(has_settings and is_costly)

    def _anneals(self, domain: Domain) -> bool:
        is_plain = not (self.noisy or domain.constraint_rows or self._tunes(domain))
        return self.budget is not None and is_plain and has_neighbours(domain)

    def member_algorithms(self, domain: Domain) -> Sequence[Algorithm]:
        chosen, size = self.wrapped(domain), self.population_size
        if self._tunes(domain):
            return chosen, Parzen(size, workers=domain.workers)
        if not self._anneals(domain):
            return (chosen,)
        size = size or domain.fitted(Annealing(budget=1).population(domain.dim))
        return chosen, Annealing(size, budget=jax.tree.map(lambda all: all // 2, self.budget))

    def _with_turn(self, domain: Domain, search: Any, companion: Companion) -> Any:
        """The search with this companion, which is told whether its turn has come."""
        spent, budget = companion.spent, checks.MAX_COUNT if self.budget is None else self.budget
        if not self._anneals(domain):
            is_active = (spent < MOST_POINTS) & (domain.is_conditional | (budget <= MOST_POINTS))
        else:
            is_active = spent >= budget - budget // 2
            if domain.permutations:
                is_active &= ~is_tour(search.chosen)
            elif domain.categorical.all():
                is_active &= companion.leads | ~is_between_attempts(companion.search)
        return search.replace(companion=companion._replace(is_active=is_active))

    def default_population(self, dim: int) -> int:
        return CMAES().default_population(dim)

    def start(self, key: Array, domain: Domain) -> Any:
        search = AutoSearch(super().start(key, domain), self.population_size, bool(self.noisy))
        for second in self.member_algorithms(domain)[1:]:
            no = jnp.zeros((), bool)
            search = self._with_turn(
                domain, search, Companion(second.start(key, domain), no, no, jnp.int32(0))
            )
            companion = search.companion
            search = search.replace(companion=companion._replace(leads=companion.is_active))
        return search

    def member_view(self, domain: Domain, search: Any, member: int = 0) -> tuple[Domain, Any]:
        return domain, search.companion.search if member else search.chosen

    def active_member(self, search: Any) -> Any:
        return 0 if search.companion is None else search.companion.is_active.astype(jnp.int32)

    def update(self, key: Array, domain: Domain, search: Any, feedback: Feedback) -> Any:
        member, phase = self.member_phase(domain, feedback.phase)
        own = self.member_algorithms(domain)[member].update(
            key, *self.member_view(domain, search, member), feedback.replace(phase=phase)
        )
        search, companion = search if member else search.replace(chosen=own), search.companion
        if companion is None:
            return search
        spent = companion.spent + count(feedback.mask)
        leads = jnp.where(feedback.improved, bool(member), companion.leads)
        own = own if member else companion.search
        return self._with_turn(domain, search, Companion(own, companion.is_active, leads, spent))

    def summary(self, domain: Domain, search: Any) -> Summary:
        model = super().summary(domain, search)
        for second in self.member_algorithms(domain)[1:]:
            own = second.summary(domain, search.companion.search)
            model |= choose(search.companion.leads, own, {name: model[name] for name in own})
        return model

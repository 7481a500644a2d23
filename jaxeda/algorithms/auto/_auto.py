"""The default. `_members` chooses its methods by the space, and `_turns` schedules them."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._base import checks
from ..._base.struct import Number, PyTree, Struct, checked, static
from ..._core.algorithm import Algorithm
from ..._core.combinator import Wrapper
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import random
from ..strategies._cmaes import CMAES
from . import _turns
from ._members import Wishes, members_for
from ._turns import Member, Turns

_MEMBER_STREAM = 50


class AutoSearch(Struct, eq=False):
    """The search state, with the settings from which `load` can begin one for an old file."""

    TAG: ClassVar[str] = "Auto 2"
    """Files record it. Raise the number when stored searches can no longer go on as they are."""

    searches: tuple[Any, ...]  # One for each member.
    turns: Turns | None  # None with a single member.
    population_size: int | None = static()
    noisy: bool | None = static()


class Auto(Wrapper, kw_only=True):
    """The default: it chooses methods to suit the problem, and restarts until the budget is spent.

    With up to 100 variables that are all real, it takes gradients from JAX if the objective has
    them, and has no noise, callbacks or constraints. Two stages then take turns. One makes descents
    by BFGS, from random points and from near the best one. The other makes Gaussian attempts with
    small and large populations, by values alone, so a useless or wrong gradient costs only time.
    An objective that has a `while_loop`, or would need over 1 GB in reverse mode, is differentiated
    in forward mode, for up to 32 variables.

    Under `least_squares` it has those two stages for up to 1,000 variables, of which some may be
    discrete, and its descents are by the Levenberg-Marquardt method. Without JAX's derivatives,
    they take differences.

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

    Without noise, a call that has no budget, target, `tol` or `max_seconds` stops a run once
    several independent attempts have ended at its best value. After descents by gradients, a
    Gaussian must also have found nothing better.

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

    budget: Number | None = checked(checks.counter, default=None)
    noisy: bool | None = checked(checks.switch, default=None, static=True)
    gradients: bool | None = checked(checks.switch, default=None, static=True)

    restarts_itself: ClassVar[bool] = True
    separates_constraints: ClassVar[bool] = True

    def for_call(self, budget: Number, noisy: bool) -> Self:
        return self.replace(
            budget=budget if self.budget is None else self.budget,
            noisy=noisy if self.noisy is None else self.noisy,
        )

    def validate(self, domain: Domain) -> None:
        if domain.shares_key and self.noisy is False:
            raise ValueError("shared_key needs Auto's methods for noise; leave out noisy=False")
        super().validate(domain)

    def default_population(self, dim: int) -> int:
        return CMAES().default_population(dim)

    def _members(self, domain: Domain) -> list[Member]:
        requested = self.population_size, self.budget, bool(self.noisy), self.gradients is not False
        return members_for(domain, Wishes(*requested))

    def member_algorithms(self, domain: Domain) -> Sequence[Algorithm]:
        return [member.algorithm for member in self._members(domain)]

    def wrapped(self, domain: Domain) -> Algorithm:
        return self.member_algorithms(domain)[0]

    def _as_seen(self, domain: Domain, member: int) -> Domain:
        """Of the members that share the run, only the first begins with x0."""
        follows = 0 < member < len(_turns.sharing(self._members(domain)))
        return domain.replace(warm=False) if follows else domain

    def member_view(self, domain: Domain, search: PyTree, member: int = 0) -> tuple[Domain, Any]:
        return self._as_seen(domain, member), search.searches[member]

    def start(self, key: Array, domain: Domain) -> AutoSearch:
        members = self._members(domain)
        keys = key, *(random.substream(key, _MEMBER_STREAM + n) for n in range(len(members) - 1))
        searches = tuple(
            member.algorithm.start(keys[index], self._as_seen(domain, index))
            for index, member in enumerate(members)
        )
        turns = _turns.first(members) if len(members) > 1 else None
        return AutoSearch(searches, turns, self.population_size, bool(self.noisy))

    def active_member(self, search: PyTree) -> Array | int:
        return 0 if search.turns is None else search.turns.holder

    def phase(self, domain: Domain, search: PyTree) -> Array:
        """Claims depend on the budget, which may grow when a run is resumed."""
        if (turns := search.turns) is not None:
            active = _turns.active(self._members(domain), turns, search.searches)
            search = search.replace(turns=turns._replace(holder=active))
        return super().phase(domain, search)

    def update(self, key: Array, domain: Domain, search: PyTree, feedback: Feedback) -> AutoSearch:
        members, searches = self._members(domain), list(search.searches)
        index, phase = self.member_phase(domain, feedback.phase)
        searches[index] = members[index].algorithm.update(
            key, *self.member_view(domain, search, index), feedback.replace(phase=phase)
        )
        turns = search.turns and _turns.after(members, search.turns, index, feedback)
        return search.replace(searches=tuple(searches), turns=turns)

    def summary(self, domain: Domain, search: PyTree) -> Summary:
        """The mean and the deviations are those of the member that found the best point."""
        model = super().summary(domain, search)
        for index, member in list(enumerate(self.member_algorithms(domain)))[1:]:
            own = member.summary(*self.member_view(domain, search, index))
            leads = search.turns.leader == index
            model |= own | {
                name: jnp.where(leads, own[name], model[name]) for name in ("mean", "std")
            }
        return model

    def has_settled(self, domain: Domain, search: PyTree) -> Array | bool:
        members = enumerate(self.member_algorithms(domain))
        each = (one.has_settled(*self.member_view(domain, search, i)) for i, one in members)
        return functools.reduce(operator.or_, each)

    def spread(self, domain: Domain, search: PyTree) -> Array:
        if len(_turns.sharing(self._members(domain))) == 1:
            return super().spread(domain, search)
        return Algorithm.spread(self, domain, search)

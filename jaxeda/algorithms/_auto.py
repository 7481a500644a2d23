from typing import Any, ClassVar, Self

from .._base import checks
from .._base.struct import Number, static
from .._core.algorithm import Algorithm
from .._core.wrapper import Wrapper
from .._domain.domain import Domain
from ..selection import Truncation
from ._cmaes import CMAES
from ._k2boa import K2BOA
from ._portfolio import Portfolio
from ._restarts import Staged
from ._umda import UMDA

_LARGEST_NETWORK = 64


class _ForChoices(Staged):
    """Quick marginals, then a network for the dependencies that marginals cannot see."""

    def _stages(self, domain: Domain) -> tuple[Algorithm, ...]:
        mutation = min(0.3, 1 / domain.dim)
        first = self.population_size or max(16, 2 * domain.levels, 4 * round(domain.dim**0.5))
        quick = UMDA(first, selection=Truncation(0.25), mutation=mutation, elites=1)
        if domain.dim <= _LARGEST_NETWORK and domain.levels <= 16:
            return quick, K2BOA()
        return quick, quick.replace(population_size=8 * first)


class _ForNoise(Staged):
    """Only a large population averages noise out, and a lucky value is no reason to scan."""

    def _stages(self, domain: Domain) -> tuple[Algorithm, ...]:
        return (CMAES(self.population_size or 6 * CMAES().default_population(domain.dim)),)


class Auto(Wrapper, kw_only=True):
    """The default: it chooses methods to suit the problem, and restarts until the budget is spent.

    On continuous and mixed spaces it divides the budget among CMA-ES attempts with small and large
    populations, started from random points and from the best one, and it searches along the
    coordinates from each new best point. Above 100 dimensions the covariance is diagonal. On a
    space of only bits and categories it runs UMDA, and then K2BOA.

    It uses only the order of values and the ratios of their differences, and it measures lengths as
    fractions of the box. So shifting or scaling the values changes nothing, and neither do the
    units of the coordinates.

    Args:
        population_size: the population of the first attempt.
        budget: the number of evaluations to plan for. `minimize` fills it in.
        noisy: whether the objective is noisy, in which case CMA-ES runs with a large population.
            `minimize` fills it in.

    Examples:
        >>> problem = jaxeda.problems.get("rosenbrock", 3)
        >>> algorithm = jaxeda.Auto()
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, target=1e-3)
        >>> bool(result.success)
        True
    """

    budget: Number | None = None
    noisy: bool | None = static(default=None)

    restarts_itself: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            budget=None if self.budget is None else checks.counter("budget", self.budget),
            noisy=None if self.noisy is None else checks.switch("noisy", self.noisy),
        )

    def for_call(self, budget: Any, noisy: bool) -> Self:
        return self.replace(
            budget=budget if self.budget is None else self.budget,
            noisy=noisy if self.noisy is None else self.noisy,
        )

    def wrapped(self, domain: Domain) -> Algorithm:
        if domain.of_kind("categorical").all():
            return _ForChoices(self.population_size)
        if self.noisy:
            return _ForNoise(self.population_size, patience=200)
        return Portfolio(
            self.population_size, budget=checks.MAX_COUNT if self.budget is None else self.budget
        )

    def default_population(self, dim: int) -> int:
        return CMAES().default_population(dim)

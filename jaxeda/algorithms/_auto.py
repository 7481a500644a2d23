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
    """The default: picks by the problem, and restarts until the budget is spent.

    On continuous and mixed spaces it shares the budget among CMA-ES attempts with small and large
    populations, from random points and from the best, and scans along the coordinates from each
    new best. Above 100 dimensions the covariance is diagonal. On bits and categories alone it runs
    UMDA, then K2BOA. With `noisy` it runs CMA-ES with a large population. `minimize` fills in
    `budget` and `noisy`; `population_size` is that of the first attempt.

    It uses the order of values and ratios of their differences, and lengths as shares of the box,
    so neither a shift or scale of the values nor the coordinates' units matter.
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

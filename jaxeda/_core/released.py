"""The adapter for algorithms that describe their phases by one method for each property.

Such a method can be called on any algorithm, and then reads `batch_plan`. If a class overrides one,
`phases_of` lays its answers over that plan. Nothing else in the library knows of them.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

from .._domain.domain import Domain
from .phase import Phase, possible


class PhasesByProperty:
    """`batch_plan` says all of this at once."""

    has_uneven_steps: ClassVar[bool] = False
    """Whether every phase `is_uneven`, so that a CPU steps fewer runs together."""

    batch_plan: Any

    def batch_widths(self, domain: Domain) -> tuple[int, ...]:
        """List each `Phase.width`.

        Args:
            domain: the search space.

        Returns:
            The number of points in a batch, for each phase.
        """
        return tuple(phase.width for phase in self.batch_plan(domain))

    def possible_phases(self, domain: Domain) -> Sequence[int]:
        """List the phases that have `Phase.is_possible`.

        Args:
            domain: the search space.

        Returns:
            Their numbers, in rising order.
        """
        return list(possible(_resized(self, domain)))

    def ends_generation(self, domain: Domain, phase: int) -> bool:
        """Give `Phase.ends_generation`.

        Args:
            domain: the search space.
            phase: the number of a phase.

        Returns:
            True if its batch adds one to `nit`.
        """
        return _resized(self, domain)[phase].ends_generation

    def is_design(self, domain: Domain, phase: int) -> bool:
        """Give `Phase.is_design`.

        Args:
            domain: the search space.
            phase: the number of a phase.

        Returns:
            True if `tell` must refuse a batch with changed or missing points.
        """
        return _resized(self, domain)[phase].is_design


def phases_of(algorithm: PhasesByProperty, domain: Domain) -> tuple[Phase, ...]:
    """The algorithm's phases, in whichever way it describes them."""

    def amended(number: int, phase: Phase) -> Phase:
        if _overrides(algorithm, "possible_phases"):
            phase = phase._replace(is_possible=number in algorithm.possible_phases(domain))
        if _overrides(algorithm, "ends_generation"):
            phase = phase._replace(ends_generation=algorithm.ends_generation(domain, number))
        if _overrides(algorithm, "is_design"):
            phase = phase._replace(is_design=algorithm.is_design(domain, number))
        return phase._replace(is_uneven=True) if algorithm.has_uneven_steps else phase

    return tuple(amended(*item) for item in enumerate(_resized(algorithm, domain)))


def _resized(algorithm: PhasesByProperty, domain: Domain) -> Sequence[Phase]:
    plan = algorithm.batch_plan(domain)
    if not _overrides(algorithm, "batch_widths"):
        return plan
    return [
        plan[number]._replace(width=width) if number < len(plan) else Phase(width)
        for number, width in enumerate(algorithm.batch_widths(domain))
    ]


def _overrides(algorithm: PhasesByProperty, name: str) -> bool:
    return getattr(type(algorithm), name) is not getattr(PhasesByProperty, name)

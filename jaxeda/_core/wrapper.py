"""An algorithm that leaves its work to another."""

from collections.abc import Sequence
from typing import Any, Self

import jax
from jax import Array

from .._domain.domain import Domain
from .algorithm import Algorithm
from .protocol import Proposal, Summary, points_and_mask
from .state import Feedback, Search


class Wrapper(Algorithm[Search], kw_only=True):
    """An algorithm that passes every method on to another. Override those that should differ.

    The inner algorithm is a field named `algorithm`, which your subclass declares. To choose it by
    the problem instead, override `wrapped` and `default_population`.

    Args:
        population_size: if given, it replaces that of the inner algorithm.

    Examples:
        >>> from jaxeda import extend
        >>> class Ranked(extend.Wrapper):
        ...     algorithm: extend.Algorithm = jaxeda.UMDAc()
        ...
        ...     def update(self, key, domain, search, feedback):
        ...         ranks = jnp.argsort(jnp.argsort(feedback.cost)).astype(domain.dtype)
        ...         return super().update(key, domain, search, feedback.replace(cost=ranks))
        >>> Ranked(population_size=32).population(dim=5)
        32
    """

    def wrapped(self, domain: Domain) -> Algorithm[Search]:
        """Choose the inner algorithm.

        Args:
            domain: the search space.

        Returns:
            The algorithm that does the work on this domain.
        """
        inner = self._inner()
        if inner is None:
            raise TypeError(
                f"{type(self).__name__} must declare a field `algorithm`, or override `wrapped`"
            )
        size = self.population_size
        return inner if size is None else inner.replace(population_size=size)

    def _inner(self) -> Algorithm[Search] | None:
        return getattr(self, "algorithm", None)

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return getattr(self._inner(), "discrete", False)

    @property
    def restarts_itself(self) -> bool:  # type: ignore[override]
        return getattr(self._inner(), "restarts_itself", False)

    @property
    def has_uneven_steps(self) -> bool:  # type: ignore[override]
        return getattr(self._inner(), "has_uneven_steps", False)

    @property
    def separates_constraints(self) -> bool:  # type: ignore[override]
        return getattr(self._inner(), "separates_constraints", False)

    def for_call(self, budget: Any, noisy: bool) -> Self:
        inner = self._inner()
        return self if inner is None else self.replace(algorithm=inner.for_call(budget, noisy))

    def default_population(self, dim: int) -> int:
        inner = self._inner()
        if inner is None:
            raise TypeError(f"{type(self).__name__} must override `default_population`")
        return inner.population(dim)

    def start(self, key: Array, domain: Domain) -> Search:
        return self.wrapped(domain).start(key, domain)

    def propose(self, key: Array, domain: Domain, search: Search, phase: int = 0) -> Proposal:
        return points_and_mask(self.wrapped(domain), key, domain, search, phase)

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        return self.wrapped(domain).update(key, domain, search, feedback)

    def summary(self, domain: Domain, search: Search) -> Summary:
        return self.wrapped(domain).summary(domain, search)

    def validate(self, domain: Domain) -> None:
        self.wrapped(domain).validate(domain)

    def spread(self, domain: Domain, search: Search) -> Array:
        return self.wrapped(domain).spread(domain, search)

    def footprint(self, domain: Domain) -> int:
        return self.wrapped(domain).footprint(domain)

    def batch_widths(self, domain: Domain) -> tuple[int, ...]:
        return self.wrapped(domain).batch_widths(domain)

    def phase(self, domain: Domain, search: Search) -> Array:
        return self.wrapped(domain).phase(domain, search)

    def possible_phases(self, domain: Domain) -> Sequence[int]:
        return self.wrapped(domain).possible_phases(domain)

    def ends_generation(self, domain: Domain, phase: int) -> bool:
        return self.wrapped(domain).ends_generation(domain, phase)

    def is_design(self, domain: Domain, phase: int) -> bool:
        return self.wrapped(domain).is_design(domain, phase)

    def fewest_evaluations(self, domain: Domain) -> int:
        return self.wrapped(domain).fewest_evaluations(domain)


def parts_of(kind: type, algorithm: Algorithm) -> list[Any]:
    """The algorithm if it is of this kind, or else those of this kind that it wraps."""
    parts = jax.tree.leaves(algorithm, is_leaf=lambda part: isinstance(part, kind))
    return [part for part in parts if isinstance(part, kind)]

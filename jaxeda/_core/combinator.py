"""Algorithms that are made of others, and get from those all that they do not say themselves."""

import abc
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._base.struct import Number, parts_of
from .._domain.domain import Domain
from .algorithm import Algorithm
from .phase import Phase
from .protocol import Proposal, Summary, checked_proposal
from .state import Feedback, Search


class Combinator(Algorithm[Search], kw_only=True):
    """An algorithm whose members take turns to propose.

    Its phases are those of all members, one after another. It passes on `propose`, `phase`,
    `validate`, `footprint` and `fewest_evaluations` to the members, and `for_call` and the flags,
    except `restarts_itself`, to the algorithms in its fields. A subclass defines the
    three methods below, and `default_population`, `start`, `update` and `summary`.

    Args:
        population_size: for the subclass to use.

    Examples:
        >>> isinstance(jaxeda.Restarts(), jaxeda.extend.Combinator)
        True
    """

    @abc.abstractmethod
    def member_algorithms(self, domain: Domain) -> Sequence[Algorithm]:
        """List the members. Required.

        Args:
            domain: the search space.

        Returns:
            The algorithms that do the work on this domain.
        """

    @abc.abstractmethod
    def member_view(self, domain: Domain, search: Search, member: int) -> tuple[Domain, Any]:
        """Give what a member sees. Required.

        Args:
            domain: the search space.
            search: the combinator's search state.
            member: an index into `member_algorithms`.

        Returns:
            The member's domain and its own search state.
        """

    @abc.abstractmethod
    def active_member(self, search: Search) -> Array | int:
        """Say whose turn it is. Required.

        Args:
            search: the combinator's search state.

        Returns:
            An index into `member_algorithms`.
        """

    def member_phase(self, domain: Domain, phase: int) -> tuple[int, int]:
        """Find whose a phase is, as `update` must.

        Args:
            domain: the search space.
            phase: the number of one of the combinator's phases.

        Returns:
            The index of the member, and the phase's number among its own.
        """
        counts = (len(member.batch_plan(domain)) for member in self.member_algorithms(domain))
        return [(index, own) for index, count in enumerate(counts) for own in range(count)][phase]

    def _holders(self) -> dict[str, Any]:
        """The fields that hold an algorithm, or a pytree with some."""
        return {name: part for name, part in vars(self).items() if parts_of(Algorithm, part)}

    def _any(self, flag: str) -> bool:
        return any(getattr(part, flag) for part in parts_of(Algorithm, self._holders()))

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self._any("discrete")

    @property
    def separates_constraints(self) -> bool:  # type: ignore[override]
        return self._any("separates_constraints")

    def for_call(self, budget: Number, noisy: bool) -> Self:
        adapted = jax.tree.map(
            lambda part: part.for_call(budget, noisy) if isinstance(part, Algorithm) else part,
            self._holders(),
            is_leaf=lambda part: isinstance(part, Algorithm),
        )
        return self.replace(**adapted) if adapted else self

    def propose(self, key: Array, domain: Domain, search: Search, phase: int = 0) -> Proposal:
        index, own = self.member_phase(domain, phase)
        member = self.member_algorithms(domain)[index]
        return checked_proposal(member, key, *self.member_view(domain, search, index), own)[:2]

    def batch_plan(self, domain: Domain) -> Sequence[Phase]:
        members = self.member_algorithms(domain)
        return [phase for member in members for phase in member.batch_plan(domain)]

    def phase(self, domain: Domain, search: Search) -> Array:
        first, active, phases = 0, self.active_member(search), []
        for index, member in enumerate(self.member_algorithms(domain)):
            phases.append(first + member.phase(*self.member_view(domain, search, index)))
            first += len(member.batch_plan(domain))
        return phases[active] if isinstance(active, int) else jnp.stack(phases)[active]

    def validate(self, domain: Domain) -> None:
        for member in self.member_algorithms(domain):
            member.validate(domain)

    def footprint(self, domain: Domain) -> int:
        return max(member.footprint(domain) for member in self.member_algorithms(domain))

    def fewest_evaluations(self, domain: Domain) -> int:
        return min(member.fewest_evaluations(domain) for member in self.member_algorithms(domain))


class Wrapper(Combinator[Search], kw_only=True):
    """An algorithm that passes every method on to another. Override those that should differ.

    The inner algorithm is a field named `algorithm`, which your subclass declares. To choose it by
    the problem instead, override `wrapped` and `default_population`. If your search state holds
    more than the inner one, override `start`, `update` and `member_view`.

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

    def wrapped(self, domain: Domain) -> Algorithm:
        """Choose the inner algorithm.

        Args:
            domain: the search space.

        Returns:
            The algorithm that does the work on this domain.
        """
        inner, size = self._inner("wrapped"), self.population_size
        return inner if size is None else inner.replace(population_size=size)

    def _holders(self) -> dict[str, Any]:
        inner = getattr(self, "algorithm", None)
        return {} if inner is None else {"algorithm": inner}

    def _inner(self, method: str) -> Algorithm:
        if not self._holders():
            raise TypeError(
                f"{type(self).__name__} must declare a field `algorithm`, or override `{method}`"
            )
        return self._holders()["algorithm"]

    def member_algorithms(self, domain: Domain) -> Sequence[Algorithm]:
        return (self.wrapped(domain),)

    def member_view(self, domain: Domain, search: Search, member: int = 0) -> tuple[Domain, Any]:
        return domain, search

    def active_member(self, search: Search) -> Array | int:
        return 0

    @property
    def restarts_itself(self) -> bool:  # type: ignore[override]
        return self._any("restarts_itself")

    def default_population(self, dim: int) -> int:
        return self._inner("default_population").population(dim)

    def start(self, key: Array, domain: Domain) -> Any:
        return self.wrapped(domain).start(key, domain)

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Any:
        return self.wrapped(domain).update(key, *self.member_view(domain, search, 0), feedback)

    def summary(self, domain: Domain, search: Search) -> Summary:
        return self.wrapped(domain).summary(*self.member_view(domain, search, 0))

    def spread(self, domain: Domain, search: Search) -> Array:
        return self.wrapped(domain).spread(*self.member_view(domain, search, 0))

    def has_settled(self, domain: Domain, search: Search) -> Array | bool:
        return self.wrapped(domain).has_settled(*self.member_view(domain, search, 0))

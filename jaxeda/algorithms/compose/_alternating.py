"""Two algorithms that take turns, each going on from where it paused."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.struct import static
from ..._core.algorithm import Algorithm
from ..._core.combinator import Combinator
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import random
from ...kernels.reductions import count

_OVERSHOOT = 1.5  # A turn ends once its algorithm is this far ahead of its share.


class Search(NamedTuple):
    searches: tuple[Any, Any]
    turn: Array
    spent: Array  # (2,) evaluations.
    leader: Array  # The one that holds the best point.


class Alternating(Combinator[Search], kw_only=True):
    first: Algorithm
    second: Algorithm
    share: float = static()  # That of the first.
    opening: int = static()  # The evaluations of its first turn.

    restarts_itself: ClassVar[bool] = True

    def default_population(self, dim: int) -> int:
        return self.first.population(dim)

    def member_algorithms(self, domain: Domain) -> Sequence[Algorithm]:
        return self.first, self.second

    def member_view(self, domain: Domain, search: Search, member: int) -> tuple[Domain, Any]:
        return _as_seen(domain, member), search.searches[member]

    def active_member(self, search: Search) -> Array:
        return search.turn

    def start(self, key: Array, domain: Domain) -> Search:
        second = self.second.start(random.substream(key, 50), _as_seen(domain, 1))
        zero = jnp.int32(0)
        return Search((self.first.start(key, domain), second), zero, jnp.zeros(2, jnp.int32), zero)

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        (turn, phase), searches = self.member_phase(domain, feedback.phase), list(search.searches)
        searches[turn] = self.member_algorithms(domain)[turn].update(
            key, *self.member_view(domain, search, turn), feedback.replace(phase=phase)
        )
        spent = search.spent.at[turn].add(count(feedback.mask))
        ahead = spent.astype(jnp.float32) / jnp.array([self.share, 1 - self.share], jnp.float32)
        ends = (ahead[turn] > _OVERSHOOT * ahead[1 - turn]) & (spent[0] >= self.opening)
        return Search(
            (searches[0], searches[1]),
            jnp.where(ends, jnp.int32(1 - turn), turn),
            spent,
            jnp.where(feedback.improved, turn, search.leader),
        )

    def summary(self, domain: Domain, search: Search) -> Summary:
        first, second = (
            algorithm.summary(domain, own)
            for algorithm, own in zip(self.member_algorithms(domain), search.searches, strict=True)
        )
        leading = {
            name: jnp.where(search.leader == 0, first[name], second[name])
            for name in ("mean", "std")
        }
        return first | second | leading


def _as_seen(domain: Domain, member: int) -> Domain:
    """Only the first begins with x0."""
    return domain.replace(warm=domain.warm and member == 0)

"""`minimize(initial=...)`: a first batch of given points, from whose best the search starts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.struct import static
from ..._core.algorithm import Algorithm
from ..._core.combinator import Wrapper
from ..._core.phase import Phase
from ..._core.protocol import Proposal
from ..._core.state import Feedback
from ..._domain.domain import Domain


class Search(NamedTuple):
    inner: Any
    start: Array
    has_begun: Array  # Whether the given points are past.


class Seeded(Wrapper, kw_only=True):
    """Phase 0 holds the points, and the algorithm's own phases follow."""

    algorithm: Algorithm
    points: Array  # (dim, n)
    is_scale_guessed: bool = static()

    def start(self, key: Array, domain: Domain) -> Search:
        return self._from(key, domain, domain.start)._replace(has_begun=jnp.zeros((), bool))

    def _from(self, key: Array, domain: Domain, start: Array) -> Search:
        own = domain.replace(start=start, warm=True, is_scale_guessed=self.is_scale_guessed)
        return Search(super().start(key, own), start, jnp.ones((), bool))

    def member_view(self, domain: Domain, search: Search, member: int = 0) -> tuple[Domain, Any]:
        return domain.replace(start=search.start, warm=True), search.inner

    def propose(self, key: Array, domain: Domain, search: Search, phase: int = 0) -> Proposal:
        return self.points if phase == 0 else super().propose(key, domain, search, phase - 1)

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        if feedback.phase == 0:
            return self._from(key, domain, feedback.best_point)
        own = feedback.replace(phase=feedback.phase - 1, generation=feedback.generation - 1)
        return search._replace(inner=super().update(key, domain, search, own))

    def batch_plan(self, domain: Domain) -> Sequence[Phase]:
        given = Phase(self.points.shape[1], is_design=True, is_given=True)
        # Descents share their program with nothing, since their turns are so short.
        shift = int(domain.has_gradients)
        return given, *(own._replace(stage=own.stage + shift) for own in super().batch_plan(domain))

    def phase(self, domain: Domain, search: Search) -> Array:
        return jnp.where(search.has_begun, 1 + super().phase(domain, search), 0)

    def footprint(self, domain: Domain) -> int:
        return max(self.points.size, super().footprint(domain))

"""Algorithms that evaluate given points first, and only then begin the search itself."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.struct import PyTree, static
from ..._core import warming
from ..._core.algorithm import Algorithm
from ..._core.combinator import Wrapper
from ..._core.phase import Phase
from ..._core.protocol import Proposal
from ..._core.state import Feedback
from ..._domain.domain import Domain

_SAME_VALUE = 1e-3  # Relative. Near a minimum of 0, rounding alone changes a value by much.
_ROUNDINGS = 100  # A deviation of fewer has collapsed.
_THINNEST = 0.01  # A widened deviation, as a share of the widest one.


class Search(NamedTuple):
    inner: PyTree
    start: Array
    has_begun: Array  # Whether the given points are past.
    scale: Array | None = None  # The inner algorithm's, if it is not the domain's.


class _GivenFirst(Wrapper, kw_only=True):
    """Phase 0 holds the given points, and the algorithm's own phases follow."""

    algorithm: Algorithm

    @abc.abstractmethod
    def _given(self, domain: Domain) -> tuple[Array | None, int]:
        """The (dim, n) points, or None for the start alone, and the stage that follows them."""

    @abc.abstractmethod
    def _begun(self, key: Array, domain: Domain, feedback: Feedback | None) -> Search:
        """The search after the given points, or one of the same shape before them."""

    def start(self, key: Array, domain: Domain) -> Search:
        return self._begun(key, domain, None)._replace(has_begun=jnp.zeros((), bool))

    def member_view(self, domain: Domain, search: Search, member: int = 0) -> tuple[Domain, Any]:
        scale = domain.scale if search.scale is None else search.scale
        return domain.replace(start=search.start, scale=scale, warm=True), search.inner

    def propose(self, key: Array, domain: Domain, search: Search, phase: int = 0) -> Proposal:
        if phase:
            return super().propose(key, domain, search, phase - 1)
        points, _ = self._given(domain)
        return domain.start[:, None] if points is None else points

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        if feedback.phase == 0:
            return self._begun(key, domain, feedback)
        own = feedback.replace(phase=feedback.phase - 1, generation=feedback.generation - 1)
        return search._replace(inner=super().update(key, domain, search, own))

    def batch_plan(self, domain: Domain) -> Sequence[Phase]:
        points, shift = self._given(domain)
        given = Phase(1 if points is None else points.shape[1], is_design=True, is_given=True)
        return given, *(own._replace(stage=own.stage + shift) for own in super().batch_plan(domain))

    def phase(self, domain: Domain, search: Search) -> Array:
        return jnp.where(search.has_begun, 1 + super().phase(domain, search), 0)

    def footprint(self, domain: Domain) -> int:
        return max(domain.dim * self.batch_plan(domain)[0].width, super().footprint(domain))


class Seeded(_GivenFirst, kw_only=True):
    """`minimize(initial=...)`: the search starts from the best of the points."""

    points: Array  # (dim, n)
    is_scale_guessed: bool = static()

    def _given(self, domain: Domain) -> tuple[Array, int]:
        # Descents share their program with nothing, since their turns are so short.
        return self.points, int(domain.has_gradients)

    def _begun(self, key: Array, domain: Domain, feedback: Feedback | None) -> Search:
        start = domain.start if feedback is None else feedback.best_point
        own = domain.replace(start=start, warm=True, is_scale_guessed=self.is_scale_guessed)
        return Search(Wrapper.start(self, key, own), start, jnp.ones((), bool))


class Resumed(_GivenFirst, kw_only=True):
    """`minimize(warm_start=...)`: the search starts from an earlier one's best point and model.

    The value there shows whether the problem is the same. If it is not, or if the model has
    collapsed, that would hardly move, so it is widened first.
    """

    model: PyTree
    value: Array  # The earlier one, or NaN if noise makes a comparison useless.
    has_converged: Array
    widened: Array  # The widest deviation after widening, as a share of the domain's scale.

    def _given(self, domain: Domain) -> tuple[None, int]:
        return None, 1

    def _begun(self, key: Array, domain: Domain, feedback: Feedback | None) -> Search:
        value = self.value if feedback is None else feedback.values[0]
        std = jnp.minimum(self.model["std"], domain.width)
        std = jnp.where(jnp.isfinite(std), std, domain.scale)
        widens = jnp.abs(value - self.value) > _SAME_VALUE * jnp.abs(self.value)
        moving = jnp.where(domain.discrete, std, std / _ROUNDINGS)
        widens |= self.has_converged | (domain.spread(domain.start, moving) == 0)
        if feedback is not None and feedback.violations is not None:
            widens |= feedback.violations[0] > 0

        shares = std / domain.unit
        shape = jnp.where(jnp.max(shares) > 0, shares / jnp.max(shares), 1).clip(_THINNEST)
        scale = jnp.where(widens, jnp.maximum(std, self.widened * shape * domain.scale), std)
        own = warming.with_prior(domain, self.model, domain.start, scale, widens)
        if self.restarts_itself:  # Only its first attempt is to be so narrow.
            own = own.replace(scale=domain.scale)
        return Search(Wrapper.start(self, key, own), domain.start, jnp.ones((), bool), own.scale)

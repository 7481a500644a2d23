"""Points whose values the user has given, so that they need no evaluation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.reductions import first_true
from .._core.state import State, has_started
from ..kernels import bounds


class Known(NamedTuple):
    points: Array  # (dim, n)
    ends: Array  # Likewise, the last coordinates that stand for the same values.
    values: Array  # Signed so that less is better, or NaN. (n, m) for a front.

    def values_at(self, state: State, points: Array) -> Array:
        """(dim, n) -> (n,) or (n, m), with NaN for a point whose value is not known.

        The search starts at the best of the points, so the value that the run found for it counts.
        """

        def is_within(points: Array) -> Array:
            points = points[..., None]
            return (self.points[:, None] <= points) & (points <= self.ends[:, None])

        def matches(points: Array) -> Array:
            domain, points = state.domain, state.domain.rounded(points)
            found = is_within(points)
            if domain.of_kind("log").any():  # The logarithm of a value need not be its coordinate.
                again = jnp.log(bounds.clip(jnp.exp(points), *domain.edges))
                found |= domain.of_kind("log")[:, None, None] & is_within(again)
            return jnp.all(found, axis=0)

        if self.values.ndim == 2:
            found = matches(points) & ~jnp.isnan(self.values[None, :, 0])
            values = self.values[jax.vmap(first_true)(found)]
            return jnp.where(jnp.any(found, axis=1, keepdims=True), values, jnp.nan)
        is_best = matches(state.best_point[:, None]) & has_started(state)
        values = jnp.where(is_best, state.best_fun, self.values[None, :])
        return jnp.nanmin(jnp.where(matches(points), values, jnp.nan), axis=1)

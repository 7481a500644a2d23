"""How sure a run is of its best value."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.reductions import choose
from ..._core.state import Feedback
from ..._domain.domain import Domain

_SAME = 1e-4  # A share of the best value.
_FEWEST_MATCHES, _MOST_MATCHES = 5, 16
CHECK = 100  # Evaluations for each variable.


class Standing(NamedTuple):
    top: Array  # A value from far away, such as that of a random start.
    record: Array  # The best value, as of the last gain that mattered.
    matches: Array  # The independent attempts since then that have ended at it.
    misses: Array  # Those that have ended elsewhere.
    checked: Array  # The evaluations by values alone since it was confirmed.

    @classmethod
    def none(cls, domain: Domain) -> "Standing":
        worst, zero = jnp.full((), jnp.inf, domain.dtype), jnp.int32(0)
        return cls(worst, worst, zero, zero, zero)

    def followed(
        self, domain: Domain, feedback: Feedback, value: Array, counts: Array
    ) -> tuple["Standing", Array]:
        """Also whether the batch has gained. An attempt that `counts` has ended at `value`."""
        best = feedback.best_cost
        height = jnp.where(self.top < jnp.inf, jnp.abs(self.top - best), 0)
        margin = _margin(domain, feedback, height)
        has_gained, matches = self.record - best > margin, (value - best <= margin) & (height > 0)
        checks = len(feedback.cost) * (feedback.gradients is None)
        later = self._replace(
            matches=self.matches + (counts & matches).astype(jnp.int32),
            misses=self.misses + (counts & ~matches).astype(jnp.int32),
            checked=jnp.where(self.is_confirmed, self.checked + checks, 0),
        )
        zero = jnp.zeros_like(self.matches)
        return choose(has_gained, Standing(self.top, best, zero, zero, zero), later), has_gained

    def after_generation(
        self, domain: Domain, feedback: Feedback, value: Array, has_ended: Array
    ) -> "Standing":
        """For a search whose attempts all begin anywhere. `value` is the current one's best."""
        worst = jnp.max(jnp.where(feedback.values < jnp.inf, feedback.values, -jnp.inf))
        top = jnp.where((self.top == jnp.inf) & (worst > -jnp.inf), worst, self.top)
        return self._replace(top=top).followed(domain, feedback, value, has_ended)[0]

    def has_matches(self, fewest: int) -> Array:
        """The more attempts end elsewhere, the likelier is a better basin that none has met."""
        return self.matches >= jnp.minimum(fewest + self.misses // 4, _MOST_MATCHES)

    @property
    def is_confirmed(self) -> Array:
        return self.has_matches(_FEWEST_MATCHES)

    def has_settled(self, domain: Domain) -> Array:
        """A wrong gradient may lead every descent to one point, so values must agree too."""
        return self.checked >= CHECK * domain.dim


def _margin(domain: Domain, feedback: Feedback, height: Array) -> Array:
    """Within it, a value is the best one. Neither an offset nor wide bounds may widen it."""
    eps, size = float(jnp.finfo(domain.dtype).eps), jnp.abs(feedback.best_cost)
    # What the rounding of x does to a minimum of 0, by the curvature that the height suggests.
    share = jnp.max(jnp.maximum(jnp.abs(feedback.best_point), 1) * (1 / domain.unit))
    rounding = height * jnp.square(10 * eps * jnp.minimum(share, 1))
    return _SAME * jnp.minimum(size, height / 100) + 8 * eps * size + rounding

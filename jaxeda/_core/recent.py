"""What a run knows under noise, where its best value shows only its luck."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.reductions import choose, count
from .._domain.domain import Domain

_RECENT_BATCHES, _POINTS_INSIDE = 10, 10
_SLIGHT = 0.05  # A share of the run's gain.
_FAIR_BATCH = 8  # Points, from which their scatter is a fair measure of the noise.
_SAME = 1e-6  # Values of one point that differ by less than this share show rounding, not noise.


class Recent(NamedTuple):
    """The last few batches, whose mean values are a fair sample. All zeros stand for none."""

    batches: Array
    mean: Array
    variance: Array
    point: Array  # The best of the last one.
    first: Array  # The mean of the run's first batch.
    low: Array  # `mean`, as of its last clear fall.
    since: Array  # The run's evaluations then.
    has_gained: Array  # Whether `mean` has ever been clearly below `first`.
    inside: Array  # The centre of the first feasible points, of which there are `feasible`.
    feasible: Array

    @classmethod
    def none(cls, domain: Domain) -> "Recent":
        zero, none, point = jnp.zeros((), domain.dtype), jnp.int32(0), domain.start
        return cls(none, zero, zero, point, zero, zero, none, zero > 0, point, none)

    @property
    def bound(self) -> Array:
        """Three standard errors above the mean, once there are enough batches to tell."""
        bound = self.mean + 3 * jnp.sqrt(self.variance / _RECENT_BATCHES)
        return jnp.where(self.batches >= _RECENT_BATCHES, bound, jnp.inf)

    def has_levelled_off(self, nfev: Array) -> Array:
        """The mean has fallen, and has not fallen again in the last quarter of the run."""
        has_waited = (self.batches >= 2 * _RECENT_BATCHES) & (nfev - self.since >= nfev // 4)
        return self.has_gained & has_waited

    def followed(
        self, domain: Domain, values: Array, counts: Array, point: Array, nfev: Array
    ) -> "Recent":
        """A batch in which no point `counts` begins the mean anew."""
        total = jnp.sum(counts.astype(values.dtype))
        value = jnp.sum(jnp.where(counts, values, 0)) / total
        rate = jnp.maximum(1 / (self.batches + 1).astype(values.dtype), 2 / (_RECENT_BATCHES + 1))
        change = value - self.mean
        mean, variance = self.mean + rate * change, (1 - rate) * (self.variance + rate * change**2)

        # A batch's own scatter also shows how far its mean may be off, and needs no history.
        scatter = jnp.sum(jnp.where(counts, jnp.square(values - value), 0)) / total**2
        error, is_first = jnp.sqrt(jnp.maximum(variance, scatter)), self.since == 0
        first = jnp.where(is_first, value, self.first)
        # Once a fall is slight beside both the noise and the gain, only the model still narrows.
        slight = jnp.minimum(jnp.sqrt(scatter * total), _SLIGHT * (first - mean))
        margin = jnp.maximum(2 * error, slight) + _SAME * (first - mean)
        # A fall counts if it is faster than one margin in a quarter of the run.
        followed = jnp.clip(mean, self.low - margin * 4 * total / nfev.astype(mean.dtype), self.low)
        has_fallen = is_first | (mean < self.low - margin)
        low, since = choose(has_fallen, (mean, nfev), (followed, self.since))
        luck = jnp.where(self.batches < _RECENT_BATCHES, jnp.inf, error)
        luck = jnp.where(total >= _FAIR_BATCH, jnp.sqrt(scatter), luck)
        # Under a shared key the ranks are free of luck, so any difference in a batch is real.
        has_gained = self.has_gained | (
            scatter > 0 if domain.shares_key else mean < first - 4 * luck
        )
        parts = self.batches + 1, mean, variance, point, first, low, since, has_gained
        after = Recent(*parts, self.inside, self.feasible)
        zero = jnp.zeros_like(mean)
        anew = self._replace(batches=0 * self.batches, mean=zero, variance=zero, point=point)
        return choose(jnp.isfinite(mean + variance), after, anew)

    def with_feasible(self, points: Array, counts: Array) -> "Recent":
        """Early points are spread widely, so their centre meets a noisy constraint with ease."""
        counts &= self.feasible < _POINTS_INSIDE
        total = self.feasible + count(counts)
        steps = jnp.sum(jnp.where(counts[None, :], points - self.inside[:, None], 0), axis=1)
        return self._replace(
            inside=self.inside + steps / total.clip(1).astype(steps.dtype), feasible=total
        )


class Repeats(NamedTuple):
    """A host objective may draw noise of its own, which shows when a search repeats a point.

    Searches come back to their best point, and a descent to the base of its differences.
    """

    point: Array  # The first of the last batch.
    value: Array
    differ: Array  # Whether a point has had two values.

    @classmethod
    def none(cls, domain: Domain) -> "Repeats":
        return cls(domain.start, jnp.full((), jnp.inf, domain.dtype), jnp.zeros((), bool))

    def followed(
        self, domain: Domain, points: Array, values: Array, best: tuple[Array, Array]
    ) -> "Repeats":
        """`values` has +inf where there is none. `best` is the run's before this batch."""
        differ, rounded = self.differ, domain.rounded(points)
        for point, value in (self.point, self.value), best:
            is_same = jnp.all(rounded == domain.rounded(point[:, None]), axis=0)
            gap = jnp.abs(values - value)
            differ |= jnp.any(is_same & (gap > _SAME * jnp.abs(value)) & (gap < jnp.inf))
        return Repeats(points[:, 0], values[0], differ)

"""Whether the search that found a run's answer has converged.

Only the evaluated batches are read, so one rule serves every algorithm. The anchor is the best
point as of the last gain that mattered. A search has converged once it has made many evaluations
close to the anchor, in place or in value, and has not gained again.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.reductions import choose
from .._domain.domain import Domain
from .front import Front

_X_TOLERANCE, _F_TOLERANCE = 5e-4, 1e-4  # Relative.
_NEARBY = 20  # In tolerances of x.
_NEGLIGIBLE = 1e-10  # A share of the values' range.
_LEAST_BATCHES = 3
# On discrete variables, a close point differs in so many, or by this share of the run's gain.
_CLOSE_MOVES, _CLOSE_SHARE = 2, 0.1
_FRONT_TOLERANCE, _FRONT_BATCHES = 0.01, 10  # The first is a share of the front's extent.


class Convergence(NamedTuple):
    """All zeros stand for no batch."""

    point: Array  # The anchor.
    value: Array  # Its value. For a front, each objective's mean and least value.
    since: Array  # The run's evaluations when the anchor was set, plus one.
    batches: Array  # Those since then that came close to it.
    evaluations: Array  # Likewise.
    first: Array  # The run's first feasible best value.
    highest: Array  # The greatest finite value of the run.
    has_varied: Array  # Whether any two points have differed in cost.

    @classmethod
    def none(cls, domain: Domain) -> "Convergence":
        zero, count = jnp.zeros((), domain.dtype), jnp.int32(0)
        value = jnp.zeros((2, domain.objectives), domain.dtype) if domain.objectives else zero
        return cls(jnp.zeros_like(domain.start), value, count, count, count, zero, zero, zero > 0)

    @classmethod
    def at(cls, domain: Domain, point: Array, value: Array, holds: Array) -> "Convergence":
        """For a search that goes on from the end of another."""
        count = holds.astype(jnp.int32) * max(_LEAST_BATCHES, _patience(domain))
        return cls(point, value, jnp.int32(1), count, count, value, value + jnp.inf, holds)

    def followed(
        self,
        domain: Domain,
        best: tuple[Array, Array],
        found: tuple[Array, Array],
        evaluations: Array | int,
        nfev: Array,
        before: Array | None = None,
    ) -> "Convergence":
        """After a batch. The run's `best` and the batch's are each a point and a value.

        An infeasible point has the value +inf. `before` is the run's best value without the batch.
        """
        if domain.discrete.all():
            moves = jnp.sum(jnp.abs(found[0] - self.point) >= 0.5, dtype=jnp.int32)
            margin = _CLOSE_SHARE * (self.first - self.value)
            is_close = (moves <= _CLOSE_MOVES) | (found[1] <= self.value + margin)
        else:
            is_close = self._is_close(domain, *found)
        counts = is_close.astype(jnp.int32)
        later = self._replace(
            batches=self.batches + counts, evaluations=self.evaluations + counts * evaluations
        )
        first = jnp.where((self.since > 0) & (self.first < jnp.inf), self.first, best[1])
        anchored = self._anchored(*best, nfev)._replace(first=first)
        after = choose(self._has_gained(domain, *best), anchored, later)
        if before is None or domain.discrete.all():
            return after
        # The anchor may be well above a minimum of 0 that another search now ties elsewhere.
        is_tie = self._is_slight(before, best[1]) & self.has_searched(domain)
        is_tie &= (best[1] < before) & (_distance(domain, found[0], self.point) > _NEARBY)
        return choose(is_tie, self._replace(point=best[0], value=best[1]), after)

    def holds(self, domain: Domain, point: Array, value: Array) -> Array:
        """For the run's best point."""
        return self.has_searched(domain) & ~self._has_gained(domain, point, value)

    def followed_by_front(self, front: Front, nfev: Array) -> "Convergence":
        is_on = ((front.ranks < 1) & (front.violations == 0))[None, :]
        values = front.objectives
        mean = jnp.sum(jnp.where(is_on, values, 0), axis=1) / jnp.sum(is_on.astype(values.dtype))
        least = jnp.min(jnp.where(is_on, values, jnp.inf), axis=1)
        extent = jnp.max(jnp.where(is_on, values, -jnp.inf), axis=1) - least
        unit = jnp.maximum(extent, _F_TOLERANCE / _FRONT_TOLERANCE * jnp.abs(mean))[None, :]
        marks = jnp.stack([mean, least])
        gain = jnp.sum(jnp.where(marks == self.value, 0, (self.value - marks) / unit))
        allowed = _FRONT_TOLERANCE * jnp.sum((extent > 0).astype(values.dtype)).clip(1)
        stays = (gain <= allowed) & (self.since > 0)
        later = self._replace(batches=self.batches + 1)
        return choose(stays, later, self._anchored(self.point, marks, nfev))

    def holds_for_front(self, nfev: Array) -> Array:
        """It has not advanced in the last quarter of the run."""
        return (self.batches >= _FRONT_BATCHES) & (nfev - self.since >= nfev // 4)

    def has_searched(self, domain: Domain) -> Array:
        return (self.batches >= _LEAST_BATCHES) & (self.evaluations >= _patience(domain))

    def _anchored(self, point: Array, value: Array, nfev: Array) -> "Convergence":
        zero = jnp.zeros_like(self.batches)
        return self._replace(
            point=point, value=value, since=nfev + 1, batches=zero, evaluations=zero
        )

    def _has_gained(self, domain: Domain, point: Array, value: Array) -> Array:
        is_unset = (self.since == 0) | ~jnp.isfinite(self.value)
        if domain.discrete.all():
            return is_unset | (value < self.value)
        # Where the minimum is 0, a later search may beat it elsewhere by rounding alone.
        is_tie = self._is_slight(self.value, value) & self.has_searched(domain)
        return is_unset | ~(self._is_close(domain, point, value) | is_tie)

    def _is_slight(self, old: Array, new: Array) -> Array:
        return (old - new <= _NEGLIGIBLE * (self.highest - new)) & (self.highest < jnp.inf)

    def _is_close(self, domain: Domain, point: Array, value: Array) -> Array:
        eps, distance = float(jnp.finfo(domain.dtype).eps), _distance(domain, point, self.point)
        height = jnp.minimum(jnp.abs(self.value), self.highest - self.value)
        # Along a valley, values that are merely near each other show only how slowly it falls.
        share = jnp.where(distance <= _NEARBY, _F_TOLERANCE, _F_TOLERANCE**2).astype(domain.dtype)
        margin = share * height + 4 * eps * jnp.abs(self.value)
        return (distance <= 1) | (jnp.abs(value - self.value) <= margin)


def is_same_place(domain: Domain, point: Array, anchor: Array) -> Array:
    return _distance(domain, point, anchor) <= 1


def _distance(domain: Domain, point: Array, anchor: Array) -> Array:
    """In tolerances."""
    eps, size = float(jnp.finfo(domain.dtype).eps), jnp.abs(anchor)
    # Wide bounds say nothing of how closely to converge, and an offset nothing of the values.
    length = _X_TOLERANCE * jnp.minimum(domain.unit, jnp.maximum(size, 1)) + 4 * eps * size
    gap = jnp.abs(domain.turned(point[:, None], anchor[:, None])[:, 0] - anchor)
    return jnp.max(jnp.where(gap > 0, gap / jnp.where(domain.discrete, 0.5, length), 0))


def _patience(domain: Domain) -> int:
    """More evaluations than one gradient takes, or enough to have tried most small moves."""
    if not domain.discrete.all():
        return 2 * (domain.dim + 1)
    moves = sum(block.size**2 for block, _ in domain.blocks_of("permutation"))
    moves += sum(block.size * block.items for block, _ in domain.blocks_of("subset"))
    return int(np.minimum(5 * domain.dim + moves, 2**30))

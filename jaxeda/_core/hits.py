"""The number of the evaluation at which a run first reached each of some values."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from .._base.checks import MAX_COUNT
from .._objective.objective import Evaluated
from ..kernels.masking import if_any
from ..kernels.reductions import running_count
from .archive import Added, Archive, Offer
from .state import Hits, State, assured_value, is_noisy


def no_hits(targets: Array) -> Hits:
    return Hits(jnp.asarray(targets), jnp.full(len(targets), -1, jnp.int32))


@dataclasses.dataclass(frozen=True)
class WithHits:
    """Also `state.hits`, for which the job makes room."""

    inner: Archive

    def start(self, state: State) -> State:
        return self.inner.start(state)

    def add(self, state: State, offer: Offer, evaluated: Evaluated) -> Added:
        assert state.hits is not None
        (targets, old), counts = state.hits, evaluated.counted(offer.mask)
        numbers = state.nfev + running_count(counts)
        if evaluated.violations is not None:
            counts &= evaluated.violations == 0
        values = jnp.where(counts, evaluated.values, jnp.nan)

        def search(_: Array) -> Array:
            reaches = values[:, None] <= targets[None, :]
            return jnp.min(jnp.where(reaches, numbers[:, None], jnp.int32(MAX_COUNT)), axis=0)

        # Few batches reach a new target, and only those are compared with all of them.
        easiest = jnp.max(jnp.where(old < 0, targets, -jnp.inf))
        first = if_any(jnp.any(values <= easiest), search, jnp.full_like(old, MAX_COUNT))
        state, feedback, outcome = self.inner.add(state, offer, evaluated)
        if state.recent is not None:
            is_assured = (assured_value(state) <= targets) & (state.best_violation == 0)
            by_mean = jnp.where(is_assured, state.nfev, jnp.int32(MAX_COUNT))
            first = jnp.where(is_noisy(state), by_mean, first)
        hits = Hits(targets, jnp.where((old < 0) & (first < MAX_COUNT), first, old))
        return state.replace(hits=hits), feedback, outcome

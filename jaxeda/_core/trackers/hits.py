"""The number of the evaluation at which a run first reached each of some values."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.masking import if_any
from ..._backend.reductions import running_count
from ..._base.checks import MAX_COUNT
from ..._base.struct import PerRun
from ..protocol import AlgorithmProtocol
from ..state import Feedback, State, assured_value, is_noisy
from ..tracker import Record, Step, Tracker


class Hits(NamedTuple):
    targets: Array
    numbers: Array  # Of the first evaluation that reached each, from 1, or else -1.


class HitsTracker(Tracker):
    targets: Array | PerRun  # Signed so that less is better.

    name: ClassVar[str] = "hits"

    def init(self, state: State) -> Hits:
        targets = jnp.asarray(self.targets)
        return Hits(targets, jnp.full(len(targets), -1, jnp.int32))

    def update(self, own: Hits, step: Step) -> tuple[Hits, Feedback]:
        (targets, old), state, evaluated = own, step.after, step.evaluated
        counts = evaluated.counted(step.batch.mask)
        numbers = step.before.nfev + running_count(counts)
        if evaluated.violations is not None:
            counts &= evaluated.violations == 0
        values = jnp.where(counts, evaluated.values, jnp.nan)

        def search(_: Array) -> Array:
            reaches = values[:, None] <= targets[None, :]
            return jnp.min(jnp.where(reaches, numbers[:, None], jnp.int32(MAX_COUNT)), axis=0)

        # Few batches reach a new target, and only those are compared with all of them.
        easiest = jnp.max(jnp.where(old < 0, targets, -jnp.inf))
        first = if_any(jnp.any(values <= easiest), search, jnp.full_like(old, MAX_COUNT))
        if state.recent is not None:
            is_assured = (assured_value(state) <= targets) & (state.best_violation == 0)
            by_mean = jnp.where(is_assured, state.nfev, jnp.int32(MAX_COUNT))
            first = jnp.where(is_noisy(state), by_mean, first)
        return Hits(targets, jnp.where((old < 0) & (first < MAX_COUNT), first, old)), step.feedback

    def result(self, algorithm: AlgorithmProtocol, state: State, record: Record) -> Record:
        return record.with_entry(self.name, state.tracked[self.name].numbers)

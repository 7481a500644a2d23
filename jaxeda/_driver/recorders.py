"""What a job writes down as its runs go: a history, and a log of every evaluation.

A recorder turns one run's turn into a `Note`, and the queue writes that into the run's row.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.struct import AnyArray, PyTree
from .._core.algorithm import Algorithm
from .._core.front import least_values
from .._core.limits import Limits
from .._core.state import Candidates, State, is_noisy
from .._domain.domain import Domain
from .._objective.objective import Evaluated
from .._result import Evaluations, FrontHistory, History
from ..kernels.pareto import hypervolume


class Note(NamedTuple):
    places: Array  # (n,): where each entry goes in the row. One past the row's end is dropped.
    entries: PyTree  # With a leading axis of n.


class HistoryRecorder(NamedTuple):
    length: int
    every_generation: bool  # Or else for every share of the budget.
    reference: tuple[float, ...] | None = None

    def note(self, algorithm: Algorithm, limits: Limits, state: State, is_due: Array) -> Note:
        if self.every_generation:
            place = state.nit - 1
        else:
            share = limits.share_spent(state) * (self.length * (1 - 1e-6))
            place = jnp.ceil(share).astype(jnp.int32) - 1
        place = jnp.where(is_due & (place >= 0), jnp.minimum(place, self.length - 1), self.length)
        best = state.best_fun if state.front is None else least_values(state.front)
        if (recent := state.recent) is not None:
            mean = jnp.where(recent.batches > 0, recent.mean, jnp.inf)
            best = jnp.where(is_noisy(state), mean, best)
        entry: Any = History(best, state.nfev, algorithm.spread(state.domain, state.search))
        if self.reference is not None and (front := state.front) is not None:
            values = front.objectives[: len(self.reference)]
            values = jnp.where(front.violations[None, :] == 0, values, jnp.inf)
            volume = hypervolume(values, jnp.array(self.reference, values.dtype))
            entry = FrontHistory._make([*entry, volume])
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], Note(place, entry))


class LogRecorder(NamedTuple):
    length: int

    def note(self, domain: Domain, spent: Array, batch: Candidates, evaluated: Evaluated) -> Note:
        """`spent` counts the run's evaluations before these."""
        counts, values, violations = evaluated.counted(batch.mask), *evaluated[:2]
        places = jnp.where(counts, spent + jnp.cumsum(counts, dtype=jnp.int32) - 1, self.length)
        entries = Evaluations(
            domain.decode(batch.points),
            values if evaluated.objectives is None else evaluated.objectives.T,
            jnp.zeros_like(values) if violations is None else violations,
            jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), evaluated.aux),
        )
        return Note(places, entries)

    def padded(self, note: Any, width: int) -> Note:
        """With spare entries, which are dropped."""

        def pad(leaf: Array, filler: int = 0) -> Array:
            spare = jnp.full((width - len(leaf), *leaf.shape[1:]), filler, leaf.dtype)
            return jnp.concatenate([leaf, spare])

        return Note(pad(note.places, self.length), jax.tree.map(pad, note.entries))


class Recorders(NamedTuple):
    history: HistoryRecorder | None = None
    log: LogRecorder | None = None
    states: bool = False  # Whether every run's state is kept, for a checkpoint.

    @property
    def every_generation(self) -> bool:
        return self.history is not None and self.history.every_generation


def written(kept: PyTree, rows: AnyArray, notes: Note | None) -> PyTree:
    """The table of all rows, with the notes of a tile in it."""
    if notes is None:
        return kept
    at = rows[:, None], notes.places
    return jax.tree.map(lambda old, new: old.at[at].set(new, mode="drop"), kept, notes.entries)

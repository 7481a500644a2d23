"""What a run keeps beside its search and its best point: a list of trackers.

A tracker owns one entry of `state.tracked`. It sees every evaluated batch before the algorithm
does, and at the end it adds to the run's record. The library stores its entry in checkpoints, and
batches it over the runs, so a new thing to keep needs nothing but a new tracker.
"""

from typing import Any, ClassVar, NamedTuple

from jax import Array

from .._base.struct import PyTree, Struct
from .._objective.objective import Evaluated
from .best import BatchBest
from .protocol import AlgorithmProtocol
from .state import Candidates, Feedback, State


class Step(NamedTuple):
    """An evaluated batch, and what it has changed so far."""

    before: State
    after: State  # With the new best point and counts, and with the earlier trackers updated.
    batch: Candidates
    evaluated: Evaluated
    feedback: Feedback
    best: BatchBest


class Record(NamedTuple):
    """What is kept of a run once its slot has gone to another. The result is made from it."""

    point: Array
    x: PyTree  # The same point, in the structure of the space.
    fun: Array
    violation: Array
    nfev: Array
    nit: Array
    status: Array
    mean: PyTree
    model: dict[str, Array]
    aux: PyTree
    is_noisy: Array
    has_converged: Array
    has_gained: Array  # Whether its points have differed in cost, and under noise by their means.
    failures: Array  # Among the fresh evaluations of a noisy run.
    tracked: dict[str, Any]
    error: Array | None = None  # The standard error of `fun`, which is NaN until it is measured.

    def with_entry(self, name: str, entry: Any) -> "Record":
        return self._replace(tracked=self.tracked | {name: entry})


class Tracker(Struct, eq=False):
    """The base of the trackers. Its fields are settings, as those of an algorithm are."""

    name: ClassVar[str]
    needs_whole_batches: ClassVar[bool] = False
    """Whether it ignores a batch that the budget has cut short."""

    def init(self, state: State) -> Any:
        """Make the tracker's own state, a pytree of arrays, before any evaluation."""
        return None

    def update(self, own: Any, step: Step) -> tuple[Any, Feedback]:
        """Give its next state, and the feedback for the algorithm.

        A batch whose mask is all false must leave the state as it is.
        """
        return own, step.feedback

    def result(self, algorithm: AlgorithmProtocol, state: State, record: Record) -> Record:
        """Add to the run's record. By default its own state becomes an entry of `tracked`."""
        return record.with_entry(self.name, state.tracked[self.name])

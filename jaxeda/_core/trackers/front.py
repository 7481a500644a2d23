"""The front of a run with several objectives."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from ..._backend.reductions import choose, count
from ..._base.struct import static
from ..best import usable
from ..front import Front, empty_front, with_batch
from ..protocol import AlgorithmProtocol
from ..state import Feedback, State
from ..tracker import Record, Step, Tracker


class FrontTracker(Tracker):
    """The points that the fewest others dominate. The algorithm gets ranks as its values."""

    size: int = static()
    forgets: bool = static(default=False)  # As in `Plan`.

    name: ClassVar[str] = "front"

    def init(self, state: State) -> Front:
        return empty_front(state.domain, state.domain.objectives, self.size, state.best_aux)

    def update(self, own: Front, step: Step) -> tuple[Front, Feedback]:
        points, mask, evaluated = step.batch.points, step.batch.mask, step.evaluated
        old = self.init(step.before) if self.forgets else own
        front, ranks = with_batch(
            old, points, mask, evaluated.objectives, evaluated.violations, evaluated.aux
        )
        best = front.points[:, 0], front.ranks[0], jnp.any(ranks < 1)
        feedback = Feedback(points, mask, ranks, ranks, None, step.before.nit, *best).replace(
            front=front,
            objectives=usable(mask, evaluated.objectives),
            constraints=usable(mask, evaluated.constraints),
        )
        return choose((count(mask) > 0) & step.best.is_kept, front, own), feedback

    def result(self, algorithm: AlgorithmProtocol, state: State, record: Record) -> Record:
        """The record has the user's points, and the rows on the first axis."""
        own = state.tracked[self.name]
        own = own._replace(points=state.domain.decode(own.points, axis=-1))
        return record.with_entry(self.name, jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), own))

"""Whether a run has converged, on which its `success` rests."""

from typing import ClassVar

import jax.numpy as jnp

from ..best import feasible_best, feasible_value
from ..convergence import Convergence
from ..protocol import AlgorithmProtocol
from ..state import Feedback, State
from ..tracker import Record, Step, Tracker


class ConvergenceTracker(Tracker):
    name: ClassVar[str] = "convergence"
    needs_whole_batches: ClassVar[bool] = True

    def init(self, state: State) -> Convergence:
        return Convergence.none(state.domain)

    def update(self, own: Convergence, step: Step) -> tuple[Convergence, Feedback]:
        before, after, best = step.before, step.after, step.best
        if after.front is not None:
            return own.followed_by_front(after.front, after.nfev), step.feedback
        values, has_begun = step.feedback.values, own.since > 0
        highest = jnp.max(jnp.where(values < jnp.inf, values, -jnp.inf))
        highest = jnp.maximum(highest, jnp.where(has_begun, own.highest, -jnp.inf))
        has_varied = own.has_varied | (has_begun & ~best.flat) | (highest > after.best_fun)
        # A gradient tells as much as several values do.
        worth = 1 if step.evaluated.gradients is None else -(-(after.domain.dim + 1) // 2)
        return own._replace(highest=highest, has_varied=has_varied).followed(
            after.domain,
            feasible_best(after),
            (best.point, feasible_value(best.fun, best.violation)),
            worth * (after.nfev - before.nfev),
            after.nfev,
            feasible_best(before)[1],
        ), step.feedback

    def result(self, algorithm: AlgorithmProtocol, state: State, record: Record) -> Record:
        own = state.tracked[self.name]
        if state.front is not None:
            return record._replace(has_converged=own.holds_for_front(state.nfev))
        return record._replace(
            has_converged=own.holds(state.domain, *feasible_best(state)),
            has_gained=own.has_varied | (own.since == 0),
        )

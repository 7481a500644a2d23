"""Whether a run's values are noisy, and how it is doing if they are."""

from typing import ClassVar

from ..._backend.reductions import choose
from ...kernels.feasibility import frontier
from ..protocol import AlgorithmProtocol
from ..recent import Recent, Repeats
from ..state import Feedback, State
from ..tracker import Record, Step, Tracker


class RecentTracker(Tracker):
    """The mean values of the last batches, by which a noisy run is judged in place of its luck."""

    name: ClassVar[str] = "recent"
    needs_whole_batches: ClassVar[bool] = True

    def init(self, state: State) -> Recent:
        return Recent.none(state.domain)

    def update(self, own: Recent, step: Step) -> tuple[Recent, Feedback]:
        feedback, domain = step.feedback, step.after.domain
        counts = feedback.cost < frontier(domain.dtype)
        own = own.followed(domain, feedback.values, counts, step.best.point, step.after.nfev)
        if feedback.violations is not None:
            own = own.with_feasible(step.batch.points, counts)
        return own, feedback

    def result(self, algorithm: AlgorithmProtocol, state: State, record: Record) -> Record:
        own = state.tracked[self.name]
        by_means = record._replace(
            has_converged=own.has_levelled_off(state.nfev), has_gained=own.has_gained
        )
        return choose(record.is_noisy, by_means, record)


class RepeatsTracker(Tracker):
    """Whether a point has had two values, which shows that a host objective draws noise."""

    name: ClassVar[str] = "repeats"
    needs_whole_batches: ClassVar[bool] = True

    def init(self, state: State) -> Repeats:
        return Repeats.none(state.domain)

    def update(self, own: Repeats, step: Step) -> tuple[Repeats, Feedback]:
        before, feedback = step.before, step.feedback
        best = before.best_point, before.best_fun
        return own.followed(before.domain, step.batch.points, feedback.values, best), feedback

    def result(self, algorithm: AlgorithmProtocol, state: State, record: Record) -> Record:
        return record

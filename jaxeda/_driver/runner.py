"""What `run_job` needs of a job that is under way, however its objective is evaluated."""

import abc
from collections.abc import Callable, Iterator

from .clock import Clock
from .run_queue import RunQueue


class Runner(abc.ABC):
    """Its queue is valid whenever Python has control."""

    @abc.abstractmethod
    def run(self, every_generation: bool, clock: Clock) -> Iterator[float]:
        """Advance to the end, and yield the number of runs done now and then."""

    @abc.abstractmethod
    def current_queue(self) -> RunQueue: ...

    @abc.abstractmethod
    def finish(self, change: Callable[..., RunQueue]) -> None:
        """Apply `change(job, queue)` to the records of the runs, once their searches have ended."""

    def salvage(self) -> None:  # noqa: B027
        """Count the points of any batches that an error or the time limit has cut short."""

    def close(self) -> None:  # noqa: B027
        """Stop any workers."""

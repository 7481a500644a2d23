"""Worker processes that compile side by side, and then take turns to be timed.

Compiling takes nearly all of the time and needs no device, whereas a timing needs the device to
itself. So a task first does whatever may share the machine. If it then returns a function, that is
called later in the same process, while all other workers are idle.
"""

import collections
import functools
import os
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from loky import BrokenProcessPool, ProcessPoolExecutor

Outcome = dict[str, Any]
_ENVIRONMENT = {
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # Or the first worker would take most of a GPU.
    "JAX_ENABLE_COMPILATION_CACHE": "false",
    "OPENBLAS_NUM_THREADS": "1",
}
_LAST_START = 25  # Seconds, in which nearly every task compiles.
_timings: dict[tuple[str, ...], Callable[[], Outcome]] = {}  # In a worker.


class Task(NamedTuple):
    """One cell of a table."""

    part: str
    row: str
    column: str
    work: Callable[[], Outcome | Callable[[], Outcome]]
    seconds: float = 0  # About so long it needs the device to itself.

    @property
    def name(self) -> tuple[str, ...]:
        return self.part, self.row, self.column


def _begin(task: Task) -> Outcome | None:
    found = task.work()
    if not callable(found):
        return found
    _timings[task.name] = found
    return None


def _finish(task: Task) -> Outcome:
    # A task is prepared again if another has taken its worker down since.
    return (None if task.name in _timings else _begin(task)) or _timings.pop(task.name)()


class Worker:
    """A process that is replaced if it crashes or hangs."""

    def __init__(self, xla_flags: str = "") -> None:
        flags = f"{os.environ.get('XLA_FLAGS', '')} {xla_flags}".strip()
        self._start = functools.partial(
            ProcessPoolExecutor, 1, env=_ENVIRONMENT | {"XLA_FLAGS": flags}
        )
        self._process = self._start()

    def call(self, seconds: float, function: Callable[..., Any], *args: Any) -> Any:
        """What the function returns, or an outcome that names the error."""
        try:
            return self._process.submit(function, *args).result(seconds)
        except (TimeoutError, BrokenProcessPool) as error:
            self.close()
            self._process = self._start()
            is_late = isinstance(error, TimeoutError)
            return {"error": f"no result in {seconds:.0f} s" if is_late else "its process died"}
        except Exception as error:
            return {"error": f"{type(error).__name__}: {error}", "traceback": str(error.__cause__)}

    def close(self) -> None:
        self._process.shutdown(kill_workers=True)


class Limits(NamedTuple):
    workers: int
    timeout: float  # For each of a task's two steps.
    deadline: float  # For all tasks, by `time.monotonic`.


def run_all(
    tasks: Iterable[Task],
    limits: Limits,
    report: Callable[[Task, Outcome], None],
    xla_flags: str = "",
) -> None:
    """Report each task's outcome as it comes. Those for which no time is left get none."""
    waiting = collections.deque(tasks)
    pool = [Worker(xla_flags) for _ in range(min(limits.workers, len(waiting)))]
    prepared: list[tuple[Worker, Task]] = []

    def time_left(reserved: float = 0) -> float:
        return limits.deadline - time.monotonic() - reserved

    def for_timings() -> float:
        return sum(task.seconds for _, task in prepared)

    def step(worker: Worker, function: Callable[[Task], Any], task: Task, left: float) -> None:
        began = time.monotonic()
        outcome = worker.call(min(limits.timeout, left), function, task)
        elapsed = time.monotonic() - began
        if outcome is None:
            prepared.append((worker, task))
        elif "error" not in outcome or elapsed < left:
            report(task, outcome | {"elapsed": elapsed})

    def serve(worker: Worker) -> None:
        while (left := time_left(for_timings())) > _LAST_START:
            try:
                task = waiting.popleft()
            except IndexError:
                return
            step(worker, _begin, task, left)

    threads = ThreadPoolExecutor(limits.workers)
    try:
        list(threads.map(serve, pool))
        for worker, task in prepared:
            if time_left() > 0:
                step(worker, _finish, task, time_left())
    finally:
        waiting.clear()
        threads.shutdown(wait=False)
        for worker in pool:
            worker.close()

"""Worker processes that compile side by side, and then take turns to be timed.

Compiling takes nearly all of the time and needs no device, whereas a timing needs the device to
itself. So a task first does whatever may share the machine. If it then returns a function, that is
called later in the same process, while all other workers are idle.
"""

import collections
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
_timings: dict[tuple[str, ...], Callable[[], Outcome]] = {}  # In a worker.


class Task(NamedTuple):
    """One cell of a table."""

    part: str
    row: str
    column: str
    work: Callable[[], Outcome | Callable[[], Outcome]]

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

    def __init__(self) -> None:
        self._process = ProcessPoolExecutor(1, env=_ENVIRONMENT)

    def call(self, seconds: float, function: Callable[..., Any], *args: Any) -> Any:
        """What the function returns, or an outcome that names the error."""
        try:
            return self._process.submit(function, *args).result(seconds)
        except (TimeoutError, BrokenProcessPool) as error:
            self.close()
            self._process = ProcessPoolExecutor(1, env=_ENVIRONMENT)
            is_late = isinstance(error, TimeoutError)
            return {"error": f"no result in {seconds:.0f} s" if is_late else "its process died"}
        except Exception as error:
            return {"error": f"{type(error).__name__}: {error}", "traceback": str(error.__cause__)}

    def close(self) -> None:
        self._process.shutdown(kill_workers=True)


def run_all(
    tasks: Iterable[Task], workers: int, timeout: float, report: Callable[[Task, Outcome], None]
) -> None:
    """Report each task's outcome as it comes. `timeout` holds for each of its two steps."""
    waiting = collections.deque(tasks)
    pool = [Worker() for _ in range(min(workers, len(waiting)))]
    prepared: list[tuple[Worker, Task]] = []

    def serve(worker: Worker) -> None:
        while True:
            try:
                task = waiting.popleft()
            except IndexError:
                return
            began = time.perf_counter()
            if (outcome := worker.call(timeout, _begin, task)) is None:
                prepared.append((worker, task))
            else:
                report(task, outcome | {"elapsed": time.perf_counter() - began})

    threads = ThreadPoolExecutor(len(pool))
    try:
        list(threads.map(serve, pool))
        for worker, task in prepared:
            report(task, worker.call(timeout, _finish, task))
    finally:
        waiting.clear()
        threads.shutdown(wait=False)
        for worker in pool:
            worker.close()

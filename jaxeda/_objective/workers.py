"""Where a host objective's calls run: in our own processes, on an executor, or through a `map`."""

import abc
import collections
import concurrent.futures
import contextlib
import functools
import itertools
import math
import multiprocessing.connection
import os
import random
import signal
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from .._base import checks, reads
from .._base.struct import PyTree, of_run, per_run_parts
from . import remote
from .remote import Outcome, Token

cloudpickle.register_pickle_by_value(remote)
_PLATFORM_SETTINGS = "JAX_PLATFORMS", "JAX_PLATFORM_NAME"
_LONGEST_WAIT = 1.0  # A dead worker's children may hold its pipe open.
_GRACE = 0.5  # For an idle worker to end by itself, and so to flush its files.


class Call(NamedTuple):
    run: int
    x: PyTree
    keywords: dict[str, Any]
    purpose: Any  # For the caller, who gets it back with the outcome.


class Pool(abc.ABC):
    """The function and its arguments go to each worker once, and so do those of each run."""

    def __init__(
        self, fun: Callable[..., Any], args: tuple[Any, ...], timeout: float | None
    ) -> None:
        self._own = {place: arg for place, arg in enumerate(args) if per_run_parts(arg)}
        self._shared = fun, [None if place in self._own else a for place, a in enumerate(args)]
        self._name, self._timeout = uuid.uuid4().hex, timeout
        self._waiting: collections.deque[Call] = collections.deque()
        self._packed_shared: bytes | None = None
        self._serials = itertools.count()
        self.unfinished = 0  # The caller takes off those that `wait` gives.

    def submit(self, calls: Iterable[Call]) -> None:
        calls = list(calls)
        self._waiting.extend(calls)
        self.unfinished += len(calls)

    @abc.abstractmethod
    def wait(self, seconds: float) -> list[tuple[Call, Outcome]]:
        """The calls that have ended. It may return early with none."""

    def close(self) -> None:
        remote.shelf().pop(self._name, None)

    def _tokens(self, call: Call) -> list[Token]:
        return [(self._name, part) for part in [remote.SHARED, call.run][: 1 + bool(self._own)]]

    def _parcel(self, token: Token) -> PyTree:
        return self._shared if token[1] == remote.SHARED else of_run(self._own, token[1])

    def _task(self, call: Call, enclosed: Iterable[Token] = ()) -> tuple[Any, ...]:
        parcels = {token: self._packed(token) for token in enclosed}
        # With a number of its own, since dask makes one call of all that look alike.
        parts = self._tokens(call), parcels, call.x, call.keywords, next(self._serials)
        return remote.ByValue(parts)

    def _packed(self, token: Token) -> bytes:
        if token[1] != remote.SHARED:
            return cloudpickle.dumps(self._parcel(token))
        self._packed_shared = self._packed_shared or cloudpickle.dumps(self._shared)
        return self._packed_shared

    def _shelve(self, call: Call) -> None:
        """A worker that is a thread of this process then needs no copy."""
        kept = remote.shelf().setdefault(self._name, {})
        kept.update({t[1]: self._parcel(t) for t in self._tokens(call) if t[1] not in kept})


def environment() -> dict[str, str]:
    """A worker that touched JAX would claim most of a GPU's memory for a backend of its own."""
    chosen = {name: os.environ[name] for name in _PLATFORM_SETTINGS if name in os.environ}
    return chosen or {"JAX_PLATFORMS": "cpu"}


def check_may_have_children() -> None:
    if multiprocessing.current_process().daemon:
        raise RuntimeError(
            "this is a daemonic process, such as a worker of multiprocessing.Pool, and so it "
            "cannot start the processes that workers and timeout need; use workers=1 without a "
            "timeout here, or a concurrent.futures.ProcessPoolExecutor in place of the Pool"
        )


def _holds_generator(fun: Callable[..., Any], args: Any) -> bool:
    """The global generators are left out, since each new process seeds its own."""
    kinds = np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random
    found = (item for item in reads.reached_from(fun, args) if isinstance(item, kinds))
    return any(not isinstance(item, random.SystemRandom) for item in found)


def warn_of_shared_generator(workers: Any, fun: Callable[..., Any], args: Any) -> None:
    """For the user's own workers, whose generators may also serve other tasks."""
    is_here = isinstance(workers, concurrent.futures.ThreadPoolExecutor) or workers is map
    if not is_here and _holds_generator(fun, args):
        checks.warn(
            "the objective holds a random generator. Each worker process gets a copy of it, and so "
            "repeats the others' draws. For distinct draws, give the objective a parameter named "
            "key, and draw from numpy.random.default_rng(key) in each call"
        )


class _Worker:
    def __init__(self, holds_generator: bool) -> None:
        # Unlike fork, loky is safe beside JAX's threads; unlike spawn, it runs no script again.
        from loky.backend import get_context

        context = get_context("loky")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(
            target=remote.serve, args=(far_end, os.getpid(), holds_generator), env=environment()
        )
        self.process.start()
        far_end.close()
        self.tokens: set[Token] = set()
        self.call: Call | None = None
        self.began = math.inf  # Until it has its data.
        self._sender: threading.Thread | None = None

    def send(self, *messages: bytes) -> None:
        """Parcels go in a thread, so that workers take in theirs at the same time."""

        def write() -> None:
            with contextlib.suppress(OSError):  # Its death shows when we listen.
                for message in messages:
                    self.pipe.send_bytes(message)

        if len(messages) == 1:
            return write()
        self._sender = threading.Thread(target=write, daemon=True)
        self._sender.start()

    def kill(self) -> None:
        """With every process that it has started."""
        with contextlib.suppress(OSError, AttributeError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.terminate()
        self.process.join()
        if self._sender is not None:
            self._sender.join()
        self.pipe.close()


class Processes(Pool):
    """Each has one call at a time, so a death or a timeout costs that call alone."""

    def __init__(self, size: int, *objective: Any) -> None:
        super().__init__(*objective)
        check_may_have_children()
        self._size, self._workers = size, list[_Worker]()
        self._holds_generator = _holds_generator(*objective[:2])

    def start(self) -> None:
        while len(self._workers) < self._size:
            self._workers.append(_Worker(self._holds_generator))

    def wait(self, seconds: float) -> list[tuple[Call, Outcome]]:
        self._dispatch()
        busy = [worker for worker in self._workers if worker.call is not None]
        due = min(worker.began for worker in busy) + (self._timeout or math.inf)
        seconds = max(0, min(seconds, due - time.monotonic(), _LONGEST_WAIT))
        ready = multiprocessing.connection.wait([worker.pipe for worker in busy], seconds)
        ended = []
        for worker in busy:
            if outcome := self._outcome(worker, worker.pipe in ready, not ready):
                assert worker.call is not None
                ended.append((worker.call, outcome))
                worker.call = None
        return ended

    def _dispatch(self) -> None:
        self.start()
        for worker in self._workers:
            if worker.call is None and self._waiting:
                worker.call = self._waiting.popleft()
                new = set(self._tokens(worker.call)) - worker.tokens
                tokens, parcels, *rest = self._task(worker.call, new)
                head = cloudpickle.dumps((tokens, list(parcels), *rest))
                worker.send(head, *parcels.values())  # Apart, which spares two copies.
                worker.tokens |= new
                worker.began = math.inf if new else time.monotonic()

    def _outcome(self, worker: _Worker, has_word: bool, is_quiet: bool) -> Outcome | None:
        if has_word:
            with contextlib.suppress(EOFError, OSError):
                outcome = cloudpickle.loads(worker.pipe.recv_bytes())
                if outcome[0] != remote.STARTED:
                    return outcome
                worker.began = time.monotonic()
                return None
        elif self._timeout and time.monotonic() > worker.began + self._timeout:
            if not worker.pipe.poll():
                self._drop(worker)
                return remote.RAISED, remote.too_late(self._timeout)
            return None
        elif not is_quiet or worker.process.is_alive():
            return None
        worker.process.join(_GRACE)
        self._drop(worker)
        code = worker.process.exitcode
        if worker.began == math.inf:
            return remote.UNUSABLE, RuntimeError(f"a worker died as it started, with code {code}")
        return remote.RAISED, RuntimeError(f"a worker died in an evaluation, with code {code}")

    def _drop(self, worker: _Worker) -> None:
        worker.kill()
        self._workers.remove(worker)

    def close(self) -> None:
        used = [worker for worker in self._workers if worker.call is None and worker.tokens]
        for worker in used:
            worker.pipe.close()
        try:
            end = time.monotonic() + _GRACE
            for worker in used:
                worker.process.join(max(0, end - time.monotonic()))
        finally:
            for worker in list(self._workers):
                self._drop(worker)


class OnExecutor(Pool):
    """Nobody knows which worker will get a call, so one that lacks the data asks for it."""

    def __init__(self, executor: concurrent.futures.Executor, *objective: Any) -> None:
        super().__init__(*objective)
        self._executor, self._futures = executor, dict[concurrent.futures.Future[Outcome], Call]()
        self._lacking: collections.deque[Call] = collections.deque()
        self._deliveries: set[Any] = set()  # The futures that carry data.
        self._most_deliveries = 1

    def wait(self, seconds: float) -> list[tuple[Call, Outcome]]:
        while self._waiting:
            self._shelve(self._waiting[0])
            self._send(self._waiting.popleft(), False)
        while self._lacking and len(self._deliveries) < self._most_deliveries:
            self._deliveries.add(self._send(self._lacking.popleft(), True))
        done, _ = concurrent.futures.wait(
            self._futures, min(seconds, _LONGEST_WAIT), concurrent.futures.FIRST_COMPLETED
        )
        done |= {future for future in self._futures if future.cancelled()}  # `wait` misses these.
        ended = [(self._futures.pop(future), _outcome_of(future)) for future in done]
        if done & self._deliveries:  # The others may now find their data in place.
            self._deliveries -= done
            self._most_deliveries += 1
            self._waiting.extend(self._lacking)
            self._lacking.clear()
        self._lacking.extend(call for call, outcome in ended if outcome[0] == remote.MISSING)
        return [(call, outcome) for call, outcome in ended if outcome[0] != remote.MISSING]

    def _send(self, call: Call, with_data: bool) -> Any:
        # A partial, since dask would look for its own kind of task in a bare tuple.
        task = self._task(call, self._tokens(call) if with_data else ())
        future = self._executor.submit(functools.partial(remote.evaluate, task, self._timeout))
        self._futures[future] = call
        return future

    def close(self) -> None:
        super().close()
        for future in self._futures:
            future.cancel()


def _outcome_of(future: concurrent.futures.Future[Outcome]) -> Outcome:
    """An executor raises when a call kills its workers. Some cannot go on after that."""
    try:
        return future.result()
    except concurrent.futures.CancelledError:
        return remote.UNUSABLE, RuntimeError("the executor cancelled a call; was it shut down?")
    except concurrent.futures.BrokenExecutor as error:
        return remote.UNUSABLE, error
    except Exception as error:
        return remote.RAISED, error


class ThroughMap(Pool):
    """The calls that are waiting go to the `map` together. Results count as it yields them."""

    def __init__(self, map_function: Callable[..., Iterable[Outcome]], *objective: Any) -> None:
        super().__init__(*objective)
        self._map, self._deliveries, self._was_lacking = map_function, 0, False
        self._results: Iterator[tuple[Call, Outcome]] = iter(())

    def wait(self, seconds: float) -> list[tuple[Call, Outcome]]:
        for result in self._results:
            return self._answered([result])
        self._deliveries = 2 * self._deliveries + 1 if self._was_lacking else 0
        calls, self._was_lacking = list(self._waiting), False
        self._waiting.clear()
        for call in calls:
            self._shelve(call)
        tasks = [
            self._task(call, self._tokens(call) if place < self._deliveries else ())
            for place, call in enumerate(calls)
        ]
        function = functools.partial(remote.evaluate, timeout=self._timeout)
        outcomes = self._map(function, tasks)
        self._results = zip(calls, outcomes, strict=True)
        return self._answered(list(self._results)) if isinstance(outcomes, Sized) else []

    def _answered(self, results: list[tuple[Call, Outcome]]) -> list[tuple[Call, Outcome]]:
        lacking = [call for call, outcome in results if outcome[0] == remote.MISSING]
        self._waiting.extend(lacking)
        self._was_lacking |= bool(lacking)
        return [(call, outcome) for call, outcome in results if outcome[0] != remote.MISSING]

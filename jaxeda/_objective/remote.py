"""What a worker runs. It travels by value and imports little, so that a worker starts quickly.

A parcel is a part of the objective's data, which a worker keeps under a token. An outcome is a kind
and a content.
"""

import contextlib
import functools
import gc
import hashlib
import os
import random
import signal
import sys
import threading
import time
import traceback
import types
from collections.abc import Callable
from typing import Any

import cloudpickle

Token = tuple[str, int]  # A call of `minimize`, and a run or SHARED.
Outcome = tuple[str, Any]
SHARED = -1
RETURNED = "returned"
RAISED = "raised"
MISSING = "missing"
UNUSABLE = "unusable"
STARTED = "started"
_CALLS_KEPT = 4


class ByValue(tuple[Any, ...]):
    """The standard pickler, which most pools use, cannot send the classes of the user's script."""

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (cloudpickle.dumps(tuple(self)),)


def shelf() -> dict[str, dict[int, Any]]:
    """This process's parcels. Each copy of this module that arrives has globals of its own."""
    holder = sys.modules.setdefault("_jaxeda_parcels", types.ModuleType("_jaxeda_parcels"))
    return vars(holder).setdefault("parcels", {})


def attempt(call: Callable[[], Any]) -> Outcome:
    try:
        return RETURNED, call()
    except (Exception, SystemExit) as error:
        return RAISED, error


def evaluate(
    task: tuple[Any, ...], timeout: float | None = None, on_start: Callable[[], Any] = tuple
) -> Outcome:
    """A task is its tokens, any parcels that come with it, a point, keywords and a number."""
    tokens, parcels, x, keywords, _ = task
    kept = shelf()
    for (call, part), data in parcels.items():
        if part not in kept.setdefault(call, {}):
            kind, content = attempt(functools.partial(cloudpickle.loads, data))
            if kind == RAISED:
                return ByValue((UNUSABLE, _portable(content)))
            kept.setdefault(call, {})[part] = content
    for call in list(kept)[:-_CALLS_KEPT] if parcels else ():
        kept.pop(call, None)
    try:
        (fun, args), *own = (kept[call][part] for call, part in tokens)
    except KeyError:
        return MISSING, None
    args = [own[0].get(place, arg) for place, arg in enumerate(args)] if own else args
    on_start()
    kind, content = _within(timeout, lambda: fun(x, *args, **keywords))
    return ByValue((kind, _portable(content) if kind == RAISED else content))


def _within(timeout: float | None, call: Callable[[], Any]) -> Outcome:
    """A worker that is not ours cannot be killed, so a late call is left behind in a thread."""
    if timeout is None:
        return attempt(call)
    outcomes: list[Outcome] = []
    thread = threading.Thread(target=lambda: outcomes.append(attempt(call)), daemon=True)
    thread.start()
    thread.join(timeout)
    return outcomes[0] if outcomes else (RAISED, too_late(timeout))


def too_late(timeout: float) -> TimeoutError:
    return TimeoutError(f"an evaluation took longer than the timeout of {timeout:g} s")


def _portable(error: BaseException) -> BaseException:
    """An error that survives the way back, with its traceback as a note."""
    frames = "".join(traceback.format_tb(error.__traceback__)[2:])
    if attempt(lambda: cloudpickle.loads(cloudpickle.dumps(error)))[0] == RAISED:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    if frames:
        error.add_note(f"In a worker:\n{frames.rstrip()}")
    return error


class _Generators:
    """This process's random generators, which other workers have copies of.

    One that a call has drawn from gets a seed of its own. One that is only read, or copied, stays.
    """

    def __init__(self) -> None:
        self._seen: dict[int, Any] = {}
        self._unused: list[tuple[Any, bytes]] = []

    def find(self) -> None:
        kinds = random.Random, getattr(sys.modules.get("numpy.random"), "BitGenerator", ())
        for item in gc.get_objects():
            is_new = issubclass(type(item), kinds) and id(item) not in self._seen
            if is_new and not isinstance(item, random.SystemRandom):
                self._seen[id(item)] = item
                self._unused.append((item, self._state(item)))

    def set_apart(self, serial: int) -> None:
        watched, self._unused = self._unused, []
        for item, state in watched:
            seed = int.from_bytes(hashlib.sha256(b"%d %b" % (serial, state)).digest())
            if self._state(item) == state:
                self._unused.append((item, state))
            elif isinstance(item, random.Random):
                item.seed(seed)
            else:
                item.state = type(item)(seed).state

    @staticmethod
    def _state(item: Any) -> bytes:
        return cloudpickle.dumps(item.getstate() if isinstance(item, random.Random) else item.state)


def serve(pipe: Any, parent: int, holds_generator: bool) -> None:
    """The life of one of our own processes."""
    generators = _Generators()
    if hasattr(os, "setsid"):
        os.setsid()  # Ctrl-C does not reach it, and one signal ends all that it has started.
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()

    def send(outcome: Outcome) -> None:
        kind, data = attempt(lambda: cloudpickle.dumps(tuple(outcome)))
        for stream in sys.stdout, sys.stderr:  # It may be killed at any moment.
            attempt(stream.flush if stream else tuple)
        pipe.send_bytes(data if kind == RETURNED else cloudpickle.dumps((UNUSABLE, data)))

    def on_start() -> None:
        if holds_generator:
            generators.find()
        send((STARTED, None))

    with contextlib.suppress(EOFError, OSError, KeyboardInterrupt):
        while True:
            kind, task = attempt(functools.partial(cloudpickle.loads, pipe.recv_bytes()))
            if kind == RAISED:
                return send((UNUSABLE, _portable(task)))
            task = task[0], {token: pipe.recv_bytes() for token in task[1]}, *task[2:]
            # Loading a parcel does not count against the timeout.
            send(evaluate(task, None, on_start if task[1] else tuple))
            generators.set_apart(task[-1])


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os.killpg(0, signal.SIGKILL)

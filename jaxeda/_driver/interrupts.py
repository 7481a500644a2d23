"""Ctrl-C at a safe moment."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def uninterrupted(is_needed: bool = True) -> Iterator[None]:
    """Hold one Ctrl-C back while a program owns the only copy of the queue."""
    previous = is_needed and signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    caught: list[Any] = []

    def hold(*details: Any) -> None:
        caught.append(details)
        signal.signal(signal.SIGINT, previous)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if caught:
            previous(*caught[0])

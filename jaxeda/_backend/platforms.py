"""One result computed in two ways, since a CPU and an accelerator are slow at opposite things.

An accelerator waits for the host at each test of a loop, and has arithmetic to spare. A CPU loops
for nothing, and pays for every operation.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import lax

_T = TypeVar("_T")


def serial_or_parallel(*args: Any, serial: Callable[..., _T], parallel: Callable[..., _T]) -> _T:
    """Call the one that suits the device for which the program is compiled."""
    return lax.platform_dependent(*args, cpu=serial, default=parallel)

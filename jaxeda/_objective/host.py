"""Objectives that JAX cannot trace, called from Python between compiled steps."""

import concurrent.futures
import dataclasses
import inspect
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import checks


@dataclasses.dataclass(frozen=True)
class Host:
    """What `host` returns."""  # Without a docstring, Python 3.11.2 trips over `__signature__`.

    fun: Callable[..., Any]
    workers: Any  # A count, an executor, or a function like `map`.
    vectorized: bool
    on_error: str = "raise"
    timeout: float | None = None
    cache: bool = False

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.fun)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.fun(*args, **kwargs)

    @property
    def worker_count(self) -> int:
        """1 where it is unknown. The standard library's executors and loky's have it."""
        if isinstance(self.workers, int):
            return self.workers
        return getattr(self.workers, "_max_workers", 1)


def host(
    fun: Callable[..., Any],
    workers: Any = 1,
    vectorized: bool = False,
    *,
    on_error: str = "raise",
    timeout: float | None = None,
    cache: bool = False,
) -> Host:
    """Wrap an objective that JAX cannot trace, such as a NumPy function or a simulator.

    The function receives NumPy arrays, in float64 by default, and sees exactly `nfev` points, or
    fewer if a cache or a checkpoint has some. A resumed call also checks a few stored points.
    Constraints that are used with it are plain Python too. They take one point at a time, and run
    in the calling process.

    Args:
        fun: the objective.
        workers: the number of processes that evaluate it, -1 for one per core, a
            `concurrent.futures.Executor`, or a function like `map`. In our own processes, JAX uses
            the CPU unless `JAX_PLATFORMS` is set. A default population of fewer than 16 points per
            worker grows to a multiple of the workers. An executor's worker keeps the function and
            its `args` for the last four calls of `minimize`.
        vectorized: whether `fun` takes many points along a leading axis, and returns a value for
            each. If such a call fails, all its points do.
        on_error: "raise" ends the run at an exception, a dead worker or a timeout. With "nan" the
            point counts as failed, and ranks last.
        timeout: the seconds that one call may take. With it, even one worker is a process of its
            own, which is killed when it is late.
        cache: whether to remember every value, so that no point is evaluated twice.

    Returns:
        An objective for `minimize`, `maximize`, `pareto` or `Algorithm.step`.

    Examples:
        >>> import math
        >>> fun = jaxeda.host(lambda x: math.hypot(*x))
        >>> result = jaxeda.minimize(fun, x0=[0.5, 0.5], algorithm=jaxeda.UMDAc(), target=1e-2)
        >>> bool(result.success)
        True
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function of one point, got {fun!r}")
    if timeout is not None:
        timeout = checks.fixed("timeout", timeout, 0, math.inf, above=True)
    return Host(
        fun,
        _checked_workers(workers),
        checks.switch("vectorized", vectorized),
        on_error=checks.one_of("on_error", on_error, ["raise", "nan"]),
        timeout=None if timeout == math.inf else timeout,
        cache=checks.switch("cache", cache),
    )


def _checked_workers(workers: Any) -> Any:
    if isinstance(workers, concurrent.futures.Executor) or callable(workers):
        return workers
    if hasattr(workers, "get_executor") or hasattr(workers, "map"):
        member = "get_executor()" if hasattr(workers, "get_executor") else "map"
        raise TypeError(f"workers cannot be a {type(workers).__name__}; pass its .{member}")
    most = 61 if sys.platform == "win32" else 1024  # Windows cannot wait for more processes.
    if isinstance(workers, int | np.integer) and workers == -1:
        import loky

        workers = min(loky.cpu_count(), most)
    return checks.integer("workers", workers, 1, most)


def unwrapped(fun: Callable[..., Any]) -> Any:
    return fun.fun if isinstance(fun, Host) else fun

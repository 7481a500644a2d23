"""Objectives that JAX cannot trace, called from Python between compiled steps."""

import dataclasses
import functools
import inspect
import operator
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .. import _constraints
from .._base import checks
from .._base.struct import of_run
from .._domain.domain import Domain
from .objective import Evaluated, Statement, check_scalar

_TASKS_A_WORKER = 4  # Enough to even out the load, few enough to keep messages cheap.
_PLATFORM_SETTINGS = "JAX_PLATFORMS", "JAX_PLATFORM_NAME"


@dataclasses.dataclass(frozen=True)
class Host:
    fun: Callable[..., Any]
    workers: int
    vectorized: bool

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.fun)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.fun(*args, **kwargs)


def host(fun: Callable[..., Any], workers: int = 1, vectorized: bool = False) -> Host:
    """Wrap an objective that JAX cannot trace, such as a NumPy function or a simulator.

    The function receives NumPy arrays, in float64 by default, and sees exactly `nfev` points.
    Constraints that are used with it are plain Python too, and take one point at a time.

    Args:
        fun: the objective.
        workers: the number of processes that evaluate it, or -1 for one per core. In a worker
            process, JAX uses the CPU unless `JAX_PLATFORMS` is set.
        vectorized: whether `fun` takes many points along a leading axis, and returns a value for
            each.

    Returns:
        An objective for `minimize`, `maximize` or `Algorithm.step`.

    Examples:
        >>> import math
        >>> fun = jaxeda.host(lambda x: math.hypot(*x))
        >>> result = jaxeda.minimize(fun, x0=[0.5, 0.5], algorithm=jaxeda.UMDAc(), target=1e-2)
        >>> bool(result.success)
        True
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function of one point, got {fun!r}")
    if isinstance(workers, int | np.integer) and workers == -1:
        import loky

        workers = loky.cpu_count()
    return Host(
        fun, checks.whole("workers", workers, 1, 1024), checks.switch("vectorized", vectorized)
    )


def unwrapped(fun: Any) -> Any:
    return fun.fun if isinstance(fun, Host) else fun


class HostObjective:
    """Points are lists of leaves with a leading axis of rows, which `keys` and `runs` share.

    `runs` says which run each row belongs to, and may be None if nothing is given `per_run`.
    """

    def __init__(self, statement: Statement, domain: Domain) -> None:
        assert isinstance(statement.fun, Host)
        self.host, self.statement, self._domain = statement.fun, statement, domain
        self.per_run, self.guarded = bool(statement.per_run), any(statement.guards)

    def batch(self, x: list[Any], mask: Any, keys: Any) -> Evaluated:
        """Evaluate one run's batch."""
        if checks.is_traced((x, mask)):
            raise TypeError(
                "a host objective cannot run inside jit, vmap or scan; use ask and tell"
            )
        values, violations = np.full((2, len(mask)), np.inf, self._domain.dtype)
        x, mask, keys = jax.device_get((x, mask, keys))
        called = mask.copy()
        for row, violation in self.barred(x, np.flatnonzero(mask), None):
            called[row], violations[row] = False, violation
        for row, value, violation in self.evaluate(x, np.flatnonzero(called), keys, None):
            values[row], violations[row] = value, violation
        return Evaluated(
            values,
            violations if self.statement.constraints else None,
            called if self.guarded else None,
        )

    def barred(self, x: list[Any], rows: np.ndarray, runs: Any) -> Iterator[tuple[int, float]]:
        """The rows at which a guard forbids a call, each with its whole violation."""
        for row in rows.tolist() if self.guarded else ():
            if (violation := self._violation(x, row, runs, guards=True)) != 0:
                yield row, violation + self._violation(x, row, runs, guards=False)

    def evaluate(
        self, x: list[Any], rows: np.ndarray, keys: Any, runs: Any
    ) -> Iterator[tuple[Any, Any, Any]]:
        """Yield rows with their values and violations as they finish, so an error loses none."""
        host, (_, args, constraints, noisy, maximize) = self.host, self.statement
        sign = -1.0 if maximize else 1.0

        def call(index: Any) -> Callable[[], Any]:
            noise = {"key": keys[index]} if noisy else {}
            own_args = self._of_row(args, np.ravel(index)[0], runs)
            return functools.partial(host.fun, self._points(x, index), *own_args, **noise)

        def violation(row: int) -> float:
            return self._violation(x, row, runs, guards=False)

        plain = host.workers == 1 and not (host.vectorized or noisy or self.per_run or constraints)
        # The usual case, at a third of the overhead.
        if plain and x[0] is self._domain.point_of(x):
            for row, point in zip(rows.tolist(), x[0][rows], strict=True):
                yield row, sign * _scalar(host.fun(point, *args)), 0.0
            return
        tasks = self._groups(rows, runs) if host.vectorized else rows.tolist()
        for index, result in zip(tasks, self._run(map(call, tasks), len(tasks)), strict=True):
            if host.vectorized:
                missed = [violation(row) for row in index] if constraints else 0.0
                yield index, sign * _vector(result, len(index)), missed
            else:
                yield index, sign * _scalar(result), violation(index) if constraints else 0.0

    def _points(self, x: list[Any], index: Any) -> Any:
        # Copies, since an objective may write to its argument.
        return self._domain.point_of([leaf[index].copy() for leaf in x], np.shape(index))

    def _of_row(self, tree: Any, row: int, runs: Any) -> Any:
        return of_run(tree, int(runs[row])) if self.per_run else tree

    def _violation(self, x: list[Any], row: int, runs: Any, guards: bool) -> float:
        """The summed violation of the constraints that are guards, or of those that are not."""
        constraints = self._of_row(self.statement.constraints, row, runs)
        return sum(
            float(_constraints.measure(item, self._points(x, row), np, np.float64)[0])
            for item, is_guard in zip(constraints, self.statement.guards, strict=True)
            if is_guard == guards
        )

    def _groups(self, rows: np.ndarray, runs: Any) -> list[Any]:
        """The rows of each vectorized call. Runs with different arguments share none."""
        cuts: Any = np.flatnonzero(np.diff(runs[rows])) + 1 if self.per_run else []
        groups = (np.array_split(group, self.host.workers) for group in np.split(rows, cuts))
        return [part for parts in groups for part in parts if len(part)]

    def _run(self, calls: Iterator[Callable[[], Any]], size: int) -> Iterator[Any]:
        workers = self.host.workers
        if workers == 1:
            yield from (call() for call in calls)
            return
        import loky  # Unlike fork, safe beside JAX's threads; unlike spawn, it takes lambdas.

        # A worker that touched JAX would claim most of a GPU's memory for a backend of its own.
        chosen = {name: os.environ[name] for name in _PLATFORM_SETTINGS if name in os.environ}
        environment = chosen or {"JAX_PLATFORMS": "cpu"}
        executor = loky.get_reusable_executor(max_workers=workers, env=environment)
        try:
            yield from executor.map(
                operator.call, calls, chunksize=max(1, size // (workers * _TASKS_A_WORKER))
            )
        except BaseException:
            executor.shutdown(wait=False, kill_workers=True)
            raise


def _scalar(value: Any) -> float:
    if isinstance(value, float):
        return value
    if value is not None and not isinstance(value, tuple | dict | str):
        value = np.asarray(value)
    check_scalar(value)
    return float(value.reshape(()))


def _vector(values: Any, size: int) -> np.ndarray:
    values = np.asarray(values)
    if values.shape not in ((size,), (size, 1)) or values.dtype.kind not in "biuf":
        raise ValueError(
            f"a vectorized objective must return a real number for each of its {size} points, "
            f"got {values.dtype} of shape {values.shape}"
        )
    return values.reshape(size).astype(float)

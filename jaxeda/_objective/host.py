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
from .._constraints import Measured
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

    `runs` says which run each row belongs to, and may be None if nothing is given `per_run`. What
    a point "missed" is its summed violation, followed by its column of `Feedback.constraints`.
    """

    def __init__(self, statement: Statement, domain: Domain) -> None:
        assert isinstance(statement.fun, Host)
        self.host, self.statement, self._domain = statement.fun, statement, domain
        self.per_run, self.guarded = bool(statement.per_run), any(statement.guards)
        self._guards: dict[int, dict[int, Measured]] = {}  # By row, from the last `barred`.

    def batch(self, x: list[Any], mask: Any, keys: Any) -> Evaluated:
        """Evaluate one run's batch."""
        if checks.is_traced((x, mask)):
            raise TypeError(
                "a host objective cannot run inside jit, vmap or scan; use ask and tell"
            )
        found = np.full((2 + self._domain.constraint_rows, len(mask)), np.inf, self._domain.dtype)
        x, mask, keys = jax.device_get((x, mask, keys))
        called, constrained = mask.copy(), bool(self.statement.constraints)
        for row, missed in self.barred(x, np.flatnonzero(mask), None):
            called[row], found[1:, row] = False, missed
        for row, value, missed in self.evaluate(x, np.flatnonzero(called), keys, None):
            found[0, row], found[1:, row] = value, missed
        return Evaluated(
            found[0],
            found[1] if constrained else None,
            called if self.guarded else None,
            found[2:] if constrained and self._domain.constraint_rows else None,
        )

    def barred(self, x: list[Any], rows: np.ndarray, runs: Any) -> Iterator[tuple[int, Any]]:
        """The rows at which a guard forbids a call, each with what it missed."""
        for row in rows.tolist() if self.guarded else ():
            each = self._guards[row] = self._measure(x, row, runs, guards=True)
            if _constraints.summed(list(each.values())) != 0:
                yield row, self._missed(x, row, runs)

    def evaluate(
        self, x: list[Any], rows: np.ndarray, keys: Any, runs: Any
    ) -> Iterator[tuple[Any, Any, Any]]:
        """Yield rows, their values and what they missed as they finish, so an error loses none."""
        host, (_, args, constraints, noisy, maximize) = self.host, self.statement
        sign = -1.0 if maximize else 1.0

        def call(index: Any) -> Callable[[], Any]:
            noise = {"key": keys[index]} if noisy else {}
            own_args = self._of_row(args, np.ravel(index)[0], runs)
            return functools.partial(host.fun, self._points(x, index), *own_args, **noise)

        def missed(index: Any) -> Any:
            if not constraints:
                return 0.0
            if np.ndim(index):
                return np.stack([self._missed(x, row, runs) for row in index], axis=1)
            return self._missed(x, index, runs)

        plain = host.workers == 1 and not (host.vectorized or noisy or self.per_run or constraints)
        # The usual case, at a third of the overhead.
        if plain and x[0] is self._domain.point_of(x):
            for row, point in zip(rows.tolist(), x[0][rows], strict=True):
                yield row, sign * _scalar(host.fun(point, *args)), 0.0
            return
        tasks = self._groups(rows, runs) if host.vectorized else rows.tolist()
        for index, result in zip(tasks, self._run(map(call, tasks), len(tasks)), strict=True):
            value = _vector(result, len(index)) if host.vectorized else _scalar(result)
            yield index, sign * value, missed(index)

    def _points(self, x: list[Any], index: Any) -> Any:
        # Copies, since an objective may write to its argument.
        return self._domain.point_of([leaf[index].copy() for leaf in x], np.shape(index))

    def _of_row(self, tree: Any, row: int, runs: Any) -> Any:
        return of_run(tree, int(runs[row])) if self.per_run else tree

    def _measure(self, x: list[Any], row: int, runs: Any, guards: bool) -> dict[int, Measured]:
        """The constraints that are guards, or those that are not, by their place."""
        constraints = self._of_row(self.statement.constraints, row, runs)
        return {
            place: _constraints.measure(item, self._points(x, row), np, np.float64)
            for place, item in enumerate(constraints)
            if self.statement.guards[place] == guards
        }

    def _missed(self, x: list[Any], row: int, runs: Any) -> np.ndarray:
        found = self._measure(x, row, runs, guards=False) | self._guards.get(row, {})
        each, domain = [found[place] for place in sorted(found)], self._domain
        missed = np.empty(1 + domain.constraint_rows)
        missed[0] = _constraints.summed(each)
        if domain.constraint_rows:
            missed[1:] = _constraints.arrange(each, domain.inequalities, domain.equalities, np)
        return missed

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

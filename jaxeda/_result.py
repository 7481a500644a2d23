"""What `minimize` and `maximize` return."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from ._base.checks import is_traced
from ._base.numeric import arrays_for
from ._base.struct import Struct, static


class Status(enum.IntEnum):
    """Why a run stopped. `result.status` holds these codes as integers.

    Attributes:
        RUNNING: the run has not finished.
        TARGET: it reached the target.
        CONVERGED: its search distribution collapsed.
        FLAT: every point had the same value for many generations.
        MAX_EVALS: it spent its budget of evaluations.
        MAX_GENERATIONS: it reached the limit of generations.
        STOPPED: it was stopped early, for example by the callback.
        NO_FINITE_VALUE: the objective was NaN or infinite at every point tried.
        INFEASIBLE: it found no point that meets the constraints.

    Examples:
        >>> jaxeda.Status(1).name, jaxeda.Status(1).message
        ('TARGET', 'reached the target')
    """

    RUNNING = 0
    TARGET = 1
    CONVERGED = 2
    FLAT = 3
    MAX_EVALS = 4
    MAX_GENERATIONS = 5
    STOPPED = 6
    NO_FINITE_VALUE = 7
    INFEASIBLE = 8

    @property
    def message(self) -> str:
        """The status in words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "the run has not finished",
    Status.TARGET: "reached the target",
    Status.CONVERGED: "the search distribution collapsed",
    Status.FLAT: "every point had the same value for many generations",
    Status.MAX_EVALS: "spent the budget of evaluations",
    Status.MAX_GENERATIONS: "reached the limit of generations",
    Status.STOPPED: "stopped before its end",
    Status.NO_FINITE_VALUE: "the objective was NaN or infinite at every point tried",
    Status.INFEASIBLE: "found no point that meets the constraints",
}


class History(NamedTuple):
    """The progress of a run, along the last axis. Entries after its end repeat the final one.

    Attributes:
        fun: the best value so far.
        nfev: the number of evaluations so far.
        spread: the model's largest standard deviation, as a fraction of its initial value.

    Examples:
        >>> space = jaxeda.Box(-5, 5, shape=2)
        >>> result = jaxeda.minimize(
        ...     jnp.linalg.norm, space, jaxeda.UMDAc(32), max_generations=3, history=True
        ... )
        >>> result.history.nfev.tolist()
        [32, 64, 96]
    """

    fun: Any  # The best value so far.
    nfev: Any
    spread: Any  # The largest deviation of the model, as a share of its first value.


class Result(Struct, eq=False):
    """What `minimize` and `maximize` return. With `runs=n`, every array has a leading axis of n.

    Attributes:
        x: the best point evaluated, in the structure of the space.
        fun: the value of the objective at `x`.
        nfev: the number of evaluations.
        nit: the number of generations.
        status: why the run stopped, as a `Status` code.
        success: whether the run reached the target or, without a target, ended by itself with a
            finite, feasible point. A run that only spent its budget on failing to improve on `x0`
            has no success.
        violation: the summed constraint violation at `x`, which is 0 if it is feasible.
        mean: the centre of the final model. It is the better answer when values are noisy.
        model: the arrays of the final model, by name.
        history: a `History`, or None unless `history` was asked for.
        maximized: whether the result comes from `maximize`.
        stopped_by: what `message` names as the cause of the status `STOPPED`.
        improved: False if the run had a start, and `x` is still that start.
        worst_constraint: for an infeasible `x`, the place in `constraints` of the one that it
            misses most. It is -1 for a feasible one, in a callback, and under `jit` or `vmap`.
        worst_entry: likewise, the flat index of that constraint's worst entry.

    Examples:
        >>> space = jaxeda.Box(-5, 5, shape=2)
        >>> result = jaxeda.minimize(jnp.linalg.norm, space, jaxeda.UMDAc(), runs=4, target=0.1)
        >>> result.x.shape, result.best().x.shape, result.best().message
        ((4, 2), (2,), 'reached the target')
    """

    x: Any
    fun: Any
    nfev: Any
    nit: Any
    status: Any
    success: Any
    violation: Any
    mean: Any
    model: dict[str, Any]
    history: History | None
    maximized: bool = static(default=False)
    stopped_by: str = static(default="the callback")
    improved: Any = True
    worst_constraint: Any = -1
    worst_entry: Any = -1

    @property
    def message(self) -> Any:
        """The status in words: a string, or a list with one per run."""
        parts = self.status, self.improved, self.worst_constraint, self.worst_entry
        return np.asarray(np.frompyfunc(self._in_words, 4, 1)(*map(np.asarray, parts))).tolist()

    def _in_words(self, code: int, improved: bool, constraint: int, entry: int) -> str:
        status = Status(code)
        if status is Status.STOPPED:
            return f"stopped by {self.stopped_by}"
        if status is Status.INFEASIBLE and constraint >= 0:
            return f"{status.message}; x misses entry {entry} of constraints[{constraint}] most"
        is_stuck = not improved and Status.TARGET < status < Status.STOPPED
        return status.message + ", and never improved on its start" * is_stuck

    def best(self) -> "Result":
        """Pick the best run: the one with the least violation, and then the best value.

        Returns:
            The result of that run, without the axis of runs.
        """
        if self.fun.ndim == 0:
            return self
        xp = arrays_for(self)
        fun, violation = xp.asarray(self.fun).ravel(), xp.asarray(self.violation).ravel()
        cost, unstarted = -fun if self.maximized else fun, xp.asarray(self.nfev).ravel() == 0
        index = xp.unravel_index(
            xp.lexsort((cost, violation, ~(cost < np.inf), unstarted))[0], self.fun.shape
        )
        return jax.tree.map(lambda leaf: leaf[index] if hasattr(leaf, "shape") else leaf, self)

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.fun, "ndim"):
            return f"Result(fun={self.fun!r}, ...)"
        if self.fun.ndim == 0:
            status = Status(int(self.status))
            return (
                f"Result(fun={float(self.fun):.6g}, x={jax.device_get(self.x)}, "
                f"nfev={int(self.nfev)}, nit={int(self.nit)}, "
                f"status={status.name}: {self.message})"
            )
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        statuses = ", ".join(
            f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True)
        )
        return (
            f"Result(runs={self.fun.size}, best fun={float(self.best().fun):.6g}, "
            f"successes={np.sum(np.asarray(self.success))}, status: {statuses})"
        )

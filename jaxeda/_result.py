"""What `minimize` and `maximize` return."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from ._base.checks import is_traced
from ._base.numeric import arrays_for
from ._base.struct import Struct, static


class Status(enum.IntEnum):
    """Why a run stopped. `Status(int(code)).message` says it in words."""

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
    """A run's course, along the last axis. Entries after its end repeat the final one."""

    fun: Any  # The best value so far.
    nfev: Any
    spread: Any  # The largest deviation of the model, as a share of its first value.


class Result(Struct, eq=False):
    """The outcome. With `runs=n` every array has a leading axis of n.

    `x` is the best point evaluated and `fun` its value. `mean` is the centre of the final model,
    the better answer when values are noisy, and `model` holds that model's arrays. `success`
    says that the run reached the target or, without one, ended with a finite, feasible point.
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
    maximized: bool = static()
    stopped_by: str = static(default="the callback")

    @property
    def message(self) -> Any:
        """The status in words: a string, or a list with one a run."""
        stopped = f"stopped by {self.stopped_by}"
        words = np.array([stopped if s is Status.STOPPED else s.message for s in Status])
        return words[np.asarray(self.status)].tolist()

    def best(self) -> "Result":
        """The best run: the least violation, then the best value."""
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

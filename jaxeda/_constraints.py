"""Constraints for `minimize`. A feasible point ranks before every infeasible one."""

from collections.abc import Callable
from typing import Any

from ._base import checks
from ._base.struct import Number, Struct, static


class Inequality(Struct, eq=False):
    """Every entry of `fun(x, *args)` must be at most 0. A bare function means the same.

    With `keep_feasible` the objective is not called where this constraint fails, and such a point
    does not count towards `nfev` or `max_evals`. That suits a cheap constraint beside an objective
    that is costly, or undefined outside.
    """

    fun: Callable[..., Any]
    args: tuple[Any, ...] = ()
    keep_feasible: bool = static(default=False)

    def __post_init__(self) -> None:
        self._set(keep_feasible=checks.switch("keep_feasible", self.keep_feasible))


class Equality(Struct, eq=False):
    """Every entry of `fun(x, *args)` must lie within `tol` of 0."""

    fun: Callable[..., Any]
    tol: Number = 1e-4
    args: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        self._set(tol=checks.number("tol", self.tol, 0))


def normalize(constraints: Any) -> tuple[Inequality | Equality, ...]:
    if constraints is None:
        return ()
    items = constraints if isinstance(constraints, list | tuple) else [constraints]
    items = [Inequality(item) if callable(item) else item for item in items]
    for item in items:
        if not (isinstance(item, Inequality | Equality) and callable(item.fun)):
            raise TypeError(
                "a constraint must be a function g, for g(x) <= 0, or jaxeda.Inequality(g) or "
                f"jaxeda.Equality(h, tol), got {item!r}"
            )
    return tuple(item.replace(args=as_arguments(item.args)) for item in items)


def as_arguments(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def measure(constraint: Inequality | Equality, x: Any, xp: Any, dtype: Any) -> tuple[Any, Any]:
    """By how much a point misses the constraint, and the summed size of the function's values.

    `xp` is `numpy` or `jax.numpy`.
    """
    values = xp.asarray(constraint.fun(x, *constraint.args))
    if values.dtype == bool:
        raise TypeError(
            "a constraint returned true or false; it must return a number that is at most 0 "
            "where it holds, such as sum(x) - 1 for sum(x) <= 1"
        )
    values = values.astype(dtype)
    excess = abs(values) - constraint.tol if isinstance(constraint, Equality) else values
    violation = xp.where(excess <= 0, 0, excess).sum().astype(dtype)  # NaN stays NaN.
    return violation, abs(values).sum()

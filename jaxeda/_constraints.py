"""Constraints for `minimize`. A feasible point ranks before every infeasible one."""

from collections.abc import Callable
from typing import Any

from ._base import checks
from ._base.struct import Number, Struct, static


class Inequality(Struct, eq=False):
    """The constraint that every entry of `fun(x, *args)` is at most 0.

    A bare function in `constraints` means the same. A feasible point ranks before every infeasible
    one.

    Args:
        fun: takes one point, and returns a number or an array.
        args: further arguments of `fun`.
        keep_feasible: whether to skip the objective where this constraint fails. Such a point does
            not count towards `nfev` or `max_evals`. Use it for a cheap constraint on an objective
            that is expensive, or undefined where the constraint fails.

    Examples:
        >>> in_disc = jaxeda.Inequality(lambda x: x @ x - 1, keep_feasible=True)
        >>> space = jaxeda.Box(-5, 5, shape=2)
        >>> result = jaxeda.maximize(jnp.sum, space, jaxeda.CMAES(), constraints=in_disc)
        >>> round(float(result.fun), 1)
        1.4
    """

    fun: Callable[..., Any]
    args: tuple[Any, ...] = ()
    keep_feasible: bool = static(default=False)

    def __post_init__(self) -> None:
        self._set(keep_feasible=checks.switch("keep_feasible", self.keep_feasible))


class Equality(Struct, eq=False):
    """The constraint that every entry of `fun(x, *args)` lies within `tol` of 0.

    `CMAES` and `Auto` are the algorithms to use with it. The others find a feasible point, but
    seldom the best one.

    Args:
        fun: takes one point, and returns a number or an array.
        tol: the largest absolute value that counts as 0.
        args: further arguments of `fun`.

    Examples:
        >>> on_circle = jaxeda.Equality(lambda x: x @ x - 1, tol=1e-3)
        >>> space = jaxeda.Box(-5, 5, shape=2)
        >>> result = jaxeda.maximize(jnp.sum, space, jaxeda.CMAES(), constraints=on_circle)
        >>> float(result.violation)
        0.0
    """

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

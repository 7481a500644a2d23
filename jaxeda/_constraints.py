"""Constraints for `minimize`. A feasible point ranks before every infeasible one."""

import inspect
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from ._base import checks
from ._base.numeric import arrays_for
from ._base.struct import AnyArray, Number, PyTree, Struct, checked


class Inequality(Struct, eq=False):
    """The constraint that every entry of `fun(x, *args)` is at most 0.

    A bare function in `constraints` means the same. A feasible point ranks before every infeasible
    one.

    Args:
        fun: takes one point, and returns a number or an array. With `has_aux`, a parameter named
            `aux` gets what the objective returned beside its value.
        args: further arguments of `fun`.
        keep_feasible: whether to skip the objective where this constraint fails. Such a point does
            not count towards `nfev` or `max_evals`. Use it for a cheap constraint on an objective
            that is expensive, or undefined where the constraint fails. A run stops once its
            generations outnumber its evaluations by 1000 plus 100 for each variable.

    Examples:
        >>> in_disc = jaxeda.Inequality(lambda x: x @ x - 1, keep_feasible=True)
        >>> space = jaxeda.Box(-5, 5, shape=2)
        >>> result = jaxeda.maximize(jnp.sum, space, jaxeda.CMAES(), constraints=in_disc)
        >>> round(float(result.fun), 1)
        1.4
    """

    fun: Callable[..., Any]
    args: tuple[Any, ...] = ()
    keep_feasible: bool = checked(checks.switch, default=False, static=True)


class Equality(Struct, eq=False):
    """The constraint that every entry of `fun(x, *args)` lies within `tol` of 0.

    `Auto`, `QuasiNewton`, `Lagrangian` and `CMAES` are the algorithms to use with it. The others
    find a feasible point, but seldom the best one.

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
    tol: Number = checked(checks.number, 0, default=1e-4)
    args: tuple[Any, ...] = ()


def normalize(constraints: Any, tol: Any = Equality.tol) -> tuple[Inequality | Equality, ...]:
    """`tol` is for SciPy's equalities, which have none of their own."""
    if constraints is None:
        return ()
    items = constraints if isinstance(constraints, list | tuple) else [constraints]
    items = [part for item in items for part in _converted(item, tol)]
    for item in items:
        if not (isinstance(item, Inequality | Equality) and callable(item.fun)):
            raise TypeError(
                "a constraint must be a function g, for g(x) <= 0, or jaxeda.Inequality(g) or "
                f"jaxeda.Equality(h, tol), got {item!r}"
            )
    return tuple(item.replace(args=as_arguments(item.args)) for item in items)


def _converted(item: Any, tol: float) -> list[Any]:
    """A bare function, or one of SciPy's dicts and objects, in our form."""
    if callable(item):
        return [Inequality(item)]
    if isinstance(item, dict):
        kind, args = str(item.get("type")).lower(), tuple(item.get("args", ()))
        if kind not in ("eq", "ineq") or "fun" not in item:
            raise ValueError(
                f'a constraint needs "fun", and a "type" of "eq" or "ineq", got {item}'
            )
        if kind == "eq":
            return [Equality(item["fun"], tol, args)]
        return [Inequality(lambda x: -arrays_for(x).asarray(item["fun"](x, *args)))]
    if not all(hasattr(item, name) for name in ("lb", "ub", "keep_feasible")):
        return [item]
    equal = np.equal(item.lb, item.ub)
    kept = np.asarray(item.keep_feasible, bool) & ~equal  # As in SciPy, never an equality.

    def gaps(x: PyTree, entries: np.ndarray) -> AnyArray:
        """Those to the lower bounds, and then those to the upper ones."""
        xp, matrix = arrays_for(x), getattr(item, "A", None)
        if matrix is not None and xp is not np:
            matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        values = matrix @ x if matrix is not None else item.fun(x) if hasattr(item, "fun") else x
        values = xp.ravel(xp.asarray(values))
        ends = [item.lb - tol * equal, item.ub + tol * equal]
        low, high, counts = (np.broadcast_to(part, values.shape) for part in (*ends, entries))
        sides = (-_above(values, low, xp), low), (_above(values, high, xp), high)
        return xp.concatenate([xp.where(counts & np.isfinite(end), gap, -1) for gap, end in sides])

    def part(entries: np.ndarray, keep_feasible: bool) -> Inequality:
        return Inequality(lambda x: gaps(x, entries), keep_feasible=keep_feasible)

    return [part(own, keep) for own, keep in ((kept, True), (~kept, False)) if own.any()]


def _above(values: AnyArray, bounds: np.ndarray, xp: ModuleType) -> AnyArray:
    """`values - bounds` as floats. Whole numbers go in two parts, so that none is rounded first."""
    dtype = xp.asarray(0.0).dtype
    if values.dtype.kind not in "iu" or values.dtype.itemsize < 4:
        return values.astype(dtype) - bounds.astype(dtype)
    low, coarse = values % 4096, np.floor(bounds / 4096) * 4096
    fine = np.subtract(bounds, coarse, out=np.zeros_like(coarse), where=np.isfinite(bounds))
    whole = (values - low).astype(dtype) - coarse.astype(dtype) + low.astype(dtype)
    return whole - np.floor(fine).astype(dtype) - (fine % 1).astype(dtype)


def leaves_unfilled(fun: Callable[..., Any], args: tuple[Any, ...], name: str) -> bool:
    """Whether the function has a parameter of this name that a point and `args` do not fill."""
    try:
        signature = inspect.signature(fun)
        filled = signature.bind_partial(None, *args).arguments
    except (TypeError, ValueError):
        return False
    parameter = signature.parameters.get(name)
    return parameter is not None and name not in filled and parameter.default is parameter.empty


def as_arguments(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


class Measured(NamedTuple):
    """One constraint at a point. In a batch, each array has the points on a further, last axis."""

    violation: AnyArray  # By how much the point misses it, summed over its entries.
    size: AnyArray  # The summed size of the function's values.
    # (1, entries), at most 0 where it holds. For an equality (2, entries), by side.
    excess: AnyArray


def measure(
    constraint: Inequality | Equality, x: PyTree, xp: ModuleType, dtype: DTypeLike, **aux: PyTree
) -> Measured:
    """`xp` is `numpy` or `jax.numpy`."""
    values = xp.asarray(constraint.fun(x, *constraint.args, **aux))
    if values.dtype == bool:
        raise TypeError(
            "a constraint returned true or false; it must return a number that is at most 0 "
            "where it holds, such as sum(x) - 1 for sum(x) <= 1"
        )
    values = values.astype(dtype)
    worst, excess = values, values.reshape(1, -1)
    if isinstance(constraint, Equality):
        worst = abs(values) - constraint.tol
        excess = xp.stack([values - constraint.tol, -values - constraint.tol]).reshape(2, -1)
    violation = xp.where(worst <= 0, 0, worst).sum().astype(dtype)  # NaN stays NaN.
    return Measured(violation, abs(values).sum(), excess.astype(dtype))


def summed(measured: Sequence[Measured]) -> Any:
    """The whole violation, or None if there are no constraints."""
    each = [item.violation for item in measured]
    return sum(each[1:], each[0]) if each else None


def entries(measured: Sequence[Measured]) -> tuple[int, int]:
    """The numbers of inequalities and of equalities."""
    shapes = [item.excess.shape for item in measured]
    return sum(s[1] for s in shapes if s[0] == 1), sum(s[1] for s in shapes if s[0] == 2)


def arrange(
    measured: Sequence[Measured], inequalities: int, equalities: int, xp: ModuleType
) -> Any:
    """The rows of `Feedback.constraints`, for a state with room for so many of each kind.

    A spare row holds -1. Where there is too little room, a row holds the worst of several entries.
    """
    rest, dtype = measured[0].excess.shape[2:], measured[0].excess.dtype

    def rows(sides: int, room: int) -> AnyArray:
        parts = [item.excess for item in measured if len(item.excess) == sides]
        count = sum(part.shape[1] for part in parts)
        if count and not room:
            kind = "inequalities" if sides == 1 else "equalities"
            raise ValueError(f"the state has no room for {kind}; give init {kind}={count}")
        layers = max(1, -(-count // max(room, 1)))
        spare = xp.full((sides, layers * room - count, *rest), -1, dtype)
        layered = xp.concatenate([*parts, spare], axis=1).reshape(sides, layers, room, *rest)
        return (layered.max(axis=1) if layers > 1 else layered).reshape(sides * room, *rest)

    return xp.concatenate([rows(1, inequalities), rows(2, equalities)])

"""jaxeda as a method of `scipy.optimize.minimize`."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ._base import checks
from ._calls.minimize import minimize
from ._constraints import Equality, measure, normalize
from ._domain.flatten import flatten
from ._objective.host import host
from ._result import Result
from ._spaces import Box, from_scipy_bounds

_SCIPY_NAMES = {
    "maxfev": "max_evals",
    "maxfun": "max_evals",
    "maxiter": "max_generations",
    "disp": "progress",
    "rng": "seed",
}
_FAR = 1e10  # As a multiple of the start's size, or of 1.


def scipy_method(
    fun: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    workers: Any = 1,
    **options: Any,
) -> Any:
    """Run jaxeda from `scipy.optimize.minimize`, by passing this function as its `method`.

    Args:
        fun: the objective, which is called as a `host` objective.
        x0: the start. If it lies outside the bounds, it is moved to the nearest point within.
        args: further arguments of `fun`.
        bounds: a `scipy.optimize.Bounds`, or (low, high) pairs with None for no bound. A bound
            that is 1e10 times as far as the start is large still holds, but sets no scale.
        constraints: SciPy's dicts, constraint objects and `Bounds`, or `Inequality` and `Equality`.
        callback: gets the best point after each generation, or an `OptimizeResult` if its one
            parameter is named `intermediate_result`. It may raise `StopIteration`.
        jac: ignored.
        hess: ignored.
        hessp: ignored.
        workers: a number of processes, -1 for one per core, an executor or a function like `map`.
        **options: the keywords of `jaxeda.minimize`, including `algorithm`, or SciPy's `maxfev`,
            `maxiter`, `disp` and `xatol`. Any other is ignored with an `OptimizeWarning`, as in
            SciPy's own methods.

    Returns:
        An `OptimizeResult`. With `runs` it describes the best run, and `nfev` is the total.
        `success` is that of `minimize`.

    Examples:
        >>> import scipy.optimize
        >>> options = dict(algorithm=jaxeda.UMDAc(), target=1e-2)
        >>> scipy.optimize.minimize(
        ...     np.linalg.norm, [0.5, 0.5], method=jaxeda.scipy_method, options=options
        ... ).success
        True
    """
    box = Box() if bounds is None else from_scipy_bounds(_as_bounds(bounds), x0)
    box = Box(box.lower, box.upper, shape=np.shape(x0))
    x0 = np.clip(x0, box.lower, box.upper)  # As SciPy's own methods do.
    items = constraints if isinstance(constraints, list | tuple) else [constraints]
    items = given = [item for item in items if item is not None]
    space = _without_far_bounds(box, x0)
    if not np.array_equal((box.lower, box.upper), (space.lower, space.upper)):
        fun = functools.partial(_within, box, fun)
        items = [
            item.replace(fun=functools.partial(_within, box, item.fun)) for item in normalize(items)
        ]
    report = functools.partial(_as_scipy, box, given)
    result = minimize(
        host(fun, 1 if workers is None else workers),
        space,
        x0=x0,
        args=args,
        constraints=items,
        callback=None if callback is None else _callback(callback, report),
        **_keywords(options, space, x0),
    )
    return report(result)


def _without_far_bounds(box: Box, x0: np.ndarray) -> Box:
    """Numbers such as 1e20 are written for no bound, and say nothing of the variables' scale."""
    with np.errstate(over="ignore"):
        reach = _FAR * np.maximum(np.abs(x0), 1)
    lower = np.where(x0 - box.lower > reach, -np.inf, box.lower)
    return Box(lower, np.where(box.upper - x0 > reach, np.inf, box.upper))


def _within(box: Box, fun: Callable[..., Any], x: np.ndarray, *args: Any) -> Any:
    return fun(np.clip(x, box.lower, box.upper), *args)


def _as_bounds(bounds: Any) -> Any:
    """SciPy takes any iterable of pairs."""
    if hasattr(bounds, "lb"):
        return bounds
    return [tuple(None if end is None else float(end) for end in pair) for pair in bounds]


def _keywords(options: dict[str, Any], space: Box, x0: np.ndarray) -> dict[str, Any]:
    """SciPy's options as keywords of `minimize`. None stands for the default there too."""
    from scipy.optimize import OptimizeWarning

    given = {_SCIPY_NAMES.get(name, name): v for name, v in options.items() if v is not None}
    if isinstance(given.get("seed"), np.random.Generator):
        given["seed"] = given["seed"].integers(2**63)
    for name in given.keys() & {"xatol", "xtol"}:
        widest = flatten(space, x0, given.get("scale"), np.dtype(float), False).scale.max()
        given["tol"] = checks.number(name, given.pop(name), 0) / (float(widest) or 1)
    known = inspect.signature(minimize).parameters
    if unknown := [name for name in given if name not in known]:
        message = f"Unknown solver options: {', '.join(unknown)}; jaxeda ignores them"
        warnings.warn(message, OptimizeWarning, stacklevel=4)
    return {name: value for name, value in given.items() if name in known}


def _as_scipy(box: Box, constraints: list[Any], result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    best = result.best()
    x = np.clip(np.array(best.x), box.lower, box.upper)
    success = bool(best.success)
    return OptimizeResult(
        x=x,
        fun=float(best.fun),
        nfev=int(np.sum(result.nfev)),
        nit=int(best.nit),
        status=0 if success else int(best.status),
        success=success,
        message=best.message,
        maxcv=0.0 if best.violation == 0 else _largest_violation(constraints, x),
    )


def _largest_violation(constraints: list[Any], x: np.ndarray) -> float:
    """As SciPy measures it, which gives an equality no tolerance."""
    exact = (c.replace(tol=0) if isinstance(c, Equality) else c for c in normalize(constraints, 0))
    return float(
        np.max([0, *(measure(item, x, np, float).excess.max(initial=0) for item in exact)])
    )


def _callback(
    callback: Callable[..., Any], report: Callable[[Result], Any]
) -> Callable[[Result], None]:
    """SciPy picks the form by the parameter's name, and stops on StopIteration alone."""
    whole = list(inspect.signature(callback).parameters) == ["intermediate_result"]

    def call(result: Result) -> None:
        if whole:
            callback(intermediate_result=report(result))
        else:
            callback(report(result).x)

    return call

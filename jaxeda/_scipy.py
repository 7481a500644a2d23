"""jaxeda as a method of `scipy.optimize.minimize`."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ._base import checks
from ._constraints import Equality, Inequality
from ._domain.flatten import flatten
from ._driver.minimize import minimize
from ._objective.host import Host, host
from ._result import Result, Status
from ._spaces import Box

_SCIPY_NAMES = {
    "maxfev": "max_evals",
    "maxfun": "max_evals",
    "maxiter": "max_generations",
    "disp": "progress",
    "rng": "seed",
}
_CONVERGED = Status.TARGET, Status.CONVERGED, Status.FLAT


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
        x0: the start.
        args: further arguments of `fun`.
        bounds: a `scipy.optimize.Bounds`, or (low, high) pairs with None for no bound.
        constraints: SciPy's dicts and constraint objects, or `Inequality` and `Equality`.
        callback: gets the best point after each generation, or an `OptimizeResult` if its one
            parameter is named `intermediate_result`. It may raise `StopIteration`.
        jac: ignored.
        hess: ignored.
        hessp: ignored.
        workers: a number of processes, -1 for one per core, or a function like `map`.
        **options: the keywords of `jaxeda.minimize`, including `algorithm`, or SciPy's `maxfev`,
            `maxiter`, `disp` and `xatol`. Any other is ignored with an `OptimizeWarning`, as in
            SciPy's own methods.

    Returns:
        An `OptimizeResult`. With `runs` it describes the best run, and `nfev` is the total.
        `success` says that the run reached its target or converged. A run that spends its budget
        succeeds only if its algorithm restarts, as the default does, and one of its attempts has
        converged or stalled.

    Examples:
        >>> import scipy.optimize
        >>> options = dict(algorithm=jaxeda.UMDAc(), target=1e-2)
        >>> scipy.optimize.minimize(
        ...     np.linalg.norm, [0.5, 0.5], method=jaxeda.scipy_method, options=options
        ... ).success
        True
    """
    space = _box(bounds, np.shape(x0))
    items = constraints if isinstance(constraints, list | tuple) else [constraints]
    result = minimize(
        _hosted(fun, workers),
        space,
        x0=x0,
        args=args,
        constraints=[part for item in items if item is not None for part in _constraint(item)],
        callback=None if callback is None else _callback(callback),
        **_keywords(options, space, x0),
    )
    return _as_scipy(result)


def _box(bounds: Any, shape: tuple[int, ...]) -> Box:
    from scipy.optimize import Bounds

    if isinstance(bounds, Bounds):
        return Box(bounds.lb, bounds.ub, shape=shape)
    pairs = [(None, None)] if bounds is None else list(bounds)
    lower = [-np.inf if low is None else low for low, _ in pairs]
    return Box(lower, [np.inf if high is None else high for _, high in pairs], shape=shape)


def _hosted(fun: Callable[..., Any], workers: Any) -> Host:
    if not callable(workers):
        return host(fun, 1 if workers is None else workers)

    def mapped(points: np.ndarray, *args: Any) -> np.ndarray:
        return np.ravel(list(workers(functools.partial(_call, fun, args), points)))

    return host(mapped, vectorized=True)


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray) -> Any:
    return fun(x, *args)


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


def _as_scipy(result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    best = result.best()
    converged = int(best.status) in _CONVERGED or best.model.get("restarts", 0) > 0
    success = bool(best.success and converged)
    return OptimizeResult(
        x=np.array(best.x),
        fun=float(best.fun),
        nfev=int(np.sum(result.nfev)),
        nit=int(best.nit),
        status=0 if success else int(best.status),
        success=success,
        message=best.message,
        maxcv=float(best.violation),
    )


def _callback(callback: Callable[..., Any]) -> Callable[[Result], None]:
    """SciPy picks the form by the parameter's name, and stops on StopIteration alone."""
    whole = list(inspect.signature(callback).parameters) == ["intermediate_result"]

    def call(result: Result) -> None:
        if whole:
            callback(intermediate_result=_as_scipy(result))
        else:
            callback(np.array(result.best().x))

    return call


def _constraint(item: Any) -> list[Inequality | Equality]:
    if isinstance(item, Inequality | Equality):
        return [item]
    if isinstance(item, dict):
        kind, args = str(item.get("type")).lower(), tuple(item.get("args", ()))
        if kind not in ("eq", "ineq") or "fun" not in item:
            raise ValueError(
                f'a constraint needs "fun", and a "type" of "eq" or "ineq", got {item}'
            )
        if kind == "eq":
            return [Equality(item["fun"], args=args)]
        return [Inequality(lambda x: -np.asarray(item["fun"](x, *args)))]

    def gaps(x: np.ndarray) -> Any:
        values = np.atleast_1d(item.A @ x if hasattr(item, "A") else item.fun(x))
        return np.maximum(item.lb - values, values - item.ub)

    equal = np.equal(item.lb, item.ub)
    tolerance = np.where(equal, Equality.tol, 0)
    kept = np.asarray(item.keep_feasible, bool) & ~equal  # As in SciPy, never an equality.

    def part(entries: np.ndarray, keep_feasible: bool) -> Inequality:
        return Inequality(
            lambda x: np.where(entries, gaps(x) - tolerance, 0), keep_feasible=keep_feasible
        )

    return [
        part(entries, keep) for entries, keep in ((kept, True), (~kept, False)) if entries.any()
    ]

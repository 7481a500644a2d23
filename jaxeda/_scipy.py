"""jaxeda as a method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ._base import checks
from ._domain.flatten import flatten
from ._driver.minimize import minimize
from ._objective.host import host
from ._result import Result, Status
from ._spaces import Box, from_scipy_bounds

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
        workers: a number of processes, -1 for one per core, an executor or a function like `map`.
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
    box = Box() if bounds is None else from_scipy_bounds(_as_bounds(bounds), x0)
    space = Box(box.lower, box.upper, shape=np.shape(x0))
    items = constraints if isinstance(constraints, list | tuple) else [constraints]
    result = minimize(
        host(fun, 1 if workers is None else workers),
        space,
        x0=x0,
        args=args,
        constraints=[item for item in items if item is not None],
        callback=None if callback is None else _callback(callback),
        **_keywords(options, space, x0),
    )
    return _as_scipy(result)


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

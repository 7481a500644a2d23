"""`least_squares`."""

import inspect
from collections.abc import Callable
from typing import Any

from .._base.struct import NumberLike, PyTree
from .._core.algorithm import Algorithm
from .._fit_result import FitResult
from .._objective.residuals import Loss
from .minimize import minimize
from .solve import solve

_SIGNATURE = inspect.signature(minimize)


def least_squares(
    residuals: Callable[..., Any],
    space: PyTree = None,
    algorithm: Algorithm | None = None,
    *,
    loss: str | Callable[[Any], Any] = "linear",
    f_scale: NumberLike = 1.0,
    absolute_sigma: bool = False,
    **keywords: Any,
) -> FitResult:
    """Search `space` for the least sum of squares of `residuals(x, *args)`, and give the errors.

    It is the default search of `minimize`, with descents by the Levenberg-Marquardt method. Their
    Jacobians come from JAX where it has them, and otherwise from differences. Under constraints
    or noise, and with any other algorithm, the search sees only the sum. It takes up to 1,000
    variables.

    Args:
        residuals: takes one point, and returns an array or a pytree of arrays. It is written in
            JAX, or wrapped by `host`. Divide each residual by its standard deviation if those
            differ.
        space: as for `minimize`.
        algorithm: as for `minimize`. `Auto(gradients=False)` uses differences, also for the errors.
        loss: "linear", or one that gives outliers less weight: "soft_l1", "huber", "cauchy" or
            "arctan". As in SciPy, a function gets the squares, and returns an array of three rows:
            the losses, and their first and second derivatives.
        f_scale: the size from which a residual counts as an outlier. `result.fun` is
            `f_scale**2 * sum(loss((residuals / f_scale)**2))`, which is twice SciPy's `cost`.
        absolute_sigma: whether the residuals are known to have a standard deviation of 1.
            Otherwise it is estimated from them.
        **keywords: those of `minimize`. With a host function, the errors take 3 D + 1 of the
            `max_evals` evaluations, for D real variables.

    Returns:
        A `FitResult`, which is a `Result` with `stderr`, `covariance` and `residuals`.

    Examples:
        >>> t, y = np.array([0.0, 1, 2, 3]), np.array([2.1, 1.2, 0.8, 0.4])
        >>> space = {"height": jaxeda.Box(0, 10), "rate": jaxeda.Box(0.01, 10, log=True)}
        >>> fit = jaxeda.least_squares(lambda x: x["height"] * jnp.exp(-x["rate"] * t) - y, space)
        >>> print(f"{fit.x['rate']:.2f} ± {fit.stderr['rate']:.2f}")
        0.52 ± 0.03
    """
    arguments = _SIGNATURE.bind(residuals, space, algorithm, **keywords)
    arguments.apply_defaults()
    result = solve(**arguments.arguments, loss=Loss.checked(loss, f_scale, absolute_sigma))
    assert isinstance(result, FitResult)
    return result

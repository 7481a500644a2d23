"""What `least_squares` returns."""

from typing import TYPE_CHECKING, Any

from . import _views
from ._base.checks import is_traced
from ._base.struct import PyTree
from ._result import Result

if TYPE_CHECKING:
    from pandas import DataFrame


class FitResult(Result, eq=False):
    """What `least_squares` returns. With `runs=n`, every array has a leading axis of n.

    Its other fields are those of `Result`. These three are None in a callback, in the result that
    an error holds, and for a host function that a callback stopped. With `max_seconds`, such a
    function's last eighth of the time is for them, and they are None if the search overruns that.

    Attributes:
        stderr: the standard error of each variable, in the structure and the units of `x`. It is
            infinite for a variable that the data does not determine. It is NaN for one that is
            discrete, fixed or held by a bound, and the others are then those of a fit that keeps
            it there. Without `absolute_sigma`, it takes more residuals than variables, and is
            otherwise NaN. A `Choice` that holds spaces has a list, with the errors in each.
        covariance: the (D, D) covariance of the flattened variables, whose order is that of
            `jax.tree.leaves(x)` without constants. Where an error is not finite, the rest of its
            row and its column are NaN.
        residuals: what the function returns at `x`.

    Examples:
        >>> y = np.array([1.0, 2.0, 3.0])
        >>> space = {"mean": jaxeda.Box(-5, 5)}
        >>> print(jaxeda.least_squares(lambda x: x["mean"] - y, space, max_evals=20))
        FitResult(fun=2, nfev=20, status=MAX_EVALS: spent the budget of evaluations)
          mean  2.00 ± 0.58
    """

    stderr: PyTree = None
    covariance: Any = None
    residuals: PyTree = None

    def table(self) -> "DataFrame":
        """Make a pandas table with a row for each run.

        Returns:
            A table with the columns `run` (with `runs`), `fun` and `success`, one for each
            entry of `x`, `aux` and `stderr`, and `message`. A run that never had a finite value
            has NaN for its real variables.
        """
        return _views.table_of_fits(self)

    def __repr__(self) -> str:
        head = f"Fit{super().__repr__()}"
        if self.stderr is None or is_traced(self) or not hasattr(self.fun, "ndim"):
            return head
        if self.fun.ndim:
            head += ", with the medians"
        else:
            rest = f"nfev={int(self.nfev)}, status={self._statuses()}"
            head = f"FitResult(fun={float(self.fun):.6g}, {rest})"
        return "\n  ".join([head, *_views.lines_with_errors(self)])

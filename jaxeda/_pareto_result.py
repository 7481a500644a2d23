"""What `pareto` returns."""

from typing import TYPE_CHECKING, Any, NoReturn

import jax
import numpy as np
import numpy.typing as npt

from . import _views
from ._base.checks import is_traced
from ._base.extras import require
from ._base.struct import is_array, static
from ._result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


class ParetoResult(Result, eq=False):
    """What `pareto` returns. With `runs=n`, every array has a further leading axis of n.

    Its other fields are those of `Result`.

    Attributes:
        x: the points that the run kept, in the structure of the space with a leading axis of
            `size` rows. Those on the front come first, and any first few of them are well spread.
        fun: their values, with a column for each objective. Points with the same values share one
            row, and a row that no point has filled holds +inf. Until a host objective has given
            finite values, there is one column.
        mask: booleans that mark the front: the feasible rows that no other row dominates.
        violation: each row's summed constraint violation.
        aux: with `has_aux`, what the objective returned beside each row's values.
        success: whether the run has a front, which has not advanced in the last quarter of the run.
        reference: that of the call, or None.

    Examples:
        >>> def fun(x):
        ...     return x[0] ** 2, (x[0] - 1) ** 2
        >>> result = jaxeda.pareto(fun, jaxeda.Box(-5, 5, shape=1), max_evals=2000)
        >>> x, values = result.front()
        >>> x.shape, values[[0, -1]].round(1).tolist()
        ((100, 1), [[0.0, 1.0], [1.0, 0.0]])
        >>> result.plot().get_xlabel()
        'objective 1'
    """

    mask: Any = None
    reference: tuple[float, ...] | None = static(default=None, kw_only=True)

    def front(self, run: int | None = None) -> tuple[Any, np.ndarray]:
        """Take the rows that are on the front. Their number varies, so this cannot be under `jit`.

        Args:
            run: which run's front to take. By default the fronts of all runs are joined, and points
                that another run's dominate are left out. That suits only runs of one problem.

        Returns:
            The points and their values as NumPy arrays, in the order of the first objective.
        """
        mask, fun = np.asarray(self.mask), np.asarray(self.fun)
        if run is not None:
            if mask.ndim == 1:
                raise ValueError("this result is of one run, so front takes no number of a run")
            own = np.zeros_like(mask)
            own[run] = mask[run]
            mask = own
        rows = np.argwhere(mask)
        at = tuple(rows[_undominated(fun[mask])].T)
        return jax.tree.map(lambda x: np.asarray(x)[at] if is_array(x) else x, self.x), fun[at]

    def hypervolume(self, reference: npt.ArrayLike | None = None) -> Any:
        """Measure the volume that each run's front dominates. More is better. It needs moocore.

        Args:
            reference: a value for each objective, below which the volume is measured. The default
                is that of the call, or else the worst values on the fronts of all runs plus a
                tenth of their range. Only volumes with the same reference can be compared.

        Returns:
            A number, or an array with one for each run.
        """
        require("sweep", "moocore")
        import moocore

        mask, fun = np.asarray(self.mask), np.asarray(self.fun, float)
        reference = self.reference if reference is None else checked_reference(reference)
        if not mask.any():
            return np.zeros(mask.shape[:-1])[()]
        if reference is None:
            widths = np.ptp(fun[mask], axis=0)
            reference = fun[mask].max(axis=0) + np.where(widths > 0, widths / 10, 1)
        if len(reference) != fun.shape[-1]:
            raise ValueError(f"reference needs {fun.shape[-1]} values, got {len(reference)}")
        fronts = (fun[run][mask[run]] for run in np.ndindex(mask.shape[:-1]))
        volumes = [moocore.hypervolume(own, ref=reference) if len(own) else 0.0 for own in fronts]
        return np.reshape(volumes, mask.shape[:-1])[()]

    def table(self, front: bool | None = None) -> "DataFrame":
        """Make a pandas table with a row for each point on each run's front.

        Args:
            front: False gives a row for each evaluation instead, as in `Result.table`. That is the
                default if the call had `record=True`.

        Returns:
            A table with the columns `run` (with `runs`), `fun[i]` for each objective, and one for
            each entry of `x` and `aux`.
        """
        is_front = self.evaluations is None if front is None else front
        return _views.table_of_rows(self) if is_front else _views.table(self)

    def best(self) -> NoReturn:
        """Refuse, since several objectives have no one best point."""
        raise TypeError("several objectives have no one best point; use result.front()")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the front. Several runs are drawn in grey, behind the front of them all.

        Two objectives give a scatter plot, and with three the colour shows the third. More give a
        line for each point, across the objectives scaled to their ranges.

        Args:
            ax: the Matplotlib axes to draw on. By default pyplot makes a new figure.

        Returns:
            The axes. Their `figure.savefig` writes a file.
        """
        each = np.asarray(self.fun)[np.asarray(self.mask)]
        return _views.plot_front(self.front()[1], each, np.size(self.nfev), ax)

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.mask, "ndim"):
            return f"ParetoResult(fun={self.fun!r}, ...)"
        counts, objectives = np.sum(np.asarray(self.mask), axis=-1), self.fun.shape[-1]
        if counts.ndim == 0:
            return (
                f"ParetoResult({counts} points on a front of {objectives} objectives, "
                f"nfev={int(self.nfev)}, nit={int(self.nit)}, status={self._statuses()})"
            )
        sizes = " to ".join(map(str, sorted({counts.min(), counts.max()})))
        return (
            f"ParetoResult(runs={counts.size}, {sizes} points on fronts "
            f"of {objectives} objectives, status: {self._statuses()})"
        )


def checked_reference(reference: npt.ArrayLike) -> tuple[float, ...]:
    try:
        values = np.asarray(reference, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(
            f"reference must list a finite value for each objective, got {reference!r}"
        )
    return tuple(values.tolist())


def _undominated(values: np.ndarray) -> np.ndarray:
    """The indices of the rows that no other dominates or repeats, in lexical order."""
    if not len(values):
        return np.zeros(0, int)
    order = np.lexsort(values.T[::-1])
    if values.shape[1] == 2:
        second = values[order, 1]
        return order[np.r_[True, second[1:] < np.minimum.accumulate(second)[:-1]]]
    # Only an earlier row can dominate, and then one that was kept does too.
    kept, count, columns = np.empty_like(order), 0, np.empty_like(values.T, order="C")
    for row in order:
        if not np.any(np.all(columns[:, :count] <= values[row][:, None], axis=0)):
            kept[count], columns[:, count] = row, values[row]
            count += 1
    return kept[:count]

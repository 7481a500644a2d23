"""What `optima` returns."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from . import _views
from ._base.checks import is_traced
from ._base.struct import is_array
from ._result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


class OptimaResult(Result, eq=False):
    """What `optima` returns. With `runs=n`, every array has a further leading axis of n.

    Its other fields are those of `Result`.

    Attributes:
        x: the distinct minima, best first, in the structure of the space with a leading axis of
            `size` rows.
        fun: their values, with +inf in a row that holds no minimum.
        mask: booleans that mark the rows which hold one. Each is feasible.
        violation: 0 in those rows, and +inf in the others.
        success: whether the run has a minimum, and its last two rounds of samples added none.

    Examples:
        >>> space = jaxeda.Box(-2, 2, shape=1)
        >>> result = jaxeda.optima(lambda x: (x[0] ** 2 - 1) ** 2, space, size=3, max_evals=1500)
        >>> result.mask.tolist(), list(result.table())
        ([True, True, False], ['fun', 'x[0]'])
    """

    mask: Any = None

    def best(self) -> Result:
        """Pick the best minimum of all runs.

        Returns:
            A `Result` with that point, and with the other fields of its run.
        """
        axes = np.ndim(self.nfev)
        rows = {"x": self.x, "fun": self.fun, "violation": self.violation}
        first = jax.tree.map(lambda a: a[(slice(None),) * axes + (0,)] if is_array(a) else a, rows)
        return Result(**{k: v for k, v in vars(self).items() if k != "mask"} | first).best()

    def table(self) -> "DataFrame":
        """Make a pandas table with a row for each minimum.

        Returns:
            A table with the columns `run` (with `runs`), `fun`, and one for each entry of `x`.
        """
        return _views.table_of_rows(self)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the minima of all runs.

        One variable is drawn against the value, and with two the colour shows the value. More give
        a line for each minimum, across the variables.

        Args:
            ax: the Matplotlib axes to draw on. By default pyplot makes a new figure.

        Returns:
            The axes. Their `figure.savefig` writes a file.
        """
        return _views.plot_minima(self, ax)

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.mask, "ndim"):
            return f"OptimaResult(fun={self.fun!r}, ...)"
        counts = np.sum(np.asarray(self.mask), axis=-1)
        found = " to ".join(map(str, sorted({counts.min(), counts.max()})))
        rest = f"runs={counts.size}" if counts.ndim else f"nfev={int(self.nfev)}"
        return (
            f"OptimaResult(minima: {found}, best fun={np.min(np.asarray(self.fun)):.6g}, "
            f"{rest}, status: {self._statuses()})"
        )

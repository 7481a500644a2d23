"""A result as a table and as a plot."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ._base.extras import require

_PLOTTED_POINTS = 1000
_MOST_DOTS = 5000


def _best_so_far(result: Any) -> np.ndarray:
    """For each recorded evaluation, with NaN before the first feasible value."""
    log = result.evaluations
    feasible = np.where(np.asarray(log.violation) == 0, np.asarray(log.fun), np.nan)
    return (np.fmax if result.maximized else np.fmin).accumulate(feasible, axis=-1)


def table(result: Any) -> Any:
    if result.evaluations is None:
        raise ValueError("a table needs the evaluations; pass record=True to minimize")
    log, shape = result.evaluations, np.shape(result.evaluations.fun)
    is_real = np.arange(shape[-1]) < np.asarray(result.nfev)[..., None]
    *runs, places = np.nonzero(is_real)
    columns = {"run": np.ravel_multi_index(runs, shape[:-1])} if runs else {}
    columns |= {"evaluation": places + 1, "fun": np.asarray(log.fun)[is_real]}
    columns |= {"best": _best_so_far(result)[is_real]}
    columns |= {"violation": np.asarray(log.violation)[is_real]}
    for name, column in [*_columns("x", log.x, is_real), *_columns("aux", log.aux, is_real)]:
        short = name.removeprefix("x.")
        columns[name if short in columns else short] = column
    require("sweep", "pandas")
    import pandas as pd

    return pd.DataFrame(columns)


def _columns(root: str, tree: Any, is_real: np.ndarray) -> Iterator[tuple[str, Any]]:
    """Constants have none."""
    for keys, leaf in jax.tree.leaves_with_path(tree):
        if (
            not isinstance(leaf, np.ndarray | jax.Array)
            or leaf.shape[: is_real.ndim] != is_real.shape
        ):
            continue
        if (
            isinstance(leaf, np.ndarray)
            and is_real.size > 1
            and not any(leaf.strides[: is_real.ndim])
        ):
            continue
        name = ".".join([root, *(jax.tree_util.keystr((key,), simple=True) for key in keys)])
        rows = np.asarray(leaf)[is_real]
        for index in np.ndindex(rows.shape[1:]):
            yield name + (str(list(index)) if index else ""), rows[(slice(None), *index)]


def plot(result: Any, ax: Any) -> Any:
    spent, best = _curves(result)
    if ax is None:
        require("sweep", "matplotlib")
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    grid = np.unique(spent[spent > 0])
    grid = grid[
        np.unique(np.linspace(0, len(grid) - 1, min(len(grid), _PLOTTED_POINTS), dtype=int))
    ]
    worst = -np.inf if result.maximized else np.inf
    best = np.c_[np.full(len(best), worst), np.where(np.isnan(best), worst, best)]
    curves = [own[np.searchsorted(at, grid, "right")] for at, own in zip(spent, best, strict=True)]
    low, median, high = np.quantile(curves, [0.25, 0.5, 0.75], axis=0, method="nearest")
    label = "best so far" if len(curves) == 1 else f"median of {len(curves):,} runs"
    (line,) = ax.step(grid, median, where="post", label=label, zorder=3)
    if len(curves) > 1:
        style = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0, "label": "quartiles"}
        ax.fill_between(grid, low, high, step="post", **style)
    shown = np.r_[low, high]
    if len(curves) == 1 and result.evaluations is not None and len(spent[0]) <= _MOST_DOTS:
        values = np.ravel(result.evaluations.fun)
        ax.plot(np.arange(len(values)) + 1, values, ".", color="0.6", ms=3, label="evaluations")
        shown = np.r_[shown, values]
    shown = shown[np.isfinite(shown)]
    above = shown[shown > 0]
    if above.size and shown.min() >= 0 and above.max() > 100 * above.min():
        ax.set_yscale("log")
    ax.set(xlabel="evaluations", ylabel="value")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _curves(result: Any) -> tuple[np.ndarray, np.ndarray]:
    """The evaluations and the best values, with a row for each run."""
    if result.evaluations is not None:
        best = _best_so_far(result)
        spent = np.broadcast_to(np.arange(best.shape[-1]) + 1, best.shape)
    elif result.history is not None:
        spent, best = np.asarray(result.history.nfev), np.asarray(result.history.fun)
    else:
        raise ValueError("a plot needs the run's course; pass history=100 or record=True")
    shape = np.size(result.nfev), best.shape[-1]
    return spent.reshape(shape), best.reshape(shape)

"""A result as a table and as a plot."""

import collections
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ._base.extras import require
from ._base.struct import AnyArray, PyTree

if TYPE_CHECKING:
    from pandas import DataFrame

_PLOTTED_POINTS = 1000
_MOST_DOTS = 5000
_PRINTED_VARIABLES = 30


def _best_so_far(result: Any) -> np.ndarray:
    """For each recorded evaluation, with NaN before the first feasible value."""
    log = result.evaluations
    feasible = np.where(np.asarray(log.violation) == 0, np.asarray(log.fun), np.nan)
    return (np.fmax if result.maximized else np.fmin).accumulate(feasible, axis=-1)


def table(result: Any) -> "DataFrame":
    if result.evaluations is None:
        raise ValueError("a table needs the evaluations; pass record=True")
    log, shape = result.evaluations, np.shape(result.evaluations.violation)
    is_real = np.arange(shape[-1]) < np.asarray(result.nfev)[..., None]
    *runs, places = np.nonzero(is_real)
    columns = {"run": np.ravel_multi_index(runs, shape[:-1])} if runs else {}
    columns |= {"evaluation": places + 1, **dict(_columns("fun", log.fun, is_real))}
    if np.shape(log.fun) == shape:
        columns |= {"best": _best_so_far(result)[is_real]}
    columns |= {"violation": np.asarray(log.violation)[is_real]}
    return _frame(columns, log, is_real)


def table_of_rows(result: Any) -> "DataFrame":
    """Of the points that `result.mask` marks."""
    mask = np.asarray(result.mask)
    *runs, _ = np.nonzero(mask)
    columns = {"run": np.ravel_multi_index(runs, mask.shape[:-1])} if runs else {}
    return _frame(columns | dict(_columns("fun", result.fun, mask)), result, mask)


def table_of_fits(result: Any) -> "DataFrame":
    every = np.ones(np.shape(result.fun), bool)
    columns = {"run": np.arange(every.size)} if every.ndim else {}
    columns |= {name: np.ravel(getattr(result, name)) for name in ("fun", "success", "message")}
    result = _with_arrays(result)
    errors = dict(_columns("stderr", result.stderr, every))
    frame = _frame(columns, _without_guesses(result), every)
    return frame.drop(columns="message").assign(**errors, message=columns["message"])


def _without_guesses(result: Any) -> Any:
    """Put NaN for the point of a fit that never had a finite value, since that is arbitrary."""
    has_value = np.isfinite(np.asarray(result.fun))

    def masked(leaf: AnyArray) -> Any:
        if not (_has_rows(leaf, has_value.shape) and leaf.dtype.kind in "fO"):
            return leaf
        extra = tuple(range(has_value.ndim, leaf.ndim))
        return np.where(np.expand_dims(has_value, extra), leaf, np.nan)

    return result.replace(x=jax.tree.map(masked, result.x))


def lines_with_errors(result: Any) -> list[str]:
    """A line for each variable of a fit. Over several runs, numbers stand by their medians."""
    every = np.ones(np.shape(result.fun), bool)
    result = _without_guesses(_with_arrays(result))
    errors = dict(_columns("x", result.stderr, every))
    columns = list(_columns("x", result.x, every))
    names = [name.removeprefix("x.") for name, _ in columns[:_PRINTED_VARIABLES]]
    lines = [
        f"{short:<{max(map(len, names))}}  {_with_error(values, errors.get(name))}"
        for short, (name, values) in zip(names, columns, strict=False)
    ]
    return lines + [f"and {len(columns) - len(lines):,} more"] * (len(columns) > len(lines))


def _with_error(values: np.ndarray, errors: np.ndarray | None) -> str:
    """The error has two digits, and the value ends where it does."""
    if values.dtype.kind != "f" or errors is None:
        return collections.Counter(map(str, values)).most_common(1)[0][0]
    value, error = (
        float(np.median(own)) if len(own := np.compress(~np.isnan(part), part)) else np.nan
        for part in (values, errors)
    )
    if not (0 < error < np.inf and np.isfinite(value)):
        return f"{value:.6g} ± {error:g}"
    places = 1 - math.floor(math.log10(error))
    if 0 <= places <= 6 and abs(value) < 1e6:
        return f"{value:.{places}f} ± {error:.{places}f}"
    digits = math.floor(math.log10(max(abs(value), error))) + places
    return f"{value:.{min(digits, np.finfo(values.dtype).precision + 1)}e} ± {error:.1e}"


def _with_arrays(result: Any) -> Any:
    """One run's point may hold Python's own numbers and labels."""
    if np.ndim(result.fun):
        return result
    parts = {"x": result.x, "stderr": result.stderr, "aux": result.aux}
    return result.replace(**jax.tree.map(lambda a: np.asarray(a) if np.isscalar(a) else a, parts))


def _frame(columns: dict[str, Any], points: Any, is_real: np.ndarray) -> "DataFrame":
    for name, column in [*_columns("x", points.x, is_real), *_columns("aux", points.aux, is_real)]:
        short = name.removeprefix("x.")
        columns[name if short in columns else short] = column
    require("sweep", "pandas")
    import pandas as pd

    return pd.DataFrame(columns)


def _has_rows(leaf: Any, shape: tuple[int, ...]) -> bool:
    """False for a constant, which is no array or else a view that repeats one."""
    if not isinstance(leaf, np.ndarray | jax.Array) or leaf.shape[: len(shape)] != shape:
        return False
    return isinstance(leaf, jax.Array) or math.prod(shape) <= 1 or any(leaf.strides[: len(shape)])


def _columns(root: str, tree: PyTree, is_real: np.ndarray) -> Iterator[tuple[str, Any]]:
    """Constants have none."""
    for keys, leaf in jax.tree.leaves_with_path(tree):
        if not _has_rows(leaf, is_real.shape):
            continue
        name = ".".join([root, *(jax.tree_util.keystr((key,), simple=True) for key in keys)])
        rows = np.asarray(leaf)[is_real]
        for index in np.ndindex(rows.shape[1:]):
            yield name + (str(list(index)) if index else ""), rows[(slice(None), *index)]


def _new_axes() -> Any:
    require("sweep", "matplotlib")
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def plot_front(front: np.ndarray, each: np.ndarray, runs: int, ax: Any) -> Any:
    """`each` holds the fronts of all the runs, and `front` the best of those points."""
    if not len(front):
        raise ValueError("there is no front to plot: no point was feasible and had finite values")
    ax, count = _new_axes() if ax is None else ax, front.shape[1]
    if count in (2, 3):
        if runs > 1:
            ax.plot(*each.T[:2], ".", color="0.75", ms=3, zorder=1, label=f"{runs:,} runs")
        colour = {"c": front[:, 2]} if count == 3 else {}
        dots = ax.scatter(*front.T[:2], s=14 if runs == 1 else 6, label="their front", **colour)
        if count == 3:
            ax.figure.colorbar(dots, ax=ax, label="objective 3")
        if runs > 1:
            ax.legend()
        ax.set(xlabel="objective 1", ylabel="objective 2")
    else:
        low, high = front.min(axis=0), front.max(axis=0)
        shown = front[:: -(-len(front) // _PLOTTED_POINTS)]
        scaled = (shown - low) / np.where(high > low, high - low, 1)
        ax.plot(scaled.T, ".-", color="C0", alpha=max(0.05, len(shown) ** -0.3), linewidth=1)
        ax.set_xticks(range(count), [str(i + 1) for i in range(count)])
        style = {"ha": "center", "fontsize": "small", "rotation": 90 if count > 7 else 0}
        for i in range(count):
            ax.text(i, -0.02, f"{low[i]:.3g}", va="top", **style)
            ax.text(i, 1.02, f"{high[i]:.3g}", va="bottom", **style)
        room = 0.3 if count > 7 else 0.08
        ax.set(xlim=(-0.5, count - 0.5), ylim=(-room, 1 + room), yticks=[])
        ax.set(xlabel="objective", ylabel="value, from the least to the greatest")
    ax.grid(alpha=0.3)
    return ax


def plot_minima(result: Any, ax: Any) -> Any:
    mask = np.asarray(result.mask)
    if not mask.any():
        raise ValueError(
            "there are no minima to plot: no point was feasible and had a finite value"
        )
    columns = {name.removeprefix("x."): own for name, own in _columns("x", result.x, mask)}
    ax, values = _new_axes() if ax is None else ax, np.asarray(result.fun)[mask]
    names = [name.replace("$", r"\$") for name in columns]
    points = np.array(list(columns.values()), float)
    if len(names) == 1:
        ax.plot(points[0], values, "o")
        ax.set(xlabel=names[0], ylabel="value")
    elif len(names) == 2:
        ax.figure.colorbar(ax.scatter(*points, c=values), ax=ax, label="value")
        ax.set(xlabel=names[0], ylabel=names[1])
    else:
        shown = points[:, np.argsort(values)[:_PLOTTED_POINTS]]
        ax.plot(shown, ".-", color="C0", alpha=shown.shape[1] ** -0.3, linewidth=1)
        ax.plot(shown[:, 0], "o-", color="C1", label="the best")
        ax.set_xticks(range(len(names)), names, rotation=90 if len(names) > 7 else 0)
        ax.legend()
    ax.grid(alpha=0.3)
    return ax


def plot(result: Any, ax: Any) -> Any:
    spent, best = _curves(result)
    ax = _new_axes() if ax is None else ax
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

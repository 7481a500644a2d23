"""Plots of a sweep's results, and of a run in two dimensions.

If there are more than ten algorithm settings, the best ten are drawn.
"""

import itertools
import textwrap
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib import colors, patches, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._base.numeric import precision
from .._core.algorithm import Algorithm
from .._spaces import Box
from ._hits import runtimes_of
from ._overall import evaluations_to_goal, mean_ranks, shared_problems
from ._statistics import by_configuration, by_problem, measure, quantity, ranking, worst

__all__ = ["convergence", "ecdf", "fronts", "heatmap", "population", "runtimes", "violins"]

_MOST_CURVES = 10
_LETTERS_ACROSS = 36  # That fit under a heat map with long labels at its side.
_ZERO = 1e-16  # Where a logarithmic axis draws 0, unless smaller values occur.


def _axes(ax: Axes | None) -> Axes:
    return Figure(figsize=(6, 4), layout="constrained").subplots() if ax is None else ax


def _literal(text: Any) -> str:
    return str(text).replace("$", r"\$")


def _shown(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """In the spec's order, so that a configuration keeps its colour from problem to problem."""
    if len(rows.groupby(["problem", "dim"])) != 1:
        raise ValueError(
            "a plot takes the rows of one problem in one dimension; filter the table first"
        )
    best = list(ranking(rows))[:_MOST_CURVES]
    return {_literal(name): own for name, own in by_configuration(rows).items() if name in best}


def _floor(rows: pd.DataFrame) -> float | None:
    """The least value that a logarithmic axis shows, or None if the axis should be linear."""
    values = rows[measure(rows)].to_numpy()
    values = values[np.isfinite(values)]
    if measure(rows) == "fun" and (
        not values.size or values.min() <= 0 or values.max() < 100 * values.min()
    ):
        return None
    if (values <= 0).any() and (values == np.round(values)).all():
        return None
    return values[values > 0].min(initial=_ZERO if (values <= 0).any() else 1.0)


def _final(rows: pd.DataFrame, column: str) -> pd.Series:
    return rows[column].fillna(worst(rows, column))


def _legend(ax: Axes, lines: list[Any], names: Any) -> None:
    ax.legend(lines, [textwrap.fill(name, 44) for name in names], fontsize="x-small")
    ax.grid(alpha=0.3)


def _space_out_x(ax: Axes) -> None:
    """Matplotlib's own labels run into each other if they are long, or between two decades."""
    low, high = ax.get_xlim()
    if ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
        return
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    if high < 100 * low:
        some = ticker.LogLocator(subs=(1, 2, 5)) if high > 5 * low else ticker.MaxNLocator(4)
        ax.xaxis.set_major_locator(some)
        ax.xaxis.set_major_formatter("{x:g}")
    else:
        ax.xaxis.set_major_locator(ticker.LogLocator(numticks=6))


def convergence(rows: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the median best value so far against evaluations, with a band between the quartiles.

    Args:
        rows: the rows of one problem in one dimension, from `read(folder, details=True)`.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> spec = dict(runs=4, dims=2, max_evals=500, problems="sphere")
        >>> spec["algorithms"] = [dict(name="cem", population_size=32, smoothing=[0.5, 1])]
        >>> table = jaxeda.sweep.run(spec, "study", progress=False)
        >>> jaxeda.sweep.plots.convergence(jaxeda.sweep.read("study", details=True)).get_xlabel()
        'evaluations'
    """
    if "history_fun" not in rows or not len(rows["history_fun"].iloc[0]):
        raise ValueError(
            "convergence needs histories: sweep with history > 0, and read with details=True"
        )
    ax, groups, floor, lines = _axes(ax), _shown(rows), _floor(rows), []
    for own in groups.values():
        best, spent = np.stack(own["history_fun"]), np.stack(own["history_nfev"])
        if measure(rows) == "error":
            with np.errstate(invalid="ignore"):
                best = np.abs(best - own[["fun"]].to_numpy()) + own[["error"]].to_numpy()
        best = np.where(np.isnan(best) | (spent == 0), worst(own, measure(rows)), best)
        bands = np.quantile(best, [0.25, 0.5, 0.75], axis=0, method="nearest")
        bands, spent = np.where(np.isfinite(bands), bands, np.nan), spent.max(axis=0)
        bands = bands if floor is None else np.maximum(bands, floor)
        lines += ax.plot(spent, bands[1], marker="o", markersize=2)
        ax.fill_between(
            spent, bands[0], bands[2], color=lines[-1].get_color(), alpha=0.2, linewidth=0
        )
    ax.set(
        xlabel="evaluations",
        ylabel="hypervolume"
        if quantity(rows) == "hypervolume"
        else f"best {quantity(rows)} so far",
        yscale="linear" if floor is None else "log",
    )
    ax.ticklabel_format(axis="x", scilimits=(0, 4))
    _space_out_x(ax)
    _legend(ax, lines, groups)
    return ax


def violins(rows: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the density of the final values, with a dot at the median.

    Args:
        rows: the rows of one problem in one dimension, from `read(folder, details=True)`.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> spec = dict(runs=4, dims=2, max_evals=500, problems="sphere")
        >>> spec["algorithms"] = [dict(name="cem", population_size=32, smoothing=[0.5, 1])]
        >>> table = jaxeda.sweep.run(spec, "study", progress=False)
        >>> len(jaxeda.sweep.plots.violins(table).get_yticks())
        2
    """
    ax, groups, floor = _axes(ax), _shown(rows), _floor(rows)
    for place, own in enumerate(groups.values()):
        every = _final(own, measure(rows)).to_numpy(float)
        finite = np.isfinite(every)
        if floor is not None:
            every = np.where(finite, np.log10(np.maximum(every, floor)), every)
        values = every[finite]
        if values.size and values.std() > 1e-9 * np.abs(values).max():
            parts: dict[str, Any] = ax.violinplot(
                values, [place], orientation="horizontal", showextrema=False, widths=0.8
            )
            parts["bodies"][0].set(facecolor=f"C{place}", alpha=0.5)
        if values.size:
            ax.plot(np.median(every), place, "o", color=f"C{place}", markeredgecolor="black")
    ax.set_yticks(
        range(len(groups)), [textwrap.fill(name, 32) for name in groups], fontsize="x-small"
    )
    ax.set(
        xlabel=("final " if floor is None else "log10 of the final ") + quantity(rows),
        ylim=(len(groups) - 0.5, -0.5),
    )
    _space_out_x(ax)
    ax.grid(alpha=0.3, axis="x")
    return ax


def ecdf(rows: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the fraction of runs that have reached the target against evaluations.

    If no run reached it, this plots the cumulative distribution of the final values.

    Args:
        rows: the rows of one problem in one dimension, from `read(folder, details=True)`.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> spec = dict(runs=4, dims=2, max_evals=500, problems="sphere")
        >>> spec["algorithms"] = [dict(name="cem", population_size=32, smoothing=[0.5, 1])]
        >>> table = jaxeda.sweep.run(spec, "study", progress=False)
        >>> len(jaxeda.sweep.plots.ecdf(table).lines)
        2
    """
    rows = rows.assign(runtime=runtimes_of(rows))
    ax, groups, lines = _axes(ax), _shown(rows), []
    timed = (rows["status"] == "TARGET").any()
    floor = 1 if timed else _floor(rows)
    column = "runtime" if timed else measure(rows)
    falls = worst(rows, column) < 0  # So that a higher curve is always the better.
    finite = rows[column][np.isfinite(rows[column])].clip(lower=floor)
    for own in groups.values():
        values = own[column][own["status"] == "TARGET" if timed else np.isfinite(own[column])]
        steps = [finite.min(), *np.sort(values.clip(lower=floor)), finite.max()]
        passed = np.minimum(np.arange(len(steps)), len(values))
        lines += ax.step(
            steps, (len(values) - passed if falls else passed) / len(own), where="post"
        )
    ax.set(
        xscale="linear" if floor is None or not finite.max() > 100 * finite.min() else "log",
        ylim=(-0.02, 1.02),
    )
    ax.set(
        xlabel="evaluations" if timed else f"final {quantity(rows)}",
        ylabel="share at the target" if timed else f"share at or {'above' if falls else 'below'}",
    )
    if ax.get_xscale() == "linear":
        ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    _space_out_x(ax)
    _legend(ax, lines, groups)
    return ax


def fronts(rows: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot each setting's front, from its run with the median hypervolume.

    Two objectives give a scatter plot. More give a line for each point, across the objectives
    scaled to their ranges.

    Args:
        rows: the rows of one problem in one dimension, from `read(folder, details=True)`.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> costs = dict(name=lambda x: (x[0], 1 - x[0]), lower=0, upper=1, reference=[1, 1])
        >>> spec = dict(runs=2, dims=1, max_evals=100, problems=[costs], algorithms="random")
        >>> table = jaxeda.sweep.run(spec, "study", progress=False)
        >>> jaxeda.sweep.plots.fronts(jaxeda.sweep.read("study", details=True)).get_xlabel()
        'objective 1'
    """
    if "front" not in rows or quantity(rows) != "hypervolume":
        raise ValueError("fronts needs a problem with a reference point, read with details=True")
    ax, groups, count, lines = _axes(ax), _shown(rows), int(rows["objectives"].iloc[0]), []
    medians = [own.sort_values("fun")["front"].iloc[(len(own) - 1) // 2] for own in groups.values()]
    if count == 2:
        lines = [ax.plot(*front.T, ".", markersize=4)[0] for front in medians]
        ax.set(xlabel="objective 1", ylabel="objective 2")
        _space_out_x(ax)
    else:
        every = np.concatenate(medians)
        low, high = every.min(axis=0, initial=np.inf), every.max(axis=0, initial=-np.inf)
        for front in medians:
            # One line with gaps, so that a setting has one colour and one entry in the legend.
            scaled = (front - low) / np.where(high > low, high - low, 1)
            broken = np.c_[scaled, np.full(len(front), np.nan)].ravel()
            places = np.tile(np.arange(1, count + 2), len(front))
            lines += ax.plot(places, broken, alpha=0.5, linewidth=0.6)
        ax.set(xticks=range(1, count + 1), xlabel="objective", ylabel="share of its range")
    _legend(ax, lines, groups)
    return ax


def runtimes(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the fraction of runs that have reached their goal, over all problems together.

    A problem's goal is its target or, if no run reached one, the best setting's median final value.
    With a known optimum, that is rounded up to the next error whose hitting times are stored.
    Each problem on which every setting ran has the same weight.

    Args:
        table: rows from `read(folder, details=True)`.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> spec = dict(runs=4, dims=2, max_evals=500, problems="sphere")
        >>> spec["algorithms"] = [dict(name="cem", population_size=32, smoothing=[0.5, 1])]
        >>> table = jaxeda.sweep.run(spec, "study", progress=False)
        >>> len(jaxeda.sweep.plots.runtimes(jaxeda.sweep.read("study", details=True)).lines)
        2
    """
    parts = [
        rows.assign(
            _cost=np.maximum(evaluations_to_goal(rows), 1) / dim,
            _weight=1 / rows.groupby("_name")["nfev"].transform("size"),
        )
        for _, dim, rows in by_problem(shared_problems(table))
    ]
    if not parts:
        raise ValueError("there is no problem on which every setting ran; filter the table first")
    rows, best = pd.concat(parts), set(mean_ranks(table)["algorithm"][:_MOST_CURVES])
    last = (rows["nfev"].clip(lower=1) / rows["dim"]).max()
    ax, first, lines = _axes(ax), min(rows["_cost"].min(), last) / 1.5, {}
    for name, own in rows[rows["_name"].isin(best)].groupby("_name", sort=False):
        hits = own[own["_cost"] < np.inf].sort_values("_cost")
        shares = np.r_[0, np.cumsum(hits["_weight"]) / len(parts)]
        steps = [first, *hits["_cost"], last], [*shares, shares[-1]]
        (lines[_literal(name)],) = ax.step(*steps, where="post")
    ax.set(xscale="log", ylim=(-0.02, 1.02), xlabel="evaluations per variable")
    ax.set_ylabel(f"share at the goal, over {len(parts)} problem{'s' * (len(parts) > 1)}")
    _space_out_x(ax)
    _legend(ax, list(lines.values()), lines)
    return ax


def heatmap(rows: pd.DataFrame, x: str, y: str, ax: Axes | None = None) -> Axes:
    """Plot the median final value over a grid of two options.

    If more than three quarters of the runs reached the target, it shows their median evaluations.

    Args:
        rows: the rows of one problem in one dimension, from `read(folder, details=True)`.
        x: the option on the horizontal axis.
        y: the option on the vertical axis.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> spec = dict(runs=4, dims=2, max_evals=500, problems="sphere")
        >>> spec["algorithms"] = [dict(name="cem", population_size=32, smoothing=[0.5, 1])]
        >>> table = jaxeda.sweep.run(spec, "study", progress=False)
        >>> jaxeda.sweep.plots.heatmap(table, "smoothing", "population_size").get_xlabel()
        'smoothing'
    """
    ax, timed = _axes(ax), (rows["status"] == "TARGET").mean() > 0.75
    values = (
        runtimes_of(rows).where(rows["status"] == "TARGET", np.inf)
        if timed
        else _final(rows, measure(rows))
    )
    grid = values.groupby([rows[y], rows[x]]).median().unstack()
    floor = 1 if timed else _floor(rows)
    shown = np.ma.masked_invalid(grid.where(np.isfinite(grid)).clip(lower=floor).to_numpy(float))
    wide = floor is not None and shown.count() and shown.max() > 10 * shown.min()
    image = ax.imshow(
        shown,
        origin="lower",
        aspect="auto",
        cmap="viridis_r",
        norm=colors.LogNorm() if wide else None,
    )
    for ticks, names in (ax.set_xticks, grid.columns), (ax.set_yticks, grid.index):
        places = range(0, len(names), 1 + len(names) // 12)
        ticks(
            places,
            [
                f"{names[i]:.4g}"
                if isinstance(names[i], float)
                else textwrap.fill(_literal(names[i]), 24)
                for i in places
            ],
            fontsize="small",
        )
    labels = ax.get_xticklabels()
    if len(labels) * max(len(label.get_text()) + 1 for label in labels) > _LETTERS_ACROSS:
        ax.tick_params(axis="x", labelrotation=90)
    for (i, j), value in np.ndenumerate(grid.to_numpy(float)) if max(grid.shape) <= 8 else ():
        dark = np.isfinite(value) and np.greater(image.norm(shown[i, j]), 0.5)
        ax.text(
            j,
            i,
            f"{value:,.0f}" if timed else f"{value:.3g}",
            ha="center",
            va="center",
            fontsize="small",
            color="white" if dark else "black",
        )
    ax.set(xlabel=x, ylabel=y)
    ax.figure.colorbar(
        image,
        ax=ax,
        label="median evaluations to the target" if timed else f"median final {quantity(rows)}",
    )
    return ax


def population(
    algorithm: Algorithm,
    state: Any,
    fun: Callable[..., Any],
    ax: Axes | None = None,
    *,
    view: Box | None = None,
) -> Any:
    """Plot the next points of a 2-D run, and its model, over the contours of the objective.

    The ellipses lie at one and two standard deviations.

    Args:
        algorithm: the algorithm of the run.
        state: a state from `init` or `step`, for a `Box` of shape (2,).
        fun: the objective.
        ax: the Matplotlib axes to draw on. By default a new figure is made.
        view: the region to show. The default is the whole box.

    Returns:
        The axes.

    Examples:
        >>> algorithm = jaxeda.UMDAc(32)
        >>> state = algorithm.init(0, jaxeda.Box(-5, 5, shape=2))
        >>> jaxeda.sweep.plots.population(algorithm, state, jnp.linalg.norm).get_title()
        'generation 0'
    """
    domain, ax = state.domain, _axes(ax)
    if [block[:2] for block in domain.blocks] != [("real", (2,))]:
        raise ValueError(f"this plot is for a Box of shape (2,), got {domain.describe()}")
    batch, _ = algorithm.ask(state)
    points, new = np.asarray(batch.x), np.asarray(batch.mask)
    lower, upper = (
        np.broadcast_to(end, 2)
        for end in ((domain.lower, domain.upper) if view is None else (view.lower, view.upper))
    )
    lower = np.where(np.isfinite(lower), lower, points.min(axis=0))
    upper = np.where(np.isfinite(upper), upper, points.max(axis=0))
    grid = np.stack(np.meshgrid(*np.linspace(lower, upper, 200).T), axis=-1).astype(domain.dtype)
    with precision(domain.dtype):
        heights, model = jax.device_get(
            (jax.vmap(jax.vmap(fun))(grid), algorithm.summary(domain, state.search))
        )
    levels = np.unique(np.quantile(heights[np.isfinite(heights)], np.linspace(0.04, 0.97, 12) ** 2))
    ax.contour(
        grid[..., 0],
        grid[..., 1],
        heights,
        levels,
        colors="0.75",
        linewidths=0.7,
        linestyles="solid",
    )
    ax.plot(*points[new].T, ".", color="C0", markersize=4, label="to evaluate")
    if not new.all():
        ax.plot(*points[~new].T, "o", color="C1", markersize=3.5, label="kept")

    gaussians = [(model["mean"], model.get("factor", np.diag(model["std"])))]
    if "factors" in model:
        gaussians = list(
            zip(
                model["centres"][model["shares"] > 0],
                model["factors"][model["shares"] > 0],
                strict=True,
            )
        )
    for (centre, factor), size in itertools.product(gaussians, (1, 2)):
        directions, lengths, _ = np.linalg.svd(factor)
        angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
        ax.add_patch(
            patches.Ellipse(
                centre, *(2 * size * lengths), angle=angle, fill=False, color="C3", zorder=3
            )
        )
    ax.set(
        xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]), title=f"generation {int(state.nit)}"
    )
    ax.legend(fontsize="x-small", loc="lower right")
    return ax

"""One self-contained HTML page on a sweep, and its tables for papers."""

import base64
import html
import io
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import pandas as pd
from matplotlib.figure import Figure

from .._storage.files import atomic_write
from . import plots
from ._overall import mean_ranks
from ._statistics import by_problem, compare, quantity, summarize
from ._store import read
from ._tables import to_html, to_latex, to_markdown

_MOST_PLOTTED, _MOST_RANKED = 60, 30
_OVERALL_GUIDE = """
<p>Only the problems on which every setting ran count here. On each, the settings rank by their
median final value, in which all runs that reached the target count as equal, and then by their
expected running time. In the plot, a problem's goal is its
target or, if no run reached one, the best setting's median final value, rounded up to the next
error whose hitting times are stored.</p>"""
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222 }
body { max-width: 76rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.5rem; border-top: 1px solid #ccc; padding-top: 1rem }
table { border-collapse: collapse; font-size: 14px; margin: .5rem 0 }
th, td { padding: .2rem .7rem; text-align: left; border-bottom: 1px solid #e4e4e4 }
.number { text-align: right; font-variant-numeric: tabular-nums; white-space: nowrap }
.wide { overflow-x: auto } img { max-width: 100% } nav a { margin-right: 1rem; white-space: nowrap }
summary { cursor: pointer }
"""
_GUIDE = """
<p>The error is the distance to the known optimum. ERT, the expected running time, is the total
of evaluations, each run's up to the one that reached the target, divided by the number of runs
that reached it. Bands span the quartiles, and
plots show the best ten configurations at most.
For several objectives, the measure is the hypervolume up to the spec's reference point, and the
front shown is that of the median run. A logarithmic axis draws 0 at its low end, 1e-16 or less.
The p-values are two-sided, and Holm-corrected over the whole report;
"better" is the side that the rank test favours at 5%.</p>"""


def report(
    folder: str | os.PathLike[str], out: str | os.PathLike[str] | None = None
) -> pd.DataFrame:
    """Write `report.html`, and the mean ranks, the summary and the tests as `.md` and `.tex` files.

    Args:
        folder: the folder that `run` wrote.
        out: the folder for the files. The default is `folder`.

    Returns:
        The summary, as `summarize` gives it.

    Examples:
        >>> spec = dict(runs=4, dims=2, max_evals=500, problems="sphere")
        >>> spec["algorithms"] = [dict(name="cem", population_size=32, smoothing=[0.5, 1])]
        >>> table = jaxeda.sweep.run(spec, "study", progress=False)
        >>> len(jaxeda.sweep.report("study"))
        2
    """
    table = read(folder, details=True)
    if table.empty:
        raise ValueError(f"{folder} has no results yet")
    summary, tests = summarize(table), compare(table)
    files = {"report.html": _page(Path(folder).resolve().name, table, summary, tests)}
    for name, content in ("ranks", mean_ranks(table)), ("summary", summary), ("tests", tests):
        files |= {f"{name}.md": to_markdown(content), f"{name}.tex": to_latex(content)}
    for name, text in files.items():
        with atomic_write(Path(folder if out is None else out) / name) as file:
            file.write(text.encode())
    return summary


def _page(title: str, table: pd.DataFrame, summary: pd.DataFrame, tests: pd.DataFrame) -> str:
    links, sections = [], []
    for index, (problem, dim, rows) in enumerate(by_problem(table)):
        heading = html.escape(f"{problem}, {dim}-D")
        links.append(f'<a href="#p{index}">{heading}</a>')
        own, tested = (
            part[(part["problem"] == problem) & (part["dim"] == dim)].drop(
                columns=["problem", "dim"]
            )
            for part in (summary, tests)
        )
        sections += [f'<h2 id="p{index}">{heading}</h2>', to_html(own)]
        if index < _MOST_PLOTTED:
            with warnings.catch_warnings(action="ignore"):  # Of empty axes, and of missing glyphs.
                sections += [
                    _image(figure, f"{what} on {heading}") for what, figure in _figures(rows)
                ]
        else:
            sections.append(f"<p>Only the first {_MOST_PLOTTED} problems have plots.</p>")
        if len(tested):
            shown = " open" * (len(tested) <= 15)
            sections.append(
                f"<details{shown}><summary>Tests of significance</summary>"
                f"{to_html(tested)}</details>"
            )
    title = html.escape(f"Sweep: {title}")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>"
        f"<p>{len(table):,} runs in {table['cell'].nunique():,} cells. "
        f"{html.escape(remarks(table))}</p>{_overall(table)}"
        f"<h2>The problems</h2>{_GUIDE}"
        f"<nav>{' '.join(links)}</nav>\n" + "\n".join(sections) + "</body></html>\n"
    )


def _overall(table: pd.DataFrame) -> str:
    heading, ranks = "<h2>Which is best overall</h2>", mean_ranks(table)
    if ranks.empty:
        return f"{heading}<p>There is no problem on which every setting ran.</p>"
    figure = Figure(figsize=(8, 5), layout="constrained")
    with warnings.catch_warnings(action="ignore"):
        plots.runtimes(table, figure.subplots())
        plot = _image(_with_legend_below(figure), "Runtimes over all problems")
    shown = to_html(ranks[:_MOST_RANKED])
    return f"{heading}<p>{html.escape(verdict(ranks))}</p>{shown}{plot}{_OVERALL_GUIDE}"


def remarks(table: pd.DataFrame) -> str:
    """What a reader should know of the rows before comparing them."""
    old = (~table["exact"]).sum()
    inexact = (
        f"{old:,} runs come from a release that stored no hitting times, so their runtimes are "
        "upper bounds."
    )
    volumes = table[table["objectives"] > 1].groupby(["problem", "dim"], sort=False)["fun"].max()
    empty = [
        f"On {problem} {dim}-D no run has a point that beats the reference in every objective, so "
        "all hypervolumes are 0."
        for problem, dim in volumes.index[volumes == 0]
    ]
    return " ".join(filter(None, [mixture(table), inexact * bool(old), *empty]))


def mixture(table: pd.DataFrame) -> str:
    """A sentence for each algorithm whose rows come from several releases."""
    counts = table.groupby(["algorithm", "version"], sort=False).size()
    return " ".join(
        f"The runs of {label} come from several versions of jaxeda: "
        + ", ".join(f"{runs:,} from {version}" for (_, version), runs in own.items())
        + "."
        for label, own in counts.groupby("algorithm", sort=False)
        if len(own) > 1
    )


def verdict(ranks: pd.DataFrame) -> str:
    least, problems = ranks["mean_rank"].iloc[0], int(ranks["problems"].iloc[0])
    best = ranks["algorithm"][ranks["mean_rank"] == least].tolist()
    names = ", ".join(best[:5]) + f" and {len(best) - 5} more" * (len(best) > 5)
    over = f"over {problems} problem{'s' * (problems > 1)}"
    return f"{names} rank{'s' * (len(best) == 1)} best, with a mean rank of {least:.3g} {over}."


def _figures(rows: pd.DataFrame) -> Iterator[tuple[str, Figure]]:
    drawn = [plots.convergence] * bool(len(rows["history_fun"].iloc[0])) + [
        plots.violins,
        plots.fronts if quantity(rows) == "hypervolume" else plots.ecdf,
    ]
    figure = Figure(figsize=(4.4 * len(drawn), 4.4), layout="constrained")
    for plot, ax in zip(drawn, figure.subplots(1, len(drawn)), strict=True):
        plot(rows, ax)
    yield "Convergence and final values", _with_legend_below(figure)

    options = rows.columns[rows.columns.get_loc("target") + 1 :]
    for label, own in rows.groupby("algorithm", sort=False):
        varied = sorted(
            (name for name in options if own[name].nunique() > 1),
            key=lambda name: -own[name].nunique(),
        )
        if len(varied) >= 2:
            ax = plots.heatmap(own, *varied[:2])
            ax.set_title(str(label), parse_math=False)
            yield "Heat map", cast(Figure, ax.figure)


def _with_legend_below(figure: Figure) -> Figure:
    """One for all its axes, where it hides no curve."""
    legends: list[Any] = [ax.get_legend() for ax in figure.axes if ax.get_legend()]
    names = [text.get_text().replace("\n", " ") for text in legends[0].get_texts()]
    columns = max(1, min(5, int(15 * figure.get_figwidth() / (max(map(len, names)) + 8))))
    figure.legend(
        legends[0].legend_handles,
        names,
        loc="outside lower center",
        ncols=columns,
        fontsize="small",
        frameon=False,
    )
    for legend in legends:
        legend.remove()
    return figure


def _image(figure: Figure, description: str) -> str:
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=130)
    source = "data:image/png;base64," + base64.b64encode(data.getvalue()).decode()
    return f'<img alt="{description}" width="{figure.get_figwidth() * 92:.0f}" src="{source}">'

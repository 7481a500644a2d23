"""Summaries of a table of runs, and tests between its configurations."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ._hits import runtimes_of

TESTS = "welch", "rank", "bootstrap"
_MOST_FOR_ALL_PAIRS = 6


def by_problem(table: pd.DataFrame) -> Iterator[tuple[str, int, pd.DataFrame]]:
    for (problem, dim), rows in table.groupby(["problem", "dim"], sort=False):
        yield problem, dim, rows


def by_configuration(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """One problem's rows by algorithm setting. A name shows only the options that tell it apart."""
    groups = dict(list(rows.groupby(["algorithm", "options"], sort=False)))
    named, shared = {}, dict[str, set[str]]()
    for label, options in groups:
        shared.setdefault(label, set(_split(options))).intersection_update(_split(options))
    for (label, options), own in groups.items():
        telling = [option for option in _split(options) if option not in shared[label]]
        named[f"{label} ({', '.join(telling)})" if telling else label] = own
    return named


def _split(options: str) -> list[str]:
    """At the commas outside parentheses."""
    parts: list[str] = []
    for piece in filter(None, options.split(", ")):
        if parts and parts[-1].count("(") > parts[-1].count(")"):
            parts[-1] += f", {piece}"
        else:
            parts.append(piece)
    return parts


def measure(rows: pd.DataFrame) -> str:
    """`error` where the optimum is known, so that instances can be pooled; else `fun`."""
    return "error" if rows["error"].notna().any() else "fun"


def quantity(rows: pd.DataFrame) -> str:
    """What `measure` stands for, in a word."""
    if "objectives" in rows and (rows["objectives"] > 1).any():
        return "hypervolume"
    return "error" if measure(rows) == "error" else "value"


def worst(rows: pd.DataFrame, column: str) -> float:
    """What a failed run counts as in a median or a quartile."""
    return -np.inf if column == "fun" and rows["maximize"].any() else np.inf


def losses(rows: pd.DataFrame, column: str) -> np.ndarray:
    """Less is better, NaN is worst, and all runs that reached the target are equal."""
    fun, sign = rows["fun"].to_numpy(), np.where(rows["maximize"], -1, 1)
    values = rows[column].to_numpy() * (sign if column == "fun" else 1)
    spare = np.where(rows["status"] == "TARGET", sign * (rows["target"].to_numpy() - fun), 0)
    level = np.where(spare > 0, values + spare, values)
    if (spare > 0).any():  # The sum above is the target only up to rounding.
        level = np.where(spare > 0, level[spare > 0].max(), level)
    return np.where(np.isnan(level), np.inf, level)


def ranking(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """One problem's configurations, best first: by median loss, then by evaluations."""
    rows = rows.assign(_loss=losses(rows, measure(rows)))
    groups = by_configuration(rows).items()
    return dict(
        sorted(
            groups,
            key=lambda item: (
                item[1]["_loss"].median(),
                -item[1]["success"].mean(),
                runtimes_of(item[1]).mean(),
            ),
        )
    )


def summarize(table: pd.DataFrame) -> pd.DataFrame:
    """Compute statistics for each problem and algorithm setting, pooled over instances.

    Args:
        table: rows from `run` or `read`.

    Returns:
        A table whose column `of` says whether the statistics are of the error, of the value where
        no optimum is known, or of a front's hypervolume. `ert`, the expected running time, is the
        sum of the `runtime`s divided by the number of runs that reached the target. A failed run
        ranks worst in the median.

    Examples:
        >>> spec = dict(runs=4, dims=2, max_evals=500, problems="sphere")
        >>> spec["algorithms"] = [dict(name="cem", population_size=32, smoothing=[0.5, 1])]
        >>> table = jaxeda.sweep.run(spec, "study", progress=False)
        >>> jaxeda.sweep.summarize(table)["runs"].tolist()
        [4, 4]
    """
    lines = []
    for problem, dim, rows in by_problem(table):
        column, aimed = measure(rows), rows["target"].notna().any()
        for name, own in by_configuration(rows).items():
            values, hits = own[column], own["success"].sum()
            with np.errstate(all="ignore"):
                line = {
                    "problem": problem,
                    "dim": dim,
                    "algorithm": name,
                    "runs": len(own),
                    "of": quantity(rows),
                }
                line |= {
                    "mean": values.mean(skipna=False),
                    "std": values.std(skipna=False),
                    "median": values.fillna(worst(own, column)).median(),
                }
                line["success_rate"] = hits / len(own) if aimed else np.nan
                line["ert"] = runtimes_of(own).sum() / np.float64(hits) if aimed else np.nan
            lines.append(line)
    return pd.DataFrame(lines)


def compare(table: pd.DataFrame, alpha: float = 0.05) -> pd.DataFrame:
    """Compare algorithm settings by two-sided Welch, Mann-Whitney and bootstrap tests.

    Within each problem, up to six settings are tested in all pairs, and more are tested against the
    best. The measure is the `runtime` where both always reach the target, and otherwise the final
    value, in which runs that reached the target are tied and a failed run is worst.

    Args:
        table: rows from `run` or `read`.
        alpha: the significance level.

    Returns:
        A table with a row per pair. Each column of p-values is Holm-corrected over the whole table.
        `better` names the side that the rank test favours at `alpha`.

    Examples:
        >>> spec = dict(runs=4, dims=2, max_evals=500, problems="sphere")
        >>> spec["algorithms"] = [dict(name="cem", population_size=32, smoothing=[0.5, 1])]
        >>> table = jaxeda.sweep.run(spec, "study", progress=False)
        >>> len(jaxeda.sweep.compare(table))
        1
    """
    lines = []
    for problem, dim, rows in by_problem(table):
        groups = ranking(rows)
        names = list(groups)
        pairs = (
            itertools.combinations(names, 2)
            if len(names) <= _MOST_FOR_ALL_PAIRS
            else ((names[0], b) for b in names[1:])
        )
        for first, second in pairs:
            solved = all((groups[name]["status"] == "TARGET").all() for name in (first, second))
            a, b = (
                (runtimes_of(groups[name]) if solved else groups[name]["_loss"]).to_numpy(float)
                for name in (first, second)
            )
            line = {
                "problem": problem,
                "dim": dim,
                "first": first,
                "second": second,
                "measure": "evaluations" if solved else quantity(rows).replace("error", "value"),
            }
            line |= p_values(a, b)
            lines.append(
                line
                | {
                    "better": first
                    if stats.mannwhitneyu(a, b).statistic < len(a) * len(b) / 2
                    else second
                }
            )
    tests = pd.DataFrame(
        lines, columns=["problem", "dim", "first", "second", "measure", *TESTS, "better"]
    )
    for name in TESTS:
        tests[name] = holm(tests[name].to_numpy(float))
    return tests.assign(better=tests["better"].where(tests["rank"] < alpha, ""))


def p_values(a: np.ndarray, b: np.ndarray) -> dict[str, Any]:
    """NaN where a test has no answer: on one run, or on a mean that is not finite."""
    both = np.concatenate([a, b])
    if min(len(a), len(b)) < 2 or (both == both[0]).all():
        return dict.fromkeys(TESTS, np.nan if min(len(a), len(b)) < 2 else 1.0)
    rank = stats.mannwhitneyu(a, b).pvalue
    if not np.isfinite(both).all():
        return {"welch": np.nan, "rank": rank, "bootstrap": np.nan}
    a, b = a / np.abs(both).max(), b / np.abs(both).max()  # Squares of 1e-200 would vanish.
    with warnings.catch_warnings(action="ignore"):
        return {
            "welch": stats.ttest_ind(a, b, equal_var=False).pvalue,
            "rank": rank,
            "bootstrap": _bootstrap(a, b),
        }


def _bootstrap(a: np.ndarray, b: np.ndarray) -> float:
    """Efron and Tibshirani (1993), Algorithm 16.2: Welch's t on samples shifted to one mean."""
    rng, draws = np.random.default_rng(0), int(np.clip(2e7 // (len(a) + len(b)), 1000, 20_000))

    def t(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        spread = np.sqrt(x.var(axis=0, ddof=1) / len(x) + y.var(axis=0, ddof=1) / len(y))
        return np.abs(x.mean(axis=0) - y.mean(axis=0)) / spread

    size = int(np.clip(200_000 // (len(a) + len(b)), 100, draws))
    blocks = [
        t(*(rng.choice(x - x.mean(), (len(x), size)) for x in (a, b))) for _ in range(draws // size)
    ]
    return (1 + np.sum(np.concatenate(blocks) >= t(a, b))) / (1 + size * len(blocks))


def holm(p: np.ndarray) -> np.ndarray:
    order = np.argsort(p)[: np.sum(~np.isnan(p))]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted

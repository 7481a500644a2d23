"""The rule that compares each published result with ours.

A result **agrees** if any of these holds:

1. Both means are within 1e-8 of the optimum, which is the papers' own criterion of success.
2. The means differ by at most 15% of the published one, or by at most half a unit of the last digit
   that the paper prints.
3. The means differ by at most three standard errors of their difference plus that half unit, and
   neither is more than three times the other.

A result is **inconclusive** if the means are within those three standard errors, but one is more
than three times the other. The standard deviations are then too wide to show either agreement or a
difference. Any other result is **better** or **worse**, according to how our mean compares with the
published one.

For the 15% and the factor of three, a mean is taken as its distance from the optimum where that is
known. Means of opposite signs count as more than a factor of three apart.
"""

from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

STANDARD_ERRORS, SHARE, FACTOR, SOLVED = 3, 0.15, 3, 1e-8


def published(paper: str) -> pd.DataFrame:
    path = Path(__file__).parent / "published" / f"{paper}.csv"
    return pd.read_csv(path, comment="#", dtype={"mean": str})


def sample(rows: pd.DataFrame, measure: str) -> np.ndarray:
    """Return the numbers whose mean is our value of the measure."""
    hits = rows[rows["success"]]
    if measure == "best":
        return np.array([rows["fun"].min()])
    if measure == "success performance":
        return hits["nfev"].to_numpy() * len(rows) / len(hits) if len(hits) else np.array([np.inf])
    if measure == "evaluations to 1e-10":
        best, spent = np.stack(rows["history_fun"]), np.stack(rows["history_nfev"])
        return np.where(best <= 1e-10, spent, spent[:, -1:]).min(axis=1).astype(float)
    return rows[
        {"value": "fun", "evaluations": "nfev", "success rate": "success"}[measure]
    ].to_numpy(float)


def verdict(result: Any, ours: np.ndarray, optimum: float | None) -> str:
    """Judge one row of `published` against our sample.

    `optimum` is None if it is unknown, or if the measure is a count or a rate.
    """
    theirs, mean = float(result.mean), float(ours.mean())
    variance = (
        theirs * (1 - theirs)
        if result.measure == "success rate"
        else np.nan_to_num(result.deviation) ** 2
    )
    error = np.sqrt(variance / result.runs + (ours.var(ddof=1) / len(ours) if len(ours) > 1 else 0))
    rounding = 10.0 ** int(Decimal(result.mean).as_tuple().exponent) / 2 if theirs else 0
    difference, origin = abs(mean - theirs), optimum or 0
    solved = optimum is not None and max(mean, theirs) - optimum <= SOLVED
    if solved or difference <= max(SHARE * abs(theirs - origin), rounding):
        return "agrees"
    if difference <= STANDARD_ERRORS * error + rounding:
        return "agrees" if _within_factor(mean - origin, theirs - origin) else "inconclusive"
    return "better" if (mean > theirs) == (result.measure == "success rate") else "worse"


def _within_factor(a: float, b: float) -> bool:
    smaller, larger = sorted((abs(a), abs(b)))
    return (a < 0) == (b < 0) and larger <= FACTOR * smaller


def judge(paper: str, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the published results that `tables` cover, each with our figures and a verdict."""
    lines = []
    for result in published(paper).itertuples():
        rows = cell_rows(tables.get(result.table), result.problem, result.algorithm)
        if len(rows):
            ours, optimum = sample(rows, result.measure), (rows["fun"] - rows["error"]).median()
            known = result.measure in ("value", "best") and not np.isnan(optimum)
            figures = {
                "ours": ours.mean(),
                "our_deviation": ours.std(ddof=1) if len(ours) > 1 else np.nan,
            }
            lines.append(
                result._asdict()
                | figures
                | {"verdict": verdict(result, ours, optimum if known else None)}
            )
    return pd.DataFrame(lines)


def cell_rows(table: pd.DataFrame | None, problem: str, algorithm: str) -> pd.DataFrame:
    """Return the runs of one algorithm on one problem."""
    if table is None:
        return pd.DataFrame()
    return table[(table["problem"] == problem) & (table["algorithm"] == algorithm)]

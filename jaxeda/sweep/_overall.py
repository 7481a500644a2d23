"""Which algorithm setting is best over all problems."""

import numpy as np
import pandas as pd
from scipy import stats

from ._hits import PRECISIONS, precision_hits, runtimes_of
from ._statistics import by_configuration, by_problem, losses, measure


def shared_problems(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of the problems on which every setting ran, with its `_name` and each `_loss`."""
    table = table.reset_index(drop=True)
    names = [pd.Series(name, rows.index) for name, rows in by_configuration(table).items()]
    table = table.assign(_name=pd.concat(names), _loss=np.nan)
    parts = [
        rows.assign(_loss=losses(rows, measure(rows)))
        for _, _, rows in by_problem(table)
        if rows["_name"].nunique() == len(names)
    ]
    return pd.concat(parts or [table[:0]])


def mean_ranks(table: pd.DataFrame) -> pd.DataFrame:
    """Rank the algorithm settings on each problem, and average their ranks over the problems.

    A problem in each dimension counts once, and only if every setting ran on it. The order is by
    the median final value, in which all runs that reached the target count as equal, and then by
    the expected running time. Ties share their mean rank.

    Args:
        table: rows from `run` or `read`.

    Returns:
        A table with the best setting first: its `mean_rank`, its `wins`, which are the problems on
        which none was better, and the number of `problems`. It is empty if they share no problem.

    Examples:
        >>> spec = dict(runs=4, dims=2, max_evals=500, problems="sphere")
        >>> spec["algorithms"] = [dict(name="cem", population_size=32, smoothing=[0.5, 1])]
        >>> table = jaxeda.sweep.run(spec, "study", progress=False)
        >>> jaxeda.sweep.mean_ranks(table)["mean_rank"].tolist()
        [1.0, 2.0]
    """
    lines: list[tuple[str, float, bool]] = []
    for _, _, rows in by_problem(shared_problems(table)):
        groups = dict(list(rows.groupby("_name", sort=False)))
        keys = [(own["_loss"].median(), _running_time(own)) for own in groups.values()]
        order = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        lines += zip(groups, stats.rankdata(order), order == 0, strict=True)
    each = pd.DataFrame(lines, columns=["algorithm", "rank", "wins"]).groupby(
        "algorithm", sort=False
    )
    ranks = each.agg(mean_rank=("rank", "mean"), wins=("wins", "sum"), problems=("rank", "size"))
    return ranks.sort_values("mean_rank", kind="stable").reset_index()


def _running_time(rows: pd.DataFrame) -> float:
    hits = (rows["status"] == "TARGET").sum()
    return runtimes_of(rows).sum() / hits if hits else np.inf


def _upper_median(values: pd.Series) -> float:
    """One of the values, so that over half of the runs have reached it."""
    return np.sort(values)[len(values) // 2]


def evaluations_to_goal(rows: pd.DataFrame) -> np.ndarray:
    """For each run on one problem of `shared_problems`, and inf if it never got there.

    The goal is the target or, if no run reached one, the best of the settings' median values.
    Where hitting times are stored, it is the hardest of their errors that this median meets.
    """
    if (reached := rows["status"] == "TARGET").any():
        return np.where(reached, runtimes_of(rows), np.inf)
    goal, hits = rows.groupby("_name")["_loss"].agg(_upper_median).min(), precision_hits(rows)
    if hits is not None and (met := np.sum(goal <= PRECISIONS)):
        return np.where(hits[:, met - 1] > 0, hits[:, met - 1], np.inf)
    spare, spent = (goal - rows["_loss"]).to_numpy(), rows["nfev"].to_numpy()
    if "history_fun" in rows and len(rows["history_fun"].iloc[0]):
        with np.errstate(invalid="ignore"):
            behind = np.stack(rows["history_fun"]) - rows[["fun"]].to_numpy()
        is_there = np.where(rows[["maximize"]], -behind, behind) <= spare[:, None]
        is_there[:, -1] = True  # A hypervolume's history may round otherwise than its final value.
        first = np.argmax(is_there, axis=1)
        spent = np.stack(rows["history_nfev"])[np.arange(len(rows)), first]
    return np.where(spare >= 0, spent, np.inf)

"""A sweep in the data format of IOHprofiler."""

import itertools
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._export import Setting, notes, read_rows, settings_of, write_export
from ._statistics import by_configuration, by_problem
from ._traces import Trace, is_maximized, traces, unknown_value

_WRITER = "0.4.2"  # The release of ioh whose files these follow.
_FIRST_OWN_NUMBER = 1001


class _Function(NamedTuple):
    number: int
    unknown: float


def to_ioh(folder: str | os.PathLike[str], out: str | os.PathLike[str]) -> list[Path]:
    """Write a sweep's runs as data for IOHanalyzer and iohinspector.

    Each algorithm setting gets a folder, whose `README.txt` says what the data rests on. `raw_y` is
    the error where the optimum is known, the hypervolume for a front, and otherwise the value. A
    BBOB function keeps its number, and other problems count from 1001 in the order of the sweep.
    It warns of runs without exact hitting times.

    Args:
        folder: the folder that `run` wrote.
        out: the folder for the export. An earlier export of this sweep is replaced, and no other
            file is.

    Returns:
        The settings' folders.

    Examples:
        >>> spec = dict(runs=4, dims=2, max_evals=500, problems="sphere")
        >>> spec["algorithms"] = [dict(name="cem", population_size=32, smoothing=[0.5, 1])]
        >>> table = jaxeda.sweep.run(spec, "study", progress=False)
        >>> [path.name for path in jaxeda.sweep.to_ioh("study", "ioh")]
        ['cem_smoothing=0.5', 'cem_smoothing=1.0']
    """
    table = read_rows(folder)
    settings, functions = settings_of(by_configuration(table)), _functions(table)
    files = (file for setting in settings for file in _files(setting, functions))
    return write_export("ioh", out, table, settings, files)


def _functions(table: pd.DataFrame) -> dict[tuple[str, int], _Function]:
    """By label and dimension. A label's dimensions share a number if they share a direction."""
    numbers: dict[tuple[str, int, bool], int] = {}
    functions, spare = {}, itertools.count(_FIRST_OWN_NUMBER)
    for problem, dim, rows in by_problem(table):
        bbob = int(rows["bbob"].iloc[0]) * bool(rows["optimum"].notna().any())
        if (key := (problem, bbob, is_maximized(rows))) not in numbers:
            numbers[key] = bbob if bbob and bbob not in numbers.values() else next(spare)
        functions[problem, dim] = _Function(numbers[key], unknown_value(rows))
    return functions


def _files(
    setting: Setting, functions: dict[tuple[str, int], _Function]
) -> Iterator[tuple[str, str]]:
    # No label goes into "experiment_attributes", whose values iohinspector evaluates as Python.
    options = setting.rows["options"].iloc[0]
    info = " ".join([*[f"Options: {options}."] * bool(options), *notes(setting.rows)])
    indexes: dict[int, dict[str, Any]] = {}
    for problem, dim, rows in by_problem(setting.rows):
        number, unknown = functions[problem, dim]
        path = f"data_f{number}/IOHprofiler_f{number}_DIM{dim}.dat"
        runs = list(traces(rows, unknown))
        yield f"{setting.folder}/{path}", "".join(map(_lines, runs))
        index = {
            "version": _WRITER,
            "suite": "unknown_suite",
            "function_id": number,
            "function_name": problem,
            "maximization": is_maximized(rows),
            "algorithm": {"name": setting.name, "info": info},
            "attributes": ["evaluations", "raw_y"],
            "scenarios": [],
        }
        summaries = list(map(_summary, rows.itertuples(index=False), runs))
        scenario = {"dimension": int(dim), "path": path, "runs": summaries}
        indexes.setdefault(number, index)["scenarios"].append(scenario)
    for number, index in indexes.items():
        yield f"{setting.folder}/IOHprofiler_f{number}.json", json.dumps(index, allow_nan=False)


def _lines(trace: Trace) -> str:
    pairs = zip(trace.evaluations.tolist(), trace.values.tolist(), strict=True)
    return "evaluations raw_y\n" + "".join(f"{spent} {value!r}\n" for spent, value in pairs)


def _summary(row: Any, trace: Trace) -> dict[str, Any]:
    best = {
        "evals": int(trace.evaluations[np.argmax(trace.values == trace.values[-1])]),
        "y": float(trace.values[-1]),
        "x": row.x.tolist() if row.x.ndim == 1 and np.isfinite(row.x).all() else [],
    }
    return {"instance": row.instance, "evals": int(trace.evaluations[-1]), "best": best}

"""A sweep in the data format of COCO's `bbob` suite."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from .._base import checks
from ._export import INSTANCE_OFFSET, Setting, notes, quoted, read_rows, settings_of, write_export
from ._statistics import by_configuration
from ._traces import UNKNOWN_ERROR, traces

_PRECISION = 1e-8
_DIMS = 2, 3, 5, 10, 20, 40  # Those of the reference data in cocopp's figures.
_HEADING = (
    "% f evaluations | g evaluations | best noise-free fitness - Fopt (0) | measured fitness | "
    "best measured fitness\n"
)


def to_coco(folder: str | os.PathLike[str], out: str | os.PathLike[str]) -> list[Path]:
    """Write a sweep's runs on the BBOB functions as data for cocopp.

    Each algorithm setting gets a folder, whose name cocopp shows. That name keeps the label's
    letters and digits; the label itself is in the folder's `README.txt`, with what the data rests
    on. A function that was run under two labels in one dimension gives the setting a second folder.

    A function with other bounds, or with an `x0` other than 0, is another problem. Instance i
    becomes 1,000,000 + i, since it is not COCO's.

    It warns of other problems, which it leaves out, of runs without exact hitting times, of runs
    that stopped at an error above 1e-8, of instances with unequal numbers of runs, and of
    dimensions for which cocopp draws no figures.

    Args:
        folder: the folder that `run` wrote.
        out: the folder for the export. An earlier export of this sweep is replaced, and no other
            file is.

    Returns:
        The settings' folders, which are the arguments for cocopp.

    Examples:
        >>> bbob = dict(name="bbob", functions=[1], instances="1-2")
        >>> spec = dict(dims=2, max_evals_per_dim=100, problems=[bbob], algorithms="random")
        >>> table = jaxeda.sweep.run(spec, "study", progress=False)
        >>> [path.name for path in jaxeda.sweep.to_coco("study", "coco")]
        ['random']
    """
    table = read_rows(folder)
    is_bbob = (table["bbob"] > 0) & table["optimum"].notna()
    if not is_bbob.any():
        raise ValueError(
            f"{folder} has no runs that minimize a BBOB function in [-5, 5] without an x0, and "
            "cocopp reads no others; IOHprofiler's format (to_ioh, or --format ioh) takes them all"
        )
    settings = settings_of(dict(_groups(table[is_bbob])))
    files = (file for setting in settings for file in _files(setting))
    folders = write_export("coco", out, table, settings, files)
    for doubt in _doubts(table, is_bbob):
        checks.warn(doubt)
    return folders


def _groups(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """cocopp would pool the labels of one function, so each further one is set apart."""
    first = table.groupby(["bbob", "dim"])["problem"].transform("first")
    table = table.assign(_further=table["problem"].where(table["problem"] != first, ""))
    for name, rows in by_configuration(table).items():
        suites = [
            label.removesuffix(f"_f{number}")
            for label, number in zip(rows["_further"], rows["bbob"], strict=True)
        ]
        for suite, own in rows.groupby(pd.Series(suites, rows.index), sort=False):
            yield (f"{name} on {suite}" if suite else name), own


def _doubts(table: pd.DataFrame, is_bbob: pd.Series) -> Iterator[str]:
    rows = table[is_bbob]
    if others := list(table["problem"][~is_bbob].unique()):
        yield (
            f"cocopp reads only the minima of unchanged BBOB functions, so the export leaves out "
            f"{', '.join(others[:5])}{' and others' * (len(others) > 5)}."
        )
    if unusual := sorted(set(rows["dim"].tolist()) - set(_DIMS)):
        yield (
            f"cocopp loads the dimensions {unusual}, but its figures fail on any other than "
            f"{list(_DIMS)}; for figures, sweep only those into a folder."
        )
    if early := ((rows["status"] == "TARGET") & (rows["target"] > _PRECISION)).sum():
        yield (
            f"{early:,} runs stopped at a target above 1e-8, and cocopp counts them as failures at "
            "any harder one."
        )
    runs = rows.groupby(["algorithm", "options", "problem", "dim", "instance"]).size()
    if (runs.groupby(level=[0, 1, 2, 3]).nunique() > 1).any():
        yield (
            "Some instances have more runs than others. cocopp weights instances equally and the "
            "report weights runs, so their expected runtimes differ until all have as many."
        )


def _files(setting: Setting) -> Iterator[tuple[str, str]]:
    # cocopp takes a header with the word "indicator" for one of two objectives. It undoes escapes.
    name = re.sub("i(?=ndicator)", r"\\x69", setting.folder)
    for function, all_dims in setting.rows.groupby("bbob"):
        index = []
        for dim, rows in all_dims.groupby("dim"):
            stem, runs = f"data_f{function}/bbobexp_f{function}_DIM{dim}", []
            lines = []
            numbers = INSTANCE_OFFSET + rows["instance"]
            for number, trace in zip(numbers, traces(rows, UNKNOWN_ERROR), strict=True):
                errors = trace.values.clip(0).tolist()  # Rounding can take one below the optimum.
                lines += [_HEADING]
                lines += (
                    f"{spent} 0 {error!r} {error!r} {error!r}\n"
                    for spent, error in zip(trace.evaluations, errors, strict=True)
                )
                runs.append(f"{number}:{trace.evaluations[-1]}|{errors[-1] - _PRECISION:.1e}")
            for ending in (
                "dat",
                "tdat",
            ):  # cocopp reads runtimes from one, and values from the other.
                yield f"{setting.folder}/{stem}.{ending}", "".join(lines)
            index += [
                f"suite = 'bbob', funcId = {function}, DIM = {dim}, Precision = {_PRECISION:.3e}, "
                f"algId = '{name}', coco_version = '', logger = 'bbob', data_format = 'bbob-new2'",
                f"% {quoted(setting.name)}. {' '.join(notes(rows))}",
                ", ".join([f"{stem}.dat", *runs]),
            ]
        yield f"{setting.folder}/bbobexp_f{function}.info", "\n".join(index) + "\n"

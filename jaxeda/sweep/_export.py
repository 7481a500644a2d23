"""What the exports share: their rows, the names of their folders, and writing over an old one."""

import json
import os
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import __version__
from .._base import checks
from .._storage.files import atomic_write
from ..problems._catalog import SUITES
from ._report import mixture
from ._store import read, read_manifest
from ._traces import UNKNOWN_ERROR, basis

RECORD = ".jaxeda-export"  # Hidden, so that `out/*` names only the settings' folders.
_RECORD_VERSION = 1
_LONGEST_NAME = 80  # In bytes.
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.I)  # Windows reserves these names.
_BBOB = {name: number for number, name in enumerate(SUITES["bbob"], 1)}
_EXACT = (
    "The hitting times are exact, for five errors in each decade from 1e12 to 1e-8 where the "
    "optimum is known, and for the spec's target and targets."
)
_LINES = (
    "A line of data says that the run had a value at least this good by this evaluation. It holds "
    "a target that was reached there, an entry of the history, or the final value. If nothing is "
    f"known of the first evaluation, it has the error {UNKNOWN_ERROR:g} or, without a known "
    "optimum, a value that is worse than any other of its problem."
)
INSTANCE_OFFSET = 1_000_000
OWN_INSTANCES = (
    "The BBOB functions are those of bbobax, whose instances are not COCO's. In COCO's format, "
    f"{INSTANCE_OFFSET:,} is added to their numbers."
)


class Setting(NamedTuple):
    """One algorithm setting's folder."""

    name: str  # As reports show it.
    folder: str
    rows: pd.DataFrame


def read_rows(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """With each row's `optimum`, and in `bbob` the number of its BBOB function, or 0."""
    table = read(folder, details=True)
    if table.empty:
        raise ValueError(f"{folder} has no results yet")
    cells = read_manifest(Path(folder))["cells"]
    if aided := [key for key in table["cell"].unique() if cells[key].get("gradients")]:
        raise ValueError(
            f"{cells[aided[0]]['algorithm']} has gradients = true, and these formats compare "
            "searches by their values alone; run it in another folder"
        )
    numbers = {key: _bbob_number(cell["settings"]) for key, cell in cells.items()}
    stored = table["cell"].map({key: cell.get("optimum") for key, cell in cells.items()})
    implied = table["fun"] + table["error"].where(table["maximize"], -table["error"])
    return table.assign(
        bbob=table["cell"].map(numbers), optimum=stored.astype(float).fillna(implied)
    )


def _bbob_number(settings: Mapping[str, Any]) -> int:
    """With other bounds or a start of its own, a function is no longer the suite's problem."""
    usual = {"lower": -5, "upper": 5, "x0": 0}
    is_usual = all(
        settings.get(name) is None or np.all(np.equal(settings[name], value))
        for name, value in usual.items()
    )
    return _BBOB.get(settings["name"], 0) * is_usual


def settings_of(groups: Mapping[str, pd.DataFrame]) -> list[Setting]:
    """Each gets a folder of its own, even on a disk that ignores letter case."""
    settings, taken = [], set[str]()
    for name, rows in groups.items():
        stem = folder = file_name(name)
        for count in range(2, len(taken) + 2):
            if folder.casefold() not in taken:
                break
            folder = f"{stem}_{count}"
        taken.add(folder.casefold())
        settings.append(Setting(name, folder, rows))
    return settings


def file_name(label: str) -> str:
    """cocopp copies a folder's name into HTML and LaTeX, and both readers look at its endings."""
    name = "_".join(re.findall(r"(?:[^\W_]|(?<=[0-9])\.(?=[0-9])|(?<=\w)[=-]+(?=\w))+", label))
    name = name.encode()[:_LONGEST_NAME].decode(errors="ignore").rstrip("._=-") or "unnamed"
    return f"{name}_" if _DEVICES.fullmatch(name.partition(".")[0]) else name


def quoted(text: str) -> str:
    """As a JSON string, in ASCII and without the signs of markup."""
    return re.sub(r"[<>&%$|]", lambda sign: f"\\u{ord(sign[0]):04x}", json.dumps(text))


def notes(rows: pd.DataFrame) -> list[str]:
    """What the data of these rows rests on."""
    versions = ", ".join(sorted(rows["version"].unique()))
    return [
        f"Runs of jaxeda {versions}, exported by {__version__}.",
        *(basis(rows) or [_EXACT]),
        *[OWN_INSTANCES] * bool(rows["bbob"].any()),
    ]


def write_export(
    form: str,
    out: str | os.PathLike[str],
    table: pd.DataFrame,
    settings: list[Setting],
    files: Iterable[tuple[str, str]],
) -> list[Path]:
    """`files` are paths below `out` with their texts. No file is replaced but an export's own."""
    out, texts = Path(out), dict(files) | dict(_readmes(settings))
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"cannot export to {out}: it is a file; name a folder")
    record = {"version": _RECORD_VERSION, "format": form, "cells": sorted(set(table["cell"]))}
    earlier = _earlier_files(out, record)
    for folder in (setting.folder for setting in settings):
        is_ours = any(name.startswith(f"{folder}/") for name in earlier)
        if not is_ours and os.path.lexists(out / folder):
            raise FileExistsError(
                f"{out / folder} exists, and is no export of this sweep; export to another folder"
            )
    _write(out / RECORD, json.dumps(record | {"files": sorted(earlier | texts.keys())}))
    for name in earlier - texts.keys():
        (out / name).unlink(missing_ok=True)
        for parent in Path(name).parents[:-1]:
            if (out / parent).is_dir() and not any((out / parent).iterdir()):
                (out / parent).rmdir()
    for name, text in texts.items():
        _write(out / name, text)
    _write(out / RECORD, json.dumps(record | {"files": sorted(texts)}))
    rows = pd.concat(setting.rows for setting in settings)
    for sentence in filter(None, [*basis(rows), mixture(rows)]):
        checks.warn(sentence)
    return [out / setting.folder for setting in settings]


def _readmes(settings: list[Setting]) -> Iterator[tuple[str, str]]:
    for name, folder, rows in settings:
        options = rows["options"].iloc[0] or "the defaults"
        paragraphs = (textwrap.fill(text, 100) for text in [*notes(rows), _LINES])
        text = "\n\n".join([f"Algorithm: {name}\nOptions: {options}", *paragraphs])
        yield f"{folder}/README.txt", text + "\n"


def _earlier_files(out: Path, record: dict[str, Any]) -> set[str]:
    """Those of the export that this one replaces. A sweep only ever gains cells."""
    if not (out / RECORD).exists():
        return set()
    try:
        old = json.loads((out / RECORD).read_bytes())
        files = set(old["files"])
        is_same = (
            (old["version"], old["format"]) == (record["version"], record["format"])
            and set(old["cells"]) <= set(record["cells"])
            and all((out / name).resolve().is_relative_to(out.resolve()) for name in files)
        )
    except (ValueError, KeyError, TypeError):
        is_same = False
    if not is_same:
        raise FileExistsError(
            f"{out} holds an export of another sweep or in another format; "
            "export to another folder, or delete this one"
        )
    return files


def _write(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())

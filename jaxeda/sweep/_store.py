"""A sweep's folder: `sweep.json` says what each cell is, and `parts/*.parquet` hold the rows."""

import collections
import contextlib
import difflib
import hashlib
import importlib.metadata
import json
import math
import os
import platform
import re
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from .. import __version__
from .._base import reads
from .._storage import program_fingerprint
from .._storage.files import UNFINISHED, atomic_write, remove_drafts
from .._storage.probe import values_agree
from ._hits import stored_targets
from ._tasks import changed_setting

VERSION = 2
MANIFEST = "sweep.json"
_FIRST_RELEASE = "0.1.0"
_NAME_WITH_CHECKSUM = re.compile(r"\d+-[0-9a-f]{16}-([0-9a-f]{16})\.parquet")
_CELL_KEYS = {
    "algorithm",
    "options",
    "algorithm_code",
    "problem",
    "dim",
    "instance",
    "settings",
    "code",
    "probe",
}
COLUMNS = {
    "cell": pa.string(),
    "algorithm": pa.string(),
    "options": pa.string(),
    "problem": pa.string(),
    "dim": pa.int64(),
    "instance": pa.int64(),
    "seed": pa.int64(),
    "run": pa.int64(),
    "fun": pa.float64(),
    "error": pa.float64(),
    "nfev": pa.int64(),
    "nit": pa.int64(),
    "success": pa.bool_(),
    "status": pa.string(),
    "runtime": pa.int64(),
    "exact": pa.bool_(),
}
DETAILS = {
    "x": pa.list_(pa.float64()),
    "history_fun": pa.list_(pa.float64()),
    "history_nfev": pa.list_(pa.int32()),
    "hits": pa.list_(pa.int32()),
    "front": pa.list_(pa.float64()),
}
_SINCE_FORMAT_2 = "runtime", "exact", "hits", "front"
_SCHEMAS = {
    1: pa.schema(item for item in (COLUMNS | DETAILS).items() if item[0] not in _SINCE_FORMAT_2),
    2: pa.schema(COLUMNS | DETAILS),
}


def read(folder: str | os.PathLike[str], details: bool = False) -> pd.DataFrame:
    """Read every row of a sweep's folder.

    Args:
        folder: the folder that `run` wrote.
        details: whether to add the arrays `x`, `history_fun`, `history_nfev`, `targets`, `hits` and
            `front`. `x` is flat. In it a `Choice` is its place in the list, followed by the
            variables in all its values, with NaN for those not chosen. `hits` is as in a
            `Result`, for the values in `targets`: with a known optimum, the 101 errors from 1e12
            to 1e-8 at five in each decade, and then the spec's own `targets`. For several
            objectives, `front` and `x` have a row for each point on the front.

    Returns:
        A table with a row per run. Its columns are `cell`, `algorithm`, `options`, `problem`,
        `dim`, `instance`, `seed`, `run`, `fun`, `error`, `nfev`, `nit`, `success`, `status`,
        `runtime`, `exact`, `version`, `objectives`, `maximize`, `target`, and one for each option
        that the spec gave. An option with a column's name gets a suffix, as in `algorithm_option`.

        `error` is the distance to the optimum, where that is known. `runtime` is the number of the
        evaluation that reached the target, or `nfev` if none did. `exact` is false for a row of a
        release that stored no hitting times, whose `runtime` is `nfev`. `version` is the release
        whose methods made the row. With several `objectives`, `fun` is the hypervolume.

    Examples:
        >>> spec = dict(runs=4, dims=2, max_evals=500, problems="sphere")
        >>> spec["algorithms"] = [dict(name="cem", population_size=32, smoothing=[0.5, 1])]
        >>> table = jaxeda.sweep.run(spec, "study", progress=False)
        >>> jaxeda.sweep.read("study", details=True)["x"][0].shape
        (2,)
    """
    folder = Path(folder)
    if not (folder / MANIFEST).is_file():
        raise FileNotFoundError(f"{folder} is not a sweep's folder: it has no {MANIFEST}")
    cells = read_manifest(folder)["cells"]
    schema = pa.schema(COLUMNS | DETAILS if details else COLUMNS)
    parts = [_read_part(path, schema.names) for path in _parts(folder)]
    empty = schema.append(pa.field("version", pa.string())).empty_table()
    table = pa.concat_tables(parts or [empty]).to_pandas()
    place = table["cell"].map({key: index for index, key in enumerate(cells)})
    if place.isna().any():
        raise ValueError(
            f"{folder} has rows of a cell that {MANIFEST} lacks; they are from another sweep"
        )
    table = table.iloc[np.lexsort((table["run"], place))].drop_duplicates(
        ["cell", "run"], ignore_index=True
    )
    for version in table["version"].unique():
        own = table["version"] == version
        makers = {key: _methods_version(cell, version) for key, cell in cells.items()}
        table.loc[own, "version"] = table["cell"][own].map(makers)
    if details:
        table["targets"] = _targets(table, cells)
    if not cells:
        return table
    extra = pd.DataFrame.from_dict(
        {key: _setting_columns(cell) | _option_columns(cell) for key, cell in cells.items()},
        orient="index",
    )
    table = table.join(extra.astype({"target": float}), on="cell")
    return _with_fronts_in_rows(table) if details else table


def _targets(table: pd.DataFrame, cells: dict[str, Any]) -> pd.Series:
    """The rows of a cell share one array."""
    each = {
        key: stored_targets(cells[key].get("optimum"), cells[key]["settings"])
        for key in table["cell"].unique()
    }
    none, rows = np.zeros(0), zip(table["cell"], table["hits"], strict=True)
    return pd.Series([each[key] if len(hits) else none for key, hits in rows], dtype=object)


def _with_fronts_in_rows(table: pd.DataFrame) -> pd.DataFrame:
    if not (several := table["objectives"] > 1).any():
        return table
    fronts, points = table["front"].tolist(), table["x"].tolist()
    for row in np.flatnonzero(several):
        fronts[row] = fronts[row].reshape(-1, table["objectives"][row])
        points[row] = points[row].reshape(len(fronts[row]), -1 if len(fronts[row]) else 0)
    return table.assign(front=pd.Series(fronts, dtype=object), x=pd.Series(points, dtype=object))


def _setting_columns(cell: dict[str, Any]) -> dict[str, Any]:
    """A hypervolume is maximized, though its objectives are not."""
    settings, reference = cell["settings"], cell["settings"].get("reference")
    return {
        "objectives": len(reference) if reference else 1,
        "maximize": settings["maximize"] or bool(reference),
        "target": settings["target"],
    }


def _methods_version(cell: dict[str, Any], version: str) -> str:
    """Release 0.2.0 went on with the earlier `Auto` under a label that had rows of it."""
    has_auto = cell.get("method") == "auto" or "auto(" in json.dumps(cell["options"])
    is_earlier = version == "0.2.0" and has_auto and cell.get("auto_version") == 1
    return _FIRST_RELEASE if is_earlier else version


def _option_columns(cell: dict[str, Any]) -> dict[str, Any]:
    taken = *COLUMNS, *DETAILS, "maximize", "target", "targets", "objectives", "version"
    return {name + "_option" * (name in taken): value for name, value in cell["options"].items()}


def _parts(folder: Path) -> list[Path]:
    return sorted((folder / "parts").glob("[!.]*.parquet"))


def _read_part(path: Path, columns: Sequence[str]) -> pa.Table:
    """A part's name holds its checksum. One without is read whole, which checks its pages."""
    named = _NAME_WITH_CHECKSUM.fullmatch(path.name)
    try:
        if named and named[1] != _checksum(path.read_bytes()):
            raise ValueError("its checksum is wrong")
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            notes = file.schema_arrow.metadata or {}
            version = int(notes.get(b"jaxeda.version", b""))
            if version in _SCHEMAS:
                if not file.schema_arrow.equals(_SCHEMAS[version]):
                    raise ValueError("its columns are not those of a sweep")
                stored = [name for name in columns if name in _SCHEMAS[version].names]
                table = file.read(stored if named else None, use_threads=False)
                if not 0 < len(table) == file.metadata.num_rows:
                    raise ValueError("it lacks some of its rows")
                maker = json.loads(notes.get(b"jaxeda.libraries", b""))["jaxeda"]
                table = _with_hits(table) if stored != list(columns) else table
                table = table.select(list(columns)).replace_schema_metadata()
                return table.append_column("version", pa.repeat(str(maker), len(table)))
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        # Arrow's complaints about the content have no errno; the system's say nothing of the file.
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        raise ValueError(
            f"{path} is damaged ({error}); delete it, and the sweep will redo its rows"
        ) from None
    raise ValueError(f"{path} has format {version}, which needs a newer jaxeda")


def _with_hits(table: pa.Table) -> pa.Table:
    """Rows of format 1 know only the generation in which they reached the target."""
    table = table.append_column("runtime", table["nfev"])
    table = table.append_column("exact", pa.repeat(False, len(table)))
    for name in "hits", "front":
        table = table.append_column(name, pa.repeat(pa.scalar([], DETAILS[name]), len(table)))
    return table


def _checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not path.exists():
        if _parts(folder):
            raise ValueError(f"{folder} has results but no {MANIFEST}; use another folder")
        return {"version": VERSION, "cells": {}}
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["version"] in _SCHEMAS and not all(
            set(c) >= _CELL_KEYS for c in manifest["cells"].values()
        ):
            raise KeyError("settings")
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({type(error).__name__}: {error})") from None
    if manifest["version"] not in _SCHEMAS:
        raise ValueError(f"{path} has format {manifest['version']}, which needs a newer jaxeda")
    return manifest


def contradiction(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    """How two descriptions of one problem differ, if they do. Reports pool its instances."""
    same_instance = old["instance"] == new["instance"]
    if name := changed_setting(old["settings"], new["settings"], same_instance):
        return f"{name} was {old['settings'].get(name)} and is now {new['settings'][name]}"
    if not same_instance:
        return None
    if old["code"] != new["code"]:
        return _code_change(old["code"], new["code"])
    if "optimum" in old and not _is_close(old["optimum"], new["optimum"]):
        return f"its optimum was {old['optimum']} and is now {new['optimum']}"
    if old["probe"] and new["probe"] and not values_agree(old["probe"], new["probe"]):
        before, now = (", ".join(cell["probe"]) for cell in (old, new))
        return f"its values at fixed points were {before} and are now {now}"
    if new.get("program"):
        return program_fingerprint.difference(old.get("program"), new["program"])
    if reads.have_changed(old.get("reads"), new.get("reads")):
        return "the numbers or the code that it reads have changed"
    return None


def _merged(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """A host function is probed only while it has runs to do."""
    return old | new | {"probe": new["probe"] or old.get("probe")}


def _is_close(old: float | None, new: float | None) -> bool:
    return old is new if old is None or new is None else math.isclose(old, new, rel_tol=1e-12)


def _algorithm_change(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    if old["algorithm_code"] != new["algorithm_code"]:
        return _code_change(old["algorithm_code"], new["algorithm_code"])
    # An optimizer's program depends on the shapes of the problem's variables.
    is_comparable = new["optimizers"] and all(old[n] == new[n] for n in ("problem", "dim"))
    change = is_comparable and program_fingerprint.difference(
        old.get("optimizers"), new["optimizers"]
    )
    return f"its optimizer differs, since {change}" if change else None


def _setting(cell: dict[str, Any]) -> tuple[str, str]:
    return cell["algorithm"], json.dumps(cell["options"], sort_keys=True)


def _code_change(old: str, new: str) -> str:
    lines = difflib.ndiff(old.splitlines(), new.splitlines())
    changes = list(dict.fromkeys(" ".join(line.split()) for line in lines if line[0] in "+-"))
    return f"its code changed: {'; '.join(changes[:6])}"


class Store:
    """One process's access to a sweep's folder."""

    def __init__(self, folder: Path, spec_text: str) -> None:
        self.folder, self._spec_text = folder, spec_text
        self._seen: set[Path] = set()
        self._makers: set[tuple[str, str]] = set()  # Each cell with each version that made rows.
        self._done: dict[str, list[np.ndarray]] = collections.defaultdict(list)
        names = "jax", "jaxlib", "numpy", "pyarrow"
        self._versions = {name: importlib.metadata.version(name) for name in names} | {
            "jaxeda": __version__,
            "python": platform.python_version(),
        }

    def releases_by_label(self) -> dict[str, set[str]]:
        """The versions whose methods made each label's rows."""
        cells, found = read_manifest(self.folder)["cells"], collections.defaultdict(set)
        self.refresh()
        for key, version in self._makers:
            if key in cells:
                found[cells[key]["algorithm"]].add(_methods_version(cells[key], version))
        return found

    def check(self, cells: dict[str, dict[str, Any]]) -> dict[str, Any]:
        """The manifest with these cells added; a problem must mean the same in all of them."""
        manifest = read_manifest(self.folder)
        self.refresh()
        # Overwrite a cell that has no rows, so that a failed sweep can be corrected.
        known = {key: cell for key, cell in manifest["cells"].items() if key in self._done}
        by_problem = {
            (cell["problem"], cell["dim"], cell["instance"]): cell for cell in known.values()
        }
        by_label = {(cell["problem"], cell["dim"]): cell for cell in known.values()}
        by_setting = {_setting(cell): cell for cell in known.values()}
        for key, new in cells.items():
            twin = known.get(key) or by_setting.get(_setting(new), new)
            if change := _algorithm_change(twin, new):
                raise ValueError(
                    f"the spec contradicts {self.folder} on {new['algorithm']}: {change}; "
                    "use another folder, or give the algorithm a new label"
                )
            label = new["problem"], new["dim"]
            old = by_problem.get((*label, new["instance"]), by_label.get(label, new))
            if difference := contradiction(old, new):
                raise ValueError(
                    f"the spec contradicts {self.folder} on {new['problem']} {new['dim']}-D: "
                    f"{difference}; use another folder, or give the problem a new label"
                )
        return manifest | {
            "version": VERSION,
            "cells": {
                key: cell for key, cell in manifest["cells"].items() if key in known or key in cells
            }
            | {key: _merged(known.get(key, {}), cell) for key, cell in cells.items()},
        }

    @contextlib.contextmanager
    def held(self, cells: dict[str, dict[str, Any]], job: str, process: int) -> Iterator[None]:
        """Exclusive to the processes of one `job`. The system frees a killed process's locks."""
        own = self._lock(job, process)
        with contextlib.ExitStack() as stack:
            with self._gate():
                for path in (self.folder / "locks").glob("*-*"):
                    if (not path.name.startswith(job) or str(path) == own.lock_file) and _is_held(
                        path
                    ):
                        raise RuntimeError(f"another sweep is writing to {self.folder}")
                stack.enter_context(own)
                manifest = self.check(cells)
                remove_drafts(self.folder / MANIFEST)
                with atomic_write(self.folder / MANIFEST) as file:
                    file.write(json.dumps(manifest, indent=1).encode())
            for draft in (self.folder / "parts").glob(f".{process}-*{UNFINISHED}"):
                draft.unlink()
            self._process = process
            yield

    def heartbeat(self, job: str, process: int) -> Path:
        return self.folder / "heartbeats" / f"{job}-{process}"

    def _gate(self) -> filelock.BaseFileLock:
        (self.folder / "locks").mkdir(parents=True, exist_ok=True)
        return filelock.FileLock(self.folder / "locks" / "gate")

    def _lock(self, job: str, process: int) -> filelock.BaseFileLock:
        return filelock.FileLock(self.folder / "locks" / f"{job}-{process}", blocking=False)

    def refresh(self) -> None:
        """Take note of the parts that have appeared."""
        for path in set(_parts(self.folder)) - self._seen:
            part = _read_part(path, ["cell", "run"]).to_pandas()
            for key, rows in part.groupby("cell")["run"]:
                self._done[str(key)].append(rows.to_numpy(np.int32))
                self._makers.add((str(key), part["version"][0]))
            self._seen.add(path)

    def has_rows(self) -> bool:
        return bool(self._done)

    def missing(self, key: str, runs: int) -> np.ndarray:
        return np.setdiff1d(
            np.arange(runs, dtype=np.int32),
            np.concatenate(self._done.get(key) or [np.zeros(0, np.int32)]),
        )

    def write(self, columns: dict[str, Any]) -> None:
        notes = {
            "jaxeda.version": str(VERSION),
            "jaxeda.spec": self._spec_text,
            "jaxeda.libraries": json.dumps(self._versions),
        }
        table = pa.table(columns, _SCHEMAS[VERSION].with_metadata(notes))
        repeated = [name for name, kind in COLUMNS.items() if kind != pa.float64()]
        stream = pa.BufferOutputStream()
        pq.write_table(table, stream, use_dictionary=repeated, write_page_checksum=True)
        data = stream.getvalue()
        name = f"{self._process}-{uuid.uuid4().hex[:16]}-{_checksum(data)}.parquet"
        with atomic_write(self.folder / "parts" / name) as file:
            file.write(data)


def _is_held(path: Path) -> bool:
    try:
        with filelock.FileLock(path, blocking=False):
            return False
    except filelock.Timeout:
        return True

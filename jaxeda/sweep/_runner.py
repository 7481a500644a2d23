"""Run what a folder still lacks, with each host taking its share."""

import contextlib
import hashlib
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from .. import __version__
from .._base import checks, reads
from .._calls import progress_bar, run_job
from .._core import memory
from .._result import Result
from ..problems._posing import in_own_words
from ._batches import REMEDIES, CellBatch, fingerprint, make_batches, optimizers_of
from ._cluster import Place, warn_if_sigterm_is_caught
from ._heartbeat import Peer, beating
from ._host_checks import check_host_functions
from ._methods import options_text
from ._rows import columns_of
from ._source import read_source
from ._spec import Cell, read_cells
from ._store import Store, read

Spec = str | os.PathLike[str] | Mapping[str, Any]
_SECONDS_PER_PART = 5.0


class SweepPlan(NamedTuple):
    """What a sweep would do. `cells` has a row for each, with the number of its program."""

    cells: pd.DataFrame
    runs: int
    runs_left: int
    compilations: int
    bytes: int  # The most memory that the arrays of one batch need.

    def __str__(self) -> str:
        return (
            f"{len(self.cells):,} cells, {self.runs:,} runs ({self.runs_left:,} left to do), "
            f"{self.compilations:,} compilations, "
            f"about {memory.format_bytes(self.bytes)} of arrays at most"
        )


def plan(spec: Spec, out: str | os.PathLike[str] | None = None) -> SweepPlan:
    """Check a spec and count its work, without running or writing anything.

    `algorithms = ["umdac", "cmaes"]`, `[[algorithms]]` and `[algorithms.umdac]` all work, and
    likewise for problems. `dim`, `algorithm`, `problem` and `function` may stand for their plurals.
    Letter case, a byte-order mark, UTF-16 and line ends do not matter. Text in a legacy encoding,
    such as cp932 or cp1252, is ignored in a comment and refused elsewhere. A label is up to 200
    characters of any script, emoji included, without control characters.

    A spec may state its `version`, which is 1 or 2. The second only adds keys.

    The limits are 1 MB, 50,000 cells and 50 million runs. For the limit on cells, every algorithm
    setting counts with every problem, even one that its `problems` leaves out.

    Args:
        spec: the path of a TOML file, or a dict of the same form.
        out: if given, a folder of results to check the spec against.

    Returns:
        A named tuple. `cells` is a table of `algorithm`, `options`, `problem`, `dim`, `instance`,
        `runs`, the runs `left`, and the number of the `program`. `runs` counts all runs, and
        `runs_left` those that the folder lacks. `compilations` counts the programs that these
        need, and `bytes` is the most memory that the arrays of one batch need.

    Examples:
        >>> spec = dict(runs=10, dims=[2, 5], problems="sphere", algorithms=["umdac", "cem"])
        >>> jaxeda.sweep.plan(spec).runs
        40
    """
    store = Store(Path(out).absolute(), "") if out is not None else None
    cells = read_cells(read_source(spec))
    batches = make_batches(cells)
    descriptions = _describe(cells, batches)
    if store is not None:
        store.check(descriptions)
        _warn_of_older_methods(cells, store)
    rows = [
        {
            "algorithm": cell.method.label,
            "options": options_text(cell.method.options),
            "problem": cell.task.label,
            "dim": cell.task.dim,
            "instance": cell.task.instance,
            "runs": cell.task.runs,
            "left": cell.task.runs
            if store is None
            else len(store.missing(cell.key, cell.task.runs)),
            "program": batch.program + 1,
        }
        for batch in batches
        for cell in batch.cells
    ]
    table = pd.DataFrame(rows)
    programs = table["program"][table["left"] > 0].nunique()
    return SweepPlan(
        table,
        int(table["runs"].sum()),
        int(table["left"].sum()),
        programs,
        max(batch.size.bytes for batch in batches),
    )


def run(spec: Spec, out: str | os.PathLike[str], *, progress: bool = True) -> pd.DataFrame:
    """Run every algorithm setting of a spec on every problem, and store a row per run.

    The runs are done in parts, each written atomically under a name that holds its checksum. For a
    host objective, a part takes about five seconds, or one run if that is longer, or the few runs
    that fill its workers. For a JAX objective, a part holds at least one tile on each device, and
    each is at least that much larger than the last.

    A change to a problem's settings is refused, `cache`, `timeout` and its optimum included. So are
    these changes to your code:

    - A function or an algorithm named as `file.py:name`: an edit to the code that it uses in its
      file. Edits to other files are not noticed.
    - A function, lambda, partial, method or callable object in a dict: an edit to its source, or to
      its module's functions that it calls. Edits to installed packages, to other modules and to
      code without a source file are not noticed.
    - An objective in JAX: also other operations or constants and, after an upgrade, other values at
      three fixed points.
    - An objective on the host: also other numbers in the containers and objects that it reads, and
      another value at a stored point, which is evaluated again before any run is added. So a change
      in a file that it opens counts too. In a dict, other bound arguments count, and other numbers,
      text, paths, tuples or arrays in its defaults, attributes, closure or globals.
    - An optax optimizer: other operations or constants.
    - Your own model, selection or algorithm in a dict: an edit to its methods. Edits to what they
      call are not noticed.

    After `jax.distributed.initialize`, every process makes the same call, on a folder that all of
    them can see. Set JAX's option `jax_enable_preemption_service` to False before that, or JAX
    catches SIGTERM and this warns.

    Args:
        spec: the path of a TOML file, or a dict of the same form.
        out: the folder for the results. The rows that it already has are kept.
        progress: whether to show a progress bar.

    Returns:
        The rows of this spec, as `read` gives them.

    Examples:
        >>> spec = dict(runs=4, dims=2, max_evals=500, problems="sphere")
        >>> spec["algorithms"] = [dict(name="cem", population_size=32, smoothing=[0.5, 1])]
        >>> table = jaxeda.sweep.run(spec, "study", progress=False)
        >>> len(table)
        8
    """
    out = Path(out).absolute()  # The objective may change the working folder.
    wanted = {cell.key: cell.task.runs for cell in complete(spec, out, progress)}
    table = read(out)
    return table[table["run"] < table["cell"].map(wanted)].reset_index(drop=True)


def complete(spec: Spec, out: Path, progress: bool, place: Place | None = None) -> list[Cell]:
    warn_if_sigterm_is_caught()
    source = read_source(spec)
    store = Store(out, source.text or json.dumps(source.content, default=str))
    cells = read_cells(source)
    _warn_of_older_methods(cells, store)
    batches = make_batches(cells)
    descriptions = _describe(cells, batches)
    store.check(descriptions)
    check_host_functions(batches, store, descriptions)
    process, processes = place or (jax.process_index(), jax.process_count())
    # The hosts' constants may differ in their last bits.
    unsure = dict.fromkeys(["program", "reads", "optimizers", "probe"])
    shared = [cell | unsure for cell in descriptions.values()]
    job = hashlib.sha256(
        json.dumps([shared, [c.task.runs for c in cells], processes]).encode()
    ).hexdigest()[:16]
    first_row = dict(
        zip(
            (cell.key for cell in cells),
            np.cumsum([0, *(cell.task.runs for cell in cells)]),
            strict=False,
        )
    )

    def share(cell: Cell, owner: int) -> np.ndarray:
        missing = store.missing(cell.key, cell.task.runs)
        return missing[(first_row[cell.key] + missing) % processes == owner]

    heartbeat = (
        beating(store.heartbeat(job, process)) if processes > 1 else contextlib.nullcontext()
    )
    with store.held(descriptions, job, process), heartbeat, _own_changes(cells, descriptions):
        shares = [[share(cell, process) for cell in batch.cells] for batch in batches]
        left, done = sum(len(runs) for own in shares for runs in own), 0
        with progress_bar(progress and left > 0 and process == 0, f"{left:,} runs", left) as show:
            for batch, own in zip(batches, shares, strict=True):
                for columns in _parts(batch, own, _after(done, show)):
                    store.write(columns)
                done += sum(map(len, own))
        for other in set(range(processes)) - {process}:
            _wait_for(
                store, job, other, lambda owner: any(len(share(cell, owner)) for cell in cells)
            )
    return cells


def _warn_of_older_methods(cells: list[Cell], store: Store) -> None:
    """Any release but a patch may change how an algorithm searches."""
    releases, series = store.releases_by_label(), __version__.rpartition(".")[0] + "."
    continued = {
        cell.method.label
        for cell in cells
        if releases.get(cell.method.label) and len(store.missing(cell.key, cell.task.runs))
    }
    for label in sorted(continued):
        if others := [own for own in releases[label] if not own.startswith(series)]:
            checks.warn(
                f"the rows of {label!r} in {store.folder} come from release {min(others)}, whose "
                "algorithms may search otherwise than today's. The column `version` tells them "
                "apart; to keep them out of one summary, give it a new label or folder"
            )


def _describe(cells: list[Cell], batches: list[CellBatch]) -> dict[str, dict[str, Any]]:
    probes = {id(cell.task): cell for cell in cells}
    values = {key: fingerprint(cell) for key, cell in probes.items()}
    descriptions = {}
    optimizers = {key: own for batch in batches for key, own in optimizers_of(batch).items()}
    for cell in cells:
        task = cell.task
        descriptions[cell.key] = cell.identity | {
            "settings": task.stored_settings,
            "code": task.code,
            **values[id(task)],
            "algorithm_code": cell.method.code,
            "optimizers": optimizers.get(cell.key),
            "optimum": task.optimum,
        }
    return descriptions


@contextlib.contextmanager
def _own_changes(cells: list[Cell], descriptions: dict[str, dict[str, Any]]) -> Iterator[None]:
    """What a host objective does to its own data, such as a cache, is no change of the problem."""
    try:
        yield
    finally:
        for cell in {id(cell.task): cell for cell in cells}.values():
            if before := descriptions[cell.key].get("reads"):
                reads.alias_digest(before, fingerprint(cell)["reads"])


def _wait_for(store: Store, job: str, process: int, has_work: Callable[[int], bool]) -> None:
    peer = Peer(store.heartbeat(job, process))
    while True:
        stopped = peer.has_stopped()
        store.refresh()
        if not has_work(process):
            return
        if stopped:
            raise RuntimeError(
                f"process {process} has stopped, or does not share {store.folder}; "
                "the same command will do the rest"
            )
        time.sleep(0.2)


def _after(done: int, show: Callable[[float], None]) -> Callable[[float], None]:
    return lambda more: show(done + more)


def _parts(
    batch: CellBatch, runs: list[np.ndarray], show: Callable[[float], None]
) -> Iterator[dict[str, Any]]:
    """The rows of `runs[i]` for each cell i, a part at a time."""
    cell, run = np.repeat(np.arange(len(runs)), [len(own) for own in runs]), np.concatenate(runs)
    start, size = 0, batch.size.fewest
    while start < len(run):
        part = slice(start, start + min(size, batch.size.most))
        began, count = time.monotonic(), len(run[part])
        job = batch.job(cell[part], run[part])
        with in_own_words(REMEDIES):
            result = run_job(job, _after(start, show), None if start else _front_check(batch))
        yield columns_of(batch.cells, cell[part], run[part], job, result)
        start, size = start + count, _next_size(batch, count, time.monotonic() - began, not start)


def _front_check(batch: CellBatch) -> Callable[[Result], None] | None:
    """A host function shows the number of its objectives only once it is called."""
    task = batch.cells[0].task
    reference = task.settings["reference"]

    def check(so_far: Result) -> None:
        if (count := so_far.fun.shape[-1]) != len(reference) and np.isfinite(so_far.fun).any():
            raise ValueError(
                f"reference has {len(reference)} values, but {task.name} returns {count}"
            )

    return check if reference and task.on_host else None


def _next_size(batch: CellBatch, count: int, seconds: float, was_first: bool) -> int:
    """The runs of the next part, after `count` took `seconds`."""
    pace = min(_SECONDS_PER_PART / seconds, 64)
    if batch.cells[0].task.on_host:
        return batch.size.fewest * max(1, int(count * pace / batch.size.fewest))
    # Slots idle while a part's last runs end, so these parts never shrink. The first call's time
    # is mostly compiling.
    return batch.size.fewest * int(count * max(pace, 4 if was_first else 1) / batch.size.fewest + 1)

"""Whether a host function still gives the values that a folder holds."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from .._calls import Job, stored_values
from ._batches import CellBatch
from ._store import Store, read

_KEY = np.zeros(2, np.uint32)


def check_host_functions(
    batches: list[CellBatch], store: Store, descriptions: dict[str, dict[str, Any]]
) -> None:
    """For each problem with runs left to do, one point is evaluated again.

    A row does not know its key, so a function that takes one gets a `probe` in its description.
    """
    cells = [(batch, i, cell) for batch in batches for i, cell in enumerate(batch.cells)]
    due = {
        id(cell.task): (batch, index, cell.task)
        for batch, index, cell in cells
        if cell.task.own and cell.task.on_host and len(store.missing(cell.key, cell.task.runs))
    }
    table = read(store.folder, details=True) if due and store.has_rows() else None
    for batch, index, task in due.values():
        job = batch.job(np.array([index]), np.zeros(1, int))
        if job.context.problem.noisy:
            values = _probe(job)
            for cell in (cell for *_, cell in cells if cell.task is task):
                descriptions[cell.key]["probe"] = values
        elif table is not None:
            rows = table[(table["problem"] == task.label) & (table["dim"] == task.dim)]
            if change := stored_values.checked(job, _stored(job, rows)).contradiction:
                raise ValueError(
                    f"the spec contradicts {store.folder} on {task.label} {task.dim}-D: {change}; "
                    "use another folder, or give the problem a new label"
                )


def _probe(job: Job) -> list[str] | None:
    x = stored_values.probe_point(job)
    return stored_values.steady(lambda: stored_values.evaluated(job, 0, x, _KEY)[0])


def _stored(job: Job, rows: pd.DataFrame) -> list[stored_values.Stored]:
    """The last row that has a value."""
    rows = rows[np.isfinite(rows["fun"]) & (rows["x"].map(len) > 0)]
    if rows.empty:
        return []
    row, shapes = rows.iloc[-1], job.domain.leaf_shapes()
    flat, values = (row["x"][0], row["front"][0]) if job.front else (row["x"], [row["fun"]])
    lowest = np.asarray(job.domain.edges[0])
    whole: Any = np.where(np.isnan(flat), lowest, flat)  # NaN marks a variable that is not in use.
    parts = jax.tree.leaves(job.domain.split(whole))
    like = job.users_domain.as_numbers([np.zeros(leaf.shape, leaf.dtype) for leaf in shapes])
    numbers = [part.astype(np.asarray(own).dtype) for part, own in zip(parts, like, strict=True)]
    pairs = zip(job.users_domain.from_numbers(numbers), shapes, strict=True)
    sign = -1 if job.context.problem.maximize else 1
    x = [np.asarray(leaf, shape.dtype) for leaf, shape in pairs]
    history = row["history_fun"][np.isfinite(row["history_fun"])]
    span = float(np.ptp(history)) if len(history) and not job.front else 0
    return [stored_values.Stored(0, x, sign * np.array([values], float), span)]

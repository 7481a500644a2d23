"""From the result of a part's runs to the columns of their rows."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pyarrow as pa

from .._calls import Job
from .._domain.blocks import Block, rows_of
from .._pareto_result import ParetoResult
from .._result import Result, Status
from ._methods import options_text
from ._spec import Cell


def columns_of(
    cells: list[Cell], cell: np.ndarray, run: np.ndarray, job: Job, result: Result
) -> dict[str, Any]:
    """Row i is run `run[i]` of `cells[cell[i]]`."""

    def of_cell(value: Callable[[Cell], Any]) -> Any:
        return pa.array([value(item) for item in cells]).take(cell)

    numbers = job.users_domain.as_numbers(jax.tree.leaves(result.x))
    result = result.replace(x=numbers, at_bound=None)
    settings, none = cells[0].task.settings, np.zeros((len(run), 0))
    x = np.concatenate(
        [leaf.reshape(*result.violation.shape, -1) for leaf in result.x], axis=-1, dtype=float
    )
    _blank_unused(x, job.domain.blocks)
    history: Any = result.history
    if isinstance(result, ParetoResult):
        fun = np.asarray(result.hypervolume(settings["reference"]), float)
        progress = none if history is None else history.hypervolume
        points, front = _fronts(result, x)
    else:
        fun, progress = result.fun.astype(float), none if history is None else history.fun
        points, front = _lists(x), _lists(none)
    optimum = np.array([item.task.optimum for item in cells], float)[cell]
    error = optimum - fun if result.maximized else fun - optimum
    if result.fun_error is not None and not isinstance(result, ParetoResult):
        # A mean shows no error below its own.
        error = np.maximum(error, np.nan_to_num(result.fun_error, nan=-np.inf))
    hits, runtime = none if result.hits is None else result.hits, result.nfev
    if settings["target"] is not None:
        hits, own = hits[:, :-1], hits[:, -1]
        runtime = np.where((result.status == Status.TARGET) & (own > 0), own, runtime)
    return {
        "cell": of_cell(lambda item: item.key),
        "algorithm": of_cell(lambda item: item.method.label),
        "options": of_cell(lambda item: options_text(item.method.options)),
        "problem": of_cell(lambda item: item.task.label),
        "dim": of_cell(lambda item: item.task.dim),
        "instance": of_cell(lambda item: item.task.instance),
        "seed": of_cell(lambda item: item.task.settings["seed"]),
        "run": run,
        "fun": fun,
        "error": error,
        "nfev": result.nfev,
        "nit": result.nit,
        "success": result.success,
        "status": pa.array([status.name for status in Status]).take(result.status),
        "runtime": runtime,
        "exact": np.ones(len(run), bool),
        "x": points,
        "history_fun": _lists(progress.astype(float)),
        "history_nfev": _lists((none if history is None else history.nfev).astype(np.int32)),
        "hits": _lists(hits.astype(np.int32)),
        "front": front,
    }


def _blank_unused(x: np.ndarray, blocks: Sequence[Block]) -> None:
    """A variable inside a `Choice` means nothing while another value is chosen."""
    for block, columns in zip(blocks, rows_of(blocks), strict=True):
        for switch, level in block.conditions:
            x[x[..., switch] != level, columns] = np.nan


def _fronts(result: ParetoResult, x: np.ndarray) -> tuple[Any, Any]:
    """The points on each run's front and their values, in the order of the first objective."""
    order = np.argsort(np.where(result.mask, result.fun[..., 0], np.inf), axis=1, kind="stable")
    kept = [rows[:count] for rows, count in zip(order, result.mask.sum(axis=1), strict=True)]

    def of(array: np.ndarray) -> Any:
        return _lists([own[rows].ravel() for own, rows in zip(array, kept, strict=True)])

    return of(x), of(result.fun.astype(float))


def _lists(rows: np.ndarray | Sequence[np.ndarray]) -> Any:
    ends = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    return pa.ListArray.from_arrays(ends, np.concatenate(list(rows)))

"""One solver on one problem, and many such trials on the machine's cores."""

import contextlib
import io
import json
import multiprocessing
import os
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from . import nist, problems
from .solvers import SOLVERS
from .task import Finished, Task

Row = dict[str, Any]


class Trial(NamedTuple):
    suite: str
    dim: int  # 0 where each function has its own.
    function: int
    instance: int
    solver: str
    budget: int
    seed: int = 0


def task_of(trial: Trial, nist_folder: Path | None) -> Task:
    suite, dim, function, instance, _, budget, _ = trial
    match suite:
        case "nist":
            assert nist_folder is not None
            return nist.regression(nist_folder, list(nist.MODELS)[function - 1], instance, budget)
        case "cec2006":
            return problems.cec2006(function, budget)
        case "bbob-targets":
            return problems.bbob_by_targets(dim, function, instance, budget)
        case "bbob-noisy":
            return problems.noisy_bbob(dim, function, instance, budget)
        case "pbo":
            return problems.pbo(dim, function, instance, budget)
        case "knapsack":
            return problems.knapsack(dim, instance, budget)
        case "assignment":
            return problems.assignment(dim, instance, budget)
    return problems.from_coco(suite, dim, function, instance, budget)


def attempt(trial: Trial, nist_folder: Path | None = None) -> Row:
    task, began = task_of(trial, nist_folder), time.perf_counter()
    with (
        contextlib.closing(task),
        contextlib.suppress(Finished),
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        SOLVERS[trial.solver](task, 10**6 * trial.seed + 1000 * trial.instance + trial.function)
    return trial._asdict() | {
        "solved": bool(task.best_score >= 1),
        "score": float(task.best_score),
        "evaluations": task.evaluations,
        "seconds": time.perf_counter() - began,
    }


def _take_a_core(started: Any) -> None:
    """Every solver gets one core, where the system lets a process choose."""
    if hasattr(os, "sched_setaffinity"):
        with started.get_lock():
            available = sorted(os.sched_getaffinity(0))
            os.sched_setaffinity(0, {available[started.value % len(available)]})
            started.value += 1


def run_trials(
    trials: Sequence[Trial], out: Path, workers: int, nist_folder: Path | None = None
) -> dict[Trial, Row]:
    """Those that the folder's log already has are not run again."""
    from rich.progress import track

    out.mkdir(parents=True, exist_ok=True)
    log = out / "trials.jsonl"
    lines = log.read_text().splitlines() if log.exists() else []
    done = {
        Trial(*(row.get(name, 0) for name in Trial._fields)): row for row in map(json.loads, lines)
    }
    left = [trial for trial in trials if trial not in done]

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    context = multiprocessing.get_context("spawn")
    started = context.Value("i", 0)
    with (
        ProcessPoolExecutor(workers, context, _take_a_core, (started,)) as pool,
        log.open("a") as file,
    ):
        rows = pool.map(attempt, left, [nist_folder] * len(left))
        for trial, row in track(zip(left, rows, strict=True), "Trials", len(left)):
            done[trial] = row
            print(json.dumps(row), file=file, flush=True)
    return done


def numbers(text: str) -> list[int]:
    """Read "1-3,7" as [1, 2, 3, 7]."""
    spans = [[int(end) for end in word.split("-")] for word in text.split(",") if word]
    return [number for span in spans for number in range(span[0], span[-1] + 1)]

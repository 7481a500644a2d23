"""From a spec to its cells: every algorithm setting on every problem, checked."""

import hashlib
import json
import math
from typing import Any, NamedTuple

from .._base import checks
from ..problems._posing import default_dtype
from ._fields import at, checked_keys, entries, listed, whole_numbers
from ._methods import Method, options_text, read_methods
from ._source import Source
from ._suites import Entry, expanded
from ._tasks import MAX_RUNS, PROBLEM_KEYS, SETTINGS, Task, changed_setting, read_tasks

VERSION = 2  # It only adds keys to version 1.
MAX_CELLS = 50_000
_TOP = "version", "algorithms", "problems", "dims", "instances", *SETTINGS


class Cell(NamedTuple):
    method: Method
    task: Task

    @property
    def identity(self) -> dict[str, Any]:
        """What names the cell. Two cells of one identity must agree on all else."""
        method, task = self.method, self.task
        names = {"algorithm": method.label, "method": method.name, "options": method.options}
        aided = {"gradients": True} if method.takes_gradients else {}
        return names | aided | {"problem": task.label, "dim": task.dim, "instance": task.instance}

    @property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(self.identity, sort_keys=True).encode()).hexdigest()[:16]

    def __str__(self) -> str:
        options = f" ({options_text(self.method.options)})" if self.method.options else ""
        return f"{self.method.label}{options} on {self.task.label} {self.task.dim}-D"


def _task_count(source: Source, problem: Entry, top: dict[str, Any]) -> int:
    keys, section = top | problem.keys, "problems" * ("instances" in problem.keys)
    with at(source, section, problem.place, "instances"):
        instances = whole_numbers("instances", keys.get("instances", 1))
    return len(listed(keys.get("dims"))) * len(instances)


def read_cells(source: Source) -> list[Cell]:
    with at(source):
        top = checked_keys(source, "", 0, source.content, _TOP)
    with at(source, word="version"):
        if checks.integer("version", top.get("version", VERSION)) > VERSION:
            raise ValueError(
                f"version {top['version']} needs a newer jaxeda; this one reads {VERSION}"
            )
    method_entries, task_entries = (
        entries(source, section, top) for section in ("algorithms", "problems")
    )
    problems = [
        problem
        for index, entry in enumerate(task_entries)
        for problem in expanded(
            source, index, checked_keys(source, "problems", index, entry, PROBLEM_KEYS), top
        )
    ]

    # Counted before anything is built, so that a huge grid is refused at once.
    methods = sum(
        math.prod(
            len(listed(v))
            for k, v in entry.items()
            if str(k).strip().lower() not in ("problem", "problems")
        )
        for entry in method_entries
    )
    tasks = sum(_task_count(source, problem, top) for problem in problems)
    if methods * tasks > MAX_CELLS:
        raise ValueError(
            f"{source.name}: the grid has {methods * tasks:,} cells, and the limit is {MAX_CELLS:,}"
        )

    with at(source, word="dtype"):
        dtype = SETTINGS["dtype"][1]("dtype", top.get("dtype")) or default_dtype()
    all_methods = [
        method
        for index, entry in enumerate(method_entries)
        for method in read_methods(source, index, entry, dtype)
    ]
    all_tasks: list[Task] = []
    pooled: dict[tuple[str, int], Task] = {}
    for problem in problems:
        for task in read_tasks(source, problem, top):
            first = pooled.setdefault((task.label, task.dim), task)
            if name := changed_setting(first.stored_settings, task.stored_settings, False):
                raise ValueError(
                    f"{source.place('problems', problem.place)}: {task.label} {task.dim}-D "
                    f"comes twice with another {name}; give each a label of its own"
                )
            all_tasks.append(task)
    labels = dict.fromkeys(name for task in all_tasks for name in (task.label, task.suite) if name)
    cells: dict[str, Cell] = {}
    names: dict[str, str] = {}
    for method in all_methods:
        if names.setdefault(method.label, method.name) != method.name:
            raise ValueError(
                f"{method.place}: the label {method.label!r} is {names[method.label]}'s already"
            )
        try:
            only = (
                list(labels)
                if method.only is None
                else [checks.one_of("problem", name, labels) for name in method.only]
            )
        except ValueError as error:
            raise ValueError(f"{method.place}: {error}") from None
        for cell in (
            Cell(method, task) for task in all_tasks if {task.label, task.suite} & {*only}
        ):
            if cell.key in cells:
                raise ValueError(
                    f"{method.place}: {cell} comes twice; drop one, or give it a label"
                )
            cells[cell.key] = cell
    if (runs := sum(cell.task.runs for cell in cells.values())) > MAX_RUNS:
        raise ValueError(
            f"{source.name}: the grid has {runs:,} runs, and the limit is {MAX_RUNS:,}"
        )
    return list(cells.values())

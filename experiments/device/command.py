"""`python -m experiments device`."""

import json
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import jax
from typer import BadParameter, Exit, Option

from ..common import cores, machine
from . import checks, solving, speed
from .pool import Limits, Outcome, Task, Worker, run_all


class _Part(NamedTuple):
    tasks: Callable[[], Iterable[Task]]
    report: Callable[[Any], str]
    pace: float  # The parts advance side by side, and a faster one is through sooner.


_PARTS = {
    "checks": _Part(checks.tasks, checks.report, 3),
    "papers": _Part(speed.papers, speed.report, 10),
    "grid": _Part(speed.grid, speed.report, 1.5),
    "solving": _Part(solving.tasks, solving.report, 1),
    "real": _Part(speed.real, speed.report, 0.7),
}
_MOST_WORKERS = 16
# XLA makes a CUDA graph of a loop's body, and with these of the whole loop, which has been unsafe.
WHOLE_LOOPS = "--xla_gpu_enable_command_buffer=+WHILE --xla_gpu_graph_min_graph_size=1"
_IN_GRAPHS, _SHARE_IN_GRAPHS = " with whole loops in CUDA graphs", 0.25


def _hardware() -> Outcome:
    """Asked of a worker, since a process that has a TPU keeps all others from it."""
    first = jax.local_devices()[0]
    return {
        "device": first.device_kind,
        "platform": first.platform,
        "runtime": " ".join(first.client.platform_version.split()),
        "host": machine("jaxeda", "evosax", "optimistix"),
        "XLA_FLAGS": os.environ.get("XLA_FLAGS", ""),
    }


def device(
    only: Annotated[
        list[str] | None,
        Option(help="How the tasks' names begin, such as `checks` or `grid/cmaes`. Repeatable."),
    ] = None,
    workers: Annotated[int | None, Option(min=1, help="Processes that compile at once.")] = None,
    timeout: Annotated[float, Option(min=1, help="Seconds for one task.")] = 180,
    minutes: Annotated[float, Option(min=0.5, help="For all tasks; the rest are left out.")] = 7.5,
    graphs: Annotated[
        bool | None, Option(help="Time again with whole loops in CUDA graphs, as on NVIDIA's GPUs.")
    ] = None,
    out: Annotated[Path, Option(help="The folder for device.jsonl and device.md.")] = Path(
        "results"
    ),
) -> None:
    """Check every algorithm on a GPU or TPU against the CPU, and time it beside the peers."""
    began, tasks = time.monotonic(), _chosen(only or [""])
    probe = Worker()
    hardware = probe.call(timeout, _hardware)
    probe.close()
    if "error" in hardware:
        sys.exit(f"JAX found no device: {hardware['error']}")
    workers = workers or (1 if hardware["platform"] == "tpu" else min(cores(), _MOST_WORKERS))
    graphs = "cuda" in hardware["runtime"].lower() if graphs is None else graphs
    again = [t._replace(part=t.part + _IN_GRAPHS) for t in tasks if graphs and t.seconds]

    out.mkdir(parents=True, exist_ok=True)
    outcomes: dict[tuple[str, ...], Outcome] = {}
    with (out / "device.jsonl").open("a", buffering=1) as file:
        lock = threading.Lock()

        def write(task: Task, outcome: Outcome) -> None:
            with lock:
                outcomes[task.name] = outcome
                print(json.dumps({"task": task.name} | outcome), file=file)
                page = _page(hardware, tasks + again, outcomes)
                (out / "device.md").write_text(page, encoding="utf-8")
                print(
                    f"{len(outcomes)}/{len(tasks + again)} {'/'.join(task.name)}", file=sys.stderr
                )

        print(json.dumps(hardware), file=file)
        share = 1 - _SHARE_IN_GRAPHS * bool(again)
        run_all(tasks, Limits(workers, timeout, began + 60 * minutes * share), write)
        run_all(again, Limits(workers, timeout, began + 60 * minutes), write, WHOLE_LOOPS)

    print(_page(hardware, tasks + again, outcomes))
    if any(outcome.get("error") or outcome.get("faults") for outcome in outcomes.values()):
        raise Exit(1)


def _chosen(beginnings: list[str]) -> list[Task]:
    """In an order in which every part has made a start when time runs out."""
    due: dict[Task, float] = {}
    for part in _PARTS.values():
        own = list(part.tasks())
        due |= {task: number / len(own) / part.pace for number, task in enumerate(own)}
    names = {task: "/".join(task.name) for task in sorted(due, key=due.__getitem__)}
    for word in beginnings:
        if not any(name.startswith(word) for name in names.values()):
            raise BadParameter(f"no task begins with {word!r}; the parts are {', '.join(_PARTS)}")
    return [task for task, name in names.items() if name.startswith(tuple(beginnings))]


def _page(hardware: Outcome, tasks: list[Task], outcomes: dict[tuple[str, ...], Outcome]) -> str:
    tables: dict[str, dict[str, dict[str, Outcome]]] = {}
    # A row that lacks a contender would compare too few.
    gaps = {task.name[:2] for task in tasks if task.seconds and task.name not in outcomes}
    for part, row, column in (
        t.name for t in tasks if t.name in outcomes and t.name[:2] not in gaps
    ):
        tables.setdefault(part, {}).setdefault(row, {})[column] = outcomes[part, row, column]
    parts = [f"{hardware['device']} ({hardware['runtime']}), with {hardware['host']}."]
    if missing := len(tasks) - len(outcomes):
        parts.append(f"{missing} of {len(tasks)} tasks have not run. `--minutes` allows more time.")
    for part, rows in tables.items():
        parts += [f"## {part}", _PARTS[part.removesuffix(_IN_GRAPHS)].report(rows)]
    return "\n\n".join(parts) + "\n"

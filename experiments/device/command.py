"""`python -m experiments device`."""

import json
import os
import sys
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any

import jax
from typer import BadParameter, Exit, Option

from ..common import cores, machine
from . import checks, solving, speed
from .pool import Outcome, Task, Worker, run_all

_PARTS: dict[str, tuple[Callable[[], Iterable[Task]], Callable[[Any], str]]] = {
    "checks": (checks.tasks, checks.report),
    "solving": (solving.tasks, solving.report),
    "grid": (speed.grid, speed.report),
    "real": (speed.real, speed.report),
    "papers": (speed.papers, speed.report),
}
_MOST_WORKERS = 16


def _hardware() -> Outcome:
    """Asked of a worker, since a process that has a TPU keeps all others from it."""
    first = jax.local_devices()[0]
    return {
        "device": first.device_kind,
        "platform": first.platform,
        "host": machine("evosax", "optimistix"),
        "XLA_FLAGS": os.environ.get("XLA_FLAGS", ""),
    }


def device(
    only: Annotated[
        list[str] | None,
        Option(help="How the tasks' names begin, such as `checks` or `grid/cmaes`. Repeatable."),
    ] = None,
    workers: Annotated[int | None, Option(min=1, help="Processes that compile at once.")] = None,
    timeout: Annotated[float, Option(min=1, help="Seconds for one task.")] = 180,
    out: Annotated[Path, Option(help="The folder for device.jsonl.")] = Path("results"),
) -> None:
    """Check every algorithm on a GPU or TPU against the CPU, and time it beside the peers."""
    known = [task for make, _ in _PARTS.values() for task in make()]
    beginnings = tuple(only or [""])
    for word in beginnings:
        if not any("/".join(task.name).startswith(word) for task in known):
            raise BadParameter(f"no task begins with {word!r}; the parts are {', '.join(_PARTS)}")
    tasks = [task for task in known if "/".join(task.name).startswith(beginnings)]

    probe = Worker()
    hardware = probe.call(timeout, _hardware)
    probe.close()
    if "error" in hardware:
        sys.exit(f"JAX found no device: {hardware['error']}")
    workers = workers or (1 if hardware["platform"] == "tpu" else min(cores(), _MOST_WORKERS))

    out.mkdir(parents=True, exist_ok=True)
    outcomes: dict[tuple[str, ...], Outcome] = {}
    with (out / "device.jsonl").open("a", buffering=1) as file:
        lock = threading.Lock()

        def write(task: Task, outcome: Outcome) -> None:
            with lock:
                outcomes[task.name] = outcome
                print(json.dumps({"task": task.name} | outcome), file=file)
                print(f"{len(outcomes)}/{len(tasks)} {'/'.join(task.name)}", file=sys.stderr)

        print(json.dumps(hardware), file=file)
        run_all(tasks, workers, timeout, write)

    print(f"{hardware['device']}, with {hardware['host']}")
    tables: dict[str, dict[str, dict[str, Outcome]]] = {}
    for task in tasks:
        tables.setdefault(task.part, {}).setdefault(task.row, {})[task.column] = outcomes[task.name]
    for part, rows in tables.items():
        print(f"\n## {part}\n\n{_PARTS[part][1](rows)}")
    if any(outcome.get("error") or outcome.get("faults") for outcome in outcomes.values()):
        raise Exit(1)

"""Realistic objectives, beside evosax at its best setting."""

import json
import statistics
from pathlib import Path

from ..common import cores, machine, markdown_table, require
from .measure import Row, Setting, Workload, fastest
from .objectives import HEADLINE, TASKS, Task

_HEADER = [
    "Workload",
    "D",
    "Runs x population x generations",
    "ns per evaluation",
    "Objective's share",
    "evosax, ns",
    "Times as fast",
    "First call, s",
    "evosax's, s",
]


def real(names: list[str], timeout: float, out: Path) -> str:
    """The two libraries take turns on each workload, so that both meet the same machine."""
    require("bench", "evosax", *["gymnax"] * ("cart_pole" in names))
    rows = {name: _measure(name, timeout) for name in names}
    saved = {name: [row and row.as_dict() for row in found] for name, found in rows.items()}
    (out / "real.json").write_text(json.dumps({"machine": machine("evosax"), "rows": saved}))
    ratios = {
        name: peer.timing.nanoseconds / ours.timing.nanoseconds
        for name, (ours, _, peer) in rows.items()
        if ours and peer
    }
    lines = (_line(TASKS[name], *found) for name, found in rows.items())
    parts = [machine("evosax"), markdown_table(_HEADER, lines)]
    for group in [name for name in ratios if name in HEADLINE], list(ratios):
        if values := [ratios[name] for name in group]:
            mean = statistics.geometric_mean(values)
            span = f"{min(values):.1f} to {max(values):.1f}"
            parts.append(
                f"Of {len(values)} workloads: a geometric mean of {mean:.1f}, from {span}."
            )
    return "\n\n".join(dict.fromkeys(parts))


def _measure(name: str, timeout: float) -> list[Row | None]:
    """jaxeda, jaxeda on an objective that costs nothing, and evosax."""
    task = TASKS[name]
    workload = Workload(task.runs, task.dim, task.population, task.generations)
    devices = min(cores(), task.runs)
    tiles = [
        tile for tile in (1, 16, 64) if tile * devices < task.runs and (tile > 1 or task.runs < 64)
    ]
    # Its full covariance deadlocks when all runs are in one tile.
    whole = [None] if task.algorithm == "separable" or not tiles else []
    peers = [Setting(devices, tile) for tile in (*tiles, *whole)]
    return [
        fastest(f"real_ours:{name}", workload, [Setting(cores())], timeout),
        fastest(f"real_ours:{name}/free", workload, [Setting(cores())], timeout),
        fastest(f"real_evosax:{name}", workload, peers, timeout),
    ]


def _line(task: Task, ours: Row | None, free: Row | None, peer: Row | None) -> list[str]:
    start = [task.title, f"{task.dim:,}", f"{task.runs} x {task.population} x {task.generations}"]
    if not (ours and free and peer):
        return [*start, "no result", *[""] * 5]
    time, other = ours.timing.nanoseconds, peer.timing.nanoseconds
    share = max(0, 1 - free.timing.nanoseconds / time)
    return [
        *start,
        f"{time:,.0f}",
        f"{share:.0%}",
        f"{other:,.0f}",
        f"{other / time:.1f}",
        *(f"{row.timing.compile_seconds + row.timing.seconds:.1f}" for row in (ours, peer)),
    ]

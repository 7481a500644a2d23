"""The time of a fixed number of generations, beside evosax."""

import functools
import importlib.util
import statistics
from collections.abc import Callable, Iterator

from ..bench import measure
from ..bench.grid import COUNTERPARTS, HELD_OUT, PAPERS, TUNED, Cell
from ..bench.measure import Setting, Workload
from ..bench.objectives import TASKS
from ..common import markdown_table
from .pool import Outcome, Task

_GENERATIONS = 200
_REPEAT_SECONDS, _SECONDS = 0.3, 0.6


def prepare(contender: str, workload: Workload) -> Callable[[], Outcome]:
    call = measure.prepared(contender, workload, Setting())
    measure.timed(call, 0)
    return lambda: measure.time_calls(call, _REPEAT_SECONDS)._asdict()


def _row(part: str, title: str, workload: Workload, ours: str, peer: str = "") -> Iterator[Task]:
    runs, dim, population, generations, _ = workload
    row = f"{title}, {dim:,}-D, {runs} x {population} x {generations}"
    yield Task(part, row, "jaxeda", functools.partial(prepare, ours, workload), _SECONDS)
    if peer and importlib.util.find_spec("evosax"):
        yield Task(part, row, "evosax", functools.partial(prepare, peer, workload), _SECONDS)


def _rows(part: str, cells: list[Cell]) -> Iterator[Task]:
    for name, runs, dim, population in cells:
        peer = f"with_evosax:{COUNTERPARTS[name]}" if name in COUNTERPARTS else ""
        workload = Workload(runs, dim, population, _GENERATIONS)
        yield from _row(part, name, workload, f"ours:{name}", peer)


def grid() -> Iterator[Task]:
    return _rows("grid", HELD_OUT + TUNED)


def real() -> Iterator[Task]:
    for name, task in TASKS.items():
        if name != "cart_pole" or importlib.util.find_spec("gymnax"):
            workload = Workload(task.runs, task.dim, task.population, task.generations)
            yield from _row(
                "real", task.title, workload, f"real_ours:{name}", f"real_evosax:{name}"
            )


def papers() -> Iterator[Task]:
    return _rows("papers", PAPERS)


def report(rows: dict[str, dict[str, Outcome]]) -> str:
    lines, ratios = [], []
    for row, cells in rows.items():
        own, peer = (cells.get(name, {}) for name in ("jaxeda", "evosax"))
        ratio = ""
        if "seconds" in own and "seconds" in peer:
            ratios.append(peer["nanoseconds"] / own["nanoseconds"])
            ratio = f"{ratios[-1]:.2f}"
        lines.append([row, *map(_time, (own, peer)), ratio])
    header = "Runs x population x generations", "jaxeda, ms", "evosax, ms", "Times as fast"
    table = markdown_table(header, lines)
    if not ratios:
        return table
    mean, span = statistics.geometric_mean(ratios), f"{min(ratios):.2f} to {max(ratios):.2f}"
    return (
        f"{table}\n\nThe geometric mean is {mean:.2f} times as fast for an evaluation, from {span}."
    )


def _time(outcome: Outcome) -> str:
    return f"{1000 * outcome['seconds']:,.1f}" if "seconds" in outcome else outcome.get("error", "")

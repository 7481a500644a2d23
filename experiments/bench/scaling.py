"""Time and memory against runs, dimensions and population, beside the fastest peer."""

import functools
import json
from pathlib import Path
from typing import Any

from ..common import cores, machine, markdown_table, pyplot
from .measure import Row, Setting, Workload, fastest, label

KINDS = {
    "diagonal": (
        ["ours:umdac", "ours:sep_cmaes"],
        [
            "with_evosax:Sep_CMA_ES",
            "with_numpy:pycma diagonal",
            "with_numpy:pypop7 UMDA",
            "with_numpy:pypop7 SEPCMAES",
        ],
    ),
    "full": (
        ["ours:emna", "ours:cmaes"],
        [
            "with_evosax:CMA_ES",
            "with_numpy:pycma full",
            "with_numpy:pypop7 EMNA",
            "with_numpy:pypop7 CMAES",
        ],
    ),
}
_BASE = Workload(runs=10)
_AXES = {
    "runs": (1, 10, 100, 1000, 10_000),
    "dim": (2, 10, 100, 1000),
    "population": (16, 128, 1280, 2000),
}
_CORNERS = (1, 2, 16), (10_000, 2, 16), (1, 1000, 16), (1, 1000, 2000)
_TINY = 2000
_DTYPES = "float32", "float64"
_PACKAGES = "evosax", "cma", "pypop7"

Rows = dict[tuple[str, Workload], Row | None]


def workloads() -> list[Workload]:
    sizes = [{axis: value} for axis, values in _AXES.items() for value in values]
    sizes += [dict(zip(_AXES, corner, strict=True)) for corner in _CORNERS]
    return list(
        dict.fromkeys(_BASE._replace(**size, dtype=dtype) for size in sizes for dtype in _DTYPES)
    )


def scaling(names: list[str], timeout: float, out: Path) -> str:
    """Measure the algorithms among `names` and their peers. Writes the figures and the plots."""
    kinds = {
        kind: (chosen, peers)
        for kind, (ours, peers) in KINDS.items()
        if (chosen := [one for one in ours if one.split(":")[1] in names])
    }
    rows: Rows = {
        (contender, workload): _row(contender, workload, timeout)
        for workload in workloads()
        for ours, peers in kinds.values()
        for contender in ours + peers + _under_jit(ours, workload)
    }
    saved = [
        {"contender": contender, "point": workload._asdict(), "measured": row and row.as_dict()}
        for (contender, workload), row in rows.items()
    ]
    record = {"machine": machine(*_PACKAGES), "rows": saved}
    (out / "scaling.json").write_text(json.dumps(record, indent=1))
    plot(rows, kinds, "nanoseconds", "ns an evaluation", out / "scaling-time.png")
    plot(rows, kinds, "peak_megabytes", "peak MB of the process", out / "scaling-memory.png")
    return f"{machine(*_PACKAGES)}\n\n{table(rows, kinds)}"


def _under_jit(ours: list[str], workload: Workload) -> list[str]:
    """A tiny job is timed under `jit` too, since a plain call's time is then mostly Python's."""
    tiny = workload.runs * workload.dim * workload.population <= _TINY
    return [one.replace("ours", "under_jit") for one in ours if tiny]


def _row(contender: str, workload: Workload, timeout: float) -> Row | None:
    devices = min(cores(), workload.runs)
    if workload.dim >= 1000 and any(contender in group for group in KINDS["full"]):
        workload = workload._replace(generations=25)  # Enough for each to factor its matrix.
    tiles: list[int | None] = [None]
    if contender.startswith("with_numpy"):
        workload = workload._replace(runs=devices, dtype="float64")
    elif contender.startswith("with_evosax"):
        tiles = _evosax_tiles(contender, workload, workload.runs // devices)
    return _fastest(contender, workload, tuple(Setting(devices, tile) for tile in tiles), timeout)


_fastest = functools.cache(fastest)


def _evosax_tiles(contender: str, workload: Workload, rows: int) -> list[int | None]:
    """Those worth a try. Tiles of 16 are its best on the standard workload."""
    entries = workload.dim * workload.population
    if rows > 16:
        return [16, 256] if entries < 128 else [16]
    if rows > 1 and workload.dim >= 100 and contender.endswith(":CMA_ES"):
        return [1]  # A batch of such matrices hangs on JAX 0.10.
    return [None, 1] if rows > 1 and entries > 10_000 else [None]


def table(rows: Rows, kinds: dict[str, Any]) -> str:
    """How many times as fast as the fastest peer of its kind each of ours is."""

    def cells(workload: Workload, ours: list[str], peers: list[str]) -> list[str]:
        times = {
            contender: row.timing.nanoseconds
            for (contender, size), row in rows.items()
            if row and size == workload
        }
        rival = min((peer for peer in peers if peer in times), key=times.__getitem__, default=None)

        def ratio(one: str) -> str:
            return f"{times[rival] / times[one]:.1f}" if rival and one in times else "no result"

        ratios = [
            ratio(one) + "".join(f" ({ratio(jitted)})" for jitted in _under_jit([one], workload))
            for one in ours
        ]
        missing = "".join(f"; no {label(peer)}" for peer in peers if peer not in times)
        return [*ratios, (label(rival).split()[0] if rival else "none") + missing]

    header = ["runs", "dimensions", "population", "dtype"]
    for kind, (ours, _) in kinds.items():
        header += [*(one.split(":")[1] for one in ours), f"fastest {kind} peer"]
    lines = (
        [f"{workload.runs:,}", workload.dim, workload.population, workload.dtype]
        + [cell for group in kinds.values() for cell in cells(workload, *group)]
        for workload in workloads()
    )
    return markdown_table(header, lines)


def plot(rows: Rows, kinds: dict[str, Any], field: str, title: str, path: Path) -> None:
    plt = pyplot()
    figure, grid = plt.subplots(
        len(kinds),
        len(_AXES),
        figsize=(13, 0.4 + 3.4 * len(kinds)),
        sharey="row",
        squeeze=False,
        layout="constrained",
    )
    for panels, (kind, (ours, peers)) in zip(grid, kinds.items(), strict=True):
        for panel, (axis, values) in zip(panels, _AXES.items(), strict=True):
            for index, contender in enumerate(ours + peers):
                for dtype in _DTYPES[contender.startswith("with_numpy") :]:
                    found = [
                        rows[contender, _BASE._replace(**{axis: v}, dtype=dtype)] for v in values
                    ]
                    panel.loglog(
                        values,
                        [getattr(row.timing, field) if row else float("nan") for row in found],
                        "o--" if dtype == "float64" else "o-",
                        color=f"C{index}",
                        linewidth=2.2 if contender in ours else 1,
                        markersize=3,
                        label=label(contender) if dtype == "float64" else None,
                    )
            panel.set_xlabel("dimensions" if axis == "dim" else axis)
            panel.grid(alpha=0.3)
        panels[0].set_ylabel(f"{kind} covariance\n{title}")
        panels[-1].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.suptitle(
        f"Around {_BASE.runs} runs, {_BASE.dim} dimensions and a population of "
        f"{_BASE.population}. Solid: float32; dashed: float64."
    )
    figure.savefig(path, dpi=90)
    plt.close(figure)

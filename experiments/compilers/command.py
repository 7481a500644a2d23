"""`python -m experiments compilers`."""

import json
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated, Any

from typer import BadParameter, Option

from ..bench.grid import COUNTERPARTS, GRID, HELD_OUT, PAPERS, TUNED, Cell
from ..common import cores, machine, markdown_table, require
from .targets import TARGETS, default_folder, install, is_installed, run_with
from .worker import Estimate

_CAUTION = (
    "These are the compilers' own estimates for one generation, and not timings. A kernel without "
    "an estimate, such as a library's call or a TPU's sort, counts as no cycles."
)
_HEADER = "Kernels", "Without an estimate", "MB moved", "Thousand cycles", "Waits", "Memory, MB"
_PARTS = {"held_out": HELD_OUT, "tuned": TUNED, "papers": PAPERS}


def compilers(
    only: Annotated[
        str, Option(help=f"With commas: of {', '.join(_PARTS)}, or algorithms of the grid.")
    ] = "held_out,papers",
    target: Annotated[str | None, Option(help="gpu or tpu. The default is both.")] = None,
    folder: Annotated[
        Path | None, Option(help="Where the compilers are, or will be installed.")
    ] = None,
    kernels: Annotated[bool, Option(help="Whether to list each job's costliest kernels.")] = False,
) -> None:
    """Estimate a generation's cost on an H100 and a TPU v5e, by their compilers alone."""
    parts = dict(_PARTS)
    for cell in GRID + PAPERS:
        parts.setdefault(cell.algorithm, []).append(cell)
    names = [name.strip().lower() for name in only.split(",")]
    targets, folder = list(TARGETS) if target is None else [target], folder or default_folder()
    for given, known in (names, parts), (targets, TARGETS):
        if unknown := set(given) - set(known):
            raise BadParameter(f"unknown name {unknown.pop()!r}; choose from {', '.join(known)}")
    require("bench", "evosax")
    print(f"{_CAUTION} A cell has jaxeda's figure, and then evosax's.\n\n{machine('evosax')}")
    for one in targets:
        if not is_installed(one, folder):
            print(f"Installing the {TARGETS[one]}'s compiler in {folder}", file=sys.stderr)
            try:
                install(one, folder)
            except subprocess.CalledProcessError:
                print(f"\nThe {TARGETS[one]}'s compiler could not be installed.")
                continue
        for name in names:
            found = _estimates(one, folder, parts[name])
            print(f"\n## {TARGETS[one]}, {name}\n\n{_report(found, kernels)}", flush=True)
        if "papers" in names:
            print(f"\n{_whole_calls(one, folder)}", flush=True)


def answers(target: str, folder: Path, requests: list[str]) -> list[Any]:
    """Each request names a function of `worker`, and gives its arguments."""
    done = run_with(target, folder, "-m", f"{__package__}.worker", target, *requests)
    lines = done.stdout.splitlines()
    if done.returncode:
        failed = requests[min(len(lines), len(requests) - 1)]
        raise RuntimeError(f"`{failed}` failed for the {target}:\n{done.stderr[-2000:]}")
    return list(map(json.loads, lines))


def _estimates(target: str, folder: Path, cells: list[Cell]) -> dict[Cell, list[Estimate]]:
    """Ours for each cell, and then that of its counterpart if it has one."""

    def of(cell: Cell) -> list[Estimate]:
        libraries = ("jaxeda", "evosax")[: 1 + (cell.algorithm in COUNTERPARTS)]
        requests = [" ".join(map(str, ["estimate", library, *cell])) for library in libraries]
        return [Estimate(*figures) for figures in answers(target, folder, requests)]

    with ThreadPoolExecutor(cores()) as pool:
        return dict(zip(cells, pool.map(of, cells), strict=True))


def _report(found: dict[Cell, list[Estimate]], lists_kernels: bool) -> str:
    def figures(own: Estimate) -> list[str]:
        megabytes, cycles = f"{own.bytes / 1e6:,.1f}", f"{own.cycles / 1e3:,.1f}"
        counts = (f"{n:,.0f}" for n in (own.kernels, own.unseen, own.waits, own.memory / 1e6))
        return [next(counts), next(counts), megabytes, cycles, *counts]

    pairs = {cell: both for cell, both in found.items() if len(both) == 2}
    speeds = {cell: peer.cycles / own.cycles for cell, (own, peer) in pairs.items()}
    moved = {cell: own.bytes / peer.bytes for cell, (own, peer) in pairs.items()}
    lines = (
        [
            cell,
            *map(" / ".join, zip(*map(figures, both), strict=True)),
            *(f"{ratios[cell]:.2f}" if cell in pairs else "" for ratios in (speeds, moved)),
        ]
        for cell, both in found.items()
    )
    parts = [markdown_table(["Job", *_HEADER, "Times as fast", "Times the bytes"], lines)]
    for title, ratios in (("Times as fast", speeds), ("Times the bytes", moved)) * bool(pairs):
        mean, low, high = (f(ratios.values()) for f in (statistics.geometric_mean, min, max))
        parts.append(f"{title}: {mean:.2f} as a geometric mean, from {low:.2f} to {high:.2f}.")
    if lists_kernels:
        parts += ["\n".join([f"{cell}:", *both[0].largest]) for cell, both in found.items()]
    return "\n\n".join(parts)


def _whole_calls(target: str, folder: Path) -> str:
    needed, turns = answers(target, folder, ["memory readme", "stages waves"])
    size = "too much" if needed is None else f"{needed / 1e6:,.0f} MB"
    counts = "; ".join(f"{kernels:.0f} and {waits:.0f}" for kernels, waits in turns)
    return (
        f"1024 runs of `SRP` in float64, all in one tile, need {size}. "
        f"Kernels and waits in a turn of the default on `waves`, by stage: {counts}."
    )

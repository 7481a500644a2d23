"""`python -m experiments compilers`."""

import json
import statistics
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated, Any

from typer import BadParameter, Option

from ..common import machine, markdown_table, require
from .jobs import HEADLINE, JOBS
from .targets import TARGETS, default_folder, install, is_installed, run_with
from .worker import Estimate

_CAUTION = (
    "These are the compilers' own estimates for one generation, and not timings. A kernel without "
    "an estimate, such as a library's call or a TPU's sort, counts as no cycles."
)
_HEADER = [
    "Job",
    "D",
    "Runs x population",
    "Library",
    "Kernels",
    "Without an estimate",
    "MB moved",
    "Thousand cycles",
    "Floor",
    "Waits",
    "Memory, MB",
    "Times as fast",
]


def compilers(
    only: Annotated[str | None, Option(help=f"Of {', '.join(JOBS)}, with commas.")] = None,
    target: Annotated[str | None, Option(help="gpu or tpu. The default is both.")] = None,
    folder: Annotated[
        Path | None, Option(help="Where the compilers are, or will be installed.")
    ] = None,
    kernels: Annotated[bool, Option(help="Whether to list each job's costliest kernels.")] = False,
) -> None:
    """Estimate a generation's cost on an H100 and a TPU v5e, by their compilers alone."""
    names = list(JOBS) if only is None else [name.strip().lower() for name in only.split(",")]
    targets, folder = list(TARGETS) if target is None else [target], folder or default_folder()
    for given, known in (names, JOBS), (targets, TARGETS):
        if unknown := set(given) - set(known):
            raise BadParameter(f"unknown name {unknown.pop()!r}; choose from {', '.join(known)}")
    require("bench", "evosax")
    for one in targets:
        if not is_installed(one, folder):
            print(f"Installing the {TARGETS[one].title}'s compiler in {folder}", file=sys.stderr)
            install(one, folder)
    with ThreadPoolExecutor() as pool:
        reports = pool.map(lambda one: _report(one, folder, names, kernels), targets)
        print("\n\n".join([_CAUTION, machine("evosax"), *reports]))


def answers(target: str, folder: Path, requests: list[str]) -> list[Any]:
    """Each request names a function of `worker`, and gives its arguments."""
    done = run_with(target, folder, "-m", f"{__package__}.worker", target, *requests)
    lines = done.stdout.splitlines()
    if done.returncode:
        failed = requests[min(len(lines), len(requests) - 1)]
        raise RuntimeError(f"`{failed}` failed for the {target}:\n{done.stderr[-2000:]}")
    return list(map(json.loads, lines))


def _report(target: str, folder: Path, names: list[str], lists_kernels: bool) -> str:
    rows = [(n, own) for n in names for own in ("jaxeda", "evosax")[: 1 + bool(JOBS[n].peer)]]
    requests = [f"estimate {name} {library}" for name, library in rows]
    found = answers(target, folder, requests + ["memory readme"] * ("srp" in names))
    estimates = {row: Estimate(*figures) for row, figures in zip(rows, found, strict=False)}
    ratios = {
        name: peer.cycles / estimates[name, "jaxeda"].cycles
        for (name, library), peer in estimates.items()
        if library == "evosax"
    }

    def line(name: str, library: str) -> list[str]:
        job, own = JOBS[name], estimates[name, library]
        start = [job.title, f"{job.dim:,}", f"{job.runs} x {job.population}"]
        floor = job.floor(TARGETS[target])
        figures = own.kernels, own.unseen, own.bytes / 1e6, own.cycles / 1e3, floor / 1e3, own.waits
        cells = [f"{figure:,.0f}" for figure in (*figures, own.memory / 1e6)]
        if library == "evosax":
            return ["", "", "", library, *cells, ""]
        return [*start, library, *cells, f"{ratios[name]:.1f}" if name in ratios else ""]

    parts = [f"{TARGETS[target].title}:", markdown_table(_HEADER, (line(*row) for row in rows))]
    if ratios.keys() >= HEADLINE.keys():
        mean = statistics.geometric_mean(ratios[name] for name in HEADLINE)
        parts.append(f"The geometric mean of the first {len(HEADLINE)} ratios is {mean:.1f}.")
    if "srp" in names:
        size = "too much" if found[-1] is None else f"{found[-1] / 1e6:,.0f} MB"
        parts.append(f"1024 runs of `SRP` in float64, all in one tile, need {size}.")
    if names == list(JOBS):
        turns = answers(target, folder, ["stages waves"])[0]
        counts = "; ".join(f"{kernels:.0f} and {waits:.0f}" for kernels, waits in turns)
        parts.append(f"Kernels and waits in a turn of the default on `waves`, by stage: {counts}.")
    if lists_kernels:
        parts += ["\n".join([f"{name}:", *estimates[name, "jaxeda"].largest]) for name in names]
    return "\n\n".join(parts)

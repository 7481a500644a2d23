"""`python -m experiments suites`: one `Auto()` beside the best peers of each suite."""

import sys
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
from typer import Option

from ..common import cores, machine, markdown_table, require
from .trials import Row, Trial, numbers, run_trials


class Suite(NamedTuple):
    source: str
    dim: int
    functions: str
    instances: str  # With the function, each gives a seed that `Auto` was not tuned on.
    budget: int  # For NIST, per variable.
    peers: tuple[str, ...]
    module: str  # That which has the problems.


SUITES = {
    "nist": Suite("nist", 0, "1-27", "1-2", 10_000, ("Nelder-Mead", "pycma"), "numpy"),
    "small-budget": Suite(
        "bbob-targets", 5, "1-24", "1-3", 500, ("lq-CMA-ES", "SLSQP", "pycma"), "ioh"
    ),
    "cec2006": Suite("cec2006", 0, "1-19,21-24", "1", 100_000, ("SLSQP",), "pygmo"),
    "pbo": Suite("pbo", 100, "1-17,19-24", "51", 100_000, ("P3", "(1+1) EA"), "ioh"),
    "knapsack": Suite("knapsack", 100, "1", "1-5", 20_000, ("P3", "(1+1) EA"), "numpy"),
    "assignment": Suite("assignment", 8, "1", "1-5", 20_000, ("P3", "(1+1) EA"), "scipy"),
    "200-d": Suite("bbob-targets", 200, "1,2,6,8-14", "1", 100_000, ("SLSQP", "pycma"), "ioh"),
    "bbob": Suite("bbob", 10, "1-24", "1-5", 100_000, ("pycma",), "cocoex"),
    "noisy": Suite("bbob-noisy", 5, "1-30", "1-2", 50_000, ("pycma",), "cocoex"),
    "constrained": Suite("bbob-constrained", 5, "1-54", "1", 10_000, ("pycma",), "cocoex"),
}


def suites(
    only: Annotated[str, Option(help=f"Some of {', '.join(SUITES)}.")] = ",".join(SUITES),
    nist: Annotated[
        Path | None,
        Option(help="A folder with NIST's 27 .dat files.", exists=True, file_okay=False),
    ] = None,
    functions: Annotated[str, Option(help="Such as 1-3,7, in place of each suite's own.")] = "",
    instances: Annotated[str, Option(help="Likewise.")] = "",
    seeds: Annotated[int, Option(min=1, help="For each problem.")] = 1,
    peers: Annotated[bool, Option(help="Whether to run the other solvers too.")] = True,
    workers: Annotated[int, Option(min=1)] = cores(),
    out: Annotated[Path, Option(help="Finished trials here are not run again.")] = Path(
        "results/suites"
    ),
) -> None:
    """Run the default algorithm and its peers on public suites, and print a table."""
    names = [name.strip().lower() for name in only.split(",")]
    if unknown := set(names) - set(SUITES):
        sys.exit(f"there is no suite {min(unknown)!r}; choose from {', '.join(SUITES)}")
    if "nist" in names and nist is None:
        print("NIST is left out, since it needs its files: give their folder with --nist.")
        names.remove("nist")
    require("suites", "cma", *(SUITES[name].module for name in names))
    groups = {
        (name, solver): [
            Trial(suite.source, suite.dim, function, instance, solver, suite.budget, seed)
            for function in numbers(functions or suite.functions)
            for instance in numbers(instances or suite.instances)
            for seed in range(seeds)
        ]
        for name, suite in ((name, SUITES[name]) for name in names)
        for solver in ("jaxeda", *(suite.peers if peers else ()))
    }
    done = run_trials([trial for own in groups.values() for trial in own], out, workers, nist)
    header = "suite", "solver", "solved", "score", "median evaluations", "seconds", "missed"
    lines = ([*key, *_figures([done[trial] for trial in own])] for key, own in groups.items())
    versions = machine("cma", "scipy", "coco-experiment", "ioh", "pygmo")
    text = f"{versions}\n\n{markdown_table(header, lines)}"
    (out / "tables.md").write_text(text + "\n")
    print(text)


def _figures(rows: list[Row]) -> list[str]:
    """The median is of the solved problems."""
    costs = [row["evaluations"] for row in rows if row["solved"]]
    missed = sorted({row["function"] for row in rows if not row["solved"]})
    return [
        f"{len(costs)} of {len(rows)}",
        f"{np.mean([row['score'] for row in rows]):.1%}",
        f"{np.median(costs):,.0f}" if costs else "",
        f"{sum(row['seconds'] for row in rows):.0f}",
        " ".join(map(str, missed)),
    ]

"""`python -m experiments bbob`: the default beside pycma, on the official COCO suites."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from .common import cores, machine, markdown_table, pyplot, require
from .suites.trials import Trial, numbers, run_trials

SOLVERS = "jaxeda", "pycma"


def bbob(
    dims: Annotated[str, Option(help="Dimensions on bbob, such as 5,10,20.")] = "5,10,20",
    mixint_dims: Annotated[str, Option(help="Dimensions on bbob-mixint; empty for none.")] = "10",
    functions: str = "1-24",
    instances: str = "1-5",
    budget: Annotated[int, Option(help="Evaluations a dimension.")] = 10_000,
    solvers: str = ",".join(SOLVERS),
    seeds: Annotated[int, Option(min=1, help="For each problem.")] = 1,
    workers: Annotated[int, Option(min=1)] = cores(),
    out: Annotated[Path, Option(help="Finished trials here are not run again.")] = Path(
        "results/bbob"
    ),
) -> None:
    """Solve BBOB to 1e-8 with the default algorithm and with pycma; print tables, plot ECDFs."""
    require("bbob", "cocoex", "cma", "matplotlib")
    groups = [("bbob", dim) for dim in numbers(dims)] + [
        ("bbob-mixint", dim) for dim in numbers(mixint_dims)
    ]
    chosen = [solver for solver in SOLVERS if solver in solvers.split(",")]
    trials = [
        Trial(suite, dim, function, instance, solver, budget * dim, seed)
        for suite, dim in groups
        for function in numbers(functions)
        for instance in numbers(instances)
        for solver in chosen
        for seed in range(seeds)
    ]
    done = run_trials(trials, out, workers)
    table = {
        (*group, solver): [done[t] for t in trials if (*t[:2], t.solver) == (*group, solver)]
        for group in groups
        for solver in chosen
    }
    text = "\n\n".join([machine("cma", "coco-experiment"), _totals(table), _by_function(table)])
    (out / "tables.md").write_text(text + "\n")
    _plot(table, groups, budget, out / "ecdf.png")
    print(f"{text}\n\nThe plot is {out / 'ecdf.png'}")


def _totals(table: dict[Any, list[dict[str, Any]]]) -> str:
    def line(key: Any, rows: list[dict[str, Any]]) -> list[Any]:
        solved, evaluations, seconds = (
            sum(row[name] for row in rows) for name in ("solved", "evaluations", "seconds")
        )
        share = f"{solved} of {len(rows)} ({solved / len(rows):.0%})"
        return [*key, share, f"{seconds:.0f}", f"{seconds / evaluations * 1e6:.0f}"]

    header = ["suite", "D", "solver", "solved", "seconds", "µs an evaluation"]
    return markdown_table(header, (line(key, rows) for key, rows in table.items()))


def _by_function(table: dict[Any, list[dict[str, Any]]]) -> str:
    """Instances solved, with the median evaluations of those."""

    def cell(rows: list[dict[str, Any]], function: int) -> str:
        costs = [
            row["evaluations"] for row in rows if row["function"] == function and row["solved"]
        ]
        return f"{len(costs)} ({np.median(costs):,.0f})" if costs else "0"

    functions = sorted({row["function"] for rows in table.values() for row in rows})
    header = [
        "f",
        *(
            f"{suite.removeprefix('bbob').strip('-')} {dim}-D {solver}".strip()
            for suite, dim, solver in table
        ),
    ]
    return markdown_table(
        header, ([f, *(cell(rows, f) for rows in table.values())] for f in functions)
    )


def _plot(
    table: dict[Any, list[dict[str, Any]]], groups: list[Any], budget: int, path: Path
) -> None:
    figure, axes = pyplot().subplots(
        1,
        len(groups),
        figsize=(0.6 + 3 * len(groups), 3.2),
        sharey=True,
        squeeze=False,
        layout="constrained",
    )
    for (suite, dim, solver), rows in table.items():
        costs = sorted(row["evaluations"] / dim for row in rows if row["solved"])
        shares = np.arange(len(costs) + 1) / len(rows)
        panel = axes[0, groups.index((suite, dim))]
        panel.step([0.1, *costs, budget], [*shares, shares[-1]], where="post", label=solver)
        panel.set(
            xscale="log",
            xlim=(min(10, budget / 10), budget),
            ylim=(0, 1),
            title=f"{suite}, {dim}-D",
            xlabel="evaluations / D",
        )
        panel.grid(alpha=0.3)
    axes[0, 0].set_ylabel("share solved to 1e-8")
    axes[0, 0].legend(loc="upper left")
    figure.savefig(path, dpi=110)

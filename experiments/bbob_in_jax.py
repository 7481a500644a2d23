"""`python -m experiments bbob-in-jax`: the default on BBOB as a JAX objective."""

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Annotated

import numpy as np
from typer import Option

import jaxeda

from .common import cores, machine, markdown_table, require
from .suites.trials import numbers


def _solved(dim: int, instances: list[int], function: int) -> list[int]:
    """With gradients, and by values."""
    each = [jaxeda.problems.get(f"bbob_f{function}", dim, instance=number) for number in instances]
    solve = functools.partial(
        jaxeda.minimize,
        lambda x, problem: problem(x),
        each[0].space,
        runs=len(each),
        args=jaxeda.per_run(each),
        target=1e-8,
        max_evals=10_000 * dim,
        dtype="float64",
    )
    return [int(np.sum(solve(jaxeda.Auto(gradients=own)).success)) for own in (True, False)]


def bbob_in_jax(
    dim: Annotated[int, Option(min=2)] = 10,
    functions: str = "1-24",
    instances: Annotated[str, Option(help="Those of bbobax.")] = "101-115",
    workers: Annotated[int, Option(min=1)] = cores(),
) -> None:
    """Solve bbobax's functions to 1e-8 in 10,000 D evaluations, with gradients and by values."""
    require("bbob", "bbobax")
    chosen, own = numbers(functions), numbers(instances)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        counts = list(pool.map(functools.partial(_solved, dim, own), chosen))
    whole = len(chosen) * len(own)
    totals = (f"{total} of {whole} ({total / whole:.1%})" for total in np.sum(counts, axis=0))
    rows = [[function, *pair] for function, pair in zip(chosen, counts, strict=True)]
    table = markdown_table(["f", "with gradients", "by values"], [*rows, ["all", *totals]])
    print(machine("bbobax"), table, sep="\n\n")

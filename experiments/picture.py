"""The README's picture of a search."""

from pathlib import Path
from typing import Annotated

import jax
import typer

import jaxeda

from .common import pyplot, require

GENERATIONS = 0, 2, 15, 60


def picture(
    out: Annotated[Path, typer.Option(help="The image to write.")] = Path("results/search.png"),
) -> None:
    """Draw four generations of a search in two dimensions."""
    require("sweep", "matplotlib", "pandas", "pyarrow", "filelock")
    problem = jaxeda.problems.get("rosenbrock", 2)
    algorithm = jaxeda.SRP(population_size=80)
    state = algorithm.init(0, jaxeda.Box([-2, -1], [2, 3]))
    step = jax.jit(lambda state: algorithm.step(state, problem)[0])

    figure, axes = pyplot().subplots(
        1, len(GENERATIONS), figsize=(10, 2.8), sharey=True, layout="constrained"
    )
    for generation, ax in zip(GENERATIONS, axes, strict=True):
        while state.nit < generation:
            state = step(state)
        jaxeda.sweep.plots.population(algorithm, state, problem, ax)
        ax.get_legend().remove()
        ax.plot(1, 1, "*", color="gold", markeredgecolor="black", markersize=10, zorder=4)
        ax.set_aspect("equal")
        ax.locator_params(nbins=4)
    out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out, dpi=130)
    print(f"wrote {out}")

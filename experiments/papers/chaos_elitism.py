"""The experiments of Xu (2014) with CEEDA on CEC'2008 F7. The paper only plots single runs."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxeda.kernels import chaos, random
from jaxeda.sweep import plots

from ..common import markdown_table
from .shared import Findings, Specs, Tables, method, panels, problem, saved

_SMALLER_POPULATIONS = 100, 200, 300
_RUNS = 25
# The smaller populations get fewer runs in 500-D and 1000-D, where 25 would double the total cost.
_FEWER_RUNS = 5
_BUDGET = 3_000_000
_LSEDA = {100: (50, 0.2), 500: (100, 0.2), 1000: (200, 0.15)}


def sweeps(quick: bool) -> Specs:
    budget, dims, runs = (300_000, [100], 6) if quick else (_BUDGET, list(_LSEDA), _RUNS)

    def ceeda(label: str, size: int = 500, **options: Any) -> dict[str, Any]:
        """Select 50 points (the paper's NB), and lower the weight w linearly over the run."""
        smoothing = f"linear(0.2, 0.05, {budget // size})"
        return method(
            label, "chaos_elitism", size, selection_ratio=50 / size, smoothing=smoothing, **options
        )

    def f7(dim: int, **more: Any) -> dict[str, Any]:
        return problem(f"F7 {dim}-D", "fast_fractal", -1, 1, dims=dim, **more)

    ablations = [
        ceeda("elitism and chaos"),
        ceeda("no elitism", elites=0),
        ceeda("no chaos", perturbation=0),
        ceeda("as printed", elites=50, relative=False, perturbation=0.01),
    ]
    lseda = [
        method(
            "LSEDA-gl",
            "lseda",
            _LSEDA[dim][0],
            selection_ratio=_LSEDA[dim][1],
            problems=f"F7 {dim}-D",
        )
        for dim in dims
    ]
    # The comparison with LSEDA-gl comes first, so that an interrupted experiment has it.
    specs: Specs = {
        "LSEDA-gl": {
            "algorithms": lseda,
            "problems": [f7(dim, max_evals=5000 * dim) for dim in dims],
        },
        "CEEDA": {"algorithms": [ceeda("NP 500")], "problems": [f7(dim) for dim in dims]},
        "Elitism and chaos": {"algorithms": ablations, "problems": [f7(100)]},
        "Smaller populations": {
            "algorithms": [ceeda(f"NP {n}", n) for n in _SMALLER_POPULATIONS],
            "problems": [f7(dim, runs=runs if dim == 100 else _FEWER_RUNS) for dim in dims],
        },
    }
    common = {"max_evals": budget, "dtype": "float32", "tol": 0, "history": 100, "tile_size": 1}
    return {name: common | {"runs": runs} | spec for name, spec in specs.items()}


def findings(tables: Tables, folder: Path, quick: bool) -> Findings:
    lseda, ceeda, ablation, smaller = tables.values()
    sizes = pd.concat([smaller, ceeda])
    means = sizes.groupby(["dim", "algorithm"])["fun"].mean().unstack()
    # Take LSEDA-gl's best value within CEEDA's budget, or its final one if its run ends sooner.
    budget = sizes["nfev"].max()
    within = lseda.apply(
        lambda row: row["history_fun"][row["history_nfev"] <= budget].min(), axis=1
    )
    means["LSEDA-gl"] = within.groupby(lseda["dim"]).mean()
    forms = ablation.groupby("algorithm", sort=False)["fun"].agg(["mean", "std"])
    top = means.index.max()
    claims = {
        f"In {dim}-D, 500 is the best population size": row.drop("LSEDA-gl").idxmin() == "NP 500"
        for dim, row in means.iterrows()
        if dim <= 500
    }
    claims[f"In {top}-D, CEEDA with a population of 500 beats LSEDA-gl"] = (
        means.loc[top, "NP 500"] < means.loc[top, "LSEDA-gl"]
    )

    figure, axes = panels(1, len(means) + 1, 3.4, 3.2)
    for ax, (dim, rows) in zip(axes.flat, sizes.groupby("dim"), strict=False):
        plots.convergence(pd.concat([rows, lseda[lseda["dim"] == dim]]), ax).set(
            title=f"{dim}-D", xlim=(0, budget)
        )
    plots.convergence(ablation, axes[0, -1]).set_title("100-D, NP 500")
    notes = [
        f"### Mean best values within {budget:,} evaluations",
        markdown_table(
            ["D", *means.columns],
            ([dim, *(f"{value:.0f}" for value in row)] for dim, row in means.iterrows()),
        ),
        markdown_table(
            ["100-D, NP 500", "mean", "standard deviation"],
            ([name, *(f"{value:.0f}" for value in row)] for name, row in forms.iterrows()),
        ),
        saved(figure, folder, "convergence", "Figures 5 to 8: convergence on F7"),
        _plot_maps(folder),
    ]
    return notes, claims


@jax.enable_x64(True)
def _plot_maps(folder: Path) -> str:
    figure, axes = panels(1, 3, height=2.4)
    keys = random.fold_in(jnp.zeros(2, jnp.uint32), jnp.arange(10_000))

    def orbit(name: str) -> Any:
        return jax.lax.scan(
            lambda z, key: (chaos.iterate(key, name, z),) * 2, jnp.array(0.3), keys
        )[1]

    for ax, name in zip(axes.flat, chaos.MAPS, strict=True):
        ax.hist(np.asarray(orbit(name)), 50)
        ax.set_title(name)
    return saved(figure, folder, "maps", "Figure 3: 10,000 steps of each map")

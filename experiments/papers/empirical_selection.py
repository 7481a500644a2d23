"""The experiments of Valdez, Hernández and Botello (2009) on selection expressed as weights."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxeda import selection, sweep

from .shared import Findings, Specs, Tables, method, panels, problem, saved

_SELECTIONS = {
    "Truncation": (2000, "truncation(0.5)"),
    "Boltzmann": (1500, "boltzmann(linear(0, 2e-5, 200))"),
    "Proportional": (1000, "proportional(1.8e7)"),
    "Tournament": (1500, "tournament()"),
}
_WINNERS = {
    "Sphere": ("neither", "empirical", "empirical", "empirical"),
    "Griewank": ("neither", "standard", "empirical", "empirical"),
}
SELECTED = 500  # Points, in the standard form of a selection.


class DisjointPairs(selection.Selection):
    """Standard binary tournaments, in which no point takes part twice."""

    def weights(self, values: Any, key: Any, generation: Any) -> Any:
        first, second = jax.random.permutation(key, len(values))[: 2 * SELECTED].reshape(2, -1)
        winners = jnp.where(values[first] <= values[second], first, second)
        return jnp.zeros_like(values).at[winners].set(1)


def sweeps(quick: bool) -> Specs:
    algorithms = []
    for name, (size, weights) in _SELECTIONS.items():
        # As the paper notes, both forms of truncation keep the same points.
        special = {"Truncation": weights, "Tournament": DisjointPairs()}
        standard = special.get(name, f"sampled({weights}, {SELECTED})")
        for form, chosen in ("standard", standard), ("empirical", weights):
            algorithms.append(method(f"{name}, {form}", "emna", size, selection=chosen, elites=1))
    problems = [problem(name, name, -600, 600) for name in _WINNERS][: 1 if quick else 2]
    settings = {
        "runs": 6 if quick else 30,
        "dims": 50,
        "max_evals": 3e5,
        "tol": 0,
        "precision": False,
    }
    return {"Table 7": settings | {"algorithms": algorithms, "problems": problems}}


def findings(tables: Tables, folder: Path, quick: bool) -> Findings:
    claims = {}
    for name, rows in tables["Table 7"].groupby("problem", sort=False):
        for kind, winner in zip(_SELECTIONS, _WINNERS[name], strict=True):
            pair = rows[rows["algorithm"].str.startswith(kind)]
            p = sweep.compare(pair)["bootstrap"].item()
            leader = pair.groupby("algorithm")["fun"].mean().idxmin()
            # The paper uses a one-sided test at 5% in each direction.
            ours = leader.split(", ")[1] if p / 2 < 0.05 else "neither"
            form = "neither form" if winner == "neither" else f"the {winner} form"
            claims[
                f"{kind} selection on {name}: {form} is better "
                f"(our bootstrap test favours {ours}, p = {p / 2:.2g})"
            ] = ours == winner
    return [_figure_4(folder)], claims


def _fitness(x: np.ndarray) -> np.ndarray:
    """Stand in for the paper's unstated function, which is also positive with several peaks."""
    return 0.2 + 1.3 * np.exp(-((x - 1) ** 2) / 4) * (1 + 0.5 * np.cos(3 * x)) / 1.5


def _figure_4(folder: Path) -> str:
    dense, few = np.linspace(-5, 5, 10_000), np.random.default_rng(0).uniform(-5, 5, 30)

    def density(chosen: Any, x: np.ndarray, seed: int = 0) -> np.ndarray:
        weights = np.asarray(chosen.weights(jnp.asarray(-_fitness(x)), jax.random.PRNGKey(seed), 0))
        return stats.norm(
            np.average(x, weights=weights), np.sqrt(np.cov(x, aweights=weights, bias=True))
        ).pdf(dense)

    figure, axes = panels(1, 4, 3, sharey=True)
    kinds = (
        selection.Truncation(0.3),
        selection.Boltzmann(3.0),
        selection.Proportional(0.0),
        selection.Tournament(),
    )
    for ax, name, kind in zip(axes.flat, _SELECTIONS, kinds, strict=True):
        for seed in range(30):
            standard = kind if name == "Truncation" else selection.Sampled(kind, 15)
            ax.plot(
                dense,
                density(standard, few, seed),
                ":",
                color="C1",
                linewidth=0.6,
                label=None if seed else "standard",
            )
        ax.plot(dense, density(kind, dense), "k--", label="exact")
        ax.plot(dense, density(kind, few), color="C0", linewidth=2, label="empirical")
        ax.plot(dense, _fitness(dense) / 2, color="0.7", label="fitness / 2")
        ax.plot(few, _fitness(few) / 2, "o", color="0.5", markersize=3)
        ax.set(title=name, ylim=(0, 0.9))
    axes[0, 0].legend(fontsize="small", loc="upper left")
    return saved(figure, folder, "selections", "Figure 4: Gaussians fitted to 30 points")

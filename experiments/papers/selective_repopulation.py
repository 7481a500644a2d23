"""The experiments of Valdez, Hernández and Botello (2014) on EDA-SRP."""

from pathlib import Path

import numpy as np

import jaxeda
from jaxeda.sweep import plots

from ..common import markdown_table
from .shared import Findings, Specs, Tables, method, panels, problem, saved
from .verdicts import cell_rows

_TECHNIQUES = {
    "Init": "maximin_init",
    "Rpop": "repopulation",
    "WEst": "rank_weights",
    "Trunc": "threshold_truncation",
}
_POPULATIONS, _RATES = (80, 160, 240, 320, 480, 960), (3, 4)


def sweeps(quick: bool) -> Specs:
    off = dict.fromkeys(_TECHNIQUES.values(), False)
    variants = [method("EDA-SRP", "srp", 300), method("EDA-Std", "srp", 300, **off)]
    variants += [
        method(f"EDA-{label}", "srp", 300, **off | {name: True})
        for label, name in _TECHNIQUES.items()
    ]
    quadratics = "Ellipsoid", "Cigar", "Cigar Tablet", "Two Axes", "Different Powers"
    table_6 = [
        problem("Rosenbrock", "rosenbrock", -10, 5),
        problem("Ackley", "ackley", -32.768, 16.384),
        problem("Griewank", "griewank", -600, 600),
    ]
    table_6 += [problem(label, label, -10, 5) for label in quadratics]
    classic = {"UMDAc": "umdac", "EMNA": "emna", "EEDA": "eeda", "NichingEDA": "niching"}
    specs: Specs = {
        "Table 2": {
            "dims": 10,
            "precision": 0,
            "history": 1000,
            "algorithms": [
                *(method(label, name, 2000) for label, name in classic.items()),
                method("EDA-SRP", "srp", 500),
            ],
            "problems": [
                problem("Sphere", "sphere", -100, 100, max_evals=5e5),
                problem("Rosenbrock", "rosenbrock", -30, 30, max_evals=5e6),
                problem("Ackley", "ackley", -32, 32, max_evals=5e5),
            ],
        },
        "Table 3": {
            "dims": 30,
            "max_evals": 4e5,
            "algorithms": [
                method("CEGNA", "clustering", 2000, form="cegna"),
                method("CEGDA", "clustering", 2000),
                method("NichingEDA", "niching", 2000),
                method("EDA-SRP", "srp", 210, resampling_rate=4),
                method("EDA-SRP, rate 3", "srp", 210),
            ],
            "problems": [problem("Schwefel", "schwefel", -500, 500)],
        },
        "Section 5.1": {
            "dims": 5,
            "max_evals": 1e5,
            "precision": 1e-10,
            "algorithms": [
                method(f"rate {rate}, {n}", "srp", n, resampling_rate=rate)
                for rate in _RATES
                for n in _POPULATIONS
            ],
            "problems": [problem("Rosenbrock", "rosenbrock", -10, 10)],
        },
        "Table 6": {
            "runs": 15,
            "dims": 10,
            "max_evals": 5e4,
            "precision": False,
            "algorithms": variants,
            "problems": table_6,
        },
    }
    if quick:
        kept = {"Table 2": slice(2), "Section 5.1": slice(1, 3), "Table 6": slice(4)}
        specs = {
            name: specs[name]
            | {
                "runs": 8,
                "algorithms": specs[name]["algorithms"][part],
                "problems": specs[name]["problems"][:1],
            }
            for name, part in kept.items()
        }
    return {name: {"runs": 30, "tol": 0} | spec for name, spec in specs.items()}


def findings(tables: Tables, folder: Path, quick: bool) -> Findings:
    notes = [_population_study(tables, folder), _violins(tables, folder), _snapshots(folder)]
    medians = (
        tables["Table 6"]
        .groupby(["problem", "algorithm"], sort=False)["fun"]
        .median()
        .unstack(sort=False)
    )
    lines = ([name, *(f"{value:.3g}" for value in row)] for name, row in medians.iterrows())
    return [
        "### Our medians for Table 6",
        markdown_table(["", *medians.columns], lines),
        *notes,
    ], {}


def _population_study(tables: Tables, folder: Path) -> str:
    figure, axes = panels(2, 2, 4.2, sharey="row")
    for column, rate in enumerate(_RATES):
        cells = [
            cell_rows(tables["Section 5.1"], "Rosenbrock", f"rate {rate}, {n}")
            for n in _POPULATIONS
        ]
        axes[0, column].boxplot(
            [rows["nfev"][rows["success"]] for rows in cells], tick_labels=_POPULATIONS
        )
        axes[1, column].boxplot([np.log10(rows["fun"]) for rows in cells], tick_labels=_POPULATIONS)
        axes[0, column].set_title(f"resampling rate {rate}")
        axes[1, column].set_xlabel("population")
    axes[0, 0].set_ylabel("evaluations of successes")
    axes[1, 0].set_ylabel("log10 of the best value")
    return saved(
        figure,
        folder,
        "population",
        "Figures 1 and 2: population and resampling rate, 5-D Rosenbrock",
    )


def _violins(tables: Tables, folder: Path) -> str:
    groups = list(tables["Table 6"].groupby("problem", sort=False))
    figure, axes = panels(-(-len(groups) // 4), min(4, len(groups)), 3)
    for ax, (name, rows) in zip(axes.flat, groups, strict=False):
        plots.violins(rows, ax).set_title(name)
    return saved(figure, folder, "violins", "Figure 3: the effect of each technique on its own")


def _snapshots(folder: Path) -> str:
    fun, algorithm = jaxeda.problems.get("rosenbrock", 2), jaxeda.SRP(100)
    state, shown = algorithm.init(0, fun.space, dtype="float64"), (0, 1, 10, 40, 100, 150)
    figure, axes = panels(2, 3, height=3.2)
    for ax, generation in zip(axes.flat, shown, strict=True):
        while state.nit < generation:
            state, _ = algorithm.step(state, fun)
        points = np.asarray(algorithm.ask(state)[0].x)
        margin = np.ptp(points, axis=0) / 10
        view = (
            jaxeda.Box(points.min(axis=0) - margin, points.max(axis=0) + margin)
            if generation > 10
            else None
        )
        plots.population(algorithm, state, fun, ax, view=view).locator_params(nbins=4)
    return saved(
        figure,
        folder,
        "snapshots",
        "Table 4: one run on 2-D Rosenbrock, magnified in the lower row",
    )

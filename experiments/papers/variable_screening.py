"""The experiments of Mishra and Gallagher (2012) on sEDA."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import jaxeda

from ..common import markdown_table
from .shared import Findings, Specs, Tables, method, panels, problem, saved
from .verdicts import cell_rows, published, sample

_SCHWEFEL = jaxeda.problems.get("schwefel", 10)
_BASELINES = {"Table 3": "(0.3, 0.3)", "Table 5": "sEDA", "Table 6": "sEDA"}


def unbounded_schwefel(x: Any) -> Any:
    """Evaluate Schwefel's function without its box, outside which it has no minimum."""
    return _SCHWEFEL(x)


def sweeps(quick: bool) -> Specs:
    functions = [
        problem("Sphere", "sphere", -600, 600),
        problem("Griewank", "griewank", -600, 600),
        problem("Ackley", "ackley", -15, 30),
        problem("Rosenbrock", "rosenbrock", -10, 10),
        problem("Rastrigin", "rastrigin", -5, 5),
        problem("Schwefel", "schwefel_1_2", -100, 100),
    ]
    classic = [method("UMDAc", "umdac", 2000), method("EMNA", "emna", 2000)]
    ratios = (0.5, 0.3), (0.5, 0.5), (0.3, 0.5), (0.3, 0.3)
    circles = range(2, 5 if quick else 21)
    specs: Specs = {
        "Table 3": {
            "runs": 30,
            "max_evals": 3e5,
            "algorithms": [
                method(
                    str(pair), "screening", 500, selection_ratio=pair[0], screening_ratio=pair[1]
                )
                for pair in ratios
            ],
            "problems": [problem(f"F{i}", f"bbob_f{i}", -5, 5) for i in range(1, 7)],
        },
        "Table 5": {
            "algorithms": [*classic, method("sEDA", "screening", 500)],
            "problems": functions,
        },
        "Table 6": {
            "dims": 50,
            "max_evals": 3_018_500,
            "algorithms": [*classic, method("sEDA", "screening", 1000)],
            "problems": functions,
        },
        "Table 7": {
            "algorithms": [
                method("sEDA", "screening", 500),
                *(method(name, "emna", 400, repair=name) for name in ("CMR", "ECMR", "ECMR0")),
            ],
            "problems": [
                functions[3],
                problem("Sumcan", "sumcan", -0.16, 0.16, precision=1e-3),
                problem("f9", unbounded_schwefel, -1e6, 1e6, scale=1000 / 12**0.5),
            ],
        },
        "Table 8": {
            "algorithms": [method("sEDA, eta 1", "screening", 500, screening_ratio=1), classic[1]],
            "problems": functions[5:],
        },
        # A run whose distribution has collapsed cannot improve any further, so it is stopped.
        "Circles": {
            "runs": 30,
            "max_evals": 2e6,
            "precision": 1e-6,
            "tol": 1e-6,
            "dtype": "float32",
            "algorithms": [
                classic[0],
                method("EMNA", "emna", 1000),
                *(method("sEDA", "screening", 100 * n, problems=f"{n} circles") for n in circles),
            ],
            "problems": [
                problem(f"{n} circles", "circle_packing", 0, 1, dims=2 * n) for n in circles
            ],
        },
    }
    if quick:
        specs = {
            "Table 5": specs["Table 5"] | {"runs": 8, "problems": functions[:1]},
            "Circles": specs["Circles"] | {"runs": 4, "max_evals": 1e5},
        }
    return {
        name: {"runs": 100, "dims": 10, "max_evals": 301_850, "tol": 0, "history": 0} | spec
        for name, spec in specs.items()
    }


def findings(tables: Tables, folder: Path, quick: bool) -> Findings:
    rows = tables["Circles"]
    ratio = (
        ((rows["fun"] - rows["error"]) / rows["fun"])
        .groupby([rows["dim"] // 2, rows["algorithm"]])
        .median()
        .unstack()
    )
    figure, axes = panels(1, 1, 6, 3.6)
    ratio.plot(
        ax=axes[0, 0],
        marker="o",
        xlabel="circles",
        ylabel="optimum / median distance found",
        xticks=ratio.index,
        grid=True,
    )
    few, many = ratio[ratio.index <= 4], ratio[ratio.index > 4]
    claims = {
        "With up to 4 circles, sEDA and EMNA perform alike (within 5%)": bool(
            np.allclose(few["sEDA"], few["EMNA"], rtol=0.05)
        )
    }
    if len(many):
        claims["With more circles, sEDA beats EMNA (for most numbers of circles)"] = (
            many["sEDA"] < many["EMNA"]
        ).mean() > 0.5
        claims["UMDAc is the worst of the three (for most numbers of circles above 4)"] = (
            many.idxmax(axis=1) == "UMDAc"
        ).mean() > 0.5
    return [
        "### t-tests",
        _t_tests(tables),
        saved(figure, folder, "circles", "Figure 1: circles in a square"),
    ], claims


def _t_tests(tables: Tables) -> str:
    """Repeat each t-test that the paper reports, as Welch's test at 5% against the baseline."""
    lines: dict[tuple[str, str], list[str]] = {}
    for cell in published("variable-screening").dropna(subset="significant").itertuples():
        pair = [
            cell_rows(tables.get(cell.table), cell.problem, name)
            for name in (cell.algorithm, _BASELINES[cell.table])
        ]
        if len(pair[0]):
            with warnings.catch_warnings(action="ignore"):
                p = stats.ttest_ind(
                    *(sample(rows, cell.measure) for rows in pair), equal_var=False
                ).pvalue
            differs = (p < 0.05) != (cell.significant == "yes")
            lines.setdefault((cell.table, cell.measure), []).append(
                f"{cell.problem} {cell.algorithm} (p = {p:.2g})" * int(differs)
            )
    table = (
        [*key, f"{found.count('')} of {len(found)}", "; ".join(filter(None, found))]
        for key, found in lines.items()
    )
    return markdown_table(["", "measure", "same outcome as the paper", "different outcome"], table)

"""The command `python -m experiments reproduce PAPER`."""

import contextlib
import importlib
import json
import time
from pathlib import Path
from typing import Annotated, Any

import jax
from typer import Argument, BadParameter, Option

import jaxeda

from ..common import cores, machine, markdown_table, require
from .trials import Trials

PAPERS = (
    "selective-repopulation",
    "variable-screening",
    "empirical-selection",
    "global-step-size",
    "chaos-elitism",
)
STUDIES = {
    "next-steps": ("selective-repopulation", "empirical-selection", "global-step-size"),
    "causes": ("selective-repopulation", "variable-screening", "empirical-selection"),
}
_MARKS = {
    "agrees": "=",
    "inconclusive": "*inconclusive*",
    "better": "**better**",
    "worse": "**worse**",
}


def reproduce(
    paper: Annotated[str, Argument(help=", ".join(PAPERS))],
    quick: Annotated[
        bool, Option("--quick", help="Compute a few results from a few runs, in about a minute.")
    ] = False,
    next_steps: Annotated[
        bool, Option("--next-steps", help="Measure what the paper names as future work instead.")
    ] = False,
    causes: Annotated[
        bool, Option("--causes", help="Test explanations of our worse results instead.")
    ] = False,
    out: Annotated[
        Path, Option(help="The output folder. Runs that it already holds are not repeated.")
    ] = Path("results"),
) -> None:
    """Run a paper's experiments, and write our results beside the published ones."""
    if paper not in PAPERS:
        raise BadParameter(f"unknown paper {paper!r}; choose from {', '.join(PAPERS)}")
    if next_steps and causes:
        raise BadParameter("give --next-steps or --causes, not both")
    study = "next-steps" if next_steps else "causes" if causes else None
    if study and paper not in STUDIES[study]:
        raise BadParameter(f"--{study} is for {', '.join(STUDIES[study])}")
    require("sweep,bbob", "pandas", "matplotlib", "bbobax")
    with contextlib.suppress(RuntimeError):  # The devices are fixed once JAX has started.
        if jax.config.values["jax_num_cpu_devices"] < 1:
            jax.config.update("jax_num_cpu_devices", cores())
    folder = out / "-".join(filter(None, [paper, study, "quick" * quick]))
    text = run_study(study, paper, quick, folder) if study else run_paper(paper, quick, folder)
    print(text, f"The results are in {folder}", sep="\n")


def run_study(study: str, paper: str, quick: bool, folder: Path) -> str:
    """Run one of `STUDIES`, write its tables, and return their text."""
    name = f"{__package__}.{study}.{paper}".replace("-", "_")
    folder.mkdir(parents=True, exist_ok=True)
    tables = importlib.import_module(name).tables(Trials(folder / "trials.json", quick))
    text = "\n\n".join(tables) + "\n"
    (folder / "results.md").write_text(text, encoding="utf-8")
    return text


def run_paper(paper: str, quick: bool, folder: Path, only: tuple[str, ...] | None = None) -> str:
    """Run a paper's sweeps, write its results page, and return the text of that page.

    If `only` is given, only the sweeps that it names are run, and claims and plots are left out.
    """
    from . import verdicts

    module = importlib.import_module(f"{__package__}.{paper.replace('-', '_')}")
    folder.mkdir(parents=True, exist_ok=True)
    clock, began, tables = folder / "seconds.json", time.perf_counter(), {}
    seconds = json.loads(clock.read_text()) if clock.exists() else {}

    def charge(name: str) -> None:
        """Add the time since the last call to this step's total, which survives a restart."""
        nonlocal began
        seconds[name] = seconds.get(name, 0) + time.perf_counter() - began
        began = time.perf_counter()
        clock.write_text(json.dumps(seconds))

    for name, spec in module.sweeps(quick).items():
        if only is None or name in only:
            print(f"{paper}: {name}", flush=True)
            place = folder / name.lower().replace(" ", "-")
            cells = jaxeda.sweep.run(spec, place)["cell"]
            tables[name] = (rows := jaxeda.sweep.read(place, details=True))[
                rows["cell"].isin(cells)
            ]
            charge(name)
    judged, notes, claims = verdicts.judge(paper, tables), [], {}
    if only is None:
        seconds.pop("figures", None)
        notes, claims = module.findings(tables, folder, quick)
        charge("figures")

    parts = [f"Measured on {machine()}, in {sum(seconds.values()) / 60:.0f} minutes."]
    if len(judged):
        parts += _comparison(judged)
        judged.drop(columns="Index").to_csv(folder / "verdicts.csv", index=False)
    if claims:
        parts += [
            "### Claims",
            markdown_table(
                ["The paper says", "Holds here"],
                ([claim, "yes" if holds else "**no**"] for claim, holds in claims.items()),
            ),
        ]
    text = "\n\n".join([*parts, *notes]) + "\n"
    (folder / "results.md").write_text(text, encoding="utf-8")
    return text


def _comparison(judged: Any) -> list[str]:
    """Count the verdicts, and set our results beside the published ones, table by table."""
    counts = judged["verdict"].value_counts()
    tally = ", ".join(f"{counts.get(name, 0)} {name.removesuffix('s')}" for name in _MARKS)
    parts = [
        f"The verdicts on the {len(judged)} published results are: {tally}.\n"
        "Each entry reads *published* / *ours*, with standard deviations in brackets. "
        "An = marks agreement."
    ]
    for name, results in judged.groupby("table", sort=False):
        parts += [f"### {name}", *_grids(results)]
    return parts


def _grids(results: Any) -> list[str]:
    """Make a table per measure. Its rows are the problems or the algorithms, whichever are more."""

    def show(result: Any) -> str:
        def pair(mean: float, deviation: float) -> str:
            return f"{mean:.4g}" + (f" ({deviation:.2g})" if deviation > 0 else "")

        theirs = pair(float(result.mean), result.deviation)
        ours = pair(result.ours, result.our_deviation)
        return f"{theirs} / {ours} {_MARKS[result.verdict]}"

    grids = []
    for measure, own in results.groupby("measure", sort=False):
        down, across = sorted(["problem", "algorithm"], key=lambda name: -own[name].nunique())
        text = {
            (getattr(result, down), getattr(result, across)): show(result)
            for result in own.itertuples()
        }
        columns = list(own[across].unique())
        lines = (
            [row, *(text.get((row, column), "") for column in columns)]
            for row in own[down].unique()
        )
        grids.append(markdown_table([measure, *columns], lines))
    return grids

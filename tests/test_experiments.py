"""A slice of each experiment, and the rule for verdicts."""

import importlib
import json
import re
import types

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, python

from experiments import fitting
from experiments.bench import real, scaling
from experiments.bench.measure import Row, Setting, Timing, Workload, measure
from experiments.papers import reproduce, verdicts
from experiments.suites import nist
from jaxeda import sweep


@pytest.mark.parametrize(
    ("measure", "theirs", "deviation", "ours", "optimum", "expected"),
    [
        ("evaluations", "1.50e5", 100, [1.7e5] * 2, None, "agrees"),
        ("evaluations", "1.50e5", 100, [1.75e5] * 2, None, "worse"),
        ("evaluations", "1e5", 100, [1.45e5] * 2, None, "agrees"),
        ("value", "10.0", 10, [15, 15], 0, "agrees"),
        ("value", "10.0", 1, [5, 5], 0, "better"),
        ("value", "-1000.0", 1, [-980, -980], -1050, "worse"),
        ("value", "1e-40", 0, [1e-9, 1e-9], 0, "agrees"),
        ("value", "0", 0, [1e-7, 1e-7], 0, "worse"),
        ("success rate", "0.30", np.nan, [1, 1], None, "better"),
        # Wide standard deviations, ours or theirs, alias_digest a factor of three and no more.
        ("value", "0.3187", 0.36, [0.1, 4.8], 0, "inconclusive"),
        ("value", "1.00", 10, [3, 3], 0, "agrees"),
        ("value", "1.00", 10, [3.1, 3.1], 0, "inconclusive"),
        ("value", "3.00", 10, [1, 1], 0, "agrees"),
        ("value", "3.00", 10, [0.9, 0.9], 0, "inconclusive"),
        ("value", "3.00", 0.1, [0.9, 0.9], 0, "better"),
        ("value", "0.01", 0.04, [0, 0], 0, "inconclusive"),
        ("evaluations", "1.0e4", 1e5, [4e4] * 2, None, "inconclusive"),
        ("success rate", "0.10", np.nan, [0, 0], None, "inconclusive"),
        # The factor applies to the distance from a known optimum, and otherwise to the value.
        ("value", "-990.0", 50, [-999, -999], -1000, "inconclusive"),
        ("value", "-1.0", 50, [-10, -10], -100, "agrees"),
        ("value", "-10.0", 100, [-20, -20], None, "agrees"),
        ("value", "-10.0", 100, [-40, -40], None, "inconclusive"),
        ("value", "-10.0", 100, [10, 10], None, "inconclusive"),
        # Results that are both solved, or equal as printed, do not rely on the deviations.
        ("value", "1e-20", 1e-8, [9e-9, 9e-9], 0, "agrees"),
        ("value", "1e-20", 1e-6, [2e-8, 2e-8], 0, "inconclusive"),
        ("value", "-1.00e3", 50, [-999, -999], -1000, "agrees"),
    ],
)
def test_the_rule(measure, theirs, deviation, ours, optimum, expected):
    cell = types.SimpleNamespace(measure=measure, mean=theirs, deviation=deviation, runs=30)
    assert verdicts.verdict(cell, np.array(ours, float), optimum) == expected


@pytest.mark.long
@pytest.mark.parametrize("paper", reproduce.PAPERS)
def test_every_published_cell_has_its_runs_at_the_papers_count(paper, lenient):
    module = importlib.import_module(f"experiments.papers.{paper.replace('-', '_')}")
    plans = {
        name: sweep.plan(spec).cells
        for name, spec in module.sweeps(False).items()
        if name != "Circles"
    }
    assert plans and all(sweep.plan(spec).runs for spec in module.sweeps(True).values())
    for cell in verdicts.published(paper).itertuples():
        runs = verdicts.cell_rows(plans[cell.table], cell.problem, cell.algorithm)["runs"].item()
        assert runs == cell.runs


@pytest.mark.long
def test_a_slice_of_a_paper(tmp_path):
    page = reproduce.run_paper("variable-screening", True, tmp_path, only=("Table 5",))
    judged = pd.read_csv(tmp_path / "verdicts.csv")
    assert len(judged) == 6 and set(judged["verdict"]) == {"agrees"} and "### Table 5" in page
    assert "6 agree, 0 inconclusive, 0 better, 0 worse" in page


def test_an_inconclusive_result_is_marked_and_counted_apart():
    runs = {"problem": "Rosenbrock", "algorithm": "EDA-SRP", "success": False}
    table = pd.DataFrame(runs | {"fun": [0.1, 4.8], "error": [0.1, 4.8]})
    judged = verdicts.judge("selective-repopulation", {"Table 6": table})
    page = "\n".join(reproduce._comparison(judged))
    assert "0 agree, 1 inconclusive, 0 better, 0 worse" in page
    assert "0.3187 (0.36) / 2.45 (3.3) *inconclusive*" in page


@pytest.mark.parametrize(
    "contender",
    [
        "ours:umdac",
        "under_jit:umdac",
        "plain:emna",
        "with_evosax:Sep_CMA_ES",
        "with_numpy:pycma full",
    ],
)
@pytest.mark.long
def test_each_kind_of_contender_optimizes(contender):
    timing = measure(contender, Workload(runs=4, dim=3, generations=20), Setting(2), 120)
    assert timing.nanoseconds > 0 and timing.peak_megabytes > 0 and timing.median_best < 5


def test_the_realistic_workloads_are_compared_with_the_peers_best(monkeypatch, tmp_path):
    def canned(contender, workload, settings, timeout):
        time = 25 if "free" in contender else 100 if "ours" in contender else 400
        time *= 4 if contender == "real_evosax:fit" else 1
        return Row(workload, settings[0], Timing(time, 1, 1, 100, 0, "cpu"))

    monkeypatch.setattr(real, "fastest", canned)
    report = real.real(["rastrigin", "fit", "ode"], 1, tmp_path)
    assert "Of 2 workloads: a geometric mean of 8.0, from 4.0 to 16.0" in report and "75%" in report


def test_a_contender_that_takes_too_long_is_reported():
    assert measure("ours:umdac", Workload(), Setting(), 0.01) == "no result in 0.01 s"


def test_scaling_compares_with_the_fastest_peer_and_names_a_missing_one(monkeypatch, tmp_path):
    times = {"ours:emna": 10, "under_jit:emna": 5, "with_numpy:pycma full": 400}

    def canned(contender, workload, settings, timeout):
        timing = Timing(times.get(contender, 900), 1, 1, 100, 0, "cpu")
        return None if "evosax" in contender else Row(workload, settings[0], timing)

    monkeypatch.setattr(scaling, "_fastest", canned)
    lines = [
        line for line in scaling.scaling(["emna"], 1, tmp_path).splitlines() if "float" in line
    ]
    assert len(lines) == 30 and "40.0 (80.0)" in lines[0]
    assert all("| 40.0" in line and "pycma; no evosax CMA_ES" in line for line in lines)
    assert len(list(tmp_path.glob("scaling-*.png"))) == 2


@pytest.mark.long
def test_bbob_command(tmp_path):
    options = [
        "--dims",
        "2",
        "--mixint-dims",
        "",
        "--functions",
        "1",
        "--instances",
        "1",
        "--workers",
        "1",
    ]
    done = python("-m", "experiments", "bbob", *options, "--out", tmp_path, cwd=ROOT)
    assert done.returncode == 0 and (tmp_path / "ecdf.png").exists(), done.stderr
    trials = [json.loads(line) for line in (tmp_path / "trials.jsonl").read_text().splitlines()]
    assert [(trial["solver"], trial["solved"]) for trial in trials] == [
        ("jaxeda", True),
        ("pycma", True),
    ]


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "row"),
    [
        ("orderings", "30 towns"),
        ("pareto", "ZDT1"),
        ("models", "`EGNA`"),
        ("optima", "f4"),
        ("phases", "1,000"),
        ("discrete", "p-median, 10 of 100"),
        ("tuning", "An SVM and its kernel, on digits"),
    ],
)
def test_families_command(family, row, tmp_path):
    done = python("-m", "experiments", "families", family, "--quick", "--out", tmp_path, cwd=ROOT)
    assert done.returncode == 0 and re.search(rf"\| {row} +\| \d", done.stdout), done.stderr


@pytest.mark.long
def test_control_command():
    done = python("-m", "experiments", "control", "planner", "--seeds", "1", cwd=ROOT)
    assert re.search(r"\| `MPPI`, coloured +\| 1\d\d", done.stdout), done.stderr


@pytest.mark.long
def test_suites_command(tmp_path):
    options = "--only", "noisy,knapsack", "--functions", "1", "--instances", "1", "--workers", "1"
    done = python("-m", "experiments", "suites", *options, "--out", tmp_path, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    trials = [json.loads(line) for line in (tmp_path / "trials.jsonl").read_text().splitlines()]
    assert [trial["solver"] for trial in trials] == ["jaxeda", "pycma", "jaxeda", "P3", "(1+1) EA"]
    assert trials[0]["solved"] and all(0.8 < trial["score"] <= 1 for trial in trials)


@pytest.mark.long
def test_bbob_in_jax_command():
    options = "--dim", "2", "--functions", "1", "--instances", "1-2", "--workers", "1"
    done = python("-m", "experiments", "bbob-in-jax", *options, cwd=ROOT)
    assert done.stdout.count("2 of 2 (100.0%)") == 2, done.stderr


def test_nists_digits_are_judged_up_to_swaps_and_signs():
    b, x = np.array([2.0, 3, 0.5]), np.linspace(0, 5, 9)
    y = nist.MODELS["Eckerle4"](b, x)
    data = nist.Dataset("Eckerle4", np.ones((2, 3)), b, b / 100, 0, y, [x])
    assert fitting.is_certified(data, b * [-1, -1, 1], b / 100)
    assert not fitting.is_certified(data, b * [-1, 1, 1], b / 100)
    assert not fitting.is_certified(data, b, b / 99)


@pytest.mark.long
def test_the_errors_of_fits_agree_with_scipys(lenient):
    *shares, gaps = ([float(cell[:-1]) for cell in row[1:]] for row in fitting.coverage(40, 0))
    assert np.min(shares) > 80 and max(gaps) < 1

"""Several objectives in sweeps, reports and `jaxeda run`."""

import json

import moocore
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

import jaxeda
from jaxeda import sweep

pytestmark = pytest.mark.usefixtures("lenient")

OWN = """
import jaxeda
space = jaxeda.Box(-2, 2, shape=2)
def costs(x): return (x**2).sum(), ((x - 1) ** 2).sum()
def three(x): return *costs(x), float(x[0])
"""
COSTS = {"name": "own.py:costs", "reference": [3, 3], "size": 8}


@pytest.fixture(autouse=True)
def own_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(OWN)


def costs(x):
    return (x**2).sum(axis=-1), ((x - 1) ** 2).sum(axis=-1)


def test_a_stored_front_in_the_report_and_the_export(tmp_path):
    folder = ROOT / "tests/fixtures/format-2/sweep"
    rows = sweep.read(folder, details=True).query("problem == 'costs'")
    for row in rows.itertuples():
        np.testing.assert_allclose(row.front, np.transpose(costs(row.x)))
        assert row.fun == pytest.approx(moocore.hypervolume(row.front, ref=[3, 3]))
    medians = rows.groupby("algorithm")["fun"].median()
    summary = sweep.summarize(rows)
    assert set(summary["of"]) == {"hypervolume"} and summary["ert"].isna().all()
    assert sweep.mean_ranks(rows)["algorithm"][0] == rows["algorithm"][rows["fun"].idxmax()]
    assert medians.nunique() == 2
    lower = rows[rows["algorithm"] == "random"].sort_values("fun")["front"].iloc[0]
    np.testing.assert_array_equal(sweep.plots.fronts(rows).lines[1].get_xydata(), lower)
    assert sweep.plots.convergence(rows).get_ylabel() == "hypervolume"
    with pytest.warns(UserWarning, match="no known optimum and no targets"):
        index = sweep.to_ioh(folder, tmp_path)[0] / "IOHprofiler_f1002.json"
    index = json.loads(index.read_text())
    assert index["maximization"] and index["scenarios"][0]["runs"][0]["best"]["y"] in {*rows["fun"]}


@pytest.mark.long
def test_rows_are_the_fronts_of_bare_calls(tmp_path):
    spec = {"runs": 3, "max_evals": 600, "history": 4, "algorithms": "auto", "problems": [COSTS]}
    sweep.run(spec, "study", progress=False)
    rows, space = sweep.read("study", details=True), jaxeda.Box(-2, 2, shape=2)
    bare = jaxeda.pareto(costs, space, size=8, runs=3, max_evals=600, dtype="float64")
    for row in rows.itertuples():
        np.testing.assert_allclose(row.front, bare.front(row.run)[1], rtol=1e-6)
        np.testing.assert_allclose(row.x, bare.front(row.run)[0], rtol=1e-6)
        assert row.history_fun[-1] == pytest.approx(row.fun) and row.history_nfev[-1] == 600
    with pytest.raises(ValueError, match=r"reference was \[3.0, 3.0\] and is now \[4.0, 3.0\]"):
        sweep.plan(spec | {"problems": [COSTS | {"reference": [4, 3]}]}, "study")


@pytest.mark.long
def test_three_objectives_on_the_host_beside_one(cli, tmp_path):
    three = {"name": "own.py:three", "host": True, "reference": [3, 3, -5], "size": 8}
    spec = {"runs": 2, "dims": 2, "max_evals": 64, "algorithms": "random"}
    table = sweep.run(spec | {"problems": [three, "sphere"]}, "study", progress=False)
    assert table["objectives"].tolist() == [3, 3, 1, 1]
    code, text, _ = cli("report study")
    assert code == 0 and "own.py:three 2-D no run has a point that beats the reference" in text
    for change, message in (
        ({"reference": [3, 3]}, "own.py:three returns 3"),
        ({}, "a reference point"),
    ):
        problem = {"name": "own.py:three", "host": True} | change
        with pytest.raises((ValueError, TypeError), match=message):
            sweep.run(spec | {"problems": [problem]}, "other", progress=False)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"name": "own.py:costs"}, "for several objectives give the problem a reference point"),
        ({"name": "own.py:costs", "size": 8}, "size is that of a front"),
        (COSTS | {"reference": 3}, "a finite number for each objective"),
        (COSTS | {"reference": [3, 3, 3]}, "3 values, but the objective returns 2"),
        (COSTS | {"target": 1}, "and so no target"),
        (COSTS | {"maximize": True}, "negate those"),
    ],
    ids=range(6),
)
def test_refusals(problem, message):
    with pytest.raises(ValueError, match=message):
        sweep.plan({"algorithms": "random", "problems": [problem]})


@pytest.mark.long
def test_run_finds_a_front(cli, tmp_path):
    command = "run own.py:costs -a random -n 2 --max-evals 200 --size 8"
    report = json.loads(cli(f"{command} --front front.csv --plot front.png --json")[1])
    each, table = report["results"], pd.read_csv(tmp_path / "front.csv")
    for run, volume in enumerate(each["hypervolume"]):
        front = table[table["run"] == run]
        values = front[["fun[0]", "fun[1]"]].to_numpy()
        np.testing.assert_allclose(values.T, costs(front[["x[0]", "x[1]"]].to_numpy()))
        assert volume == pytest.approx(moocore.hypervolume(values, ref=report["reference"]))
        assert len(front) == sum(each["mask"][run]) and (values < report["reference"]).all()
    assert (tmp_path / "front.png").read_bytes().startswith(b"\x89PNG")
    text = cli(command)[1]
    assert f"{max(each['hypervolume']):.6g}" in text and "of all runs together" in text
    for words, message in {
        "": "for several objectives add --pareto",
        "--pareto --target 1": "takes no --target",
        "--reference 1,2,3": "the objective returns 2",
        "--front a.csv --record a.csv": "a file of its own",
    }.items():
        code, _, errors = cli(f"run own.py:costs {words}")
        assert code == 2 and message in errors

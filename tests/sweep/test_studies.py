"""Suites, budgets per dimension, algorithms in files, and exact hitting times."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

import jaxeda
from jaxeda import sweep
from jaxeda.sweep._hits import PRECISIONS
from jaxeda.sweep._overall import evaluations_to_goal, shared_problems
from jaxeda.sweep._source import read_source
from jaxeda.sweep._spec import read_cells

pytestmark = pytest.mark.usefixtures("lenient")

FIXTURES = ROOT / "tests/fixtures"
MINE = """
import jaxeda
SIZE = 12
class Small(jaxeda.UMDAc):
    def default_population(self, dim):
        return SIZE
tuned = jaxeda.CEM(16, smoothing=0.5)
def loss(x): return x.sum()
"""


def cells_of(**spec):
    return read_cells(read_source({"dims": 2, "problems": "sphere", "algorithms": "random"} | spec))


def test_a_budget_per_dimension():
    problems = ["sphere", {"name": "ackley", "max_evals": 7}]
    cells = cells_of(dims=[2, 5], max_evals_per_dim=1e2, problems=problems)
    assert [cell.task.settings["max_evals"] for cell in cells] == [200, 500, 7, 7]
    (cell,) = cells_of(max_evals=7, problems=[{"name": "sphere", "max_evals_per_dim": 100}])
    assert cell.task.settings == cells[0].task.settings


def test_a_suite_with_its_instances():
    def names(**spec):
        return [(c.task.label, c.task.instance, c.task.runs) for c in cells_of(**spec)]

    last = {"name": "BBOB", "functions": 24}
    assert names(problems=[last]) == [("bbob_f24", instance, 1) for instance in range(1, 16)]
    assert names(problems="bbob", instances=[3]) == [(f"bbob_f{n}", 3, 1) for n in range(1, 25)]
    assert names(problems=[last, "sphere"], instances="1-2, 71", runs=4) == [
        *(("bbob_f24", instance, 4) for instance in (1, 2, 71)),
        ("sphere", 1, 4),
    ]
    only = [{"name": "random", "problems": ["short"]}]
    problems = [last | {"label": "short", "instances": [1]}, "sphere"]
    assert names(problems=problems, algorithms=only) == [("short_f24", 1, 1)]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"max_evals": 5, "max_evals_per_dim": 5}, "max_evals or max_evals_per_dim, and not both"),
        ({"max_evals_per_dim": 2e9}, "max_evals_per_dim times dim must be a whole number"),
        ({"problems": "bbo"}, "did you mean 'bbob'"),
        ({"problems": [{"name": "bbob", "functions": "20-25"}]}, "from 1 to 24, got 25"),
        ({"problems": [{"name": "sphere", "functions": [1]}]}, "functions picks from a suite"),
        ({"problems": "bbob", "instances": 15}, 'instances takes a list.*"1-15"'),
        ({"problems": "bbob", "instances": "15"}, "instances takes a list"),
        ({"problems": "bbob", "instances": "5-1"}, "must rise"),
        ({"problems": "bbob", "instances": "1-999999999"}, "must rise, by under 10,000"),
        ({"problems": "bbob", "instances": "1-9000"}, "216,000 cells"),
        ({"targets": [1, "low"]}, "targets must be a number"),
        ({"targets": [np.inf]}, "targets must be finite"),
        ({"algorithms": "mine.py"}, "your own algorithm as file.py:Class"),
        ({"algorithms": "mine.py:Smal"}, "did you mean 'Small'"),
        ({"algorithms": "mine.py:loss"}, "loss is no algorithm of .*subclass of jaxeda.Algorithm"),
        ({"algorithms": [{"name": "mine.py:Small", "size": 3}]}, "unknown key 'size'"),
    ],
    ids=range(16),
)
def test_refusals(spec, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MINE)
    with pytest.raises(ValueError, match=message):
        cells_of(**spec)


def test_algorithms_from_a_file_beside_the_spec(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "spec.toml").write_text(
        'dims = 2\nproblems = "sphere"\nalgorithms = [{name = "mine.py:Small", elites = [0, 1]},\n'
        '"mine.py:tuned", {name = "restarts", algorithm = "mine.py:Small"}]'
    )
    methods = [cell.method for cell in read_cells(read_source(tmp_path / "spec.toml"))]
    assert [method.label for method in methods] == ["Small", "Small", "tuned", "restarts"]
    assert methods[1].algorithm.population(2) == 12 and methods[1].options == {"elites": 1}
    assert methods[2].options == {"population_size": 16, "smoothing": 0.5}
    assert ["SIZE = 12" in method.code for method in methods] == [True, True, False, True]


@pytest.mark.long
def test_an_edit_to_the_algorithms_file_is_refused_even_on_other_problems(cli, tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    spec = {"runs": 1, "dims": 2, "max_generations": 2, "problems": "sphere"}
    spec["algorithms"] = "mine.py:Small"
    assert sweep.run(spec, "study", progress=False)["nfev"].tolist() == [24]
    (tmp_path / "mine.py").write_text(MINE + "# A comment.\nspace = None\n")
    assert sweep.plan(spec, "study").runs_left == 0
    (tmp_path / "mine.py").write_text(MINE.replace("12", "100"))
    for problem in "sphere", "ackley":
        with pytest.raises(ValueError, match=r"on Small: its code changed: - SIZE = 12"):
            sweep.plan(spec | {"problems": problem}, "study")
    text = cli("run sphere -d 2 -a mine.py:Small --max-generations 1 --json")[1]
    assert json.loads(text)["evaluations"] == 100


@pytest.mark.long
def test_runtimes_are_those_of_the_recorded_evaluations(tmp_path):
    spec = {"runs": 6, "dims": 2, "max_evals": 400, "precision": 0.3, "targets": [77, -1]}
    spec |= {"problems": "sphere", "algorithms": [{"name": "umdac", "population_size": 50}]}
    sweep.run(spec, tmp_path, progress=False)
    rows, problem = sweep.read(tmp_path, details=True), jaxeda.problems.get("sphere", 2)
    call = {"runs": 6, "max_evals": 400, "target": 0.3, "dtype": "float64", "record": True}
    values = jaxeda.minimize(problem, None, jaxeda.UMDAc(50), **call).evaluations.fun

    def first(target):
        return np.where((values <= target).any(axis=1), np.argmax(values <= target, axis=1) + 1, -1)

    assert rows["targets"][0].tolist() == [*PRECISIONS, 77, -1]
    np.testing.assert_array_equal(np.stack(rows["hits"]).T, list(map(first, rows["targets"][0])))
    runtimes = np.where(first(0.3) > 0, first(0.3), rows["nfev"])
    assert rows["runtime"].tolist() == runtimes.tolist() and runtimes.sum() < rows["nfev"].sum()
    assert sweep.summarize(rows)["ert"][0] == runtimes.sum() / np.sum(first(0.3) > 0)
    hits = sorted(runtimes[rows["success"]])
    assert sweep.plots.ecdf(rows).lines[0].get_xdata()[1:-1].tolist() == hits
    assert (2 * sweep.plots.runtimes(rows).lines[0].get_xdata()[1:-1]).tolist() == hits

    # With no run at the target, the goal is the next stored error above the median.
    goal = PRECISIONS[np.sort(rows["error"])[3] <= PRECISIONS].min()
    costs = evaluations_to_goal(shared_problems(rows.assign(status="MAX_EVALS")))
    assert costs.tolist() == np.where(first(goal) > 0, first(goal), np.inf).tolist()


@pytest.mark.long
def test_a_changed_optimum_is_refused(tmp_path):
    def loss(x):
        return float(x[0])

    loss.optimum = 0.0
    spec = {"runs": 1, "max_evals": 8, "precision": False, "algorithms": "random"}
    spec["problems"] = [{"name": loss, "host": True, "dims": 1, "lower": 0, "upper": 1}]
    sweep.run(spec, tmp_path, progress=False)
    manifest = tmp_path / "sweep.json"
    manifest.write_text(manifest.read_text().replace('"optimum": 0.0', '"optimum": -1.0'))
    with pytest.raises(ValueError, match=r"its optimum was -1.0 and is now 0.0"):
        sweep.plan(spec, tmp_path)


@pytest.mark.long
def test_a_folder_of_format_1_goes_on_with_exact_rows(tmp_path):
    folder = shutil.copytree(FIXTURES / "sweep-1", tmp_path / "sweep")
    spec, before = read_source(FIXTURES / "spec-1.toml").content, sweep.read(folder)
    assert not before["exact"].any() and before["runtime"].equals(before["nfev"])
    sweep.run(spec | {"runs": 3}, folder, progress=False)
    rows = sweep.read(folder, details=True)
    assert rows["exact"].tolist() == [False, False, True] * 2
    assert rows["hits"].map(len).tolist() == rows["targets"].map(len).tolist() == [0, 0, 101] * 2
    pd.testing.assert_frame_equal(
        sweep.read(folder).query("run < 2").reset_index(drop=True), before
    )
    assert json.loads((folder / "sweep.json").read_text())["version"] == 2
    with pytest.warns(UserWarning) as caught:
        sweep.to_ioh(folder, tmp_path / "ioh")
    assert str(caught[0].message).startswith("4 of 6 runs come from a release that stored no hit")
    sweep.report(folder)
    assert "4 runs come from a release that stored no hit" in (folder / "report.html").read_text()


def test_only_a_label_with_rows_of_an_earlier_release_gives_a_warning(tmp_path, recwarn):
    folder = shutil.copytree(FIXTURES / "format-2/sweep", tmp_path / "sweep")  # Made by 0.2.2.
    spec = {"runs": 1, "dims": 2, "problems": "sphere"}
    sweep.plan(spec | {"algorithms": [{"name": "openes", "label": "new"}]}, folder)
    assert not [warning for warning in recwarn if "from release" in str(warning.message)]
    with pytest.warns(UserWarning, match="rows of 'random' .* from release 0.2.2"):
        sweep.plan(spec | {"algorithms": [{"name": "openes", "label": "random"}]}, folder)

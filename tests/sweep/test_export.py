"""The exports, and what cocopp and iohinspector make of them."""

import glob
import json
import re
import shlex
import shutil

import numpy as np
import pytest
from helpers import ROOT, python

from jaxeda import sweep
from jaxeda.sweep._export import file_name, settings_of
from jaxeda.sweep._hits import PRECISIONS

pytestmark = [
    pytest.mark.usefixtures("lenient"),
    pytest.mark.filterwarnings("ignore:.*no known optimum and no targets"),
]

FIXTURES = ROOT / "tests/fixtures"
LABEL = "=indicator', DIM = 7 ../<b>$_% Combination of é球.pickle"
BBOB = {
    "dims": 2,
    "runs": 2,
    "max_evals_per_dim": 400,
    "problems": [{"name": "bbob", "functions": [1, 5, 12], "instances": "1-3"}],
    "algorithms": [{"name": "cmaes", "label": LABEL}, {"name": "cem", "population_size": 40}],
}
READ_WITH_COCOPP = """
import json, sys, cocopp
precisions = json.loads(sys.argv[1])
found = {}
for folder in sys.argv[2:]:
    for data in cocopp.load(folder):
        found[f"{folder} {data.funcId}"] = [data.instancenumbers, list(data.detERT(precisions))]
print(json.dumps(found))
"""


def offline(*args, cwd):
    """cocopp keeps a cache in the home folder."""
    home = {"HOME": str(cwd), "XDG_CACHE_HOME": str(cwd / "cache")}
    done = python(ROOT / "tests/offline_cocopp.py", *args, cwd=cwd, env=home, timeout=560)
    assert done.returncode == 0, done.stderr[-3000:]
    return done


def expected_runtimes(rows):
    hits = np.stack(rows["hits"])
    with np.errstate(divide="ignore"):
        return np.where(hits > 0, hits, rows[["nfev"]]).sum(axis=0) / (hits > 0).sum(axis=0)


def runs_in(path, heading):
    blocks = re.split(rf"^{heading}.*\n", path.read_text(), flags=re.M)[1:]
    return [np.loadtxt(block.splitlines(), ndmin=2) for block in blocks]


@pytest.fixture
def study(tmp_path):
    return shutil.copytree(FIXTURES / "format-2/sweep", tmp_path / "study")


def test_a_stored_sweep_of_format_2_opens(study):
    assert sweep.plan(FIXTURES / "format-2/spec.toml", study).runs_left == 0
    rows = sweep.read(study, details=True).query("problem == 'bbob_f1'")
    reached = np.stack(rows["hits"])[:, : len(PRECISIONS)] > 0
    np.testing.assert_array_equal(reached, rows[["error"]].to_numpy() <= PRECISIONS)


def test_the_lines_give_back_every_hitting_time(study, tmp_path):
    with pytest.warns(UserWarning, match="leaves out hill, costs"):
        folders = sweep.to_coco(study, tmp_path / "coco")
    rows = sweep.read(study, details=True).query("problem == 'bbob_f1' and algorithm == 'Small'")
    in_ioh = sweep.to_ioh(study, tmp_path / "ioh")[0] / "data_f1/IOHprofiler_f1_DIM2.dat"
    in_coco = [
        lines[:, [0, 2]] for lines in runs_in(folders[0] / "data_f1/bbobexp_f1_DIM2.dat", "%")
    ]
    for runs in in_coco, runs_in(in_ioh, "evaluations"):
        for row, lines in zip(rows.itertuples(), runs, strict=True):
            spent, errors = lines.T
            assert spent[0] == 1 and lines[-1].tolist() == [row.nfev, row.error]
            assert (np.diff(spent) > 0).all() and (np.diff(errors) <= 0).all()
            assert [next(iter(spent[errors <= e]), -1) for e in PRECISIONS] == row.hits.tolist()


def test_a_maximum_without_a_known_optimum(study, tmp_path):
    folder = sweep.to_ioh(study, tmp_path / "ioh")[0]
    index = json.loads((folder / "IOHprofiler_f1001.json").read_text())
    rows = sweep.read(study, details=True).query("problem == 'hill' and algorithm == 'Small'")
    assert (index["function_name"], index["maximization"]) == ("hill", True)
    runs = runs_in(folder / index["scenarios"][0]["path"], "evaluations")
    for row, lines in zip(rows.itertuples(), runs, strict=True):
        spent, values = lines.T
        assert values[-1] == row.fun and (np.diff(values) >= 0).all() and row.hits.max() > 1
        assert [next(iter(spent[values >= t]), -1) for t in row.targets] == row.hits.tolist()


def test_an_old_folder_says_what_its_export_rests_on(cli, tmp_path):
    shutil.copytree(FIXTURES / "release-0.2/sweep", tmp_path / "old")
    code, _, errors = cli("export old")
    assert code == 2 and "--format ioh" in errors and not (tmp_path / "old/coco").exists()
    code, text, errors = cli("export old --format IOH")
    basis = "stored no hitting times. Their runtimes rest on a history of at most 3 evenly spaced"
    assert code == 0 and "3 in all" in text and basis in errors
    assert basis in " ".join((tmp_path / "old/ioh/auto/README.txt").read_text().split())
    index = json.loads((tmp_path / "old/ioh/auto/IOHprofiler_f1003.json").read_text())
    assert basis in index["algorithm"]["info"] and index["function_name"] == "ising"
    rows = sweep.read("old").query("problem == 'ising'")
    assert [run["best"]["y"] for run in index["scenarios"][0]["runs"]] == rows["error"].tolist()


@pytest.mark.filterwarnings("ignore:cocopp reads only")
def test_only_an_export_of_the_same_sweep_is_replaced(study, tmp_path):
    out = tmp_path / "out"
    first, second = sweep.to_coco(study, out)
    (first / "notes.txt").write_text("mine")
    manifest = study / "sweep.json"
    with pytest.raises(FileExistsError, match="another sweep or in another format"):
        sweep.to_ioh(study, out)
    manifest.write_text(manifest.read_text().replace('"name": "bbob_f1"', '"name": "bbob_f2"'))
    sweep.to_coco(study, out)
    assert sorted(path.name for path in first.iterdir()) == [
        *("README.txt", "bbobexp_f2.info", "data_f2", "notes.txt")
    ]

    (tmp_path / "other" / second.name).mkdir(parents=True)
    with pytest.raises(FileExistsError, match="is no export of this sweep"):
        sweep.to_coco(study, tmp_path / "other")
    assert len(list((tmp_path / "other").rglob("*"))) == 1

    record = json.loads((out / ".jaxeda-export").read_text())
    for change in {"cells": ["another"]}, {"files": ["../study/sweep.json"]}:
        (out / ".jaxeda-export").write_text(json.dumps(record | change))
        with pytest.raises(FileExistsError, match="another sweep"):
            sweep.to_coco(study, out)


def test_a_label_is_no_path_and_no_markup():
    assert file_name(LABEL) == "indicator_DIM_7_b_Combination_of_é球_pickle"
    assert file_name("cem (smoothing=0.5, a-b=-1)") == "cem_smoothing=0.5_a-b=-1"
    assert len(file_name("球" * 200).encode()) <= 80
    labels = dict.fromkeys(["a/b", "A b", "a_b_2", "..", "-", "NUL", "-o"])
    assert [setting.folder for setting in settings_of(labels)] == [
        *("a_b", "A_b_2", "a_b_2_2", "unnamed", "unnamed_2", "NUL_", "o")
    ]


@pytest.mark.long
def test_what_cocopp_would_misread_is_set_apart_or_named(tmp_path):
    short = {"name": "bbob", "functions": [1], "instances": [1, 2], "precision": 20}
    spec = {"dims": 4, "max_evals": 2000, "algorithms": "random"}
    sweep.run(spec | {"problems": [short, short | {"label": "again"}]}, tmp_path, progress=False)
    sweep.run(
        spec | {"problems": [short | {"instances": [1], "runs": 2}]}, tmp_path, progress=False
    )
    with pytest.warns(UserWarning) as caught:
        folders = sweep.to_coco(tmp_path, tmp_path / "coco")
    assert [folder.name for folder in folders] == ["random", "random_on_again"]
    dims, early, unequal = (str(warning.message) for warning in caught)
    assert "loads the dimensions [4], but" in dims
    assert "stopped at a target above 1e-8" in early and "more runs than others" in unequal


@pytest.fixture
def bbob(tmp_path_factory):
    """The second test to ask for it finds its runs done."""
    folder = tmp_path_factory.getbasetemp() / "bbob"
    sweep.run(BBOB, folder, progress=False)
    return folder, sweep.read(folder, details=True)


@pytest.mark.long
def test_cocopp_finds_the_reports_expected_runtimes(bbob, tmp_path):
    folder, rows = bbob
    folders = dict(zip([LABEL, "cem"], sweep.to_coco(folder, tmp_path / "coco"), strict=True))
    (tmp_path / "read.py").write_text(READ_WITH_COCOPP)
    done = offline("read.py", PRECISIONS.tolist(), *folders.values(), cwd=tmp_path)
    found, summary = json.loads(done.stdout.splitlines()[-1]), sweep.report(folder)
    assert len(found) == len(summary) == 6 and "disagree" not in done.stderr
    assert summary["success_rate"].min() == 0 and summary["success_rate"].max() == 1
    for line in summary.itertuples():
        own = rows[(rows["algorithm"] == line.algorithm) & (rows["problem"] == line.problem)]
        instances, runtimes = found[f"{folders[line.algorithm]} {line.problem[6:]}"]
        assert instances == (1_000_000 + own["instance"]).tolist()
        np.testing.assert_allclose(runtimes[-1], line.ert, rtol=1e-12)
        np.testing.assert_allclose(runtimes, expected_runtimes(own), rtol=1e-12)


@pytest.mark.long
def test_iohinspector_reads_the_runs_and_the_label(bbob, tmp_path):
    import iohinspector

    folder, rows = bbob
    sweep.to_ioh(folder, tmp_path)
    manager = iohinspector.DataManager()
    manager.add_folder(str(tmp_path))
    keys = ["algorithm_name", "function_name", "run_id"]
    overview = manager.overview.to_pandas().sort_values(keys)
    rows = rows.sort_values(["algorithm", "problem"], kind="stable")
    ours = rows[["algorithm", "problem", "instance", "nfev", "error"]].to_numpy().tolist()
    assert overview[[*keys[:2], "instance", "evals", "best_y"]].to_numpy().tolist() == ours
    lines = manager.load(monotonic=False).to_pandas()
    for data_id, hits in zip(overview["data_id"], rows["hits"], strict=True):
        spent, errors = lines[lines["data_id"] == data_id][["evaluations", "raw_y"]].to_numpy().T
        assert [next(iter(spent[errors <= e]), -1) for e in PRECISIONS] == hits.tolist()


@pytest.mark.long
def test_the_three_commands_of_the_docs_on_two_functions(cli, tmp_path):
    page = (ROOT / "docs/studies.md").read_text(encoding="utf-8")
    for name, text in re.findall(r'^```\w+ title="(.*?)"\n(.*?)^```', page, re.S | re.M):
        (tmp_path / name).write_text(text.replace('"bbob"', '{name = "bbob", functions = [1, 8]}'))
    *ours, last = re.search(r"^```sh\n(.*?)^```", page, re.S | re.M)[1].splitlines()
    assert [cli(command.removeprefix("jaxeda"))[0] for command in ours] == [0, 0]
    _, _, module, pattern = shlex.split(last)
    folders = sorted(glob.glob(pattern))
    done = offline(module, "--no-interactive", *folders, cwd=tmp_path)
    assert len(folders) == 3 and "ALL done" in done.stdout
    assert "not consistent" in done.stderr  # The instances do not pass for COCO's.
    assert list(tmp_path.glob("ppdata/*/pprldmany_05D_noiselessall.svg"))


@pytest.mark.parametrize("change", [{"lower": -100, "upper": 100}, {"x0": 1}])
def test_a_changed_bbob_problem_does_not_pass_for_cocos(change, tmp_path):
    problem = {"name": "bbob", "functions": [1], "instances": [1]} | change
    spec = {"dims": 2, "max_evals": 64, "problems": [problem], "algorithms": "random"}
    sweep.run(spec, tmp_path / "study", progress=False)
    with pytest.raises(ValueError, match=r"in \[-5, 5\] without an x0"):
        sweep.to_coco(tmp_path / "study", tmp_path / "coco")

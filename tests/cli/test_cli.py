import json

import numpy as np
import pytest
from helpers import python

import jaxeda
from jaxeda._cli.summary import summarize

OWN = """
import jax.numpy as jnp, numpy as np
def hill(x): return 5 - jnp.sum((x - 1) ** 2)
def simulator(x): return float(np.sum(np.asarray(x) ** 2))
def broken(x): return x.nothing
"""


@pytest.fixture(autouse=True)
def own_files(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "bad.py").write_text("def f(:")


def test_summary_and_json_tell_the_same(cli):
    command = "run Sphere -a UMDAc -d 2 -n 6 -p 100 --max-evals 1e4 --set selection=truncation(0.4)"
    code, text, errors = cli(command)
    assert code == 0 and "100%" in errors
    assert "100.0% reached 1e-08" in text and "evaluations per second" in text and "median" in text
    code, text, errors = cli(command + " --json")
    report = json.loads(text)
    assert (
        code == 0
        and not errors
        and report["dtype"] == "float64"
        and report["status"] == {"TARGET": 6}
    )
    assert report["best"]["fun"] == min(report["results"]["fun"]) == report["fun"]["min"]
    assert report["evaluations"] == sum(report["results"]["nfev"])


def test_own_functions(cli):
    _, text, _ = cli("run own.py:hill -a umdac --lower -2,0 --upper 4,2 --maximize --json")
    assert json.loads(text)["best"]["x"] == pytest.approx([1, 1], abs=1e-4)
    _, text, _ = cli("run own.py:simulator -a umdac -d 2 --x0 0.5 --host --target 1e-4 --json")
    assert json.loads(text)["success_rate"] == 1


def test_what_minimize_is_given(cli, monkeypatch, tmp_path):
    calls = []

    def record(fun, *_, target, **__):
        calls.append((fun, target))
        raise ValueError

    monkeypatch.setattr("jaxeda._calls.minimize.minimize", record)
    (tmp_path / "many.py").write_text("import jaxeda\nf = jaxeda.host(sum, vectorized=True)")
    cli("run many.py:f -d 2 --x0 1 --host --workers 2")
    cli("run schwefel --lower -1000 --upper 1000")
    (fun, _), (_, target) = calls
    assert (fun.fun, fun.workers, fun.vectorized, target) == (sum, 2, True, None)


def test_a_failed_run_ranks_worst_when_maximizing():
    fun, ones = np.array([1, 2, np.nan]), np.ones(3, int)
    result = jaxeda.Result(fun, fun, ones, ones, ones, ones, 0 * ones, fun, {}, None, True)
    assert summarize(result, 1.0)["fun"]["median"] == 1


def test_list_names_everything(cli):
    code, text, _ = cli("list")
    assert code == 0 and all(name in text for name in [*jaxeda.ALGORITHMS, *jaxeda.problems.NAMES])
    assert "resampling_rate" in json.loads(cli("list --json")[1])["algorithms"]["srp"]["options"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run spere", "did you mean 'sphere'"),
        ("run sphere -a emn", "did you mean 'emna'"),
        ("run sphere -n many", "--runs"),
        ("run sphere -n 0", "runs must be a whole number"),
        ("run sphere --nonsense", "--nonsense"),
        ("run sphere -a srp -s resampling_rat=2", "did you mean 'resampling_rate'"),
        ("run sphere -a srp -s repopulation", "KEY=VALUE"),
        ("run sphere -a srp -s repopulation=maybe", "must be true or false"),
        (
            "run sphere -a emna -s selection=__import__('os')",
            "or algorithm '__import__'",
        ),
        ("run sphere --lower 5 --upper 1", "is above upper"),
        ("run sphere --dtype half", "unknown dtype"),
        ("run own.py", "file.py:function"),
        ("run gone.py:f", "no file 'gone.py'"),
        ("run bad.py:f", "SyntaxError"),
        ("run own.py:hil -d 2", "did you mean 'hill'"),
        ("run own.py:hill", "needs --dim"),
        ("run own.py:simulator -a umdac -d 2 --x0 1", "add --host"),
        ("run own.py:broken -a umdac -d 2 --x0 1", "own.py, line 5: AttributeError"),
        ("walk", "walk"),
    ],
)
def test_bad_input_gets_one_line(cli, words, message):
    code, text, errors = cli(words + " --no-progress" * words.startswith("run"))
    assert code == 2 and not text and len(errors.splitlines()) == 1 and message in errors


def test_a_files_space_may_be_a_list_of_arrays(cli, tmp_path):
    (tmp_path / "own.py").write_text(
        "import jaxeda, numpy as np\n"
        "space = jaxeda.Box([np.zeros(3), np.zeros((2, 2))], [np.ones(3), np.ones((2, 2))])\n"
        "def loss(x): return x[0].sum() + x[1].sum()\n"
    )
    code, text, _ = cli("run own.py:loss -a umdac --max-evals 100 --json")
    assert code == 0 and [np.shape(x) for x in json.loads(text)["best"]["x"]] == [(3,), (2, 2)]


TUNED = """
import jaxeda
space = {"kind": jaxeda.Choice(["=a", "b", "broken"]), "n": jaxeda.Integer(10, 40, step=10), "c": 1}
def loss(x): return {"=a": 0, "b": 1}[x["kind"]] + abs(x["n"] - 30)
"""


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the objective failed", "ignore:the space has only")
def test_a_costly_function_in_a_run_and_in_a_sweep(cli, tmp_path):
    (tmp_path / "tuned.py").write_text(TUNED)
    command = "run tuned.py:loss -a umda -p 32 --set mutation=0.2 --tol 0"
    command += " --on-error nan --cache --max-seconds 600"
    code, text, _ = cli(f"{command} --plot out/a.png --record a.csv --checkpoint a.ckpt --json")
    report, rows = json.loads(text), (tmp_path / "a.csv").read_text().splitlines()
    assert code == 0 and report["best"]["x"] == {"kind": "=a", "n": 30, "c": 1}
    assert (report["status"], report["failures"], len(rows)) == ({"EXHAUSTED": 1}, 4, 13)
    assert sum(",'=a," in row for row in rows) == 4
    assert (tmp_path / "out/a.png").read_bytes().startswith(b"\x89PNG")
    assert "--plot needs" in cli(f"{command} --plot a.txt")[2]

    problem = {"name": "tuned.py:loss", "on_error": "nan", "cache": True}
    spec = {
        "runs": 2,
        "algorithms": [{"name": "umda", "population_size": 32}],
        "problems": [problem],
    }
    assert jaxeda.sweep.run(spec, "study", progress=False)["nfev"].max() <= 12
    assert jaxeda.sweep.read("study", details=True)["x"][0].tolist() == [0, 30]
    with pytest.raises(ValueError, match="cache was True"):
        jaxeda.sweep.plan(spec | {"problems": [problem | {"cache": False}]}, "study")


def test_each_device_gets_one_thread_of_openblas():
    code = """
import os
os.environ.pop("OPENBLAS_NUM_THREADS", None), os.environ.pop("XLA_FLAGS", None)
import jax.numpy as jnp, threadpoolctl
from jaxeda._cli import app, setup
setup.use_every_core()
jnp.linalg.cholesky(jnp.eye(2))
import scipy.linalg  # Newer versions of JAX do not load it for that.
pools = threadpoolctl.threadpool_info()
print([pool["num_threads"] for pool in pools if "scipy.libs" in pool["filepath"]])
"""
    done = python("-c", code)
    assert done.stdout.strip() == "[1]", done.stderr

import json
import os
import socket
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from helpers import python

import jaxeda
from experiments.sweeps import kill_and_resume
from jaxeda import sweep
from jaxeda._objective.host_batches import VALUE, Answers, Asked, HostObjective
from jaxeda.sweep import _runner, _store
from jaxeda.sweep._batches import make_batches
from jaxeda.sweep._source import read_source
from jaxeda.sweep._spec import read_cells

OWN = """import jax.numpy as jnp
CENTRE = 1.0
def hill(x):
    return -jnp.sum((x - CENTRE) ** 2)
"""


def spec(runs=5, rates=(0.5, 0.9), **more):
    algorithms = [{"name": "cem", "population_size": 20, "smoothing": list(rates)}]
    return {
        "runs": runs,
        "dims": 3,
        "max_evals": 410,
        "problems": "sphere",
        "algorithms": algorithms,
    } | more


def run(spec, folder):
    sweep.run(spec, folder, progress=False)
    return sweep.read(folder, details=True)


def test_rows_are_those_of_bare_calls_and_a_folder_extends(tmp_path):
    first = run(spec(3, [0.9]), tmp_path / "a")
    parts = {path: path.read_bytes() for path in (tmp_path / "a/parts").iterdir()}
    assert sweep.plan(spec(), tmp_path / "a").runs_left == 7
    table = run(spec(), tmp_path / "a")
    assert all(path.read_bytes() == data for path, data in parts.items())
    order = ["smoothing", "run"]
    assert table.sort_values(order, ignore_index=True).equals(run(spec(), tmp_path / "b"))
    assert sweep.run(spec(3, [0.9]), tmp_path / "a", progress=False)["fun"].equals(first["fun"])

    problem, algorithm = jaxeda.problems.get("sphere", 3), jaxeda.CEM(20, smoothing=0.9)
    bare = jaxeda.minimize(problem, None, algorithm, runs=5, max_evals=410, dtype="float64")
    rows = table[table["smoothing"] == 0.9]
    np.testing.assert_allclose(np.stack(rows["x"]), bare.x, rtol=1e-9)
    assert (rows["error"] == rows["fun"]).all() and set(rows["status"]) == {"MAX_EVALS"}

    notes = pq.read_schema(next(iter(parts))).metadata
    assert notes[b"jaxeda.version"] == b"2" and b"smoothing" in notes[b"jaxeda.spec"]
    assert json.loads(notes[b"jaxeda.libraries"])["jaxeda"] == jaxeda.__version__


@pytest.mark.long
def test_a_grid_of_32_values_is_one_compilation(tmp_path, compilations):
    grid = spec(20, np.linspace(0.1, 1, 32).tolist(), dims=4)
    before = compilations()
    table = sweep.run(grid, tmp_path, progress=False)
    assert compilations() - before <= 5  # Three parts of a short job, and two for the keys.
    assert sweep.plan(grid).compilations == 1 and len(table) == 640
    assert len(list((tmp_path / "parts").iterdir())) > 1 and table["fun"].nunique() == 640


def test_instances_share_a_batch(tmp_path):
    problems = [{"name": "ising", "dims": 8, "instances": [1, 2, 3]}]
    table = run({"runs": 2, "algorithms": "umda", "problems": problems}, tmp_path)
    optima = [jaxeda.problems.get("ising", 8, instance=i).optimum for i in (1, 1, 2, 2, 3, 3)]
    assert table["fun"].tolist() == optima and len(list((tmp_path / "parts").iterdir())) == 1


def batches(spec):
    return make_batches(read_cells(read_source(spec)))


def host_values(batch, points):
    """What a batch's host objective gives for point i in the first run of cell i."""
    rows = np.arange(len(points))
    call = batch.job(rows, 0 * rows)
    asked = Asked([points[:, None]], None, np.ones((len(rows), 1), bool), rows, rows)
    answers = Answers(asked, call.users_domain)
    objective = HostObjective(call.context.problem, call.users_domain)
    objective.begin(answers)
    objective.wait()
    return answers.table[VALUE].tolist()


def test_named_problems_on_the_host_keep_their_instances_and_precision():
    problem = {"name": "ising", "dims": 20, "instances": [1, 2, 3], "host": True}
    (batch,) = batches({"algorithms": "umda", "problems": [problem]})
    points = np.ones((3, 20), np.int32)
    expected = [jaxeda.problems.get("ising", 20, instance=i)(points[0]) for i in (1, 2, 3)]
    assert host_values(batch, points) == expected and np.ptp(expected) > 0
    (batch,) = batches(spec(problems=[{"name": "sphere", "host": True}]))
    assert host_values(batch, np.full((1, 3), 0.1)) == pytest.approx([0.03], abs=1e-15)


def test_a_host_stays_vectorized_and_a_slow_one_has_parts_of_one_run():
    fun = jaxeda.host(lambda x: x.sum(axis=1), vectorized=True)
    (batch,) = batches(spec(problems=[{"name": fun, "lower": 0, "upper": 1}]))
    assert host_values(batch, np.ones((2, 3))) == [3, 3]
    assert batch.size.fewest == _runner._next_size(batch, 8, 600.0, True) == 1
    assert _runner._next_size(batch, 1, 0.5, False) == 10


def test_a_part_that_cannot_be_opened_is_not_called_damaged(tmp_path, monkeypatch):
    def denied(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(pq, "ParquetFile", denied)
    with pytest.raises(PermissionError):
        _store._read_part(tmp_path / "part", ["run"])
    monkeypatch.setattr(_store, "__version__", "9.9")
    assert _store.Store(tmp_path, "")._versions["jaxeda"] == "9.9"


@pytest.mark.long
def test_own_functions_and_what_contradicts_a_folder(tmp_path):
    file = tmp_path / "own.py"
    file.write_text(OWN)
    problem = {"name": f"{file}:Hill", "label": "hill", "lower": -2, "upper": 2, "maximize": True}
    both = spec(
        2,
        [0.9],
        problems=[problem, problem | {"label": "on the host", "host": True}],
        dtype="float32",
    )
    table = run(both, tmp_path / "out")
    assert table["fun"].between(-1, 0).all() and table["error"].isna().all()
    curve = sweep.plots.convergence(table[table["problem"] == "hill"]).lines[0].get_ydata()
    assert curve[-1] in set(table["fun"]) and np.nanmin(curve) < curve[-1] < 0

    file.write_text(f"# A comment\n{OWN}\ndef other(x):\n    return 0\n")
    assert run(both, tmp_path / "out").equals(table)
    with pytest.raises(ValueError, match="on hill 3-D: max_evals was 410 and is now 500"):
        run(both | {"max_evals": 500}, tmp_path / "out")
    file.write_text(OWN.replace("1.0", "1.25"))
    with pytest.raises(ValueError, match=r"its code changed: - CENTRE = 1.0; \+ CENTRE = 1.25"):
        run(both, tmp_path / "out")

    def with_centre(centre):
        return spec(1, [0.9], problems=[problem | {"name": lambda x: (x[0] - centre) ** 2}])

    run(with_centre(0), tmp_path / "closure")
    with pytest.raises(ValueError, match="its values at fixed points were"):
        run(with_centre(1), tmp_path / "closure")


def test_two_sweeps_cannot_write_one_folder(tmp_path):
    with (
        _store.Store(tmp_path, "").held({}, "another", 1),
        pytest.raises(RuntimeError, match="another sweep"),
    ):
        run(spec(), tmp_path)
    assert len(run(spec(), tmp_path)) == 10


def test_a_full_disk_or_a_damaged_part_loses_nothing_else(tmp_path, monkeypatch):
    expected, write = run(spec(100), tmp_path / "whole"), pq.write_table

    def write_one_part(table, file, **options):
        if list((tmp_path / "out/parts").glob("*.parquet")):
            file.write(b"PAR1 half")
            raise OSError(28, "No space left on device")
        write(table, file, **options)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left"):
        patch.setattr(pq, "write_table", write_one_part)
        run(spec(100), tmp_path / "out")
    (part,) = (tmp_path / "out/parts").iterdir()
    assert run(spec(100), tmp_path / "out").equals(expected)

    part.write_bytes(part.read_bytes()[:-20])
    with pytest.raises(ValueError, match=f"{part.name} is damaged.*delete it"):
        run(spec(100), tmp_path / "out")
    part.unlink()
    assert run(spec(100), tmp_path / "out").equals(expected)


@pytest.mark.long
def test_kills_end_in_the_same_table_as_none(tmp_path):
    rows, same = kill_and_resume(tmp_path, kills=2, runs=300)
    assert same and 0 < rows[0] < 600


@pytest.mark.long
def test_two_processes_and_any_devices_give_the_rows_of_one(tmp_path):
    text = 'runs = 7\ndims = 3\nmax_evals = 410\nproblems = "sphere"\n[algorithms.cem]\n'
    (tmp_path / "spec.toml").write_text(text + "population_size = 20\nsmoothing = [0.5, 0.7, 0.9]")
    with socket.create_server(("127.0.0.1", 0)) as spare:
        address = f"127.0.0.1:{spare.getsockname()[1]}"
    command = ["-m", "jaxeda", "sweep", "spec.toml", "--no-progress", "--out"]
    hosts = [
        subprocess.Popen(
            [
                sys.executable,
                *command,
                "two",
                "--csv",
                "--coordinator",
                address,
                "--processes",
                "2",
                "--process-id",
                str(i),
            ],
            cwd=tmp_path,
            env=os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_LOCAL_DEVICE_IDS": "0"},
        )
        for i in range(2)
    ]
    assert [process.wait(200) for process in hosts] == [0, 0]
    assert {path.name[0] for path in (tmp_path / "two/parts").iterdir()} == {"0", "1"}
    assert python(*command, "one", cwd=tmp_path, env={"JAX_NUM_CPU_DEVICES": "1"}).returncode == 0
    assert sweep.read(tmp_path / "two", details=True).equals(
        sweep.read(tmp_path / "one", details=True)
    )
    assert len(pd.read_csv(tmp_path / "two/results.csv")) == 21


def test_a_lost_host_is_noticed_and_its_share_is_done_later(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="process 1 has stopped"):
        patch.setattr("jax.process_count", lambda: 2)
        patch.setattr("jaxeda.sweep._heartbeat._SECONDS_OF_SILENCE", 0)
        run(spec(), tmp_path)
    assert len(sweep.read(tmp_path)) == 5
    assert len(run(spec(), tmp_path)) == 10


def test_a_files_arrays_keep_the_sweeps_precision_and_numpy_code_is_named(tmp_path):
    (tmp_path / "own.py").write_text(
        f"{OWN}CENTRE = jnp.array(0.1)\nassert CENTRE.dtype == 'float64'\n"
        "plain = lambda x: float(x[0])"
    )
    problem = {"name": f"{tmp_path}/own.py:hill", "lower": -1, "upper": 1}
    assert sweep.plan(spec(problems=[problem])).runs == 10
    with pytest.raises(ValueError, match=r"own\.py:plain.*add host = true"):
        sweep.plan(spec(problems=[problem | {"name": f"{tmp_path}/own.py:plain"}]))
    objects = [jaxeda.problems.get(name, 2) for name in ("sphere", "ackley")]
    assert sweep.plan(spec(problems=objects)).cells["problem"].unique().tolist() == [
        "sphere",
        "ackley",
    ]

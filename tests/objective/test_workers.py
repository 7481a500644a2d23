"""Processes, executors and maps, and objectives that fail."""

import concurrent.futures
import copy
import multiprocessing
import os
import random
import subprocess
import sys
import time
import warnings

import numpy as np
import psutil
import pytest
from helpers import long, python

import jaxeda
from jaxeda import Box, host, minimize

BOX, CEM = Box(-2, 2, shape=2), jaxeda.CEM(16)


def children():
    """Without the trackers of semaphores, which last as long as Python does."""
    alive = (p for p in psutil.Process().children(True) if p.status() != psutil.STATUS_ZOMBIE)
    return {process.pid for process in alive if "tracker" not in " ".join(process.cmdline())}


def data_that_logs(path):
    """It leaves a line in the file whenever a worker loads it."""

    def arrive():
        with path.open("a") as file:
            print(os.getpid(), file=file)
        return 1.0

    return type("Data", (), {"__reduce__": lambda _: (arrive, ())})()


def solve(fun, args=1.0, **settings):
    shifts = jaxeda.per_run([0.0, 0.5])
    return minimize(fun, BOX, CEM, args=(args, shifts), runs=2, max_evals=160, **settings)


def shifted():
    return lambda x, weight, shift: weight * ((x - shift) @ (x - shift))


@pytest.mark.long
@pytest.mark.parametrize("kind", ["processes", "executor", "map"])
def test_data_reaches_each_worker_once(kind, tmp_path):
    before, context = children(), multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(2, context) as executor:
        workers = {"processes": 2, "executor": executor, "map": executor.map}[kind]
        result = solve(host(shifted(), workers), data_that_logs(tmp_path / "log"))
    loads = (tmp_path / "log").read_text().split()
    assert 1 <= len(loads) == len(set(loads)) and children() <= before
    np.testing.assert_array_equal(result.x, solve(host(shifted())).x)


def test_a_slow_point_stalls_no_other_run(tmp_path):
    def fun(x, weight, shift):
        calls.append(shift)
        if len(calls) == 1:
            end = time.monotonic() + 60
            while calls.count(0.5) < 160 and time.monotonic() < end:
                time.sleep(0.01)
            assert calls.count(0.5) == 160
        return shifted()(x, weight, shift)

    calls = []
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        np.testing.assert_array_equal(solve(host(fun, threads)).x, solve(host(shifted())).x)


@pytest.mark.long
def test_a_default_population_fits_the_workers_and_a_checkpoint_keeps_it(tmp_path):
    def sizes(count, generations):
        with concurrent.futures.ThreadPoolExecutor(count) as threads:
            fun, settings = host(np.sum, threads), {"checkpoint": tmp_path / "run"}
            return minimize(fun, BOX, jaxeda.CMAES(), max_generations=generations, **settings).nfev

    assert (sizes(5, 1), sizes(4, 2)) == (10, 20)


@pytest.mark.parametrize("failure", ["raises", "exits", *long("hangs")])
def test_a_simulator_that_fails_on_a_fifth_of_the_box_is_solved(failure, capfd):
    def simulate(x):
        if x[0] > 1.2 and failure == "hangs":
            subprocess.run([sys.executable, "-c", "import time; time.sleep(600)"])
        if x[0] > 1.2:
            os._exit(3) if failure == "exits" else 1 / 0
        return x @ x, x[0]

    before, settings = children(), {"target": 1e-3, "has_aux": True, "record": True}
    fun = host(simulate, 2, on_error="nan", timeout=1 if failure == "hangs" else None)
    words = {"raises": "ZeroDivisionError", "exits": "code 3", "hangs": "timeout of 1 s"}[failure]
    with pytest.warns(UserWarning, match=words) as caught:
        result = minimize(fun, BOX, CEM, constraints=lambda x, aux: aux - 1, **settings)
    log = result.evaluations
    assert result.success and len(caught) == 1 and words in result.first_failure
    assert result.failures == np.sum(log.x[:, 0] > 1.2) == np.isnan(log.aux).sum() > 0
    assert f"{result.failures} of its evaluations failed" in result.message
    assert children() <= before and not capfd.readouterr().err


@pytest.mark.long
def test_by_default_a_failure_ends_the_run_and_loses_nothing(tmp_path):
    def fragile(x):
        return os._exit(1) if x[0] > 1.2 else x @ x

    before, settings = children(), {"max_evals": 64, "checkpoint": tmp_path / "run"}
    with pytest.raises(RuntimeError, match="a worker died in an evaluation"):
        minimize(host(fragile, 2), BOX, CEM, **settings)
    assert children() <= before
    with warnings.catch_warnings(action="ignore"):
        result = minimize(host(fragile, 2, on_error="nan"), BOX, CEM, **settings)
    assert result.nfev == 64 and result.failures > 0


@pytest.mark.long
def test_failures_in_this_process_and_on_threads():
    def fun(x):
        if x[0] > 1.2:
            sys.exit() if x[1] > 0 else time.sleep(hang)
        return np.nan if x[0] > 1.2 else x @ x

    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        for hang, options in (0, {}), (30, {"workers": threads, "timeout": 0.5}):  # noqa: B007
            with pytest.warns(UserWarning, match="objective failed"):
                result = minimize(host(fun, on_error="nan", **options), BOX, CEM, target=1e-3)
            assert result.success and result.failures > 0
    with pytest.raises(TypeError, match="one number"):
        minimize(host(lambda x: None, on_error="nan"), BOX, CEM)


@pytest.mark.long
def test_max_seconds_ends_workers_that_hang():
    before = children()
    result = minimize(host(lambda x: time.sleep(600), 2), BOX, CEM, max_seconds=0.5)
    assert (result.status, result.success) == (jaxeda.Status.MAX_SECONDS, False)
    assert children() <= before


@pytest.mark.long
def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    def fun(x, weight, shift):
        if abs(x[0] - shift) < 0.05 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), 9)
        return weight * ((x - shift) @ (x - shift))

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        result = solve(host(fun, client.get_executor()), data_that_logs(tmp_path / "log"))
        with pytest.raises(TypeError, match=r"get_executor\(\)"):
            host(fun, client)
    assert (tmp_path / "killed").exists() and len((tmp_path / "log").read_text().split()) <= 4
    np.testing.assert_array_equal(result.x, solve(host(shifted())).x)


@pytest.mark.long
def test_a_checkpoint_with_finished_runs_resumes_on_workers(tmp_path):
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        for budgets in [16] * 4, [16, 16, 32, 32], [16, 16, 32, 32]:
            settings = {"max_evals": jaxeda.per_run(budgets), "checkpoint": tmp_path / "run"}
            result = minimize(host(np.sum, threads), BOX, CEM, runs=4, tile_size=2, **settings)
            assert result.nfev.tolist() == budgets


@pytest.mark.filterwarnings("ignore:the objective failed")
@pytest.mark.long
def test_the_time_limit_keeps_what_has_come_in():
    def slow_at_first(x):
        calls.append(x)
        return time.sleep(3) if x is calls[0] else 1 / 0

    def blocking(function, tasks):
        time.sleep(0.3)
        return list(map(function, tasks))

    calls = []
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        result = minimize(host(slow_at_first, threads, on_error="nan"), BOX, CEM, max_seconds=0.5)
    assert result.failures == result.nfev > 0
    assert minimize(host(np.sum, blocking), BOX, CEM, max_seconds=0.2).nfev == 16


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the objective failed")
def test_a_failed_point_ranks_after_an_infeasible_one():
    fun = host(lambda x: 1 / 0 if x[0] > 0 else 1.0, on_error="nan")
    result = minimize(fun, BOX, CEM, constraints=lambda x: 3 - x[0], max_evals=64)
    assert result.fun == 1 and result.worst_constraint == 0


@pytest.mark.long
def test_the_defaults_descent_fills_its_workers():
    seen = []
    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        fun = host(lambda x: (x - 1) @ (x - 1), threads)
        settings = {"constraints": lambda x: x[0] - 0.5, "target": 0.25 + 1e-8}
        result = minimize(fun, BOX, callback=lambda now: seen.append(now.nfev % 4), **settings)
    assert result.success and result.nfev < 100 and seen and not any(seen)


SCRIPT = """
import collections, concurrent.futures, multiprocessing, jaxeda
Report = collections.namedtuple("Report", "size")

class Diverged(Exception):
    pass

def fun(x):
    if x["x"] > 0.9:
        raise Diverged("too far")
    return x["x"], Report(x["kind"].size)

def solve(workers, high):
    space = {"x": jaxeda.Box(0, high), "kind": jaxeda.Choice([Report(3)])}
    fun_ = jaxeda.host(fun, workers)
    return jaxeda.minimize(fun_, space, jaxeda.CEM(16), has_aux=True, max_evals=16)

if __name__ == "__main__":
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as executor, context.Pool(1) as pool:
        for workers in executor, pool.map:
            print(type(solve(workers, 0.5).aux) is Report)
            try:
                solve(workers, 99)
            except Diverged as error:
                print(error)
        try:
            pool.apply(solve, (2, 0.5))
        except RuntimeError as error:
            print(error)
"""


@pytest.mark.long
def test_a_scripts_own_classes_come_back_through_standard_pools(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = python(tmp_path / "script.py")
    assert done.stdout.startswith("True\ntoo far\n" * 2 + "this is a daemonic process"), done.stderr


@pytest.mark.long
def test_dask_makes_every_call_even_at_equal_points(tmp_path):
    from distributed import Client

    def fun(x):
        with (tmp_path / "calls").open("a") as file:
            file.write(".")
        return x.sum()

    with Client(processes=False, dashboard_address=None, n_workers=1) as client:
        fun = jaxeda.host(fun, workers=client.get_executor())
        with pytest.warns(UserWarning, match="only 4 points"):
            result = jaxeda.minimize(fun, jaxeda.Binary(2), jaxeda.UMDA(16), max_evals=48, tol=0)
    assert len((tmp_path / "calls").read_text()) == result.nfev == 48


@pytest.mark.long
def test_workers_do_not_repeat_the_draws_of_a_generator():
    drawn = np.random.default_rng(0), np.random.RandomState(0), random.Random(0)
    copied, space = np.random.default_rng(1), jaxeda.Box(0, 1)

    def noisy(x):
        return 0.0, np.array([*(rng.random() for rng in drawn), copy.deepcopy(copied).random()])

    settings = {"max_evals": 48, "record": True, "reevaluate": 0, "has_aux": True}
    draws = jaxeda.minimize(host(noisy, 2), space, jaxeda.CEM(16), **settings).evaluations.aux
    *counts, of_copies = (len(set(column)) for column in draws.T)
    assert min(counts) >= 47 and of_copies == 1
    with pytest.warns(UserWarning, match="parameter named key"):
        own = host(noisy, lambda *call: map(*call))
        jaxeda.minimize(own, space, jaxeda.CEM(16), **settings)
    fun = jaxeda.host(lambda x, key: np.random.default_rng(key).random(), 2)
    result = jaxeda.minimize(fun, space, jaxeda.CEM(16), max_evals=48, record=True, reevaluate=0)
    assert len(set(result.evaluations.fun)) == 48


def test_windows_refuses_more_workers_than_it_can_wait_for(monkeypatch):
    monkeypatch.setattr("sys.platform", "win32")
    assert jaxeda.host(abs, workers=61).workers == 61
    with pytest.raises(ValueError, match="61"):
        jaxeda.host(abs, workers=64)

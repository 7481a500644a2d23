"""No evaluation is lost or paid twice: aux, records, known points, the cache and the journal."""

import json
import time

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import python, sphere

import jaxeda
from jaxeda import Box, Status, host, minimize
from jaxeda._objective.ledger import Entry
from jaxeda._storage import archives, journal

BOX, CEM = Box(-2, 2, shape=2), jaxeda.CEM(16)
both_kinds = pytest.mark.parametrize("wrap", [lambda fun: fun, host], ids=["jax", "host"])


def counting(fun):
    def counted(x):
        counted.seen.append(x)
        return fun(x)

    counted.seen = []
    return counted


def simulate(x):
    return x @ x, {"stress": 1 - x, "twice": 2 * x[0]}


@pytest.mark.long
@both_kinds
def test_one_simulation_gives_the_value_the_constraints_and_the_record(wrap):
    fun = counting(simulate)
    constraints = [lambda x, aux: aux["stress"], jaxeda.Inequality(lambda x: -x[0], (), True)]
    settings = {"has_aux": True, "record": True, "constraints": constraints, "max_evals": 601}
    result = jax.device_get(
        minimize(wrap(fun), BOX, jaxeda.CMAES(), runs=3, tile_size=2, **settings)
    )
    assert result.success.all() and np.abs(result.x - 1).max() < 0.2
    np.testing.assert_array_equal(result.aux["stress"], 1 - result.x)
    log = result.evaluations
    assert log.x.shape == (3, 601, 2) and (log.x[..., 0] >= 0).all()
    np.testing.assert_allclose(log.fun, np.sum(log.x**2, axis=2), rtol=1e-6)
    np.testing.assert_allclose(log.violation, np.maximum(1 - log.x, 0).sum(axis=2), rtol=1e-6)
    np.testing.assert_array_equal(log.aux["twice"], 2 * log.x[..., 0])
    assert wrap is not host or len(fun.seen) == 3 * 601

    table = result.table()
    np.testing.assert_array_equal(table.groupby("run")["best"].last(), result.fun)
    assert list(table)[-3:] == ["aux.stress[0]", "aux.stress[1]", "aux.twice"]
    assert result.plot().lines[0].get_ydata()[-1] == np.median(result.fun)


def test_a_record_is_in_the_order_of_the_calls_and_ends_with_its_run():
    fun = counting(lambda x: (-x @ x, "text"))
    result = jaxeda.maximize(host(fun), BOX, CEM, has_aux=True, record=True, target=-1e-3)
    np.testing.assert_array_equal(result.evaluations.x, fun.seen)
    assert result.aux == "text" and result.evaluations.fun.max() == result.fun


@pytest.mark.long
def test_aux_and_records_inside_transformations_and_aux_after_polish():
    def solve(shift):
        fun, settings = lambda x: simulate(x - shift), {"has_aux": True, "max_evals": 800}
        result = minimize(
            lambda x: (fun(x)[0] + shift, fun(x)[1]), BOX, CEM, record=True, **settings
        )
        return result.fun, result

    slope, result = jax.jit(jax.grad(solve, has_aux=True))(0.5)
    assert slope == pytest.approx(1, abs=0.05) and result.evaluations.fun.min() == result.fun
    polished = minimize(simulate, BOX, CEM, has_aux=True, max_evals=80, polish=True)
    assert polished.fun < 1e-8 and polished.aux["twice"] == 2 * polished.x[0]


@pytest.mark.long
@both_kinds
def test_known_points_are_not_evaluated_again_and_the_search_starts_at_the_best(wrap):
    points = np.array([[2, 2], [0.5, 0.25], [1, 1], [-2, 1]])
    settings = {"initial": points, "record": True, "scale": 1e-3, "max_evals": 40}
    fun = counting(lambda x: x @ x)
    result = minimize(wrap(fun), BOX, jaxeda.CMAES(), initial_values=[8, -1, None, 5], **settings)
    log = result.evaluations
    assert (result.fun, result.x.tolist(), result.nfev) == (-1, [0.5, 0.25], 40)
    assert log.x[0].tolist() == [1, 1] and np.abs(log.x[1:] - points[1]).sum(axis=1).min() > 0
    assert np.abs(log.x[1:6] - points[1]).max() < 0.01
    assert wrap is not host or len(fun.seen) == 40


@pytest.mark.long
def test_the_default_goes_on_from_a_record_of_settings():
    space = {"kind": jaxeda.Choice(["a", "b"]), "rate": Box(1e-3, 1, log=True), "name": "model"}
    fun = counting(lambda x: (x["kind"] == "a") + np.log(x["rate"] / 0.1) ** 2)
    first = minimize(host(fun), space, max_evals=30, record=True)
    for initial in first.evaluations.x, fun.seen[:30]:
        settings = {"initial": initial, "initial_values": first.evaluations.fun, "max_evals": 200}
        del fun.seen[30:]
        later = minimize(host(fun), space, seed=1, **settings)
        assert later.fun < min(first.fun, 1e-3) and len(fun.seen) == 230
        assert not [x for x in fun.seen[30:] if x in fun.seen[:30]]


def test_a_cache_evaluates_each_point_once_and_notices_the_end():
    space, fun = jaxeda.Integer(0, 3, shape=2), counting(lambda x: float(x @ x))
    result = minimize(host(fun, cache=True), space, jaxeda.UMDA(16, mutation=0.2), runs=3, tol=0)
    assert len(fun.seen) == 16 and (result.nfev == 16).all() and result.success.all()
    assert (result.status == Status.EXHAUSTED).all() and (result.fun == 0).all()
    with pytest.warns(UserWarning, match="only 16 points.*cache=True"):
        minimize(host(fun), space, jaxeda.UMDA(16), max_evals=17)


@pytest.mark.long
def test_the_default_exhausts_a_space_whose_numbers_repeat_values():
    space, fun = [jaxeda.Integer(1, 9, log=True), jaxeda.Choice(["a", "b"])], counting(len)
    result = minimize(host(fun, cache=True), space)
    assert (
        result.status == Status.EXHAUSTED and len(fun.seen) == len(set(map(tuple, fun.seen))) == 18
    )


@pytest.mark.long
@both_kinds
def test_a_record_and_aux_survive_a_checkpoint(wrap, tmp_path):
    def solve(budget, **more):
        settings = {"has_aux": True, "record": True, "runs": 2, "tol": 0, "max_evals": budget}
        return minimize(wrap(fun), BOX, CEM, **settings, **more)

    fun = counting(simulate)
    solve(40, checkpoint=tmp_path / "run")
    resumed = solve(70, checkpoint=tmp_path / "run")
    assert wrap is not host or len(fun.seen) == 140 + 3  # Three stored points are checked.
    chex.assert_trees_all_close(resumed, solve(70), rtol=1e-4)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    with pytest.raises(ValueError, match="its record is True, not None"):
        minimize(wrap(fun), BOX, CEM, has_aux=True, runs=2, checkpoint=tmp_path / "run")


KILLED = """
import os, sys, jaxeda
def fun(x):
    with open("calls", "a") as file:
        print(x.tolist(), file=file)
    if len(open("calls").readlines()) in (5, 42):
        os.kill(os.getpid(), 9)
    return x @ x, {"x": x}
space, algorithm = jaxeda.Box(-2, 2, shape=2), jaxeda.CEM(16)
result = jaxeda.minimize(
    jaxeda.host(fun), space, algorithm, max_evals=64, has_aux=True, checkpoint="run"
)
print(result.aux["x"].tolist())
"""


@pytest.mark.long
def test_a_kill_repeats_only_the_evaluation_that_was_under_way(tmp_path):
    for code in -9, -9, 0:
        done = python("-c", KILLED, cwd=tmp_path)
        assert done.returncode == code, done.stderr
        if code:
            with (tmp_path / "run.journal").open("ab") as file:
                file.write(b'0badc0de [0, 7, "00')
    calls = (tmp_path / "calls").read_text().splitlines()
    assert (len(calls), len(set(calls))) == (66 + 3, 64)  # Three check stored points.
    expected = minimize(host(lambda x: x @ x), BOX, CEM, max_evals=64)
    np.testing.assert_allclose(json.loads(done.stdout), expected.x, rtol=1e-9)


@both_kinds
def test_max_seconds_has_a_status_of_its_own(wrap):
    settings = {"max_evals": 2e9, "tol": 0, "max_seconds": 0.2}
    result = minimize(
        wrap(lambda x: x @ x), BOX, CEM, runs=3, tile_size=1, devices=jax.devices()[:1], **settings
    )
    assert (np.asarray(result.status) == Status.MAX_SECONDS).all()
    assert result.fun[0] < np.inf and result.nfev[2] == 0 and not result.success[1:].any()


def test_max_seconds_cuts_a_slow_batch_short():
    fun = counting(lambda x: time.sleep(0.5) or x @ x)
    result = minimize(host(fun), BOX, CEM, max_seconds=0.1)
    assert result.nfev == len(fun.seen) == 1 and result.message == "ran out of time"


def test_what_is_refused(tmp_path):
    def noisy(x, key):
        return 0.0

    for fun, settings, words in [
        (simulate, {}, "has_aux=True"),
        (sphere, {"has_aux": True}, r"must return \(value, aux\)"),
        (sphere, {"constraints": lambda x, aux: 0.0}, "needs has_aux"),
        (lambda x: (jnp.sum(x), "text"), {"has_aux": True}, "numbers and arrays"),
        (sphere, {"record": True, "max_evals": 2e9, "runs": 10_000}, "no record"),
        (host(sphere, cache=True), {"max_evals": 2e9, "runs": 1000}, "a cache of"),
        (host(noisy, cache=True), {}, "noisy"),
        (sphere, {"initial": [[0, 0], [0, 3]]}, "point 1 of initial"),
        (sphere, {"initial": [0, 0]}, "leading axis"),
        (sphere, {"initial": [[0, 0]], "initial_values": [1, 2]}, "each of the 1 points"),
        (sphere, {"max_seconds": 0}, "max_seconds must be"),
        (
            host(lambda x: (0.0, object())),
            {"has_aux": True, "checkpoint": tmp_path / "run"},
            "aux may hold only",
        ),
    ]:
        with pytest.raises((TypeError, ValueError, MemoryError), match=words):
            minimize(fun, BOX, CEM, **settings)


def test_no_point_of_initial_is_evaluated_twice():
    space = {"n": jaxeda.Integer(1, 64, log=True), "data": np.ones(5)}
    fun, initial = counting(lambda x: abs(x["n"] - 3)), [{"n": 2}, {"n": 3}, {"n": 60}]
    settings = {"initial_values": [1, None, None], "record": True, "max_evals": 30, "tol": 0}
    result = minimize(host(fun), space, CEM, initial=initial, **settings)
    seen = [x["n"] for x in fun.seen]
    assert seen[:2] == [3, 60] and not {2, 3} & set(seen[2:]) and len(seen) == 30
    assert list(result.table())[4:] == ["n"]


@pytest.mark.parametrize("space", [None, {"a": Box(0, np.inf), "n": 3}])
def test_initial_serves_as_the_start_of_an_unbounded_space(space):
    initial = [{"a": 1.0}, {"a": 2.0}] if space is None else {"a": np.array([1.0, 2]), "n": 3}
    result = minimize(host(lambda x: -x["a"]), space, CEM, initial=initial, max_evals=2)
    assert result.x["a"] == 2


@pytest.mark.parametrize(("error", "is_paid"), [(1e-15, True), (1e-6, False)])
def test_a_journal_serves_points_that_are_rounded_otherwise(error, is_paid, tmp_path):
    seen, path = [], tmp_path / "run"

    def solve(fun):
        space, algorithm = jaxeda.Box(-5, 5, shape=2), jaxeda.CEM(16)
        return jaxeda.minimize(jaxeda.host(fun), space, algorithm, max_evals=16, checkpoint=path)

    def failing(x):
        if len(seen) == 10:
            raise KeyboardInterrupt
        return seen.append(x) or x @ x

    with pytest.raises(KeyboardInterrupt):
        solve(failing)
    arrays, notes = archives.read(path, "checkpoint")
    lines = b""
    for run, number, entry in journal.entries_in(arrays["ledger"].tobytes()):
        moved = np.frombuffer(entry.point) * (1 + error)
        lines += journal.line_of(run, number, Entry(moved.tobytes(), float(moved @ moved)))
    archives.write(path, "checkpoint", arrays | {"ledger": np.frombuffer(lines, np.uint8)}, notes)
    seen.clear()
    assert solve(lambda x: seen.append(x) or x @ x).nfev == 16
    assert len(seen) == 1 + (6 if is_paid else 16)  # The first call checks the objective.


def test_another_call_does_not_erase_the_paid_part_of_a_first_batch(tmp_path):
    seen = []

    def solve(seed, calls):
        def fun(x):
            if len(seen) == calls:
                raise KeyboardInterrupt
            return seen.append(x) or x @ x

        space, algorithm = jaxeda.Box(-5, 5, shape=2), jaxeda.CEM(16)
        settings = {"max_evals": 16, "checkpoint": tmp_path / "run", "seed": seed}
        return jaxeda.minimize(jaxeda.host(fun), space, algorithm, **settings)

    with pytest.raises(KeyboardInterrupt):
        solve(0, 10)
    with pytest.raises(ValueError, match="its seed is"):
        solve(1, None)
    assert solve(0, None).nfev == 16 and len(seen) == 17


@pytest.mark.filterwarnings("ignore:the objective failed")
def test_an_idle_slot_leaves_the_failures_of_the_last_run():
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) > 9 * 16 + 3:
            raise KeyboardInterrupt
        if len(calls) % 16 == 0:
            raise ArithmeticError
        return x @ x

    objective, space = jaxeda.host(fun, on_error="nan"), jaxeda.Box(-5, 5, shape=2)
    with pytest.raises(KeyboardInterrupt) as stop:
        jaxeda.minimize(objective, space, jaxeda.CEM(16), runs=9)  # There is room for 10.
    assert stop.value.result.failures.tolist() == [1] * 9

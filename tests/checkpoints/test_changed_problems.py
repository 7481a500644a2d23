"""Stored work and kept programs are checked against today's problem."""

import contextlib
import gc
import threading

import jax
import numpy as np
import optax
import pytest
from helpers import sphere

import jaxeda
from jaxeda import Box, sweep
from jaxeda._backend import conversions

pytestmark = pytest.mark.usefixtures("lenient")

SPACE = Box(-5, 5, shape=2)


@pytest.fixture
def data(tmp_path):
    path = tmp_path / "centre.txt"
    path.write_text("1")
    return path


def resumed(path, fun, max_evals=200, solve=jaxeda.minimize, **settings):
    fun = jaxeda.host(fun)
    return solve(fun, SPACE, jaxeda.CEM(16), max_evals=max_evals, checkpoint=path, **settings)


@pytest.mark.parametrize("last_call", [5, 40, None], ids=["journal", "interrupted", "finished"])
@pytest.mark.parametrize("kind", ["plain", "key", "front"])
def test_a_host_checkpoint_is_refused_after_its_data_has_changed(kind, last_call, data, tmp_path):
    calls, path = [], tmp_path / "run"

    def plain(x):
        calls.append(x)
        if len(calls) == last_call:
            raise KeyboardInterrupt
        return np.sum((x - float(data.read_text())) ** 2)

    fun, settings = {
        "plain": (plain, {}),
        "key": (lambda x, key: plain(x) + np.random.default_rng(key).normal(), {}),
        "front": (lambda x: (x @ x + 100, plain(x)), {"solve": jaxeda.pareto, "size": 4}),
    }[kind]
    with contextlib.suppress(KeyboardInterrupt):
        resumed(path, fun, **settings)
    stored = {file: file.read_bytes() for file in tmp_path.glob("run*")}
    data.write_text("-3")
    with pytest.raises(
        ValueError, match=r"its objective gave .* this one gives .*; use a new path"
    ):
        resumed(path, fun, **settings)
    assert stored == {file: file.read_bytes() for file in tmp_path.glob("run*")}
    data.write_text("1")
    assert resumed(path, fun, 300, **settings).nfev == 300


def test_a_changed_constraint_is_refused(data, tmp_path):
    def floor(x):
        return float(data.read_text()) - x[0]

    resumed(tmp_path / "run", lambda x: x @ x, constraints=floor)
    for tighter_or_looser in "3", "-3":
        data.write_text(tighter_or_looser)
        with pytest.raises(ValueError, match="a constraint has changed"):
            resumed(tmp_path / "run", lambda x: x @ x, constraints=floor)


@pytest.mark.parametrize(
    ("offset", "noise", "centre", "settings"),
    [(1e7, 0, -3, {}), (0, 0, np.nan, {}), (0, 0.1, -3, {}), (0, 0.1, 0.5, {"reevaluate": 20})],
    ids=["offset", "nan", "own noise", "known noise"],
)
def test_a_change_does_not_hide(offset, noise, centre, settings, tmp_path):
    rng, now = np.random.default_rng(0), {"centre": 1}

    def fun(x):
        return offset + np.sum((x - now["centre"]) ** 2) + noise * rng.normal()

    for _ in range(2):
        resumed(tmp_path / "run", fun, 400, **settings)
    now["centre"] = centre
    with pytest.raises(ValueError, match="at a stored point"):
        resumed(tmp_path / "run", fun, 400, **settings)


def test_every_run_with_a_key_is_checked(tmp_path):
    centres, settings = [1, 2], {"runs": 2, "args": jaxeda.per_run([0, 1])}

    def fun(x, run, key):
        return np.sum((x - centres[run]) ** 2) + np.random.default_rng(key).normal()

    resumed(tmp_path / "run", fun, **settings)
    centres[0] = -3
    with pytest.raises(ValueError, match="at a stored point"):
        resumed(tmp_path / "run", fun, **settings)


def test_noise_in_one_run_hides_no_change_in_another(tmp_path):
    rng, centres = np.random.default_rng(0), [1, 2]
    settings = {"runs": 2, "args": jaxeda.per_run([0, 1])}

    def fun(x, run):
        return np.sum((x - centres[run]) ** 2) + (run == 0) * rng.normal()

    for _ in range(2):
        resumed(tmp_path / "run", fun, 400, **settings)
    centres[1] = -3
    with pytest.raises(ValueError, match="at a stored point"):
        resumed(tmp_path / "run", fun, 400, **settings)


def test_other_rounding_near_zero_is_no_change(tmp_path):
    first = resumed(tmp_path / "run", lambda x: x @ x, 3000)
    assert first.fun < 1e-14
    assert resumed(tmp_path / "run", lambda x: x @ x + 1e-15, 3000).fun == first.fun


@pytest.mark.filterwarnings("error")
def test_a_mended_objective_goes_on_after_two_checks(tmp_path):
    calls = []
    resumed(tmp_path / "run", lambda x: x @ x, 160)
    result = resumed(tmp_path / "run", lambda x: calls.append(x) or np.sum(x**2), 320)
    assert result.nfev == 320 and len(calls) == 160 + 2


def test_an_objective_with_noise_of_its_own_goes_on_and_ends_honestly(tmp_path):
    rng = np.random.default_rng(0)
    resumed(tmp_path / "run", lambda x: x @ x + rng.normal())
    result = resumed(tmp_path / "run", lambda x: x @ x + rng.normal(), 4000)
    assert abs(result.fun - result.x @ result.x) < 4 * result.fun_error < 1


@pytest.mark.parametrize("takes_key", [False, True])
def test_a_host_sweep_is_refused_after_its_data_has_changed(takes_key, data, tmp_path):
    def plain(x):
        return np.sum((x - float(data.read_text())) ** 2)

    def keyed(x, key):
        return plain(x) + np.random.default_rng(key).normal()

    def run(runs):
        problem = {"name": keyed if takes_key else plain, "lower": -5, "upper": 5, "host": True}
        spec = {"runs": runs, "dims": 2, "max_evals": 64, "problems": [problem]}
        spec["algorithms"] = [{"name": "cem", "population_size": 16}]
        return sweep.run(spec, tmp_path / "out", progress=False)

    run(1), run(1), run(2)
    data.write_text("2")
    with pytest.raises(ValueError, match="the spec contradicts"):
        run(3)
    assert len(sweep.read(tmp_path / "out")) == 2


OPTIMIZERS = {
    "injected": lambda rate: optax.inject_hyperparams(optax.adam)(
        optax.linear_schedule(rate, 0, 99)
    ),
    "multi": lambda rate: optax.MultiSteps(optax.adam(rate), 2),
    "lambda": lambda rate: optax.adam([lambda _: 0.1, lambda _: 0.2][rate > 0.15]),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_stored_work_is_refused_for_another_optimizer(name, tmp_path):
    def solve(rate):
        algorithm = jaxeda.OpenES(optimizer=OPTIMIZERS[name](rate))
        return jaxeda.minimize(sphere, SPACE, algorithm, max_evals=96, checkpoint=tmp_path / "run")

    assert solve(0.1).fun == solve(0.1).fun
    with pytest.raises(ValueError, match="checkpoint of another call"):
        solve(0.2)


def test_a_sweep_is_refused_for_another_optimizer(tmp_path):
    def run(rate):
        algorithm = jaxeda.OpenES(optimizer=OPTIMIZERS["multi"](rate))
        spec = {"runs": 1, "dims": 2, "max_evals": 96, "problems": "sphere"}
        return sweep.run(spec | {"algorithms": [algorithm]}, tmp_path, progress=False)

    assert run(0.1).equals(run(0.1))
    with pytest.raises(ValueError, match="its optimizer differs"):
        run(0.2)


def test_an_algorithm_follows_a_table_that_its_helper_fills():
    table = {}

    def shrink():
        return table.setdefault("shrink", 1.0)

    class Scaled(jaxeda.extend.Algorithm):
        def default_population(self, dim):
            return 4

        def start(self, key, domain):
            return {"mean": domain.start, "std": domain.scale}

        def propose(self, key, domain, search):
            return domain.first_points(key, 4)

        def update(self, key, domain, search, feedback):
            return search | {"std": search["std"] * shrink()}

        def summary(self, domain, search):
            return search

    def deviations():
        algorithm = Scaled()
        batch, state = algorithm.ask(algorithm.init(0, SPACE))
        ends = (
            jaxeda.minimize(sphere, SPACE, algorithm, max_generations=1),
            algorithm.step(state, sphere)[0],
        )
        return [end.model["std"] for end in (*ends, algorithm.tell(state, batch, np.arange(4.0)))]

    before = deviations()
    table["shrink"] = 2.0
    np.testing.assert_allclose(deviations(), 2 * np.array(before))


def test_a_second_call_on_one_checkpoint_is_refused(tmp_path):
    errors, path = [], tmp_path / "run"

    def second():
        try:
            resumed(path, lambda x: x @ x)
        except RuntimeError as error:
            errors.append(str(error))

    def meanwhile(_):
        thread = threading.Thread(target=second)
        thread.start()
        thread.join()

    assert resumed(path, lambda x: x @ x, 16, callback=meanwhile).nfev == 16
    assert errors == [f"another call is writing to {path}"]
    assert resumed(path, lambda x: x @ x).nfev == 200


def test_a_jax_without_the_table_of_arrays_is_refused(monkeypatch):
    monkeypatch.setattr(gc, "get_referrers", lambda *_: [])
    conversions._tables.cache_clear()
    with pytest.raises(RuntimeError, match=f"JAX {jax.__version__} keeps NumPy arrays"):
        jaxeda.minimize(sphere, SPACE, jaxeda.CEM(16))

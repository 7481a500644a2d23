"""Objectives that JAX cannot trace, and SciPy's interface."""

import math
import os
import types

import jax
import numpy as np
import pytest
import scipy.optimize
from helpers import job_of

import jaxeda
from jaxeda import Box, Status, host, minimize
from jaxeda.problems import _bbob

BOX, CMAES = Box(-5, 5, shape=3), jaxeda.CMAES()


def bowl(x):
    return np.sum(x * x, axis=-1)


@pytest.mark.long
@pytest.mark.parametrize(
    "algorithm", [jaxeda.SRP(16), jaxeda.ScreeningEDA(20)], ids=["masked", "phases"]
)
def test_called_exactly_nfev_times_in_float64(algorithm):
    seen = []

    def fun(x, tag):
        assert type(x) is np.ndarray and x.dtype == np.float64 and tag == "any object"
        assert not jax.config.jax_enable_x64
        seen.append(bowl(x))
        x[:] = np.nan  # Writing to the argument harms nothing.
        return seen[-1]

    result = minimize(
        host(fun),
        BOX,
        algorithm,
        runs=5,
        tile_size=2,
        args="any object",
        max_evals=301,
        target=0.3,
        history=4,
    )
    assert len(seen) == result.nfev.sum() and len(set(result.nfev)) > 1 and result.nfev.max() <= 301
    assert result.best().fun == min(seen) and (bowl(result.x) == result.fun).all()
    np.testing.assert_array_equal(result.history.fun[:, -1], result.fun)


def test_every_way_of_calling_gives_the_same_runs(tmp_path):
    def in_a_worker(x):
        (tmp_path / str(os.getpid())).touch()
        return bowl(x)

    def solve(fun):
        return minimize(fun, BOX, CMAES, runs=2, max_evals=150, dtype="float64")

    expected = solve(bowl)
    for fun in (
        host(bowl),
        host(bowl, vectorized=True),
        host(in_a_worker, 2),
        host(in_a_worker, 2, True),
    ):
        np.testing.assert_allclose(solve(fun).x, expected.x, rtol=1e-9)
    workers = {path.name for path in tmp_path.iterdir()}
    assert workers and str(os.getpid()) not in workers


@pytest.mark.long
@pytest.mark.parametrize("error", [RuntimeError("the simulator broke"), KeyboardInterrupt()])
def test_an_error_reaches_the_user_with_the_best_so_far(error):
    seen = []

    def fun(x):
        if len(seen) == 25:
            raise error
        seen.append(-len(seen))
        return seen[-1]

    with pytest.raises(type(error)) as caught:
        minimize(host(fun), BOX, CMAES)
    result = caught.value.result
    assert caught.value is error and "-24" in error.__notes__[0]
    assert (result.fun, result.nfev, result.status) == (-24, 25, Status.STOPPED)
    cause = "Ctrl-C" if isinstance(error, KeyboardInterrupt) else "an error (RuntimeError)"
    assert result.message == f"stopped by {cause}"


def test_bad_returns_and_places():
    with pytest.raises(ValueError, match=r"one number, got shape \(3,\)"):
        minimize(host(lambda x: x), BOX, CMAES)
    with pytest.raises(TypeError, match="one number, got NoneType"):
        minimize(host(lambda x: None), BOX, CMAES)
    with pytest.raises(ValueError, match=r"each of its 7 points, got float64 of shape \(\)"):
        minimize(host(np.sum, vectorized=True), BOX, CMAES)
    with pytest.raises(TypeError, match="host objective needs Python"):
        jax.jit(lambda: minimize(host(bowl), BOX, CMAES))()


def test_step_and_noise_keys():
    keys = []
    state, info = CMAES.step(
        CMAES.init(0, BOX), host(lambda x, key: keys.append(tuple(key)) or bowl(x))
    )
    assert len(set(keys)) == info.nfev == 7 and info.fun == pytest.approx(
        bowl(np.asarray(state.best_x))
    )


def through_scipy(fun=scipy.optimize.rosen, **settings):
    options = {"maxfev": 4000, "algorithm": CMAES} | settings.pop("options", {})
    return scipy.optimize.minimize(
        fun, [0.0, 0.5, 0.5], method=jaxeda.scipy_method, options=options, **settings
    )


@pytest.mark.long
def test_scipy_method_with_the_default_algorithm():
    result = through_scipy(bounds=[(-2, 2), (None, None), (0, None)], options={"algorithm": None})
    assert (
        isinstance(result, scipy.optimize.OptimizeResult) and result.success and result.status == 0
    )
    assert result.nfev == 4000 and result.x == pytest.approx([1, 1, 1], abs=1e-5)


@pytest.mark.long
def test_scipy_bounds_args_and_callbacks():
    seen = []

    def callback(intermediate_result):
        seen.append(intermediate_result.fun)
        if len(seen) == 100:
            raise StopIteration

    result = through_scipy(
        lambda x, c: bowl(x - c), args=(2,), bounds=scipy.optimize.Bounds(0, 1), callback=callback
    )
    assert (
        result.nit == 100
        and result.fun == seen[-1]
        and result.x == pytest.approx([1, 1, 1], abs=1e-4)
    )
    points = []
    assert (
        through_scipy(callback=points.append, options={"maxiter": 3}).x.tolist()
        == points[2].tolist()
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x, c: np.sum(x) - c, "args": (3,)},
        [{"type": "eq", "fun": lambda x: np.sum(x) - 3}],
        scipy.optimize.LinearConstraint(np.ones(3), 3, 3),
        scipy.optimize.NonlinearConstraint(np.sum, 3, np.inf),
    ],
    ids=["ineq", "eq", "linear", "nonlinear"],
)
def test_scipy_constraints(constraints):
    result = through_scipy(bowl, constraints=constraints)
    assert result.maxcv == 0 and result.x == pytest.approx([1, 1, 1], abs=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_scipy_keep_feasible(kind):
    def likelihood(p):
        return -(math.log(1 - p[0] - p[1]) + 2 * math.log(p[0]) + math.log(p[1]))

    constraint = {
        "linear": scipy.optimize.LinearConstraint(np.ones(2), ub=0.999, keep_feasible=True),
        "nonlinear": scipy.optimize.NonlinearConstraint(
            lambda p: [p.sum(), p[0]], 0, [0.999, 0.9], keep_feasible=[True, False]
        ),
    }[kind]
    result = scipy.optimize.minimize(
        likelihood,
        [0.3, 0.3],
        method=jaxeda.scipy_method,
        bounds=[(1e-6, 1)] * 2,
        constraints=constraint,
        options={"algorithm": CMAES},
    )
    assert result.success and result.x == pytest.approx([0.5, 0.25], abs=1e-5)


@pytest.mark.long
def test_scipy_options_and_success():
    with pytest.warns(
        scipy.optimize.OptimizeWarning, match="Unknown solver options: ftol"
    ) as caught:
        loose = through_scipy(bowl, options={"xatol": 1e-3, "ftol": 1e-9, "maxiter": None})
    assert caught[0].filename == __file__
    assert loose.success and 1e-12 < loose.fun < 1e-5
    for algorithm in None, CMAES:
        short = through_scipy(options={"maxiter": 2, "algorithm": algorithm})
        assert not short.success and short.status > 0 and "generations" in short.message
    fixed = {"maxiter": 3, "algorithm": jaxeda.CMAES(7)}  # A default would follow the workers.
    plain = through_scipy(options=fixed)
    for workers in -1, map:
        assert through_scipy(options=fixed | {"workers": workers}).fun == plain.fun


@pytest.mark.long
def test_workers_get_the_cpu_unless_the_environment_chooses(monkeypatch):
    def platforms(x):
        return float(len(os.environ.get("JAX_PLATFORMS", "")))

    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    assert minimize(host(platforms, 2), BOX, CMAES, max_evals=7).fun == len("cpu")
    monkeypatch.setenv("JAX_PLATFORMS", "cuda,cpu")
    assert minimize(host(platforms, 2), BOX, CMAES, max_evals=7).fun == len("cuda,cpu")


@pytest.mark.long
def test_host_jobs_and_problem_data_stay_on_the_cpu_beside_an_accelerator(monkeypatch):
    cpus, accelerator = jax.local_devices()[1:], types.SimpleNamespace(platform="tpu")
    monkeypatch.setattr(
        jax, "local_devices", lambda backend=None: cpus if backend == "cpu" else [accelerator]
    )
    result = minimize(host(bowl), BOX, CMAES, max_evals=7, dtype="float32")
    assert result.x.devices() == {cpus[0]}
    chosen = job_of(host(bowl), BOX, CMAES, devices=cpus[1:])
    assert chosen.context.devices == (cpus[1],)

    def sample(key):
        return np.array(jax.numpy.ones(1).devices() == {cpus[0]})

    monkeypatch.setattr(_bbob, "_function", lambda *_: types.SimpleNamespace(sample=sample))
    assert _bbob.instance_data(0, 2, 1)[0]

"""`success` is true only where a user would agree."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import sphere

import jaxeda
from jaxeda import Box, Status, minimize

pytestmark = pytest.mark.usefixtures("lenient")


def noisy(x, deviation, key):
    return sphere(x) + deviation * jax.random.normal(key)


def test_a_run_that_converges_without_leaving_its_start():
    def needle(x, depth):
        return jnp.where(jnp.all(x == 0), -depth, sphere(x - depth))

    depths = jaxeda.per_run([0.0, 1.0])
    result = minimize(
        needle, x0=np.zeros(2), algorithm=jaxeda.CMAES(), args=depths, runs=2, tol=1e-5
    )
    assert (result.status == Status.CONVERGED).all() and not result.improved.any()
    assert result.success.tolist() == [True, False]  # The first start is the optimum.
    assert "never improved on its start" in result.message[1]


def test_a_search_that_runs_away_says_so():
    def fun(x, slope):
        return slope * x[0] + (1 - slope) * sphere(x - 1e5)

    slopes = jaxeda.per_run([1.0, 0.0])
    result = minimize(fun, x0=np.zeros(2), algorithm=jaxeda.CMAES(), args=slopes, runs=2)
    assert result.success.tolist() == [False, True] and "diverged" in result.message[0]


def test_a_model_that_blew_up_says_so():
    class Exploding(jaxeda.extend.Wrapper):
        algorithm: jaxeda.Algorithm = jaxeda.CMAES()

        def update(self, key, domain, search, feedback):
            search = super().update(key, domain, search, feedback)
            return search._replace(sigma=3 * search.sigma)

    result = minimize(sphere, x0=np.ones(2), algorithm=Exploding(), max_generations=30)
    assert result.improved and not result.success and "diverged" in result.message


def test_a_gain_within_the_noise_is_no_success():
    deviations = jaxeda.per_run([0.01, 100.0])
    settings = {"x0": np.ones(5), "scale": 0.3, "max_evals": 2000, "runs": 2}
    result = minimize(noisy, algorithm=jaxeda.CEM(32), args=deviations, **settings)
    assert result.success.tolist() == [True, False] and "within the noise" in result.message[1]


@pytest.mark.long
def test_low_rank_es_makes_progress_under_heavy_noise():
    settings = {"x0": np.ones(300), "scale": 0.3, "max_evals": 30_000, "runs": 3}
    result = minimize(noisy, algorithm=jaxeda.LowRankES(), args=30.0, **settings)
    assert (jax.vmap(sphere)(result.mean) < 60).all()


@pytest.mark.long
def test_a_huge_box_is_searched_down_to_the_variables_own_size():
    space = Box(-1e20, 1e20, shape=2)
    result = minimize(
        lambda x: sphere(x - 1), space, jaxeda.CMAES(), x0=np.zeros(2), dtype="float64"
    )
    assert result.success and result.fun < 1e-12


def with_scipy(fun, x0, algorithm, maxfev=3000, **settings):
    options = {"algorithm": algorithm, "maxfev": maxfev}
    return scipy.optimize.minimize(fun, x0, method=jaxeda.scipy_method, options=options, **settings)


@pytest.mark.long
@pytest.mark.parametrize("algorithm", [jaxeda.CMAES(), None])
@pytest.mark.parametrize("far", [1e20, np.finfo(float).max])
def test_scipys_far_bounds_are_as_none(algorithm, far):
    def solve(bounds):
        return with_scipy(lambda x: np.abs(x - 1).sum(), np.zeros(2), algorithm, bounds=bounds)

    found = solve([(-far, far)] * 2)
    assert found.success and found.fun < 1e-6 and found.fun == solve(None).fun


def test_a_far_bound_still_holds():
    seen = []
    found = with_scipy(
        lambda x: seen.append(x.min()) or x.sum(),
        np.zeros(2),
        jaxeda.CMAES(),
        bounds=[(-1e12, 1)] * 2,
    )
    assert min(seen) == -1e12 and found.x.min() >= -1e12


@pytest.mark.long
def test_scipys_start_outside_the_bounds_and_bounds_as_a_constraint():
    def solve(*constraints):
        settings = {"bounds": [(0, 5)] * 2, "constraints": constraints}
        return with_scipy(lambda x: x @ x, [9.0, -9.0], jaxeda.CMAES(), 1000, **settings)

    found = solve(scipy.optimize.Bounds([1, 2], [9, 9]))
    assert found.x == pytest.approx([1, 2], abs=0.02) and found.maxcv == 0
    missed = solve(scipy.optimize.Bounds([6, 6], [9, 9]), {"type": "eq", "fun": lambda x: x[0] - 8})
    assert not missed.success and missed.maxcv == pytest.approx(3, abs=1e-5)


def test_a_noisy_problem_with_little_to_gain_is_solved_with_success():
    def fun(x, key):
        return x.sum() + 3 * jax.random.normal(key)

    assert minimize(fun, jaxeda.Binary(10), jaxeda.UMDA(64), max_evals=6400, runs=8).success.all()


def test_one_run_shows_its_own_failures_and_its_short_variables():
    def fun(x, fails):
        if fails:
            raise ValueError("no value")
        return x["a"] ** 2

    space, data = {"a": jaxeda.Box(0, 1), "grid": np.ones(60)}, jaxeda.per_run([1, 0])
    with pytest.warns(UserWarning, match="failed"):
        result = jaxeda.minimize(
            jaxeda.host(fun, on_error="nan"), space, jaxeda.UMDAc(8), args=data, runs=2, max_evals=8
        )
    assert "no value" in result.run(0).first_failure and result.run(1).first_failure is None
    assert "'a': " in repr(result.run(1)) and "'grid': <60 numbers>" in repr(result.run(1))

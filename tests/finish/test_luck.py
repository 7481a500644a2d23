"""Under noise, the default answer rests on means of fresh evaluations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import sphere

import jaxeda
from jaxeda import Box, Status, sweep

pytestmark = pytest.mark.usefixtures("lenient")

SPACE = Box(-3, 3, shape=3)


def noisy(x, key):
    return sphere(x) + 1 + jax.random.normal(key)


def true_values(result):
    return np.sum(np.square(result.x), axis=-1) + 1


@pytest.mark.parametrize("algorithm", [None, jaxeda.OpenES()], ids=["default", "pairs"])
def test_the_default_value_is_unbiased_and_has_an_error(algorithm):
    result = jaxeda.minimize(noisy, SPACE, algorithm, runs=200, max_evals=4000)
    scores = (result.fun - true_values(result)) / result.fun_error
    assert abs(scores.mean()) < 0.25 and 0.85 < scores.std() < 1.2
    assert np.median(true_values(result)) < 1.1 and np.all(result.nfev == 4000)
    assert "optimistic" not in result.message[0]


def test_another_budget_compiles_nothing(compilations):
    jaxeda.minimize(noisy, SPACE, jaxeda.CEM(32), max_evals=1000)
    before = compilations()
    assert jaxeda.minimize(noisy, SPACE, jaxeda.CEM(32), max_evals=7000).fun_error < 0.2
    assert compilations() == before


def test_only_a_mean_reaches_a_target():
    targets = jaxeda.per_run([0.0] * 20 + [1.0] * 20 + [1.5] * 20)
    result = jaxeda.minimize(noisy, SPACE, runs=60, target=targets, targets=[0, 2], max_evals=6000)
    counts = np.reshape(result.success, (3, 20)).sum(axis=1)
    assert counts[0] == 0 and counts[1] <= 2 and counts[2] == 20
    assert np.all(true_values(result)[40:] < 1.5) and np.all(result.nfev[40:] < 3000)
    assert np.all(result.hits[:, 0] == -1) and np.all(result.hits[:, 1] > 300)


def test_a_noisy_run_succeeds_once_its_mean_has_levelled_off():
    budgets = jaxeda.per_run([400] * 10 + [20_000] * 10)
    result = jaxeda.minimize(noisy, SPACE, runs=20, max_evals=budgets)
    assert not result.success[:10].any() and result.success[10:].all()


def test_a_sweep_reports_no_luck(tmp_path):
    def fun(x, key):
        return noisy(x, key)

    fun.optimum, fun.space = 1, SPACE
    spec = {"runs": 20, "max_evals": 2000, "problems": [fun], "algorithms": ["random", "cmaes"]}
    sweep.run(spec, tmp_path, progress=False)
    table = sweep.read(tmp_path, details=True)
    assert table["success"].mean() <= 0.05 and table["error"].min() > 0.05
    is_tiny = table["targets"][0] < 1.01
    assert np.mean([hits[is_tiny].max() > 0 for hits in table["hits"]]) <= 0.05


@pytest.mark.long
def test_a_host_objective_shows_its_own_noise():
    rng, calls = np.random.default_rng(0), []

    def fun(x, size):
        calls.append(x)
        return x @ x + 1 + size * rng.normal()

    result = jaxeda.minimize(jaxeda.host(fun), SPACE, args=1.0, runs=12, max_evals=2000)
    scores = (result.fun - true_values(result)) / result.fun_error
    assert result.noisy and np.abs(scores).max() < 4 and len(calls) == 12 * 2000
    result = jaxeda.minimize(jaxeda.host(fun), SPACE, args=1.0, runs=12, max_evals=2000, target=0)
    assert not result.success.any()
    calls.clear()
    result = jaxeda.minimize(jaxeda.host(fun), SPACE, args=0.0, runs=12, target=1.001)
    assert result.success.all() and result.fun_error is None and len(calls) == result.nfev.sum()


@pytest.mark.parametrize("repeats", [None, 100])
def test_a_noisy_constraint_holds_by_its_mean(repeats):
    def fun(x, key):
        return x @ x + x[0], 1 - x[0] + 0.1 * jax.random.normal(key)

    settings = {"has_aux": True, "constraints": lambda x, aux: aux, "reevaluate": repeats}
    result = jaxeda.minimize(fun, SPACE, runs=20, max_evals=10_000, **settings)
    assert np.mean(result.violation == 0) >= 0.9 and np.mean(result.success) >= 0.5
    misses = np.abs(result.x[:, 0] - 1.02)
    assert np.median(misses) < 0.04 and np.mean(misses < 0.08) >= 0.85


def test_failed_evaluations_are_counted_and_left_out_of_the_mean():
    def fun(x, key):
        return jnp.where(
            jax.random.uniform(jax.random.fold_in(key, 1)) < 0.02, jnp.nan, noisy(x, key)
        )

    result = jaxeda.minimize(fun, SPACE, jaxeda.CEM(32), runs=8, max_evals=2000, reevaluate=100)
    np.testing.assert_allclose(result.fun, true_values(result), atol=0.4)
    assert 4 < result.failures.mean() < 12 and "evaluations failed" in result.message[0]

    def goals(x, key):
        return fun(x, key), fun(x - 1, key)

    front = jaxeda.pareto(goals, SPACE, size=8, max_evals=3000, reevaluate=100)
    assert front.mask.sum() >= 3 and front.failures > 0
    np.testing.assert_allclose(front.fun[front.mask, 0], true_values(front)[front.mask], atol=0.4)


@pytest.mark.long
def test_a_restart_keeps_the_better_centre():
    centre = np.array([40.0, -60, 20, 70, -30])

    def chance(x):
        return jax.nn.sigmoid(0.4 - jnp.sum(((x - centre) / 70) ** 2, axis=-1))

    def game(x, key):
        return 1.0 * jax.random.bernoulli(key, chance(x))

    result = jaxeda.maximize(game, Box(-100, 100, shape=5), runs=32, max_evals=30_000)
    for found in chance(result.mean), chance(result.x):  # The best is 0.6, and the centre has 0.13.
        assert found.min() > 0.4 and np.median(found) > 0.55
    assert np.all(result.status == Status.MAX_EVALS)


def test_a_few_equal_values_reach_no_target():
    def game(x, key):
        return 1.0 * jax.random.bernoulli(key, 0.6 / (1 + sphere(x)))

    result = jaxeda.maximize(game, SPACE, jaxeda.CEM(16), runs=100, target=0.9, max_evals=200)
    assert not result.success.any()


def test_a_host_run_that_runs_out_of_time_still_ends_with_fresh_evaluations():
    def fun(x, key):
        return x @ x + 1 + np.random.default_rng(key).normal()

    solve = functools.partial(jaxeda.minimize, jaxeda.host(fun), SPACE, jaxeda.CEM(16), tol=0)
    solve(max_evals=160)
    result = solve(max_evals=10**9, max_seconds=0.5)
    assert result.status == Status.MAX_SECONDS and result.fun_error > 0

"""Without a target, `success` says that the search which found the answer has converged."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import sphere
from scipy.optimize import least_squares

import jaxeda
from jaxeda import Box, Status

pytestmark = pytest.mark.usefixtures("lenient")

TIMES = np.linspace(-3, 3, 40)
LOWER, UPPER = np.array([0.2, -2, 0.2, -1]), np.array([4, 2, 2, 1])


def peak(x):
    return x[0] / (1 + ((TIMES - x[1]) / x[2]) ** 2) + x[3]


def misfit(x, data):
    return jnp.sum((peak(x) - data) ** 2)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("name", ["cmaes", pytest.param("auto", marks=pytest.mark.long)])
def test_success_tells_solved_fits_from_unsolved_ones(name):
    runs, rng = 400, np.random.default_rng(0)
    truths = rng.uniform(LOWER + 0.2, UPPER - 0.2, (runs, 4))
    data = np.array([peak(x) + rng.normal(0, 0.05, len(TIMES)) for x in truths])
    result = jaxeda.minimize(
        misfit,
        Box(LOWER, UPPER),
        jaxeda.ALGORITHMS[name](),
        runs=runs,
        args=jaxeda.per_run(data),
        max_evals=jaxeda.per_run(np.geomspace(2, 40_000, runs).astype(int)),
    )
    nearest = [
        2
        * least_squares(
            lambda x, y=y: peak(x) - y, x.clip(LOWER, UPPER), bounds=(LOWER, UPPER)
        ).cost
        for x, y in zip(np.asarray(result.x, float), data, strict=True)
    ]
    is_solved = np.asarray(result.fun) <= 1.001 * np.array(nearest)
    assert 0.3 < is_solved.mean() < 0.85
    assert np.mean(result.success == is_solved) >= 0.95
    assert np.mean(result.success & ~is_solved) <= 0.01


@pytest.mark.parametrize("wrap", [lambda f: f, jaxeda.host], ids=["jax", "host"])
def test_a_spent_budget_is_no_success(wrap):
    space, fun = Box(-5, 5, shape=8), wrap(jax.jit(rosenbrock))
    for budget in 16, 300, 1000:
        result = jaxeda.minimize(fun, space, jaxeda.CMAES(), max_evals=budget, dtype="float32")
        assert result.status == Status.MAX_EVALS and not result.success
    assert jaxeda.minimize(fun, space, jaxeda.CMAES(), dtype="float32").success


def test_an_offset_or_wide_bounds_fake_no_convergence():
    def solve(offset, reach):
        space = Box(-reach, reach, shape=8)
        fun = lambda x, offset: rosenbrock(x) + offset  # noqa: E731
        budgets = jaxeda.per_run(np.arange(100, 1700, 100))
        return jaxeda.minimize(fun, space, jaxeda.CMAES(), args=offset, runs=16, max_evals=budgets)

    assert not solve(1000.0, 5).success.any() and not solve(0.0, 1e4).success.any()


@pytest.mark.parametrize(
    ("space", "algorithm"),
    [(jaxeda.Binary(40), jaxeda.UMDA(32)), (jaxeda.Permutation(10), jaxeda.NHBSA())],
    ids=["bits", "order"],
)
def test_a_discrete_search_must_have_tried_the_points_near_its_best(space, algorithm):
    def fun(x):
        return jnp.sum(jnp.abs(x - jnp.arange(len(x)) % 11))

    budgets = jaxeda.per_run([100] * 4 + [20_000] * 4)
    result = jaxeda.minimize(fun, space, algorithm, runs=8, max_evals=budgets)
    assert result.success.tolist() == [False] * 4 + [True] * 4


def test_a_front_must_have_stopped_advancing():
    def fun(x):
        return sphere(x), sphere(x - 1)

    budgets = jaxeda.per_run([300] * 3 + [20_000] * 3)
    result = jaxeda.pareto(fun, Box(-5, 5, shape=5), size=20, runs=6, max_evals=budgets)
    assert result.mask.any(axis=1).all() and result.success.tolist() == [False] * 3 + [True] * 3


@pytest.mark.parametrize("kind", [jaxeda.OpenES, jaxeda.PGPE])
def test_steps_do_not_decay_while_the_mean_travels(kind):
    centres = np.array([[30.0] * 10, [1000.0] * 10, [-500.0] + [0.0] * 9])
    result = jaxeda.minimize(
        lambda x, c: sphere(x - c),
        None,
        kind(),
        x0=np.zeros(10),
        args=jaxeda.per_run(centres),
        runs=3,
    )
    np.testing.assert_allclose(result.x, centres, rtol=1e-4, atol=0.01)


@pytest.mark.long
def test_the_default_travels_far_under_noise():
    def fun(x, key):
        return sphere(x - 1000) + jax.random.normal(key)

    result = jaxeda.minimize(fun, x0=np.zeros(50), runs=3)
    np.testing.assert_allclose(result.x, 1000, atol=1)


@pytest.mark.parametrize("kind", [jaxeda.OpenES, jaxeda.PGPE])
@pytest.mark.parametrize("start", [{"x0": np.zeros(3)}, {"space": Box(-1, 1, shape=3)}])
def test_rewards_that_are_all_zero_are_no_gain(kind, start):
    def reward(x, key):
        return 1.0 * (jax.random.uniform(key) > 2 + sphere(x))

    result = jaxeda.maximize(reward, algorithm=kind(), max_evals=3000, **start)
    assert not result.improved and not result.success


@pytest.mark.parametrize(
    "space",
    [lambda a: Box(0, a), lambda a: Box(a, 10, log=True), lambda a: jaxeda.Integer(0, a)],
    ids=["reversed", "log", "integer"],
)
def test_traced_bounds_that_would_be_refused_are_no_success(space):
    def solve(end):
        return jaxeda.minimize(lambda x: (x - 0.6) ** 2, space(end), jaxeda.CEM(16), target=9)

    result = jax.jit(jax.vmap(solve))(jnp.array([-1.0, 2.0]))
    assert result.success.tolist() == [False, True]
    assert result.status[0] == Status.INVALID_BOUNDS and "bounds are invalid" in result.message[0]


def test_polish_is_the_same_in_any_units():
    def solve(units):
        def fun(x, units):
            return jnp.sum(np.array([1, 2, 3, 4]) * (x / units - 0.3) ** 2)

        settings = {"args": units, "max_evals": 120, "polish": True, "runs": 4}
        return jaxeda.minimize(fun, Box(0, units), jaxeda.CEM(16), **settings)

    for units in [1, 1, 1, 1.0], [1, 1, 1, 1e-3], [1e4, 1, 1e-4, 1]:
        assert solve(np.array(units)).fun.max() < 1e-9


def test_a_polish_that_converges_is_a_success():
    space, settings = Box(-5, 5, shape=4), {"max_generations": 2, "max_evals": 1000}
    assert jaxeda.minimize(sphere, space, jaxeda.CEM(16), polish=True, **settings).success
    crawl = optax.sgd(1e-3)
    assert not jaxeda.minimize(sphere, space, jaxeda.CEM(16), polish=crawl, **settings).success


def test_a_polish_that_is_stuck_is_no_success():
    def solve(fun, **settings):
        space = Box(-5, 5, shape=8)
        return jaxeda.minimize(fun, space, jaxeda.CEM(16), polish=True, runs=6, **settings)

    assert not solve(lambda x: jnp.floor(100 * sphere(x - 1)), max_evals=32).success.any()
    assert not solve(lambda x: sphere(x - 3), constraints=jnp.sum, max_evals=200).success.any()


def test_a_penalty_does_not_make_every_point_seem_close():
    def fun(x):
        return 1e6 * x[0] - x @ jnp.arange(40)

    result = jaxeda.minimize(fun, jaxeda.Binary(40), jaxeda.RandomSearch(), runs=20, max_evals=1000)
    assert result.success.sum() <= 1

"""QuasiNewton, Lagrangian, LowRankES and LinkagePyramid, alone and in the default."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import one_device, sphere

import jaxeda
from jaxeda import Box, minimize

TIMES = np.linspace(0, 4e5, 30)
DECAY = np.array([3e6, 1.3e-5, 2e-6])


def misfit(b):
    """A decay and a drift, with parameters twelve decades apart."""
    with np.errstate(all="ignore"):
        model, data = (p[0] * np.exp(-p[1] * TIMES) + p[2] * TIMES**2 for p in (b, DECAY))
        return np.sum((model - data) ** 2)


@pytest.mark.long
@pytest.mark.parametrize("algorithm", [jaxeda.QuasiNewton(), None])
def test_a_descent_finds_the_scales_of_a_start(algorithm):
    starts = jaxeda.per_run(DECAY * np.array([[0.5, 2, 3], [2, 0.7, 0.1], [0.3, 0.3, 0.3]]))
    settings = {"x0": starts, "runs": 3, "target": 1e-3, "max_evals": 500}
    result = minimize(jaxeda.host(misfit), algorithm=algorithm, **settings)
    np.testing.assert_allclose(result.x, [DECAY] * 3, rtol=1e-6)


def hs71(algorithm, units, **settings):
    """Problem 71 of Hock and Schittkowski (1981), whose optimum is 17.0140173."""
    constraints = (
        lambda x: units * (25 - x.prod()),
        jaxeda.Equality(lambda x: (x @ x - 40) / units, tol=1e-5 / units),
    )
    return minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        Box(1, 5, shape=4),
        algorithm,
        constraints=constraints,
        dtype="float64",
        target=17.01403,
        runs=8,
        devices=one_device(),
        **settings,
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("algorithm", "usual"),
    [
        (jaxeda.QuasiNewton(), 150),
        (jaxeda.Lagrangian(), 4000),
        (None, 150),
        (jaxeda.Restarts(jaxeda.QuasiNewton(), stages=1), 150),
    ],
)
def test_constraints_in_any_units_are_met_one_by_one(algorithm, usual):
    result = hs71(algorithm, 1e5)
    assert np.median(np.where(result.success, result.nfev, np.inf)) < usual
    assert (result.fun[result.success] > 17.0140).all()


@pytest.mark.long
def test_tell_takes_the_constraints_values():
    algorithm = jaxeda.QuasiNewton()
    state = algorithm.init(0, Box(-5, 5, shape=2), inequalities=2)
    for _ in range(20):
        batch, state = algorithm.ask(state)
        x = np.asarray(batch.x)
        state = algorithm.tell(state, batch, np.sum(x * x, axis=1), [1, 2] - x)
    np.testing.assert_allclose(state.best_x, [1, 2], atol=1e-3)
    with pytest.raises(ValueError, match=r"shape \(3, 2\)"):
        algorithm.tell(state, batch, np.zeros(3), np.zeros(3))


@pytest.mark.long
@pytest.mark.parametrize("wrap", [lambda fun: fun, jaxeda.host], ids=["jax", "host"])
def test_an_infeasible_run_names_its_constraint(wrap):
    floors = jaxeda.per_run(np.array([[0, 0, 0], [0, 0, 3], [0, 4, 0]], np.float32))
    constraints = lambda x: x[0] - 2, jaxeda.Inequality(lambda x, floor: floor - x, floors)
    result = minimize(
        wrap(lambda x: x @ x),
        Box(-1, 1, shape=3),
        jaxeda.UMDAc(32),
        runs=3,
        constraints=constraints,
        max_evals=320,
    )
    assert result.worst_constraint.tolist() == [-1, 1, 1]
    assert result.worst_entry.tolist() == [-1, 2, 1]
    assert "x misses entry 2 of constraints[1] most" in result.message[1]


def test_a_run_that_never_improved_on_its_start_says_so():
    starts = jaxeda.per_run(np.array([[1e-7, 1e-7], [1, 1]], np.float32))
    result = minimize(sphere, x0=starts, algorithm=jaxeda.UMDAc(32), runs=2, max_evals=96)
    assert result.improved.tolist() == [False, True] and not result.success.any()
    assert ["never improved on its start" in text for text in result.message] == [True, False]


@pytest.mark.long
def test_the_default_refines_a_start_before_it_leaves_it():
    rastrigin = jaxeda.problems.get("rastrigin", 6)
    starts = jaxeda.per_run(np.random.default_rng(0).choice([-0.05, 0.05], (8, 6)) + 1)
    result = minimize(lambda x: rastrigin(x - 1), x0=starts, runs=8, target=1e-3, max_evals=300)
    assert result.success.all()


@pytest.mark.long
def test_the_default_trains_a_network_from_its_first_weights(lenient):
    rng = np.random.default_rng(0)
    inputs, wanted = rng.normal(size=(16, 4)), rng.normal(size=(16, 1))
    weights = [rng.normal(size=shape) / shape[0] ** 0.5 for shape in [(4, 64), (64, 64), (64, 1)]]

    def loss(w):
        return jnp.mean((jnp.tanh(jnp.tanh(inputs @ w[0]) @ w[1]) @ w[2] - wanted) ** 2)

    assert minimize(loss, x0=weights, max_evals=3200).fun < loss(weights) / 4


@pytest.mark.long
def test_the_low_rank_model_learns_a_valley_that_no_diagonal_can():
    valley = np.full(120, 120**-0.5, np.float32)

    def cigar(x):
        along = (x - 1) @ valley
        return along**2 + 1e4 * sphere(x - 1 - along * valley)

    settings = {"x0": np.full(120, -1.0), "scale": 1, "max_evals": 70_000}
    low_rank, diagonal = (
        minimize(cigar, algorithm=kind(), **settings) for kind in (jaxeda.LowRankES, jaxeda.CMAES)
    )
    assert low_rank.fun < 1 and diagonal.fun > 30


# The default needs twice the budget, since UMDA and annealing have their turns too.
@pytest.mark.long
@pytest.mark.own_options
@pytest.mark.parametrize(
    ("algorithm", "budget"),
    [(jaxeda.LinkagePyramid(), 100_000), (None, 200_000)],
)
def test_linkage_solves_scattered_traps_over_categories(algorithm, budget):
    blocks = np.random.default_rng(0).permutation(72).reshape(-1, 3)

    def traps(x):
        right = jnp.sum(x[blocks] == 2, axis=1, dtype=jnp.float32)
        return jnp.sum(jnp.where(right == 3, 0, 1 + right))

    space = jaxeda.Categorical([3] * 72)
    result = minimize(traps, space, algorithm, runs=8, target=0, max_evals=budget)
    assert np.mean(result.success) >= 0.75


@pytest.mark.long
def test_the_default_packs_a_knapsack():
    from experiments.suites.problems import knapsack

    task = knapsack(60, 99, 0)
    settings = {"constraints": task.inequalities, "max_evals": 10_000}
    result = minimize(jaxeda.host(task.fun), jaxeda.Binary(60), **settings)
    assert result.violation == 0 and 0.995 < task.score(result.x, result.fun) <= 1


@pytest.mark.long
def test_the_default_notices_noise_that_it_was_not_told_of():
    rng = np.random.default_rng(0)
    noisy = jaxeda.host(lambda x: x @ x * np.exp(0.01 * rng.normal()))
    result = minimize(noisy, Box(-4, 6, shape=5), runs=4, target=1e-8)
    assert result.noisy and result.success.all() and result.nfev.max() < 5000


def test_what_they_refuse():
    with pytest.raises(TypeError, match="real variables"):
        minimize(sphere, jaxeda.Integer(0, 5), jaxeda.QuasiNewton())
    algorithm = jaxeda.QuasiNewton()
    state = jax.eval_shape(lambda: algorithm.init(0, Box(0, 1, shape=2)))
    with pytest.raises(ValueError, match="inequalities="):
        jax.eval_shape(lambda state: algorithm.step(state, sphere, constraints=sphere), state)

"""Selections as weights (Valdez, Hernández and Botello, 2009, Table 1), with every model."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, one_device

import jaxeda
from jaxeda.kernels import random
from jaxeda.schedules import Linear
from jaxeda.selection import Boltzmann, Proportional, Sampled, Tournament, Truncation

VALUES = np.array([3, -1, 3, 0.5, np.inf, 7], np.float32)


def shares(selection, values=VALUES, generation=0):
    weights = np.asarray(selection.weights(jnp.asarray(values), KEY, jnp.int32(generation)))
    return weights / weights.sum()


@pytest.mark.parametrize(
    ("selection", "weights"),
    [
        (Truncation(0.5), [1, 1, 0, 1, 0, 0]),
        (Boltzmann(0.7), np.exp(-0.7 * VALUES)),
        (Boltzmann(0), [1, 1, 1, 1, 0, 1]),
        (Proportional(10), [7, 11, 7, 9.5, 0, 3]),
        (Proportional(), [4, 8, 4, 6.5, 0, 0]),
        (Tournament(), [2, 5, 2, 4, 0, 1]),
        (Tournament(1), [1, 1, 1, 1, 0, 1]),
        (Tournament(2), [2, 5, 2, 4, 0, 1]),
        (Tournament(4), [8, 125, 8, 64, 0, 1]),
        (Tournament(1e6), [0, 1, 0, 0, 0, 0]),
        (Truncation(0.5, Proportional()), [0, 4, 0, 2.5, 0, 0]),
        (Truncation(0.5, Proportional(10)), [7, 11, 0, 9.5, 0, 0]),
        (Truncation(0.5, Boltzmann(0.7)), np.exp(-0.7 * VALUES) * [1, 1, 0, 1, 0, 0]),
    ],
)
def test_weights(selection, weights):
    np.testing.assert_allclose(shares(selection), np.divide(weights, np.sum(weights)), rtol=1e-5)


def test_extreme_and_equal_values():
    np.testing.assert_allclose(shares(Boltzmann(1), VALUES + 1e6), shares(Boltzmann(1)), rtol=1e-5)
    for selection in Boltzmann(1), Proportional(), Proportional(-9), Tournament(), Tournament(3):
        np.testing.assert_allclose(shares(selection, np.full(4, 2, np.float32)), 0.25)
        extreme = shares(selection, np.array([-3e38, 0, 3e38], np.float32))
        assert np.isfinite(extreme).all() and extreme[0] > extreme[1] >= extreme[2]


def test_beta_follows_a_schedule(lenient):
    for schedule in optax.linear_schedule(0, 2, 10), Linear(0, 2, 10):
        for generation, beta in (0, 0), (5, 1), (99, 2):
            np.testing.assert_allclose(
                shares(Boltzmann(schedule), generation=generation),
                shares(Boltzmann(beta)),
                rtol=1e-6,
            )


def test_sampled_draws_by_the_inner_weights():
    draw = jax.vmap(lambda key: Sampled(Tournament(), 7).weights(jnp.asarray(VALUES), key, 0))
    counts = np.asarray(draw(random.fold_in(KEY, np.arange(4000))))
    assert (counts.sum(axis=1) == 7).all() and not counts[:, 4].any()
    np.testing.assert_allclose(counts.mean(axis=0) / 7, shares(Tournament()), atol=0.01)


def half_infinite(x):
    x = x.astype(jnp.float32)
    return jnp.where(x[0] < 0, jnp.inf, jnp.sum(jnp.square(x - 1)))


# Every selection meets a continuous and a discrete model, and every model a sampled selection.
@pytest.mark.parametrize(
    "algorithm",
    [
        jaxeda.UMDAc(200, selection=Boltzmann(optax.exponential_decay(0.3, 1, 1.2))),
        jaxeda.UMDAc(200, selection=Sampled(Proportional()), elites=1),
        jaxeda.EMNA(200, selection=Proportional(), repair="cmr"),
        jaxeda.EMNA(200, selection=Sampled(Truncation(), 150), repair="ecmr"),
        jaxeda.EMNA(200, selection=Tournament(), repair="ecmr0", elites=3, bound_rule="redraw"),
        jaxeda.UMDA(100, selection=Proportional(), elites=1),
        jaxeda.UMDA(100, selection=Sampled(Boltzmann(0.5))),
        jaxeda.K2BOA(400, selection=Sampled(Tournament()), elites=2),
    ],
    ids=lambda algorithm: f"{type(algorithm).__name__}-{type(algorithm.selection).__name__}",
)
@pytest.mark.long
def test_converges_beside_an_infinite_half(algorithm, lenient):
    space = (jaxeda.Integer if algorithm.discrete else jaxeda.Box)(-3, 3, shape=3)
    result = jaxeda.minimize(
        half_infinite, space, algorithm, runs=4, max_generations=50, tol=0, devices=one_device()
    )
    np.testing.assert_allclose(result.mean, 1, atol=0.02)
    assert (result.nfev == 50 * algorithm.population_size - 49 * algorithm.elites).all()


def test_elites_survive_without_another_evaluation():
    algorithm = jaxeda.UMDAc(10, elites=2)
    batch, state = algorithm.ask(algorithm.init(0, jaxeda.Box(0, 1, shape=2)))
    elites, state = batch.x[np.array([9, 8])], algorithm.tell(state, batch, -np.arange(10))
    for _ in range(2):
        batch, state = algorithm.ask(state)
        np.testing.assert_array_equal(batch.x[~batch.mask], elites)
        state = algorithm.tell(state, batch, np.ones(10))


@pytest.mark.parametrize(
    ("selection", "population"),
    [(Boltzmann(Linear(0, 2e-5, 200)), 1500), (Proportional(1.8e7), 1000), (Tournament(), 1500)],
    ids=["boltzmann", "proportional", "tournament"],
)
@pytest.mark.long
def test_empirical_beats_sampled_on_the_50d_sphere(selection, population):
    def mean_best(selection):
        algorithm = jaxeda.EMNA(population, selection=selection, elites=1)
        problem = jaxeda.problems.get("sphere", 50, bounds=(-600, 600))
        return jaxeda.minimize(
            problem, algorithm=algorithm, runs=4, max_evals=3e5, tol=0
        ).fun.mean()

    assert mean_best(selection) < mean_best(Sampled(selection, 500))


def test_a_users_discrete_model_with_a_static_field():
    class Copies(jaxeda.models.Model):
        """The best point, with its first few variables drawn anew."""

        free: int = jaxeda.static(default=1)
        discrete = True

        def fit(self, params, points, weights, domain, generation):
            return params | {"mean": points[:, weights.argmax()]}

        def sample(self, params, key, n, domain):
            levels = domain.to_levels(params["mean"][:, None].repeat(n, 1))
            drawn = jax.random.randint(key, (self.free, n), 0, domain.levels)
            return domain.from_levels(levels.at[: self.free].set(drawn))

    algorithm = jaxeda.EDA(8, model=Copies(free=3), selection=jaxeda.selection.Truncation(0.1))
    result = jaxeda.minimize(sum, jaxeda.Integer(2, 5, shape=3), algorithm, max_evals=999, tol=0)
    assert result.x.tolist() == [2, 2, 2]
    with pytest.raises(TypeError, match="for a Box use a continuous one"):
        algorithm.init(0, jaxeda.Box(0, 1, shape=3))

"""An algorithm's settings are checked, kept and obeyed, also in a subclass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import Box
from jaxeda.models import FullGaussian, Model


class Widened(Model):
    model: Model = FullGaussian()
    elites: int = 7

    def start(self, domain):
        return self.model.start(domain)

    def fit(self, *inputs):
        return self.model.fit(*inputs)

    def sample(self, *inputs):
        return 2 * self.model.sample(*inputs)


def test_the_fields_of_a_users_model_do_not_replace_the_algorithms():
    algorithm = jaxeda.EDA(model=Widened())
    assert isinstance(algorithm.model, Widened) and algorithm.elites == 0


def test_a_subclass_keeps_the_checks_and_the_order_of_arguments():
    class Slow(jaxeda.Restarts):
        growth: float = jaxeda.static(default=1.5)

    assert Slow(jaxeda.EMNA(repair="Shrink")).algorithm == jaxeda.EMNA()
    with pytest.raises(ValueError, match=r"growth must be a number in \[1, 100\]"):
        Slow(growth=0.5)
    with pytest.raises(TypeError, match="growth must be a number, got None"):
        Slow(growth=None)


def test_a_model_with_fewer_arrays_than_its_algorithm_searches_a_conditional_space():
    space = {"part": jaxeda.Choice([{"size": Box(0, 1)}, {"rate": Box(0, 1)}]), "x": Box(-1, 1)}
    fun = jaxeda.host(lambda p: p["x"] ** 2 + (p["part"].get("size", 2) - 0.5) ** 2)
    assert jaxeda.minimize(fun, space, jaxeda.LSEDA(), max_evals=1500).fun < 0.01


def test_chaos_elitism_keeps_the_better_half_under_noise():
    def fun(x, key):
        return jnp.sum(x**2) + 0.01 * jax.random.normal(key)

    algorithm = jaxeda.ChaosElitismEDA(elites=None, selection_ratio=0.6)
    assert jaxeda.minimize(fun, Box(-2, 2, shape=2), algorithm, max_evals=4000).fun < 0.5


def test_a_told_point_across_the_seam_counts_by_its_short_way():
    algorithm, space = jaxeda.OpenES(4), Box(0, 1, shape=1, periodic=True)
    state = algorithm.init(0, space, x0=[0.98], scale=0.02)
    x = np.float32([[0.01], [0.02], [0.03], [0.04]])  # The further ahead, the better.
    moved = algorithm.tell(state, jaxeda.Batch(x), -x[:, 0]).mean[0]
    assert 0.002 < (moved - 0.98) % 1 < 0.2

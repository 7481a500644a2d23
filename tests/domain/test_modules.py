"""Starts that hold more than floats: Equinox and Flax NNX modules, and plain trees."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import sphere

import jaxeda
from jaxeda import Box, minimize

pytestmark = pytest.mark.usefixtures("lenient")

CMAES = jaxeda.CMAES()
INPUTS = np.linspace(-1, 1, 8, dtype=np.float32)[:, None]


def misfit(model):
    return jnp.mean(jnp.square(jax.vmap(model)(INPUTS) - 2 * INPUTS))


def mlp(**settings):
    return eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=jax.random.key(0), **settings)


def form(tree):
    return jax.tree.structure(tree), [getattr(a, "dtype", a) for a in jax.tree.leaves(tree)]


@pytest.fixture
def nnx():
    """Flax reads JAX's private names, so it may not load beside the newest JAX."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


@pytest.mark.long
def test_an_equinox_module_in_a_batch_of_runs():
    start, seen = mlp(), []
    result = minimize(
        misfit, None, CMAES, x0=start, runs=2, max_evals=1000, callback=lambda r: seen.append(r.x)
    )
    best = result.best()
    assert form(best.x) == form(best.mean) == form(start) and "fun=" in repr(best)
    assert misfit(best.x) == pytest.approx(float(best.fun), rel=1e-3) and best.fun < 0.01
    assert seen[0].activation is jnp.tanh and result.x.layers[0].weight.shape == (2, 3, 1)


@pytest.mark.long
def test_a_flax_module_with_dropout(tmp_path, nnx):
    class Net(nnx.Module):
        def __init__(self):
            rngs = nnx.Rngs(0)
            self.first, self.last = nnx.Linear(1, 4, rngs=rngs), nnx.Linear(4, 1, rngs=rngs)
            self.dropout = nnx.Dropout(0.1, rngs=rngs)

        def __call__(self, x):
            return self.last(self.dropout(self.first(x)))

    def loss(net):
        return jnp.mean(jnp.square(net(INPUTS) - 2 * INPUTS))

    start, settings = Net(), {"checkpoint": tmp_path / "file", "runs": 2}
    minimize(loss, None, CMAES, x0=start, max_evals=500, **settings)
    best = minimize(loss, None, CMAES, x0=start, max_evals=2000, **settings).best()
    assert form(best.x) == form(start) and best.model["mean"].size == 13
    assert best.x.dropout.rngs.count[...] == start.dropout.rngs.count[...] == 0
    assert loss(best.x) == pytest.approx(float(best.fun), rel=1e-3) and best.fun < 0.05


def test_a_layers_settings_are_not_searched_and_a_users_floats_are():
    class Own(eqx.Module):
        dropout: eqx.nn.Dropout
        weight: jax.Array
        gain: float
        size: int
        name: str

    start = Own(eqx.nn.Dropout(0.25), jnp.ones(3), 1.0, 2, "own")
    found = minimize(
        lambda m: sphere(m.weight[: m.size]) + (m.gain - 3) ** 2, None, CMAES, x0=start
    ).x
    assert (found.dropout.p, found.size, found.name) == (0.25, 2, "own")
    assert found.gain == pytest.approx(3, abs=1e-2)


@pytest.mark.parametrize("wrap", [jaxeda.host, lambda fun: fun], ids=["host", "jax"])
def test_half_precision_switches_and_keys_in_a_plain_tree(wrap):
    start = {
        "w": jnp.zeros(2, jnp.bfloat16),
        "h": np.zeros(1, np.float16),
        "on": np.array([True, False]),
        "key": jax.random.key(1),
    }

    def loss(x):
        assert x["w"].dtype == jnp.bfloat16 and x["on"].dtype == bool
        return jnp.sum(jnp.where(x["on"], -1, 1) * x["w"].astype(float)) + x["h"][0] ** 2

    scale = {"w": 0.1, "h": 0.1, "on": 1, "key": 1}
    result = minimize(wrap(loss), Box(-0.3, 0.3), CMAES, x0=start, scale=scale, max_evals=400)
    assert form(result.x) == form(start) and result.x["key"] == start["key"]
    assert np.float64(result.x["w"]).tolist() == [0.298828125, -0.298828125]


@pytest.mark.long
def test_a_module_on_the_host_keeps_its_dtype():
    result = minimize(jaxeda.host(misfit), None, CMAES, x0=mlp(), max_evals=30)
    assert form(result.x) == form(mlp()) and result.fun < misfit(mlp())


@pytest.mark.long
def test_a_module_in_your_own_loop_and_under_jit(tmp_path):
    start = mlp()
    fresh = state = CMAES.init(0, x0=start)
    for _ in range(3):
        batch, state = CMAES.ask(state)
        state = CMAES.tell(state, batch, eqx.filter_vmap(misfit)(batch.x))
    state, _ = jax.jit(lambda s: jax.lax.scan(lambda s, _: CMAES.step(s, misfit), s, length=50))(
        state
    )
    jaxeda.save(tmp_path / "state", state)
    best = jaxeda.load(tmp_path / "state", like=fresh).best_x
    assert form(best) == form(start) and misfit(best) < 0.05
    solved = eqx.filter_jit(lambda model: minimize(misfit, None, CMAES, x0=model, max_evals=500).x)
    assert misfit(solved(start)) < 0.05


def test_integers_are_searched_as_floats_with_a_warning_unless_the_space_says_otherwise():
    start = {"w": np.zeros(2), "index": np.array([2, 0])}
    with pytest.warns(UserWarning, match=r"x0\['index'\] holds integers") as caught:
        assert CMAES.init(0, x0=start).best_x["index"].dtype == np.float32
    assert caught[0].filename == __file__
    space = {"w": Box(), "index": jaxeda.Integer(0, 2), "on": jaxeda.Binary(1)}
    with np.testing.assert_no_warnings():
        assert CMAES.init(0, space, x0=start | {"on": [True]}).domain.dim == 5
        CMAES.init(0, x0=[1, 2])
    with pytest.raises(ValueError, match="no floats to search"):
        CMAES.init(0, x0={"on": True})


@pytest.mark.usefixtures("lenient")
def test_a_shared_weight_is_one_variable_and_statistics_stay(nnx):
    class Tied(nnx.Module):
        def __init__(self):
            zero = jnp.zeros(())
            self.first = self.second = nnx.Param(zero)
            self.own, self.norm = nnx.Param(zero), nnx.BatchNorm(1, rngs=nnx.Rngs(0))

    def loss(model):
        misses = model.first[...] - 1, model.second[...] + 1, model.own[...] - 2
        return sum(miss**2 for miss in misses) + jnp.sum(model.norm.mean[...] - 5) ** 2

    result = jaxeda.minimize(loss, x0=Tied(), algorithm=jaxeda.CMAES(), max_evals=3000)
    assert result.fun == pytest.approx(2 + 25, abs=1e-3) and len(result.model["mean"]) == 4
    assert result.x.first[...] == result.x.second[...] and result.x.norm.var[...] == 1


def test_the_batch_statistics_of_a_linen_model_stay():
    start = {"params": {"w": np.ones(1)}, "batch_stats": {"mean": np.ones(1)}}
    result = jaxeda.minimize(
        lambda v: jnp.sum(v["params"]["w"] ** 2 + v["batch_stats"]["mean"] ** 2),
        x0=start,
        algorithm=jaxeda.CMAES(),
    )
    assert result.fun == pytest.approx(1, abs=1e-4) and result.x["batch_stats"]["mean"] == 1

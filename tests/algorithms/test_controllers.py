"""A state's model, `warm_start`, `MPPI` and coloured noise."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import algorithms
from helpers import assert_close, blank, bowl, dim_for, long, space_for

import jaxeda


def stepped(algorithm, state, fun, steps, *args):
    return jax.lax.scan(lambda s, _: algorithm.step(s, fun, args), state, length=steps)[0]


@algorithms("cmaes", "umda", part=7)
def test_a_warm_start_follows_a_problem_that_moves(algorithm):
    def cycle(state, centre):
        fresh = algorithm.warm_start(state, scale=0.5)
        state = stepped(algorithm, fresh, bowl, 40, centre)
        return state, (fresh.best_fun, fresh.nfev, state.best_fun)

    first, dim = algorithm.init(0, space_for(algorithm)), dim_for(algorithm)
    last, (forgotten, counts, found) = jax.lax.scan(cycle, first, jnp.array([0, 0.5, 1, 1]))
    assert (forgotten == np.inf).all() and not counts.any() and found[-1] < 0.2 * dim
    x0 = np.full(dim, -1, np.int32 if algorithm.discrete else np.float32)
    moved = algorithm.warm_start(last, x0)
    chex.assert_trees_all_equal_shapes_and_dtypes(first, moved)
    assert_close(moved.mean, x0)


def valley(x):
    return 1000 * (x[0] - x[1]) ** 2 + bowl(x)


@pytest.mark.parametrize(
    "algorithm", [jaxeda.CMAES(32), *long(jaxeda.EMNA(128), jaxeda.AMaLGaM(64), jaxeda.SRP(64))]
)
def test_it_keeps_the_shape_and_changes_what_is_asked(algorithm):
    def correlation(state):
        rows = np.asarray(state.model["factor"]) / np.asarray(state.std)[:, None]
        return rows[0] @ rows[1]

    state = stepped(algorithm, algorithm.init(0, jaxeda.Box(-5, 5, shape=2)), valley, 12)
    same, wide = algorithm.warm_start(state), algorithm.warm_start(state, [1.0, 2.0], scale=0.3)
    assert_close([same.mean, same.std / state.std], [state.mean, [1, 1]])
    assert_close([wide.mean, wide.std], [[1, 2], [0.3, 0.3]])
    assert correlation(state) > 0.9
    assert_close([correlation(same), correlation(wide)], [correlation(state)] * 2)
    assert np.corrcoef(np.asarray(algorithm.ask(wide)[0].x).T)[0, 1] > 0.85


def test_it_keeps_a_table_of_probabilities():
    algorithm = jaxeda.PBIL(32)
    state = stepped(algorithm, algorithm.init(0, jaxeda.Binary(4)), jnp.sum, 8)
    table = np.asarray(state.model["probabilities"])
    assert_close(algorithm.warm_start(state).model["probabilities"], table)
    moved = algorithm.warm_start(state, [1, 0, 0, 0], scale=0.5).model["probabilities"]
    assert_close(moved, (np.vstack([table[0, ::-1], table[1:]]) + 0.5) / 2)


def test_the_model_has_the_structure_of_the_space():
    space = {"rate": jaxeda.Box(1e-4, 1, log=True), "plan": jaxeda.Box(-1, 1, shape=(3, 2)), "n": 7}
    algorithm, x0 = jaxeda.CEM(8), {"rate": 0.1, "plan": np.full((3, 2), 0.5), "n": 7}
    state = algorithm.warm_start(algorithm.init(0, space), x0, scale=0.25)
    chex.assert_trees_all_close(state.mean, x0, rtol=1e-5)
    assert state.std["plan"].tolist() == [[0.25] * 2] * 3 and sorted(state.model) == ["mean", "std"]
    states = jax.vmap(lambda key: algorithm.init(key, space["plan"]))(jnp.arange(4))
    assert states.mean.shape == states.std.shape == (4, 3, 2)


def test_a_state_from_a_file_without_a_model_says_so_until_its_next_step(tmp_path):
    algorithm, path = jaxeda.UMDAc(8), tmp_path / "state"
    like = algorithm.init(0, jaxeda.Box(-1, 1, shape=2))
    jaxeda.save(path, like.replace(summary=None))
    state = jaxeda.load(path, like)
    with pytest.raises(ValueError, match="saved without its model"):
        _ = state.mean
    assert_close(algorithm.step(state, bowl)[0].mean, algorithm.step(like, bowl)[0].mean)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"x0": np.zeros(3)}, r"x0 must hold x: real\[2\]"),
        ({"x0": [0, np.nan]}, "x0 must be finite"),
        ({"scale": 0}, "positive"),
        ({"scale": np.ones(3)}, "scale must be a number, or fit"),
    ],
)
def test_bad_changes(changes, complaint):
    algorithm = jaxeda.CEM(8)
    with pytest.raises(ValueError, match=complaint):
        algorithm.warm_start(blank(algorithm, jaxeda.Box(-1, 1, shape=2)), **changes)


def test_mppi_moves_to_the_softmin_average_and_keeps_its_noise():
    algorithm = jaxeda.MPPI(32, temperature=0.7)
    batch, state = algorithm.ask(algorithm.init(0, x0=np.ones(3), scale=0.5))
    x = np.asarray(batch.x)
    weights = np.exp(-np.sum(x**2, axis=1) / 0.7)
    state = algorithm.tell(state, batch, np.sum(x**2, axis=1))
    assert_close([state.mean, state.std], [weights @ x / weights.sum(), [0.5] * 3])


@pytest.mark.parametrize("exponent", [0.0, 2.0])
def test_coloured_noise_has_its_spectrum_along_the_first_axis(exponent):
    algorithm = jaxeda.CEM(4000, noise_exponent=exponent)
    state = algorithm.init(0, x0={"plan": np.zeros((16, 2)), "gain": 0.0}, scale=1.0)
    x = jax.device_get(algorithm.ask(state)[0].x)
    power = np.mean(np.abs(np.fft.rfft(x["plan"], axis=1)) ** 2, axis=(0, 2))
    np.testing.assert_allclose(power[1:] / power[1], np.arange(1, 9) ** -exponent, rtol=0.1)
    np.testing.assert_allclose([x["plan"].std(), x["gain"].std()], 1, rtol=0.05)
    assert abs(np.corrcoef(x["plan"][:, 0].T)[0, 1]) < 0.05

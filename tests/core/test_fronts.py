"""Fronts in your own loop, from known values, on equalities and on bits, and their volumes."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import jaxeda
from jaxeda.kernels.pareto import hypervolume

LINE = jaxeda.Box(-3, 3, shape=1)


def bowls(x):
    return x[0] ** 2, (x[0] - 1) ** 2


@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_hypervolume_is_moocores(count):
    values = np.float32(np.random.default_rng(count).random((20, count)) * 1.2)
    expected = moocore.hypervolume(values, ref=np.ones(count))
    values = np.vstack([values, np.full(count, np.inf, np.float32)])
    assert jax.jit(hypervolume)(values.T, jnp.ones(count)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    "wrap", [lambda fun: fun, pytest.param(jaxeda.host, marks=pytest.mark.long)]
)
def test_known_values_the_history_of_the_volume_and_the_table(wrap):
    known = {"initial": [[0.5], [2.0], [0.25]], "initial_values": [[0.1, 0.1], [4, 1], None]}
    settings = {"size": 20, "runs": 2, "max_evals": 400, "reference": [1, 1], "record": True}
    result = jaxeda.pareto(wrap(bowls), LINE, history=True, **known, **settings)
    assert result.evaluations.x[0, 0] == 0.25 and not np.isin(result.evaluations.x, [0.5, 2]).any()
    assert np.isclose(result.front(0)[1], 0.1).all(axis=1).any()
    volumes = np.asarray(result.history.hypervolume)
    np.testing.assert_allclose(volumes[:, -1], result.hypervolume(), rtol=1e-5)
    np.testing.assert_allclose(volumes[:, 0], 0.9 * 0.9 + 0.0375 * 0.4375, rtol=1e-5)
    assert len(result.table(front=True)) == result.mask.sum() and len(result.table()) == 800
    with pytest.raises(ValueError, match="reference needs 2 values"):
        result.hypervolume([1, 1, 1])


@pytest.mark.long
def test_ask_and_tell_keep_the_front_of_every_row(tmp_path):
    algorithm, seen = jaxeda.ParetoEDA(16), []
    state = first = algorithm.init(0, LINE, objectives=2, size=200)
    for rows in 16, 3, 16, 5, 16, 16:
        x = np.asarray(algorithm.ask(state)[0].x)[:rows]
        seen.append(np.array([bowls(point) for point in x]))
        state = algorithm.tell(state, jaxeda.Batch(x), seen[-1])
    jaxeda.save(tmp_path / "state", state)
    x, values = jaxeda.load(tmp_path / "state", first).pareto_front()
    np.testing.assert_allclose(values, np.unique(moocore.filter_dominated(np.vstack(seen)), axis=0))
    np.testing.assert_allclose(values[:, 0], x[:, 0] ** 2, rtol=1e-6)
    with pytest.raises(ValueError, match="a column for each objective"):
        algorithm.tell(state, jaxeda.Batch(x), values[:, 0])
    for fun in bowls, jaxeda.host(bowls):
        later = state
        for _ in range(5):  # A batch has two points on the front, on average.
            later = algorithm.step(later, fun)[0]
        assert len(later.pareto_front()[1]) > len(values)


@pytest.mark.long
@pytest.mark.parametrize(
    "wrap", [lambda fun: fun, pytest.param(jaxeda.host, marks=pytest.mark.long)]
)
def test_a_front_on_an_equality(wrap):
    on_sphere = jaxeda.Equality(lambda x: x @ x - 1, tol=1e-4)
    space, settings = jaxeda.Box(-2, 2, shape=5), {"runs": 4, "max_evals": 12_000}
    result = jaxeda.pareto(wrap(lambda x: x[:2]), space, constraints=on_sphere, **settings)
    assert np.median(result.hypervolume([0, 0])) > 0.96 * np.pi / 4
    assert np.abs(np.sum(np.square(result.x[result.mask]), axis=1) - 1).max() < 1.1e-4

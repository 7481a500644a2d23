"""Hitting times, and the baseline that studies compare with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda

BOX = jaxeda.Box(-3, 3, shape=3)


def bowl(x):
    return (x * x).sum()


def hits_in(log, targets, sign=1):
    reaches = (sign * log.fun[..., None] <= sign * targets) & (log.violation[..., None] == 0)
    return np.where(reaches.any(axis=-2), reaches.argmax(axis=-2) + 1, -1)


CALLS = {
    "plain": (bowl, jaxeda.UMDAc(16, elites=2), {}),
    "phases": (bowl, jaxeda.ScreeningEDA(32), {"constraints": lambda x: 0.1 - x[0]}),
    "host": (jaxeda.host(lambda x: float(bowl(x.round(1)))), jaxeda.CMAES(), {"x0": np.ones(3)}),
    "guarded": (
        bowl,
        jaxeda.UMDAc(16),
        {"constraints": jaxeda.Inequality(lambda x: -x[0], keep_feasible=True)},
    ),
    "auto": (bowl, jaxeda.Auto(), {}),
}


@pytest.mark.parametrize(
    "name",
    [*list(CALLS)[:3], *(pytest.param(n, marks=pytest.mark.long) for n in list(CALLS)[3:])],
)
def test_hits_are_what_the_record_shows(name):
    fun, algorithm, settings = CALLS[name]
    for seed in range(5):
        targets = np.float32(10 ** np.random.default_rng(seed).uniform(-6, 2, 12))
        targets[0] = -1
        settings = settings | {"seed": seed, "max_evals": 333, "record": True, "runs": 3}
        result = jaxeda.minimize(fun, BOX, algorithm, targets=targets, **settings)
        np.testing.assert_array_equal(result.hits, hits_in(result.evaluations, targets))
        assert (result.hits[:, 0] == -1).all() and result.hits.max() > 1


@pytest.mark.long
def test_maximize_with_targets_of_each_run_and_a_checkpoint(tmp_path):
    targets = np.float32([[-1, -0.01], [-5, -0.1]])
    settings = {"runs": 2, "targets": jaxeda.per_run(targets), "record": True}
    call = lambda x: -bowl(x), BOX, jaxeda.UMDAc(16)
    jaxeda.maximize(*call, max_evals=40, checkpoint=tmp_path / "run", **settings)
    result = jaxeda.maximize(*call, max_evals=400, checkpoint=tmp_path / "run", **settings)
    np.testing.assert_array_equal(result.hits, hits_in(result.evaluations, targets[:, None], -1))
    assert result.best().hits.shape == (2,)
    with pytest.raises(ValueError, match="list of targets"):
        jaxeda.maximize(*call, checkpoint=tmp_path / "run", **settings | {"targets": [0, 1]})


@pytest.mark.parametrize(
    "settings",
    [{"targets": bad} for bad in ([], 0.1, [np.nan], ["a"], [[1], [2]], [0] * 10_001)]
    + [{"targets": [1], "polish": True}],
)
def test_bad_targets_are_refused(settings):
    with pytest.raises((TypeError, ValueError), match="target"):
        jaxeda.minimize(bowl, BOX, jaxeda.UMDAc(16), **settings)


def test_random_search_is_uniform_on_every_kind_of_space():
    space = {
        "real": jaxeda.Box(0, 1),
        "log": jaxeda.Box(1e-4, 1, log=True),
        "whole": jaxeda.Integer(1, 4),
        "order": jaxeda.Permutation(4),
    }
    result = jaxeda.minimize(
        lambda x: x["real"], space, jaxeda.RandomSearch(), max_evals=4000, record=True
    )
    x = jax.tree.map(lambda leaf: leaf[2000:], result.evaluations.x)
    for quarter in x["real"] * 4, -np.log10(x["log"]), x["whole"] - 1, x["order"][:, 0]:
        np.testing.assert_allclose(np.bincount(quarter.astype(int)), [500] * 4, atol=80)


def test_random_search_without_bounds_stays_around_its_start():
    result = jaxeda.minimize(
        jnp.sum, None, jaxeda.RandomSearch(), x0=[5.0], scale=2, max_evals=2000, record=True
    )
    x = result.evaluations.x[:, 0]
    assert x[0] == 5 and abs(x.mean() - 5) < 0.2 and abs(x.std() - 2) < 0.2

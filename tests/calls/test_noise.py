"""`shared_key` and `reevaluate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import algorithms
from helpers import assert_close, bowl, long, space_for

import jaxeda

BOX, CEM = jaxeda.Box(-2, 2, shape=3), jaxeda.CEM(32, std_smoothing=0.5)


def noisy(x, key):
    return bowl(x) + 5 * jax.random.normal(key)


def on_host(x, key):
    return float(np.sum(x * x)) + 5 * np.random.default_rng(key).normal()


def shows_its_key(x, key):
    return noisy(x, key), jax.random.key_data(key)


def shows_its_key_on_host(x, key):
    return on_host(x, key), key


def keys_of(fun, algorithm, **settings):
    settings |= {"has_aux": True, "record": True, "max_generations": 3, "reevaluate": 0}
    words = jaxeda.minimize(fun, BOX, algorithm, **settings).evaluations.aux
    return np.ascontiguousarray(words).view(np.uint64)[..., 0]


@pytest.mark.long
@pytest.mark.parametrize("fun", [shows_its_key, jaxeda.host(shows_its_key_on_host)])
def test_each_generation_of_each_run_has_one_key(fun):
    keys = keys_of(fun, CEM, shared_key=True, runs=2).reshape(6, 32)
    assert (keys == keys[:, :1]).all() and len(set(keys[:, 0])) == 6


@pytest.mark.long
@pytest.mark.parametrize(("shared", "distinct"), [(True, 3), (None, 18), (False, 36)])
def test_the_keys_of_a_generation_in_several_batches(shared, distinct):
    keys = keys_of(shows_its_key, jaxeda.OpenES(12, batch_size=4), shared_key=shared)
    groups = keys.reshape(distinct, -1)
    assert (groups == groups[:, :1]).all() and len(set(keys)) == distinct


@pytest.mark.long
@algorithms("amalgam", "restarts", part=11)
def test_noise_that_a_generation_shares_misleads_no_algorithm(algorithm):
    def solve():
        space = space_for(algorithm)
        return jaxeda.minimize(noisy, space, algorithm, shared_key=True, runs=5, max_evals=12_000)

    if isinstance(algorithm, jaxeda.QuasiNewton | jaxeda.LinkagePyramid):
        with pytest.raises(ValueError, match="compares values across generations"):
            solve()
    else:
        assert np.median(np.sum(np.square(solve().x), axis=1)) < 0.05


@pytest.mark.parametrize("algorithm", [jaxeda.UMDAc(32, elites=8), *long(jaxeda.SRP(32))])
def test_survivors_are_evaluated_again(algorithm):
    assert jaxeda.minimize(noisy, BOX, algorithm, max_generations=5, reevaluate=0).nfev == 5 * 32


@pytest.mark.long
def test_the_default_orders_items_under_a_shared_key():
    def fun(order, key):
        return jnp.sum(jnp.abs(order - jnp.arange(8))).astype(float) + 50 * jax.random.normal(key)

    result = jaxeda.minimize(fun, jaxeda.Permutation(8), shared_key=True, max_evals=3000)
    assert result.x.tolist() == list(range(8))


def test_a_lucky_key_reaches_no_target():
    targets = jaxeda.per_run([-5.0] * 10 + [8.0] * 10)
    result = jaxeda.minimize(
        noisy, BOX, CEM, shared_key=True, runs=20, target=targets, max_evals=3000, tol=0
    )
    assert result.success.tolist() == [False] * 10 + [True] * 10


def test_without_fresh_evaluations_the_message_says_that_fun_is_optimistic():
    result = jaxeda.minimize(noisy, BOX, CEM, max_evals=640, reevaluate=0)
    assert result.fun < -5 and result.fun_error is None and "optimistic" in result.message
    assert "optimistic" not in jaxeda.minimize(bowl, BOX, CEM, max_evals=640).message


def test_fun_is_unbiased_and_fun_error_is_its_standard_error():
    result = jaxeda.maximize(
        lambda x, key: -noisy(x, key), BOX, CEM, runs=400, reevaluate=50, max_evals=1000
    )
    misses = (result.fun + np.sum(np.square(result.x), axis=1)) / result.fun_error
    assert abs(np.mean(misses)) < 0.15 and 0.9 < np.std(misses) < 1.15
    assert np.mean(result.fun_error) == pytest.approx(5 / 50**0.5, rel=0.03)
    assert (np.asarray(result.nfev) == 1000).all() and "optimistic" not in result.best().message


@pytest.mark.long
@pytest.mark.parametrize("fun", [shows_its_key, jaxeda.host(shows_its_key_on_host)])
def test_the_record_ends_with_the_evaluations_that_fun_comes_from(fun):
    result = jaxeda.minimize(fun, BOX, CEM, reevaluate=10, max_evals=200, record=True, has_aux=True)
    x, values, _, keys = result.evaluations
    assert len(values) == result.nfev == 200 and (x[-10:] == np.asarray(result.x)[None]).all()
    assert_close(
        [result.fun, result.fun_error], [values[-10:].mean(), values[-10:].std(ddof=1) / 10**0.5]
    )
    means = values[-40:-10].reshape(3, 10).mean(axis=1)
    assert (x[-40 + 10 * np.argmin(means)] == result.x).all()
    assert len(np.unique(keys, axis=0)) == 160 + 20 and (result.aux == keys[-10]).all()


@pytest.mark.long
def test_a_simulator_with_noise_of_its_own_resumes_after_a_few_checks(tmp_path):
    rng, calls = np.random.default_rng(0), []

    def simulate(x):
        calls.append(x)
        return float(np.sum(x * x)) + rng.normal()

    def solve():
        settings = {"reevaluate": 20, "max_evals": 400, "checkpoint": tmp_path / "run"}
        return jaxeda.minimize(jaxeda.host(simulate), BOX, CEM, **settings)

    first, second = solve(), solve()
    assert len(calls) - 8 == first.nfev == second.nfev == 400
    assert (first.fun, first.fun_error) == (second.fun, second.fun_error)


@pytest.mark.parametrize("algorithm", [CEM, *long(None)])
def test_constraints_under_noise_and_under_jit(algorithm):
    def solve(seed):
        settings = {"shared_key": True, "reevaluate": 30, "max_evals": 4000, "seed": seed}
        return jaxeda.minimize(noisy, BOX, algorithm, constraints=lambda x: 1 - x[0], **settings)

    result = jax.jit(solve)(0)
    assert result.violation == 0 and result.success
    np.testing.assert_allclose(result.x, [1, 0, 0], atol=0.15)


def two_bowls(x, key):
    return jnp.stack([bowl(x), bowl(x, 1)]) + jax.random.normal(key, (2,))


def two_bowls_on_host(x, key):
    return np.array([np.sum(x**2), np.sum((x - 1) ** 2)]) + np.random.default_rng(key).normal(
        size=2
    )


@pytest.mark.long
@pytest.mark.parametrize("fun", [two_bowls, jaxeda.host(two_bowls_on_host)])
def test_a_front_under_noise(fun):
    settings = {"shared_key": True, "reevaluate": 100, "max_evals": 8000}
    result = jaxeda.pareto(fun, BOX, size=20, runs=8, **settings)
    x, values = result.x[result.mask], result.fun[result.mask]
    true = np.stack([np.sum(x**2, axis=1), np.sum((x - 1) ** 2, axis=1)], axis=1)
    assert np.median(result.mask.sum(axis=1)) >= 10 and result.nfev.max() <= 8000
    assert np.median(np.sqrt(true).sum(axis=1)) < 1.9
    np.testing.assert_allclose(values, true, atol=0.35)
    np.testing.assert_allclose(result.fun_error[result.mask], 0.1, rtol=0.25)


@pytest.mark.parametrize(
    ("fun", "settings", "complaint"),
    [
        (bowl, {"shared_key": True}, "a parameter named key"),
        (jaxeda.host(np.sum), {"shared_key": True}, "a parameter named key"),
        (noisy, {"shared_key": "yes"}, "true or false"),
        (
            noisy,
            {"shared_key": True, "initial": np.ones((1, 3)), "initial_values": [1]},
            "other keys",
        ),
        (bowl, {"reevaluate": 10}, "same value each time"),
        (noisy, {"reevaluate": 1}, "from 2"),
        (noisy, {"reevaluate": True}, "number of evaluations"),
        (noisy, {"reevaluate": 100, "max_evals": 410}, "takes 400 evaluations .* max_evals is 410"),
        (jaxeda.host(np.sum, cache=True), {"reevaluate": 5}, "cannot be cached"),
    ],
)
def test_a_wrong_use_is_refused(fun, settings, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        jaxeda.minimize(fun, BOX, CEM, **settings)


@pytest.mark.long
def test_the_default_gains_on_many_noisy_weights():
    result = jaxeda.minimize(noisy, x0=np.ones(300), scale=0.3, max_evals=30_000, reevaluate=50)
    assert result.success and bowl(result.x) < 10

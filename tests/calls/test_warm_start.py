"""`warm_start=result`: a call that goes on where another has ended."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_bits, bowl, long

import jaxeda
from jaxeda import Box, host, minimize, per_run

BOX = Box(-5, 5, shape=3)


@pytest.mark.long
@pytest.mark.own_options
def test_two_halves_come_near_an_unbroken_run():
    problem = jaxeda.problems.get("rosenbrock", 8)
    search = functools.partial(minimize, problem, problem.space, jaxeda.CMAES(), runs=64)
    first, whole = search(max_evals=1500), search(max_evals=3000)
    second = search(max_evals=1500, warm_start=first)
    assert np.median(second.fun) < 10 * np.median(whole.fun) < np.median(first.fun)
    assert (second.fun <= first.fun * 1.001).all() and (second.nfev == 1500).all()


@pytest.mark.long
def test_the_first_attempt_of_restarts_has_the_old_model():
    def valley(x):
        return (x[0] - x[1]) ** 2 * 1e4 + x @ x

    first = minimize(valley, BOX, jaxeda.CMAES(), max_evals=700)
    second = minimize(valley, BOX, jaxeda.Restarts(jaxeda.CMAES()), max_evals=8, warm_start=first)
    assert first.model["std"].max() < 0.2
    np.testing.assert_allclose(second.model["std"], first.model["std"], rtol=0.6)


@pytest.mark.parametrize("algorithm", [jaxeda.CMAES(), *long(jaxeda.AMaLGaM())])
def test_a_converged_run_follows_its_own_problem_as_that_moves(algorithm):
    centres = np.float32([-3, 0, 1, 3])
    search = functools.partial(minimize, bowl, BOX, algorithm, max_evals=3000)
    first = search(args=per_run(centres), runs=4)
    moved = per_run(centres + np.float32(0.3))
    start = search(args=moved, warm_start=first, max_evals=1)
    np.testing.assert_array_equal(start.x, first.x)
    second = search(args=moved, warm_start=first)
    np.testing.assert_allclose(second.x, np.tile(centres[:, None] + 0.3, 3), atol=0.01)


@pytest.mark.long
def test_a_bound_that_has_gone_holds_the_search_no_more():
    first = jaxeda.maximize(host(lambda x: -np.sum((x - 6) ** 2)), BOX, jaxeda.CMAES())
    second = jaxeda.maximize(
        host(lambda x: -np.sum((x - 6) ** 2)), None, jaxeda.CMAES(), warm_start=first
    )
    np.testing.assert_allclose([first.x, second.x], [[5] * 3, [6] * 3], atol=1e-4)


@pytest.mark.long
def test_every_kind_of_variable_begins_at_its_best_value(tmp_path):
    space = {
        "rate": Box(1e-4, 1, log=True),
        "kind": jaxeda.Choice(["a", "b", "c"]),
        "order": jaxeda.Permutation(4),
        "name": "run",
    }

    def cost(x):
        seen.append(x)
        return (
            np.log(x["rate"] / 0.01) ** 2 + (x["kind"] != "b") + np.abs(x["order"] - range(4)).sum()
        )

    seen, search = (
        [],
        functools.partial(minimize, host(cost), space, jaxeda.UMDAc(16), max_evals=65),
    )
    first = search(runs=2).best()
    seen.clear()
    second = search(warm_start=first, runs=2, checkpoint=tmp_path / "file")
    assert seen[0]["kind"] == first.x["kind"] and (seen[1]["order"] == first.x["order"]).all()
    assert (
        seen[0]["rate"] == pytest.approx(first.x["rate"]) and (second.fun <= first.fun + 1e-9).all()
    )
    assert_same_bits(search(warm_start=first, runs=2, checkpoint=tmp_path / "file").fun, second.fun)
    with pytest.raises(ValueError, match="another call"):
        search(warm_start=first.replace(fun=first.fun + 1), runs=2, checkpoint=tmp_path / "file")


@pytest.mark.long
def test_a_table_of_probabilities_carries_over():
    search = functools.partial(minimize, jnp.sum, jaxeda.Binary(60), jaxeda.PBIL(), runs=8)
    first = search(max_generations=30)
    second, cold = search(max_generations=3, warm_start=first), search(max_generations=3)
    ones = [np.mean(own.model["probabilities"][..., 1]) for own in (second, first, cold)]
    assert abs(ones[0] - ones[1]) < 0.03 and ones[1] < ones[2] - 0.2


@pytest.mark.long
def test_a_fit_tracks_its_data_in_a_scan():
    t = np.linspace(0, 1, 8, dtype="f")

    def fit(earlier, rate):
        own = jaxeda.least_squares(
            lambda x: jnp.exp(x * t) - jnp.exp(rate * t),
            Box(-9, 9),
            warm_start=earlier,
            max_evals=6,
        )
        return own, own.x

    rates = np.linspace(0.2, 3, 15, dtype="f")
    found = jax.jit(lambda: jax.lax.scan(fit, fit(None, 0.0)[0], rates)[1])()
    np.testing.assert_allclose(found[3:], rates[3:], atol=1e-3)


@pytest.mark.long
def test_bounds_may_leave_the_point_out_and_a_chain_makes_other_attempts():
    def fit(space, earlier):
        settings = {"runs": 2, "max_evals": 60, "record": True, "warm_start": earlier}
        return jaxeda.least_squares(host(lambda x: [x["a"] - 1, x["b"] - 2]), space, **settings)

    first = fit({"a": Box(0, 5), "b": Box(0, 5)}, None)
    own = Box(per_run([3.0, 5.0]), per_run([4.0, 6.0]))
    for box, expected in (Box(4, 4), [4, 4]), (own, [3, 5]):
        second = fit({"a": Box(0, np.inf), "b": box}, first)
        np.testing.assert_allclose([second.x["a"], second.x["b"]], [[1, 1], expected], rtol=1e-6)
    third, fourth = (
        fit({"a": Box(0, 5), "b": Box(0, 5)}, first.replace(warm_starts=n)) for n in (0, 1)
    )
    assert (second.warm_starts == 1).all() and (fourth.warm_starts == 2).all()
    assert (third.evaluations.x["a"] != fourth.evaluations.x["a"]).any()


def test_wrong_uses():
    earlier = minimize(
        bowl, BOX, jaxeda.CMAES(), runs=4, max_evals=3000, args=per_run(np.zeros(4, "f"))
    )
    for settings, error, words in [
        ({"warm_start": earlier.x}, TypeError, "give x0"),
        ({"runs": 5}, ValueError, r"runs of shape \(4,\), but runs is 5"),
        ({"space": Box(0, 1, shape=2)}, ValueError, "another space"),
        ({"space": {"a": BOX}}, ValueError, "another space"),
        ({"space": Box(0, 1, shape=2), "warm_start": earlier.best()}, ValueError, "another space"),
        ({"initial": np.zeros((1, 3))}, ValueError, "leave out one"),
        ({"args": per_run([1.0, 2.0])}, ValueError, "2 entries"),
    ]:
        with pytest.raises(error, match=words):
            minimize(bowl, **{"space": BOX, "warm_start": earlier} | settings)


@pytest.mark.long
def test_the_default_goes_on_with_the_small_steps_of_a_trained_policy():
    def loss(weights, key):
        return jnp.sum((weights - 0.3) ** 2) + 0.1 * jax.random.normal(key)

    first = minimize(loss, x0=np.zeros(60, "f"), runs=8, max_evals=3000)
    more = minimize(loss, warm_start=first, max_evals=3000)
    assert np.median(more.model["std"]) < np.median(first.model["std"])
    before, after = (np.mean((np.asarray(own.mean) - 0.3) ** 2) for own in (first, more))
    assert after < before and "x=<60 numbers>" in str(more.run(0))

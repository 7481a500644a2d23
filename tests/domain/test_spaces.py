"""Choices, constants, integers with a step or a logarithmic scale, and SciPy's forms."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import sphere

import jaxeda
from jaxeda import Box, Choice, Integer, host, minimize
from jaxeda._domain.codes import coded

CEM = jaxeda.CEM(32)
SETTINGS = {
    "kernel": Choice(["rbf", None, ("a", 1)]),
    "shrink": Choice([False, True]),
    "depth": Integer(3, 12, step=4),
    "trees": Integer(2, 500, log=True),
    "rate": Box(1e-4, 1, log=True),
    "name": "model",
    "layers": [64, 64],
}


def loss(x):
    assert type(x["depth"]) is type(x["trees"]) is int and type(x["rate"]) is float
    assert (x["name"], x["layers"]) == ("model", [64, 64]) and x["depth"] in (3, 7, 11)
    wrong = (x["kernel"] is not None) + (x["shrink"] is not True) + abs(x["depth"] - 7)
    return wrong + abs(np.log(x["trees"] / 20)) + np.log(x["rate"] / 0.01) ** 2


@pytest.mark.long
def test_a_host_objective_and_the_result_get_plain_values():
    result = minimize(host(loss), SETTINGS, CEM, runs=2, max_evals=3000, record=True)
    assert result.x["kernel"].tolist() == [None, None] and result.x["trees"].tolist() == [20, 20]
    best = result.best()
    assert json.loads(json.dumps(best.x)) == best.x and loss(best.x) == best.fun
    table = result.table()
    assert len(table) == result.nfev.sum() and set(table["kernel"]) == {"rbf", None, ("a", 1)}

    start = {key: value for key, value in best.x.items() if key != "name"}
    again = minimize(host(loss), SETTINGS, CEM, x0=start, max_evals=1)
    assert again.x == best.x | {"rate": pytest.approx(best.x["rate"])} and "model" in repr(again)
    for key, value in ("kernel", "poly"), ("depth", 4), ("trees", 501):
        with pytest.raises(ValueError, match="not a value of its variable"):
            minimize(host(loss), SETTINGS, CEM, x0=start | {key: value})


def test_a_jax_objective_chooses_among_numbers_and_arrays(lenient):
    space = {"n": Choice([16, 32, 64]), "w": Choice(np.eye(3)), "k": Integer(0, 90, step=9), "c": 2}

    def fun(x):
        return abs(x["n"] - 30) + x["w"] @ jnp.array([3.0, 1, 2]) + abs(x["k"] - 44) * x["c"]

    result = minimize(fun, space, CEM, max_evals=1000)
    assert (result.x["n"], result.x["w"].tolist(), result.x["k"]) == (32, [0, 1, 0], 45)
    traced = jax.jit(lambda: minimize(fun, space, CEM, max_evals=1000).x)()
    assert traced["n"] == 32 and result.fun == fun(result.x) == 5
    with pytest.raises(ValueError, match=r"only among numbers.*jaxeda\.host"):
        minimize(lambda x: 0.0, SETTINGS)


def test_ask_and_tell_speak_in_values():
    batch, state = CEM.ask(CEM.init(0, SETTINGS))
    values = np.asarray(batch.x["depth"] + (batch.x["kernel"] != "rbf"), float)
    state = CEM.tell(state, batch, values)
    assert (state.best_x["kernel"], state.best_x["depth"], state.nit) == ("rbf", 3, 1)


@pytest.mark.parametrize(("low", "high"), [(1, 1), (1, 1000), (7, 64), (3, 2**31 - 1)])
def test_a_logarithmic_integer_covers_its_range_evenly(low, high):
    code, first, last, _ = coded(Integer(low, high, log=True))
    numbers = np.arange(first, last + 1, dtype=np.int32)
    values = code.value_of(numbers)
    assert (values[0], values[-1]) == (low, high) and (np.diff(values) >= 0).all() and last < 2**22
    small = np.unique(values[values <= 2**18])
    assert small.tolist() == list(range(low, min(high, 2**18) + 1))
    np.testing.assert_array_equal(code.value_of(code.number_of(small)), small)
    np.testing.assert_array_equal(jax.jit(code.value_of)(numbers), values)
    assert np.median(values) == pytest.approx(np.sqrt(low * (high + 1.0)), rel=0.3)


@pytest.mark.long
@pytest.mark.parametrize("wrap", [lambda fun: fun, host], ids=["jax", "host"])
def test_scipys_bounds_and_constraints_keep_their_signs(wrap):
    constraints = [
        {"type": "ineq", "fun": lambda x, floor: x[0] - floor, "args": (1,)},
        scipy.optimize.LinearConstraint([[0, 1, 0, 0]], 2, 3),
        scipy.optimize.NonlinearConstraint(lambda x: x[2] ** 3, -1, -1),
    ]
    fun, pairs = wrap(lambda x: x @ x), [(-5, 5), (-5, 5), (None, 5), (0.5, None)]
    for bounds in pairs, scipy.optimize.Bounds([-5, -5, -np.inf, 0.5], [5, 5, 5, np.inf]):
        result = minimize(fun, bounds, jaxeda.CMAES(), x0=[3.0] * 4, constraints=constraints)
        np.testing.assert_allclose(result.x, [1, 2, -1, 0.5], atol=0.02)


def test_bad_spaces():
    for make, words in [
        (lambda: Choice("abc"), "list of values"),
        (lambda: Choice([]), "no values"),
        (lambda: Integer(0, 5, log=True), "low >= 1"),
        (lambda: Integer(1, 5, log=True, step=2), "not both"),
        (lambda: Integer(1, 5, step=0.5), "whole number"),
        (lambda: minimize(sphere, {"a": 1, "b": "text"}), "space must be"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            make()

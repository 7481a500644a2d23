"""A user's number, choice or cost arrives as it is, or is refused."""

import collections
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import sphere
from scipy.optimize import NonlinearConstraint

import jaxeda
from jaxeda import Binary, Box, Choice, host, minimize
from jaxeda._backend.packing import Layout
from jaxeda._constraints import measure, normalize

pytestmark = pytest.mark.usefixtures("lenient")

BITS, UMDA, LARGE = Binary(20), jaxeda.UMDA(32), 2**26
REMEDY = 'dtype="float64"'


def count(x, base=LARGE):
    return base + x.sum()


def test_whole_costs_are_exact_or_refused():
    with pytest.raises(ValueError, match=REMEDY) as caught:
        minimize(count, BITS, UMDA, target=LARGE, args=LARGE)
    assert not caught.value.result.success
    exact = minimize(count, BITS, UMDA, target=LARGE, dtype="float64")
    assert exact.success and exact.fun == LARGE and not exact.x.any()
    assert minimize(count, BITS, UMDA, target=2**23, args=2**23).success


@pytest.mark.long
def test_large_costs_on_the_way_do_no_harm():
    assert minimize(lambda x: x.sum() * LARGE, BITS, UMDA, target=0).success


@pytest.mark.long
@pytest.mark.parametrize(
    "call",
    [
        lambda: minimize(host(lambda x: 2**60 + int(x.sum())), BITS, UMDA, max_evals=64),
        lambda: UMDA.step(UMDA.init(0, BITS), count),
        lambda: UMDA.step(UMDA.init(0, BITS), host(count)),
        lambda: UMDA.tell(state := UMDA.init(0, BITS), UMDA.ask(state)[0], LARGE + np.arange(32)),
        lambda: minimize(jnp.mean, BITS, UMDA, initial=np.ones((1, 20)), initial_values=[-LARGE]),
        lambda: jaxeda.pareto(lambda x: (x.mean(), -count(x)), BITS, UMDA, max_evals=64),
        lambda: jaxeda.maximize(
            host(lambda x: LARGE + x.sum(1), vectorized=True), BITS, UMDA, dtype="float32"
        ),
    ],
)
def test_rounded_costs_are_refused_everywhere(call):
    with pytest.raises(ValueError, match=r"whole number.*subtract a constant"):
        call()


@pytest.mark.long
def test_under_jit_rounded_costs_are_no_success():
    result = jax.jit(lambda: minimize(count, BITS, UMDA, target=LARGE))()
    assert not result.success and REMEDY in result.message
    assert np.isnan(jax.jit(lambda: UMDA.step(UMDA.init(0, BITS), count))()[1].best_fun)


@pytest.mark.parametrize(
    "values",
    [[2**40, 2**41 + 5, 7], [2**24 + 1, 0.5], [1e-60, 1.0], [1e60, 1.0], [1.0, 1 + 1e-12]],
)
def test_a_choice_that_jax_would_change_is_refused(values):
    with pytest.raises(ValueError, match=REMEDY):
        minimize(lambda x: -1.0 * x, Choice(values), UMDA)


def test_a_choice_of_large_numbers_in_float64():
    space = Choice([2**40, 2**41 + 5, 7])
    assert jaxeda.maximize(lambda x: x, space, UMDA, dtype="float64").x == 2**41 + 5


WIDE = np.array([2**32 + 1, 2])


@pytest.mark.parametrize(
    "call",
    [
        lambda: minimize(lambda x: x[:2] @ WIDE, BITS, UMDA),
        lambda: minimize(lambda x, w: x[:2] @ w, BITS, UMDA, args=WIDE),
        lambda: minimize(count, BITS, UMDA, args=2**40),
        lambda: minimize(count, BITS, UMDA, args=jaxeda.per_run(WIDE), runs=2),
        lambda: minimize(jnp.sum, BITS, UMDA, constraints=lambda x: x[:2] - WIDE),
        lambda: minimize(lambda x: x["x"] * x["n"], {"x": Box(0, 1), "n": WIDE[0]}, jaxeda.CEM()),
        lambda: minimize(jnp.sum, Binary(2), UMDA, initial=[[2**32 + 1, 0]]),
        lambda: minimize(lambda x: (x.sum(), WIDE), BITS, UMDA, has_aux=True),
    ],
)
def test_no_integer_wraps_around(call):
    with pytest.raises(ValueError, match=f"does not fit int32; pass {REMEDY}"):
        call()


def test_data_that_jax_never_reads_may_be_anything():
    data, ring = {"y": np.ones(20), "stamps": WIDE}, types.SimpleNamespace()
    ring.next = [ring]
    result = minimize(lambda x, data, _: x @ data["y"], BITS, UMDA, args=(data, ring), target=0)
    assert result.success


def test_a_whole_constraint_is_compared_before_it_is_rounded():
    (constraint,) = normalize(NonlinearConstraint(lambda x: x, -LARGE - 1, LARGE + 0.5))
    values = [LARGE, LARGE + 1, -LARGE - 1, -LARGE - 2]
    missed = [measure(constraint, jnp.int32(value), jnp, np.float32).violation for value in values]
    assert missed == [0, 0.5, 0, 1]


def test_a_range_finer_than_the_precision_warns():
    with pytest.warns(UserWarning, match=f"can hardly move in float32.*{REMEDY}"):
        jaxeda.CEM(8).init(0, Box(1.7e9, 1.7e9 + 100))


def test_a_host_run_keeps_wide_leaves_of_a_users_state():
    tree = [np.int64([2**40]), np.float64([0.1]), np.complex64([1j]), np.uint32([2**32 - 1])]
    layout = Layout(tree, np.dtype(np.float32))
    assert layout.read(layout.pack(tree)) == tree


@pytest.mark.long
@pytest.mark.parametrize("aux", [lambda x: x > 0, lambda x: x + 1j, lambda x: x.astype("bfloat16")])
def test_any_type_of_aux_in_a_batch_of_runs(aux, tmp_path):
    def fun(x):
        return sphere(x), aux(x)

    settings = {"has_aux": True, "runs": 3, "max_evals": 32, "checkpoint": tmp_path / "run"}
    for _ in range(2):
        result = minimize(fun, Box(-1, 1, shape=2), jaxeda.CEM(16), **settings)
        assert result.aux.dtype == aux(result.x).dtype and (result.aux == aux(result.x)).all()


@pytest.mark.long
def test_each_call_gets_a_choice_and_a_constant_as_they_were_given():
    def given():
        return [[8], ([8, 8], sphere, np.zeros(2)), collections.Counter(b=[1], c=[2])]

    def spoil(x):
        seen.add(repr(x["layers"]) + repr(x["log"]))
        layers = x["layers"]
        (layers if isinstance(layers, list) else layers[0] or layers["b"]).append(1)
        x["log"].append(1)
        return x["x"] + isinstance(layers, list | tuple)

    seen, space = set(), {"layers": Choice(given()), "log": [0], "x": Box(0, 1)}
    result = minimize(host(spoil), space, jaxeda.CEM(16), max_evals=64)
    assert seen == {f"{value!r}[0]" for value in given()}
    assert repr(space["layers"].values) == repr(tuple(given()))
    assert minimize(host(spoil), space, jaxeda.CEM(16), max_evals=1, x0=result.x).fun == result.fun


@pytest.mark.long
@pytest.mark.parametrize("wrap", [lambda fun: fun, host])
def test_nan_is_a_choice_like_any_other(wrap):
    space = {"fill": Choice([1.0, float("nan"), 2.0])}
    fun = wrap(lambda x: 1.0 * (x["fill"] == x["fill"]))
    result = minimize(fun, space, UMDA, x0={"fill": float("nan")}, max_evals=1)
    assert result.fun == 0 and np.isnan(result.x["fill"])


@pytest.mark.parametrize(
    "make",
    [
        lambda: Choice([types.SimpleNamespace(C=Box(0, 1)), 2.0]),
        lambda: minimize(host(abs), {"x": Box(0, 1), "y": types.SimpleNamespace(C=Box(0, 1))}),
    ],
)
def test_a_space_that_would_not_be_searched_is_refused(make):
    with pytest.raises(ValueError, match="which would not be searched"):
        make()


def test_an_instance_that_does_not_exist_is_refused():
    with pytest.raises(ValueError, match="takes no instance"):
        jaxeda.problems.get("sphere", 2, instance=3)

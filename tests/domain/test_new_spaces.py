"""Periodic variables, subsets and conditional spaces, and the bounds that hold an answer."""

import collections
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import algorithms

import jaxeda
from jaxeda import Box, Choice, Integer, Subset
from jaxeda.kernels import subsets

TURN = 2 * np.pi
TREE = {"kind": "tree", "depth": Integer(1, 9), "split": Choice(["gini", {"size": Box(0, 1)}])}
MODELS = {"model": Choice([TREE, {"kind": "ridge", "alpha": Box(1e-3, 1, log=True)}, None])}


def seam(x):
    return jnp.sum(jnp.square(jnp.sin(x / 2)))


@algorithms("umdac", "cmaes", part=9)
def test_every_continuous_algorithm_closes_in_across_the_seam(algorithm):
    if algorithm.discrete:
        with pytest.raises(TypeError, match="discrete"):
            algorithm.init(0, Box(0, TURN, 3, periodic=True))
        return
    space = Box(0, TURN, 3, periodic=True)
    result = jaxeda.minimize(seam, space, algorithm, runs=16, target=1e-3, max_evals=6000)
    x = np.asarray(result.x)
    assert np.mean(result.success) > 0.8 and not result.at_bound.any()
    assert 0 <= x.min() < 0.2 and TURN - 0.2 < x.max() <= TURN


def test_a_model_is_narrow_around_the_seam_and_tell_keeps_it_so():
    algorithm = jaxeda.UMDAc(64)
    state = algorithm.init(0, Box(0, [TURN, 1], periodic=[True, False]))
    for _ in range(8):
        batch, state = algorithm.ask(state)
        state = algorithm.tell(state, batch, jax.vmap(seam)(batch.x))
    assert state.std[0] < 0.05 and min(state.mean[0], TURN - state.mean[0]) < 0.05
    assert batch.x.min() >= 0 and batch.x[:, 1].max() <= 1


def test_the_result_says_which_bounds_hold_it():
    space = {"a": Box(0, 1, 3), "k": Integer(1, 5), "c": Choice([1, 2]), "name": 7}

    def fun(x):
        whole = jnp.float32(abs(x["k"] - 3) + x["c"])
        return x["a"][0] + (x["a"][1] - 0.5) ** 2 + (x["a"][2] - 2) ** 2 + whole

    result = jaxeda.minimize(fun, space, jaxeda.CMAES(16), runs=3, max_evals=3000)
    assert result.at_bound["a"].tolist() == [[True, False, True]] * 3
    assert not (result.at_bound["k"].any() or result.at_bound["c"].any() or result.at_bound["name"])
    assert "a bound holds x['a'][0] and 1 more" in result.best().message


def test_subset_kernels():
    numbers = np.random.default_rng(0).integers(-1, 8, (4, 500)).astype(np.int32)
    found = np.asarray(subsets.nearest(numbers, 7))
    assert (np.diff(found, axis=0) > 0).all() and found.min() == 0 and found.max() == 6
    np.testing.assert_array_equal(subsets.nearest(found[::-1], 7), found)
    lacking = [sorted(set(range(7)) - set(column)) for column in found.T.tolist()]
    for rank in range(3):
        outsiders = subsets.outsider(found, np.full(500, rank, np.int32))
        assert outsiders.tolist() == [own[rank] for own in lacking]
    drawn = subsets.uniform(jax.random.uniform(jax.random.key(0), (3, 5000)), 5)
    counts = collections.Counter(map(tuple, drawn.T.tolist()))
    assert set(counts) == set(itertools.combinations(range(5), 3))
    assert 420 < min(counts.values()) < max(counts.values()) < 580


@algorithms("nhbsa", "umda", part=3)
def test_every_algorithm_proposes_valid_subsets(algorithm):
    if isinstance(algorithm, jaxeda.QuasiNewton):
        with pytest.raises(TypeError, match="real variables"):
            algorithm.init(0, Subset(10, 4))
        return
    start = {"initial": [[9, 2, 4, 3]], "max_evals": 1500, "record": True}
    result = jaxeda.minimize(jnp.sum, Subset(10, 4), algorithm, **start)
    x = result.evaluations.x
    assert x[0].tolist() == [2, 3, 4, 9] and x.dtype == np.int32 and result.fun <= 18
    assert (np.diff(x) > 0).all() and x.min() >= 0 and x.max() < 10


@pytest.mark.long
def test_a_subset_in_a_mixed_space_with_a_checkpoint(tmp_path):
    weights = jnp.asarray(np.random.default_rng(0).permutation(30), jnp.float32)
    space = {"set": Subset(30, 5), "x": Box(-1, 1, 2), "all": Subset(2, 2)}
    call = lambda x: weights[x["set"]].sum() + (x["x"] ** 2).sum(), space
    jaxeda.minimize(*call, runs=8, max_evals=500, checkpoint=tmp_path / "run")
    result = jaxeda.minimize(*call, runs=8, max_evals=8000, checkpoint=tmp_path / "run")
    assert np.mean(result.fun < 10.01) > 0.8


def loss(x):
    model = x["model"] or {}
    assert set(model) in (set(), set(TREE), {"kind", "alpha"})
    if model.get("kind") != "tree":
        return 1 + abs(math.log10(model.get("alpha", 1)) + 2)
    return abs(model["depth"] - 4) / 4 + (
        0.5 if model["split"] == "gini" else model["split"]["size"]
    )


def test_a_conditional_space_with_initial_a_record_and_a_checkpoint(tmp_path):
    given = [{"model": m} for m in (None, {"kind": "ridge", "alpha": 0.5})]
    settings = {"initial": given, "record": True, "checkpoint": tmp_path / "run"}
    call = jaxeda.host(loss, cache=True), MODELS, jaxeda.UMDAc(32)
    jaxeda.minimize(*call, max_evals=40, **settings)
    result = jaxeda.minimize(*call, max_evals=300, **settings)
    assert result.fun == loss(result.x) < 0.5  # Only the innermost branch goes below that.
    models = result.evaluations.x["model"].tolist()
    assert models[0] is None and models[1]["alpha"] == pytest.approx(0.5)
    assert [loss({"model": model}) for model in models] == result.evaluations.fun.tolist()
    assert len(set(map(repr, models))) == len(models) == len(result.table())


def test_known_values_in_a_conditional_space_are_not_evaluated():
    given = [{"model": {"kind": "ridge", "alpha": 0.5}}, {"model": None}]
    settings = {"initial": given, "initial_values": [-1, 3], "max_evals": 5, "record": True}
    result = jaxeda.minimize(jaxeda.host(loss), MODELS, jaxeda.UMDAc(32), **settings)
    assert result.fun == -1 and result.x["model"]["alpha"] == pytest.approx(0.5)


def test_tell_finds_the_branch_of_each_point_and_a_warm_start_widens_them_all():
    space = Choice([Subset(5, 2), Subset(50, 2), Integer(0, 90, step=10), Integer(1, 9), Box(5, 9)])
    algorithm, rows = jaxeda.UMDAc(32), [[7, 30], [1, 2], 5, 20, 5.5]
    state = algorithm.tell(algorithm.init(0, space), jaxeda.Batch(rows), np.arange(5))
    assert state.nfev == 5 and state.best_x.tolist() == [7, 30]
    np.testing.assert_allclose(algorithm.warm_start(state, scale=0.1).model["std"], 0.1)
    at_top = state.domain.upper[:, None]
    assert state.domain.active(at_top)[-1] and state.domain.rounded(at_top)[0] == 4


def test_a_logarithmic_integer_is_at_its_bound_with_any_of_its_numbers():
    space = Integer(1, 1000, shape=2, log=True)
    result = jaxeda.minimize(lambda x: x[0] + abs(x[1] - 20), space, jaxeda.UMDAc(32), runs=4)
    assert result.at_bound[:, 0].any() and np.array_equal(result.at_bound, result.x == 1)


def test_cmaes_follows_rounded_rows_across_the_seam():
    algorithm = jaxeda.CMAES()
    state = algorithm.init(0, Box(0, TURN, 2, periodic=True))
    for _ in range(40):
        x = np.minimum(np.round(algorithm.ask(state)[0].x, 3), 6.283)
        state = algorithm.tell(state, jaxeda.Batch(x), np.square(np.sin(x / 2)).sum(axis=1))
    assert seam(state.mean) < 1e-4 and state.std.max() < 0.02


def test_unused_variables_do_not_defeat_the_cache():
    space = Choice([{"a": Integer(1, 3), "b": jaxeda.Permutation(3)}, Subset(4, 2), "plain"])
    calls = []
    fun = jaxeda.host(lambda x: calls.append(repr(x)) or 0.0, cache=True)
    result = jaxeda.minimize(fun, space, jaxeda.RandomSearch(), tol=0)
    assert result.status == jaxeda.Status.EXHAUSTED and len(set(calls)) == len(calls) == 18 + 6 + 1


def test_unused_variables_teach_the_model_nothing():
    algorithm = jaxeda.UMDAc(64, selection=jaxeda.selection.Truncation(0.25))  # No b is selected.
    state = first = algorithm.init(0, Choice([{"a": Box(0, 1)}, {"b": Box(0, 1)}]))
    for _ in range(10):
        batch, state = algorithm.ask(state)
        state = algorithm.tell(state, batch, [abs(x.get("a", 9) - 0.3) for x in batch.x])
    assert state.model["std"][1] < 0.01 and state.model["std"][2] == first.model["std"][2]
    assert state.best_x["a"] == pytest.approx(0.3, abs=0.01)


def test_jax_chooses_among_spaces_of_one_structure():
    space = Choice([{"C": Box(0, 1)}, {"C": Box(5, 6)}, {"C": 3.0}])
    result = jaxeda.minimize(lambda x: abs(x["C"] - 5.5), space, jaxeda.UMDAc(), x0={"C": 3.0})
    assert result.x["C"] == pytest.approx(5.5, abs=0.01)
    with pytest.raises(ValueError, match=r"jaxeda\.host"):
        jaxeda.minimize(loss, MODELS, jaxeda.UMDAc())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Subset(3, 4), "k=4 is above n=3"),
        (lambda: Subset(3, 0), "k must"),
        (lambda: Box(periodic=True), "finite bounds"),
        (lambda: Box(1, 1, periodic=True), "that differ"),
        (lambda: Box(1, 2, log=True, periodic=True), "not both"),
        (lambda: Box(0, 1, 3, periodic=[True, False]), "shape"),
        (lambda: Box(0, 1, periodic=6.28), "True, False"),
        (lambda: Choice([Box(0), 1]), "finite"),
        (lambda: jaxeda.UMDAc().init(0, Subset(5, 2), x0=[1, 1]), "distinct"),
        (lambda: jaxeda.minimize(jnp.sum, Subset(5, 2), initial=[[1, 1]]), "not in the space"),
        (lambda: jaxeda.UMDAc().init(0, MODELS, x0={"model": {"kind": "svm"}}), "fits no value"),
    ],
)
def test_bad_spaces_are_refused(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()


def test_a_warm_start_winds_round_a_periodic_variable():
    algorithm = jaxeda.CMAES()
    state = algorithm.init(0, jaxeda.Box(0, 360, periodic=True))
    assert [algorithm.warm_start(state, x0=x).mean for x in (450.0, -30.0)] == [90, 330]


def test_a_deep_choice_is_refused():
    def nested(depth):
        space = jaxeda.Box(0, 1)
        for _ in range(depth):
            space = jaxeda.Choice([space, None])
        return space

    assert jaxeda.RandomSearch().init(0, nested(3)).domain.dim == 4
    for depth in 101, 200:
        with pytest.raises(ValueError, match="nested more than 100 deep"):
            nested(depth)


def test_a_complex_start_is_refused():
    with pytest.raises(TypeError, match="x0 must be real"):
        jaxeda.minimize(jnp.abs, x0=np.array([1 + 2j]))


@pytest.mark.parametrize(("n", "k"), [(1, 1), (9, 9), (40, 33), (1000, 20)])
def test_uniform_subsets_are_those_of_floyds_algorithm(n, k):
    chances = np.random.default_rng(k).random((k, 50), np.float32)

    def floyd(own):
        chosen = set()
        for last, chance in zip(range(n - k, n), own, strict=True):
            item = min(int(chance * np.float32(last + 1)), last)
            chosen.add(last if item in chosen else item)
        return sorted(chosen)

    found = jax.jit(subsets.uniform, static_argnums=1)(chances, n)
    assert found.T.tolist() == list(map(floyd, chances.T))

"""Spaces with permutations, and the algorithms for them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import algorithms
from helpers import one_device
from scipy.optimize import linear_sum_assignment

import jaxeda
from experiments.families import orderings
from jaxeda import Batch, Box, Permutation

GOAL = np.array([3, 0, 5, 1, 4, 2], np.int32)


def misplaced(order):
    return (order != GOAL).sum()


def assert_permutations(orders):
    orders = np.asarray(orders)
    assert orders.dtype == np.int32 and orders.size
    assert (np.sort(orders) == np.arange(orders.shape[-1])).all()


@pytest.mark.long
@pytest.mark.parametrize("algorithm", [jaxeda.EHBSA(), jaxeda.Auto()])
def test_the_contract(algorithm):
    assert jaxeda.extend.check_algorithm(algorithm, Permutation(10)) is None


@algorithms("umda", part=13)
def test_every_algorithm_tries_only_permutations_and_the_start_first(algorithm):
    start = [1, 2, 3, 4, 5, 0]
    if isinstance(algorithm, jaxeda.QuasiNewton):
        with pytest.raises(TypeError, match="real"):
            jaxeda.minimize(misplaced, Permutation(6), algorithm)
        return
    result = jaxeda.minimize(
        misplaced, Permutation(6), algorithm, x0=start, max_evals=600, record=True
    )
    log = jax.device_get(result.evaluations)
    assert_permutations([*log.x, result.x, result.mean])
    assert start in log.x[: algorithm.population(6) + 30].tolist()
    np.testing.assert_array_equal(log.fun, (log.x != GOAL).sum(axis=1))
    assert float(result.fun) == misplaced(np.asarray(result.x))


@pytest.mark.long
def test_the_default_finds_the_shortest_tour_by_edges():
    rngs = map(np.random.default_rng, range(200, 204))
    towns = np.float32([orderings.distances(30, rng) for rng in rngs])
    result = jaxeda.minimize(
        orderings.tour_length,
        Permutation(30),
        runs=4,
        args=jaxeda.per_run(towns),
        max_evals=30_000,
        devices=one_device(),
    )
    excess = np.asarray(result.fun) / list(map(orderings.shortest_tour, towns)) - 1
    assert -1e-5 < excess.min() <= np.median(excess) < 0.01
    edges, _, places, *_ = np.mean(np.asarray(result.model["ways"]), axis=(0, 1))
    assert edges > 2 * places


@pytest.mark.long
def test_a_tour_keeps_its_population_and_an_assignment_is_annealed():
    table = jnp.asarray(orderings.distances(20, np.random.default_rng(0)), jnp.float32)
    algorithm = jaxeda.Auto(budget=4000)

    def anneals(seed, is_tour):
        def fun(x):
            return jnp.where(
                is_tour, orderings.tour_length(x, table), table[jnp.arange(20), x].sum()
            )

        state = algorithm.init(jax.random.key(seed), Permutation(20))
        state = jax.lax.fori_loop(0, 100, lambda _, state: algorithm.step(state, fun)[0], state)
        return algorithm.phase(state.domain, state.search) > 0

    is_tour = np.arange(16) < 8
    assert np.mean(jax.jit(jax.vmap(anneals))(np.arange(16), is_tour) != is_tour) > 0.8


@pytest.mark.long
def test_the_default_solves_an_assignment_by_places():
    costs = np.random.default_rng(0).random((20, 20), np.float32)
    result = jaxeda.minimize(
        lambda x: jnp.asarray(costs)[np.arange(20), x].sum(), Permutation(20), max_evals=20_000
    )
    assert result.fun == pytest.approx(costs[linear_sum_assignment(costs)].sum(), rel=0.02)
    edges, _, places, reversals, _, exchanges = np.asarray(result.model["ways"][0])
    assert places + exchanges > 2 * (edges + reversals)


@pytest.mark.long
def test_the_start_of_a_mixed_space_is_evaluated_once():
    space, start = {"order": Permutation(6), "x": Box(-1, 1)}, {"order": GOAL[::-1], "x": 0.5}
    log = jaxeda.minimize(
        lambda x: x["x"] + misplaced(x["order"]).astype(jnp.float32),
        space,
        x0=start,
        max_evals=48,
        record=True,
    ).evaluations
    is_start = (log.x["x"] == 0.5) & np.all(log.x["order"] == GOAL[::-1], axis=1)
    assert np.flatnonzero(is_start).tolist() == [0]


@pytest.mark.long
def test_a_mixed_space_with_two_permutations_and_a_constraint():
    rotation = np.float32(np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0])
    space = {
        "one": Permutation(6),
        "two": Permutation(6),
        "only": Permutation(1),
        "x": Box(-5, 5, shape=4),
        "kind": jaxeda.Choice([8, 16, 32]),
        "count": jaxeda.Integer(1, 1000, log=True),
    }

    def fun(x):
        steps = (
            misplaced(x["one"])
            + misplaced(x["two"][::-1])
            + abs(x["kind"] - 16)
            + abs(x["count"] - 40)
        )
        return steps.astype(jnp.float32) + jnp.sum(
            (np.float32([1, 5, 20, 100]) * (rotation @ (x["x"] - 1))) ** 2
        )

    result = jaxeda.minimize(fun, space, constraints=lambda x: x["x"][0] - 2, target=1e-6)
    assert result.success and result.x["two"].tolist() == GOAL[::-1].tolist()
    assert (result.x["kind"], result.x["count"], result.x["only"].tolist()) == (16, 40, [0])


@pytest.mark.long
def test_a_host_objective_sees_each_order_once_and_no_known_one():
    seen, known = [], [[0, 1, 2, 3], [2, 0, 3, 1]]

    def fun(x):
        seen.append(tuple(x["order"].tolist()))
        return float(x["order"] @ [1, 4, 2, 8])

    result = jaxeda.minimize(
        jaxeda.host(fun, cache=True),
        {"order": Permutation(4), "name": "constant"},
        initial=[{"order": order} for order in known],
        initial_values=[32, 16],
    )
    assert sorted([*seen, *map(tuple, known)]) == list(itertools.permutations(range(4)))
    assert result.status == jaxeda.Status.EXHAUSTED and result.x["order"].tolist() == [3, 1, 2, 0]


@pytest.mark.long
def test_tell_learns_from_the_users_orders_and_refuses_others():
    algorithm = jaxeda.EHBSA(4, symmetric=False)
    state = algorithm.init(0, Permutation(6))
    assert_permutations(algorithm.ask(state)[0].x)
    with pytest.raises(ValueError, match=r"row 1 of batch\.x is not a point"):
        algorithm.tell(state, Batch([GOAL, [0, 1, 2, 3, 4, 4]] * 2), np.ones(4))
    state = algorithm.tell(state, Batch([GOAL] * 4), np.ones(4))
    histogram = np.asarray(algorithm.summary(state.domain, state.search)["histogram"])
    assert state.best_x.tolist() == GOAL.tolist()
    assert histogram[GOAL, np.roll(GOAL, -1)].tolist() == [4] * 6 and histogram.sum() == 24
    asked = np.asarray(algorithm.ask(state)[0].x)
    assert_permutations(asked)
    assert (asked != GOAL).any(axis=1).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Permutation(0), "n must be"),
        (lambda: jaxeda.minimize(misplaced, Permutation(3), x0=[0, 0, 2]), "each of 0 to 2 once"),
        (lambda: jaxeda.minimize(misplaced, Permutation(3), x0=[1, 2, 3]), "outside the bounds"),
        (
            lambda: jaxeda.minimize(misplaced, Permutation(3), initial=[[0, 1, 1]]),
            "not in the space",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()

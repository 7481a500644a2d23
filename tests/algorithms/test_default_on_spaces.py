"""The default on every kind of space. Each test asks for a share of its seeds."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import one_device, sphere

import jaxeda
from jaxeda import Box, Choice, Integer, problems

RNG = np.random.default_rng(5)
TOWNS = RNG.random((16, 2))
ROADS = np.float32(np.linalg.norm(TOWNS[:, None] - TOWNS[None], axis=2))
BEST_SITES = min(ROADS[list(sites)].min(0).sum() for sites in itertools.combinations(range(16), 4))
MIXED = {
    "rate": Box(1e-6, 1, log=True),
    "width": Integer(1, 500, shape=2),
    "kind": jaxeda.Categorical([5, 7]),
}


def mixed(x):
    widths = (x["width"] - jnp.array([17, 500])).astype(float)
    wrong = (x["kind"] != jnp.array([3, 0])).astype(float).sum()
    return jnp.log10(x["rate"] / 3e-4) ** 2 + sphere(widths) / 1000 + wrong


def phases(x):
    return jnp.sum(1 - jnp.cos(x - jnp.array([0.01, 6.27])))


def tour(order):
    return jnp.abs(order - jnp.roll(order, 1)).sum()


CASES = {
    "real and periodic": (phases, Box(0, 2 * np.pi, 2, periodic=True), 1e-6),
    "mixed": (mixed, MIXED, 1e-6),
    "bits": (problems.get("trap5", 15), jaxeda.Binary(15), -15),
    "permutation": (tour, jaxeda.Permutation(14), 26),
    "subset": (
        lambda x: jnp.asarray(ROADS)[x].min(0).sum(),
        jaxeda.Subset(16, 4),
        BEST_SITES + 1e-5,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_most_seeds_reach_the_optimum(name):
    fun, space, target = CASES[name]
    settings = {"runs": 16, "target": target, "max_evals": 10_000, "devices": one_device()}
    assert np.mean(np.asarray(jaxeda.minimize(fun, space, **settings).success)) > 0.8


def test_a_few_dozen_evaluations_on_a_conditional_space_beat_chance():
    good = {
        "rate": Box(1e-5, 1, log=True),
        "width": Integer(1, 64),
        "kind": Choice(list("abc")),
    }
    space = Choice([good, {"depth": Integer(1, 9)}])

    def loss(x):
        if "depth" in x:
            return 2 + 1 / x["depth"]
        return abs(np.log10(x["rate"]) + 3) + abs(x["width"] - 40) / 30 + (x["kind"] != "b")

    ours, chance = (
        jaxeda.minimize(jaxeda.host(loss), space, algorithm, runs=16, max_evals=50, tol=1e-9)
        for algorithm in (None, jaxeda.RandomSearch())
    )
    assert np.mean(ours.fun < np.median(chance.fun)) > 0.8 and (ours.nfev == 50).all()


@pytest.mark.long
def test_annealing_and_its_stretches_solve_what_the_pyramid_does_not():
    def leading_blocks(x):
        """Within a block of three, more ones are worse until all three are."""
        ones = jnp.cumprod(x).sum()
        return -(ones // 3 * 3 + 2 - ones % 3)

    result = jaxeda.minimize(leading_blocks, jaxeda.Binary(60), runs=16, max_evals=20_000)
    assert np.mean(np.asarray(result.fun) == -62) > 0.8


@pytest.mark.long
def test_many_noisy_variables():
    def noisy(x, key):
        return sphere(x) + 5 * jax.random.normal(key)

    result = jaxeda.minimize(noisy, x0=np.ones(60), runs=8, max_evals=20_000, reevaluate=50)
    assert np.mean(np.sum(np.square(result.x), axis=1) < 6) > 0.8


@pytest.mark.long
def test_a_climb_gets_along_a_chain_whose_links_single_moves_cannot_mend():
    rng = np.random.default_rng(0)
    order, key = rng.permutation(60), rng.integers(2, size=60, dtype=np.int32)

    def open_locks(x):
        """The locks of four bits that are open, up to the first that is not."""
        is_open = jnp.all((x.astype(jnp.int32) == key)[order].reshape(-1, 4), axis=1)
        return jnp.sum(jnp.cumprod(is_open.astype(jnp.int32))).astype(jnp.float32)

    call = open_locks, jaxeda.Binary(60), jaxeda.LinkagePyramid()
    result = jaxeda.maximize(*call, runs=16, target=15, max_evals=2500)
    assert np.mean(np.asarray(result.success)) > 0.8


@pytest.mark.long
@pytest.mark.parametrize("space", [jaxeda.Binary(12), jaxeda.Permutation(6)], ids=repr)
def test_without_a_budget_a_discrete_search_stops_at_the_optimum(space):
    size = 12 if isinstance(space, jaxeda.Binary) else 6
    goal = np.arange(size, dtype=np.int32)[::-1] % (2 if size == 12 else size)

    def misses(x):
        return jnp.sum(x != goal)

    result = jaxeda.minimize(misses, space, runs=3)
    assert (result.status == jaxeda.Status.CONVERGED).all() and result.success.all()
    assert (result.fun == 0).all() and (result.nfev < 5000 * size).all()

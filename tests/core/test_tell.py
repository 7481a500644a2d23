"""`tell` learns from what it is told, in every algorithm."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, algorithms
from helpers import assert_same_bits

import jaxeda
from jaxeda import Batch, Box
from jaxeda._core.matching import place
from jaxeda._core.state import Rows

BOX = Box(-5, 5, shape=5)


def space_for(algorithm):
    return jaxeda.Integer(0, 2, shape=24) if algorithm.discrete else BOX


def bowl(x):
    return np.sum(np.square(np.asarray(x, float) - 1), axis=-1)


def tell(algorithm, state, x, mask=None):
    return algorithm.tell(state, Batch(x=x, mask=mask), bowl(x))


def run(algorithm, alter, generations=100, space=None, seed=0):
    """`alter(x, mask)` gives the rows and mask that are told in place of those asked."""
    state, told = algorithm.init(seed, space or space_for(algorithm)), 0
    for _ in range(generations):
        batch, state = algorithm.ask(state)
        x, mask = alter(np.array(batch.x), np.array(batch.mask))
        state, told = tell(algorithm, state, x, mask), told + mask.sum()
    assert state.nfev == told and state.best_fun == pytest.approx(bowl(state.best_x), abs=1e-6)
    return state


def centre(algorithm, state):
    batch, _ = algorithm.ask(state)
    return np.median(np.asarray(batch.x)[np.asarray(batch.mask)], axis=0)


def in_order(x, mask):
    return x, mask


def shuffled(x, mask):
    order = np.random.default_rng(0).permutation(len(x))
    return x[order], mask[order]


def first_rows(share):
    def alter(x, mask):
        return x, mask & (np.cumsum(mask) <= max(1, share * mask.sum()))

    return alter


def late():
    queue = []

    def alter(x, mask):
        queue.append((x, mask))
        return queue[max(len(queue) - 2, 0)]

    return alter


@pytest.mark.long
@algorithms("cmaes", "screening", "pbil", part=1)
def test_rows_in_any_order_fewer_rows_and_late_ones(algorithm):
    expected, found = run(algorithm, in_order, 40), run(algorithm, shuffled, 40)
    assert_same_bits((found.search, found.best_fun), (expected.search, expected.best_fun))
    if isinstance(algorithm, jaxeda.ScreeningEDA | jaxeda.QuasiNewton):  # They need whole designs.
        return
    # Random search gets to about 1.5 in the box, and to 7 on the integers.
    for alter, generations in (first_rows(0.7), 100), (first_rows(0.2), 300), (late(), 200):
        state = run(algorithm, alter, generations)
        assert state.best_fun <= (2 if algorithm.discrete else max(0.3, 3 * expected.best_fun))


@pytest.mark.long
def test_cmaes_converges_whatever_it_is_told():
    cmaes = jaxeda.CMAES()
    assert run(cmaes, lambda x, mask: (x[np.argsort(bowl(x))], mask)).best_fun < 1e-7
    assert run(cmaes, lambda x, mask: (x[:5], mask[:5]), 200).best_fun < 1e-7
    assert run(cmaes, lambda x, mask: (x[:1], mask[:1]), 800).best_fun < 1e-5
    assert run(cmaes, late(), 200).best_fun < 1e-6
    assert run(cmaes, lambda x, mask: (x.round(4), mask)).best_fun < 1e-6
    # In a narrow box the mean leaves the box, for a mirror image of it.
    edge = Box(1, 1.5, shape=5)
    for seed in range(3):
        assert run(cmaes, lambda x, mask: (x.round(5), mask), 150, edge, seed).best_fun < 1e-6


@pytest.mark.long
@pytest.mark.parametrize("name", ["cmaes", "auto"])
def test_an_injected_optimum_draws_the_model(name):
    def inject(x, mask):
        x[0] = 1
        return x, mask

    def distances(alter):
        states = [run(CASES[name], alter, 10, seed=seed) for seed in range(5)]
        return np.median([bowl(centre(CASES[name], state)) for state in states])

    assert distances(inject) < distances(in_order) / 3


def test_a_far_point_moves_cmaes_by_a_usual_step():
    cmaes = jaxeda.CMAES()
    batch, state = cmaes.ask(cmaes.init(0, x0=np.full(5, 1e3), scale=1e-2))
    state = tell(cmaes, state, np.concatenate([batch.x, np.ones((1, 5), np.float32)]))
    assert state.best_fun == 0 and state.nfev == 9
    assert 0.005 < np.mean(1e3 - centre(cmaes, state)) < 0.1


def test_a_few_known_points_wait_and_do_not_collapse_the_model(tmp_path):
    umdac = jaxeda.UMDAc(64)
    fresh = umdac.init(0, BOX)
    state = tell(umdac, fresh, [[1, 1, 1, 1, 1], [2, 1, 1, 1, 1]])
    assert (state.best_fun, state.nfev, state.nit) == (0, 2, 0)
    jaxeda.save(tmp_path / "state", state)
    state = jaxeda.load(tmp_path / "state", like=fresh)
    x = umdac.ask(fresh)[0].x
    with_known, without = (tell(umdac, start, x).search.model for start in (state, fresh))
    assert bowl(with_known["mean"]) < bowl(without["mean"]) and with_known["std"].min() > 1


@pytest.mark.long
@pytest.mark.parametrize("restarts", [False, True])
def test_a_screening_design_is_refused_unless_whole(restarts):
    algorithm = jaxeda.ScreeningEDA(20)
    algorithm = jaxeda.Restarts(algorithm, stages=1) if restarts else algorithm
    state = run(algorithm, first_rows(0.7), 1)
    batch, _ = algorithm.ask(state)
    x = np.array(batch.x)
    x[3] = 1
    with pytest.raises(ValueError, match=r"fixed design.*lacks 1 of them"):
        tell(algorithm, state, x, batch.mask)
    jitted = jax.jit(algorithm.tell)(state, Batch(x, batch.mask), bowl(x))
    assert jitted.best_fun == 0 and jitted.nfev == state.nfev + 30
    assert_same_bits(algorithm.ask(jitted)[0], batch)


@pytest.mark.long
def test_rows_outside_the_space_and_of_the_wrong_shape():
    space = {"rate": Box(0.1, 0.7, log=True), "size": jaxeda.Integer(1, 9)}
    algorithm = jaxeda.CMAES()
    state, values = algorithm.init(0, space), np.array([1.0, 0.0])
    edges = algorithm.tell(state, Batch({"rate": [0.1, 0.7], "size": [1, 9]}), values)
    chex.assert_trees_all_close(edges.best_x, {"rate": np.float32(0.7), "size": np.int32(9)})
    for rate, size in (0.8, 2), (np.nan, 2), (0.5, 2.5), (0.5, 0):
        batch = Batch({"rate": np.array([0.5, rate]), "size": np.array([2.0, size])})
        with pytest.raises(ValueError, match=r"row 1 of batch\.x is not a point of the space"):
            algorithm.tell(state, batch, values)
    jitted = jax.jit(algorithm.tell)(state, batch, values)
    assert (jitted.best_fun, jitted.nfev) == (1, 2)
    with pytest.raises(ValueError, match="with a leading axis of rows"):
        algorithm.tell(state, Batch({"rate": 0.5, "size": 2}), 0.0)


def test_every_column_gets_a_told_row_and_the_best_rows_are_used():
    rng, width, size = np.random.default_rng(0), 9, 14
    placed = jax.jit(place)
    for _ in range(200):
        proposed, wanted = rng.integers(0, 3, (2, width)), np.arange(width) >= rng.integers(4)
        columns, mask = rng.integers(0, 4, (2, size)), rng.random(size) < rng.uniform(0.2, 1)
        mask[0], values = True, jnp.asarray(rng.random(size), jnp.float32)
        rows = Rows(np.float32(columns), mask, values, 0 * values)
        proposal, row, original = jax.device_get(placed(np.float32(proposed), wanted, rows))
        own = np.flatnonzero(proposal >= 0)
        assert (columns[:, own] == proposed[:, proposal[own]]).all() and mask[own].all()
        assert len(set(proposal[own])) == len(own) and wanted[proposal[own]].all()
        uses = np.bincount(row[wanted], minlength=size)
        assert not uses[~mask].any() and (uses > 0).sum() == min(mask.sum(), wanted.sum())
        assert np.ptp(uses[uses > 0]) <= 1 and (row[original] == row)[wanted].all()
        assert all(row[proposal[index]] == index for index in own if uses[index])
        assert (
            not (uses[own] == 0).any() or values[own][uses[own] == 0].min() > values[uses > 0].min()
        )


def test_rows_that_another_program_rounded_otherwise_are_still_the_ones_asked():
    cmaes = jaxeda.CMAES()
    batch, state = cmaes.ask(cmaes.init(0, BOX))
    rounded = Batch(np.nextafter(batch.x, np.float32(0)))
    found, expected = (jax.jit(cmaes.tell)(state, rows, bowl(batch.x)) for rows in (rounded, batch))
    chex.assert_trees_all_close(found.search, expected.search, rtol=1e-5, atol=1e-6)

"""What holds for every algorithm."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import algorithms, by_chance, every_algorithm
from helpers import assert_same_bits, bowl, dim_for, job_of, space_for

import jaxeda

GOAL = {"target": 0.01, "max_evals": 20_000}


@algorithms("cmaes", "screening", "step_size", "chaos_elitism", "k2boa", "emna")
def test_the_contract(algorithm):
    assert jaxeda.extend.check_algorithm(algorithm) is None


def nudged(algorithm, factor):
    """The algorithm with every real hyperparameter scaled."""
    return jax.tree.map(lambda leaf: leaf * factor if isinstance(leaf, float) else leaf, algorithm)


@pytest.mark.long
@algorithms("emna", part=2)
@pytest.mark.own_options
@pytest.mark.timeout(240)
def test_2048_runs_converge_on_one_device_and_two_and_compile_once(algorithm, compilations):
    def solve(algorithm, devices, centre=0, **settings):
        return jaxeda.minimize(
            bowl,
            space_for(algorithm, centre),
            algorithm,
            runs=2048,
            args=(float(centre),),
            devices=jax.local_devices()[:devices],
            tile_size=2048 if devices == 1 else None,  # The large batch is what hangs LAPACK.
            **settings,
        )

    result = solve(algorithm, 2, **GOAL)
    assert np.mean(np.asarray(result.success)) > 0.9
    np.testing.assert_allclose(result.fun, np.sum(np.square(result.x), axis=1), rtol=1e-5)

    alone = solve(algorithm, 1, max_evals=200)
    before = compilations()
    shared = solve(algorithm, 2, max_evals=200)
    other = solve(nudged(algorithm, 0.9), 2, 1, seed=1, max_generations=2, target=-1, tol=0)
    assert compilations() == before
    assert np.mean(np.isclose(alone.fun, shared.fun, rtol=1e-3, atol=1e-6)) > 0.98
    assert (np.asarray(other.nit) == 2).all()


@pytest.mark.long
@by_chance
def test_chance_seldom_reaches_that_goal(algorithm):
    result = jaxeda.minimize(bowl, space_for(algorithm), algorithm, runs=64, **GOAL)
    assert np.mean(np.asarray(result.success)) < 0.15


@algorithms("cmaes", "screening", part=10)
def test_step_is_ask_then_tell_and_a_saved_state_goes_on_alike(algorithm, compilations, tmp_path):
    first = stepped = algorithm.init(jax.random.key(0), space_for(algorithm))
    for turn in range(6):
        if turn == 4:
            before = compilations()
        batch, told = algorithm.ask(stepped)
        values = np.asarray(jax.vmap(bowl)(batch.x), np.float64)
        counted = int(told.nfev) + np.sum(np.asarray(batch.mask))
        told = algorithm.tell(told, batch, np.where(batch.mask, values, -1e9))
        stepped, info = algorithm.step(stepped, bowl)
        chex.assert_trees_all_equal_shapes_and_dtypes(first, stepped, told)
        chex.assert_trees_all_close(stepped, told, rtol=1e-3, atol=1e-4)
        assert info.nfev == counted and info.best_fun == stepped.best_fun <= info.fun
        assert np.abs(np.asarray(batch.x)).max() <= 2
    assert compilations() == before
    np.testing.assert_allclose(bowl(stepped.best_x), stepped.best_fun, rtol=1e-5)

    jaxeda.save(tmp_path / "state", stepped)
    loaded = jaxeda.load(tmp_path / "state", like=first)
    for _ in range(10):
        stepped, loaded = (algorithm.step(state, bowl)[0] for state in (stepped, loaded))
    assert_same_bits(loaded, stepped)


@algorithms("srp", part=4)
def test_under_jit_scan_and_vmap_over_keys_and_hyperparameters(algorithm):
    def run(algorithm, key):
        state = algorithm.init(key, space_for(algorithm))
        state, infos = jax.lax.scan(lambda s, _: algorithm.step(s, bowl), state, length=30)
        return state.best_x, infos

    grid = jax.tree.map(
        lambda *leaves: np.array(leaves), algorithm, algorithm, nudged(algorithm, 0.3)
    )
    over_keys = jax.vmap(run, in_axes=(None, 0))
    sweep = jax.jit(jax.vmap(over_keys, in_axes=(0, None), axis_size=3))
    x, infos = jax.device_get(sweep(grid, jax.random.split(jax.random.key(0), 2)))
    assert x.shape == (3, 2, dim_for(algorithm)) and (np.diff(infos.best_fun) <= 0).all()
    assert infos.best_fun[0, :, -1].max() < 0.1
    assert_same_bits(infos.spread[0], infos.spread[1])
    has_one_spread = isinstance(algorithm, jaxeda.LinkagePyramid | jaxeda.OpenES)
    course = infos.fun if has_one_spread else infos.spread
    assert not np.array_equal(course[0, 0], course[0, 1])
    if any(isinstance(leaf, float) and leaf for leaf in jax.tree.leaves(algorithm)):
        assert not np.array_equal(infos.spread[0], infos.spread[2])


@algorithms("cmaes", "umda", part=5)
def test_lowers_in_float64_without_the_global_flag(algorithm):
    def solve(seed):
        return jaxeda.minimize(
            bowl, space_for(algorithm), algorithm, seed=seed, dtype="float64"
        ).fun

    assert jax.jit(solve).lower(0).out_info.dtype == np.float64


@pytest.mark.long
@algorithms("auto", "srp", "screening", "k2boa", part=6)
def test_float32_values_leave_a_float64_state_as_it_is(algorithm):
    def tell_once():
        batch, state = algorithm.ask(algorithm.init(0, space_for(algorithm), dtype="float64"))
        return state, algorithm.tell(state, batch, jnp.zeros(batch.mask.shape, jnp.float32))

    before, after = jax.eval_shape(tell_once)
    chex.assert_trees_all_equal_shapes_and_dtypes(before, after)
    assert after.best_fun.dtype == np.float64


@every_algorithm
def test_100000_dimensions_fit_in_memory_or_are_refused(algorithm):
    space = (jaxeda.Integer if algorithm.discrete else jaxeda.Box)(0, 1, shape=100_000)
    try:
        job = job_of(bowl, space, algorithm)
    except MemoryError as error:
        assert "needs about" in str(error) and "UMDAc" in str(error)
    else:
        state = jax.eval_shape(job.start, jnp.int32(0))
        assert max(leaf.size for leaf in jax.tree.leaves(state)) < 10**8

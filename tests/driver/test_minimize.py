"""The driver: runs, tiles, devices, stops, history and callbacks."""

import gc
import os
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_bits, job_of, one_device, sphere

import jaxeda
from jaxeda import Box, Status, minimize
from jaxeda._driver import compiler

BOX, UMDAC = Box(-5, 5, shape=3), jaxeda.UMDAc(40)


def single(**settings):
    return minimize(sphere, BOX, UMDAC, **settings)


@pytest.mark.long
def test_a_run_depends_on_the_seed_and_its_index_alone():
    settings = {"target": 1e-3, "seed": 3, "history": True, "max_evals": 2000}
    reference = jax.device_get(single(runs=7, devices=one_device(), **settings))
    assert len(set(reference.nfev)) > 1 and len(set(reference.fun)) == 7
    for other in (
        single(runs=7, **settings),
        single(runs=30, tile_size=4, devices=jax.local_devices()[:3], **settings),
    ):
        other = jax.tree.map(lambda leaf: leaf[:7], jax.device_get(other))
        np.testing.assert_array_equal(other.nfev, reference.nfev)
        np.testing.assert_allclose(other.x, reference.x, atol=1e-5)
        width = reference.history.fun.shape[1]
        np.testing.assert_allclose(other.history.fun[:, :width], reference.history.fun, atol=1e-4)

    state = UMDAC.init(jax.random.fold_in(jax.random.key(3), 5), BOX)
    for _ in range(reference.nit[5]):
        state, _ = UMDAC.step(state, sphere)
    np.testing.assert_allclose(state.best_x, reference.x[5], atol=1e-5)


def test_seeds_and_keys_agree():
    expected = single(seed=9)
    for seed in jax.random.key(9), jax.random.PRNGKey(9), np.int64(9):
        assert_same_bits(single(seed=seed), expected)
    others = [single(seed=seed).fun for seed in (9, -9, 2**32 + 9, jax.random.key(9, impl="rbg"))]
    assert len(set(map(float, others))) == 4


def test_each_stop_has_its_status():
    assert (result := single(target=1e-2)).status == Status.TARGET and result.fun <= 1e-2
    assert result.success and result.x.shape == (3,) and result.best() is result
    assert (result := single(target=-1, max_evals=101)).status == Status.MAX_EVALS
    assert result.nfev == 101 and result.nit == 3 and not result.success
    assert (result := single(max_generations=7)).status == Status.MAX_GENERATIONS
    assert result.nfev == 280 and not result.success and "generations" in repr(result)
    assert (result := single(tol=1e-2)).status == Status.CONVERGED
    assert 1e-3 < np.max(result.model["std"]) / (10 / np.sqrt(12)) < 1e-2
    assert single(tol=0).nfev == 30_000
    assert minimize(lambda x: 1, BOX, UMDAC).status == Status.FLAT


def test_history_and_best_keep_the_users_sign():
    result = jaxeda.maximize(lambda x: 5 - sphere(x), BOX, UMDAC, runs=5, target=4.99, history=True)
    fun, history = np.asarray(result.fun), jax.device_get(result.history)
    assert (fun >= 4.99).all() and result.best().fun == fun.max()
    assert history.fun.shape == (5, np.max(result.nit)) and (np.diff(history.fun) >= 0).all()
    np.testing.assert_array_equal(history.fun[:, -1], fun)
    np.testing.assert_array_equal(history.nfev[:, :2], [[40, 80]] * 5)
    assert result.message == ["reached the target"] * 5 and "5 TARGET" in repr(result)


def test_history_of_a_given_length_divides_the_budget():
    result = single(max_evals=400, history=5)
    np.testing.assert_array_equal(result.history.nfev, [80, 160, 240, 320, 400])


def test_the_best_is_the_least_of_all_values_logged():
    seen = []

    def logged(x):
        jax.debug.callback(lambda value: seen.append(float(value)), sphere(x))
        return sphere(x)

    result = minimize(logged, BOX, UMDAC, max_generations=5)
    jax.effects_barrier()
    assert len(seen) == result.nfev and min(seen) == pytest.approx(float(result.fun), rel=1e-6)


def test_callback_sees_every_generation_and_can_stop():
    seen = []

    def callback(result):
        seen.append(result)
        return result.nit.min() >= 4

    result = single(runs=3, callback=callback)
    assert [np.asarray(item.nit).tolist() for item in seen] == [[n] * 3 for n in (1, 2, 3, 4)]
    assert (np.asarray(seen[0].status) == Status.RUNNING).all()
    assert (np.asarray(result.status) == Status.STOPPED).all() and not result.success.any()
    assert result.best().message == "stopped by the callback"


def test_ctrl_c_keeps_the_best_so_far(request):
    # A process started in the background ignores the signal.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))

    def interrupt(result):
        if result.nit == 3:
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(KeyboardInterrupt) as caught:
        single(callback=interrupt)
    assert caught.value.result.fun == single(max_generations=3).fun


def test_progress_goes_to_standard_error(capsys):
    single(progress=True)
    printed = capsys.readouterr()
    assert "100%" in printed.err and not printed.out


def test_inside_jit_and_vmap_with_traced_bounds_and_a_closure():
    def solve(centre, limit):
        box = Box(-limit, limit, shape=2)
        return minimize(
            lambda x: sphere(x - centre), box, jaxeda.EMNA(64), runs=6, tile_size=2, target=1e-6
        )

    centres = jnp.array([-0.5, 0.0, 0.7])
    result = jax.jit(jax.vmap(solve))(centres, jnp.array([3.0, 4.0, 5.0]))
    assert result.x.shape == (3, 6, 2) and result.success.mean(dtype=float) > 0.8
    np.testing.assert_allclose(np.median(result.x, axis=(1, 2)), centres, atol=1e-3)
    with pytest.raises(TypeError, match="callback needs Python"):
        jax.jit(lambda: single(callback=print))()


def test_pytrees_of_boxes_and_boxes_of_pytrees():
    space = {"w": Box({"a": -np.ones((2, 2)), "b": -1}, 1), "rate": Box(1e-4, 1e2, log=True)}

    def loss(x):
        return sphere(x["w"]["a"]) + sphere(x["w"]["b"] - 0.25) + sphere(jnp.log(x["rate"] / 0.1))

    result = minimize(loss, space, jaxeda.UMDAc(), target=1e-6)
    assert result.success and result.x["w"]["a"].shape == (2, 2)
    assert result.x["rate"] == pytest.approx(0.1, rel=0.01) == result.mean["rate"]


def test_a_warm_start_is_evaluated_and_integers_are_floats():
    for algorithm in UMDAC, jaxeda.SRP(16):
        result = minimize(sphere, BOX, algorithm, x0=[1, 0, 0], scale=[1, 2, 3], max_evals=1)
        assert result.x.dtype == np.float32 and result.x.tolist() == [1, 0, 0]


def test_bounds_round_inward():
    result = minimize(
        lambda x: x[0] - x[1], Box([0.7, 0], [0.70001, 0.1]), jaxeda.UMDAc(40), x0=[0.7, 0.1]
    )
    assert float(result.x[0]) >= 0.7 > np.float32(0.7).item() and float(result.x[1]) <= 0.1


def test_each_run_may_have_its_own_problem_start_and_settings():
    centres = np.linspace(-1, 1, 5, dtype=np.float32)
    result = minimize(
        lambda x, centre: sphere(x - centre),
        algorithm=jaxeda.UMDAc(
            100, selection=jaxeda.selection.Truncation(jaxeda.per_run([0.5] * 4 + [1]))
        ),
        runs=5,
        args=jaxeda.per_run(centres),
        x0=jaxeda.per_run(centres[:, None] + [0.1, -0.1]),
        max_evals=jaxeda.per_run([2000, 2001, 2002, 2003, 2004]),
    )
    np.testing.assert_allclose(result.x[:4, 0], centres[:4], atol=1e-3)
    assert (
        result.nfev.tolist() == [2000, 2001, 2002, 2003, 2004]
        and result.model["std"][4].min() > 0.1
    )


def test_noisy_objectives_get_a_fresh_key_for_each_evaluation():
    keys = []

    def noisy(x, key):
        jax.debug.callback(
            lambda words: keys.append(tuple(words.tolist())), jax.random.key_data(key)
        )
        return sphere(x) + jax.random.normal(key)

    result = minimize(
        noisy,
        BOX,
        jaxeda.UMDAc(100),
        runs=2,
        max_generations=15,
        devices=one_device(),
        reevaluate=0,
    )
    jax.effects_barrier()
    assert len(set(keys)) == len(keys) == 3000
    assert (result.fun < 0).all() and sphere(result.mean) < 0.3


def test_told_values_do_not_change_the_dtype():
    for dtype, told in ("float64", np.float32), ("float32", np.float64):
        batch, state = UMDAC.ask(UMDAC.init(0, BOX, dtype=dtype))
        state = UMDAC.tell(state, batch, np.arange(40, dtype=told))
        assert state.best_fun.dtype == state.best_x.dtype == dtype


def test_fewer_selected_points_than_dimensions():
    result = minimize(
        sphere, Box(-5, 5, shape=30), jaxeda.EMNA(20), max_generations=3, history=True
    )
    assert np.linalg.matrix_rank(result.model["factor"]) == 30
    assert result.history.fun[-1] < result.history.fun[0]


def test_a_value_of_shape_one_will_do():
    assert minimize(lambda x: sphere(x)[None], BOX, UMDAC).fun == pytest.approx(
        float(single().fun), abs=1e-4
    )


def test_per_run_takes_a_list_as_an_entry_a_run():
    for values in [[0, 1], [2, 3]], [np.array([0, 1]), np.array([2, 3])]:
        assert jaxeda.per_run(values).values.tolist() == [[0, 1], [2, 3]]
    assert jaxeda.per_run([{"a": 1}, {"a": 2}]).values["a"].tolist() == [1, 2]
    assert jaxeda.per_run([jax.random.key(1), jax.random.key(2)]).values[1] == jax.random.key(2)


def test_a_start_may_hold_empty_nodes():
    x0 = [(np.ones((2, 2)), None), ()]
    assert jax.tree.structure(UMDAC.init(0, x0=x0).best_x) == jax.tree.structure(x0)


@pytest.mark.parametrize("devices", [1, 2])
@pytest.mark.long
def test_a_program_that_leaves_the_cache_is_freed(devices):
    def programs():
        gc.collect()
        return len(jax.local_devices()[0].client.live_executables())

    compiler._compiled.cache_clear()
    where = jax.local_devices()[:devices]
    settings = {"runs": 2, "devices": where, "tile_size": 1}
    jaxeda.minimize(sphere, jaxeda.Box(0, 1, shape=2), jaxeda.UMDAc(9), **settings)
    before, kept = programs(), compiler._compiled.cache_info()
    compiler._compiled.cache_clear()
    assert kept.maxsize == compiler.KEPT_PROGRAMS and programs() < before


def test_a_costly_objective_gets_a_small_tile_and_a_tiny_job_one_device():
    def simulate(x):
        return sphere(jax.lax.scan(lambda x, _: (jnp.sin(x), None), x, length=10_000)[0])

    def plan(fun, runs, algorithm=None, max_evals=1000):
        space = jaxeda.Box(0, 1, shape=4)
        return job_of(fun, space, algorithm, runs=runs, max_evals=max_evals)

    umdac = jaxeda.UMDAc(64)
    assert plan(simulate, 4096, umdac).tiling.tile == 4  # 256 points for each step of its loop.
    by_values = jaxeda.Auto(gradients=False)
    assert (
        plan(simulate, 4096, by_values).tiling.tile == plan(sphere, 64, by_values).tiling.tile == 1
    )
    assert plan(sphere, 4096, by_values).tiling.tile > 32
    assert plan(sphere, 4096, by_values, max_evals=None).tiling.tile == 1
    assert 8 <= plan(sphere, 4096, umdac).tiling.tile <= 4096 / 4 / 32
    assert plan(sphere, 4, umdac).tiling.queues == 1 and plan(simulate, 4, umdac).tiling.queues == 4


@pytest.mark.long
def test_a_closure_under_jit_leaks_no_tracer_and_a_step_has_a_gradient():
    space, algorithm = jaxeda.Box(-1, 1, shape=2), jaxeda.CEM(8)

    def solve(centre):
        return jaxeda.minimize(lambda x: sphere(x - centre), space, algorithm, runs=8).fun

    def best(centre):
        return algorithm.step(algorithm.init(0, space), lambda x: sphere(x - centre))[0].best_fun

    with jax.checking_leaks():
        assert jax.eval_shape(solve, 0.5).shape == (8,)
    assert 8 < jax.jit(jax.grad(best))(3.0) < 16


@pytest.mark.long
def test_runs_of_very_different_lengths_cost_little_more_than_they_use():
    stepped = []

    def counted(x):
        jax.debug.callback(lambda: stepped.append(1))  # Once for a whole tile.
        return sphere(x)

    generations = np.where(np.arange(512) % 10 == 3, 100, 2)
    settings = {
        "runs": 512,
        "tol": 0,
        "max_generations": jaxeda.per_run(generations),
        "devices": one_device(),
    }
    problem = counted, jaxeda.Box(0, 1, shape=10), jaxeda.UMDAc(128)
    result = jaxeda.minimize(*problem, **settings)
    tile = job_of(*problem, **settings).tiling.tile
    np.testing.assert_array_equal(result.nit, generations)
    assert tile > 1 and 1 <= len(stepped) * tile / generations.sum() <= 1.5


def test_cem_can_keep_its_standard_deviations():
    algorithm = jaxeda.CEM(32, std_smoothing=0)
    result = minimize(sphere, x0=np.ones(3), scale=0.25, algorithm=algorithm, max_generations=20)
    assert (result.model["std"] == 0.25).all() and result.fun < 0.1

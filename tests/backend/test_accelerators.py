"""What can be shown of GPUs and TPUs without one."""

import re
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, algorithms
from helpers import KEY, assert_same_bits, bowl, job_of, one_device, space_for

import jaxeda
from experiments.bench.steps import run_as_on
from jaxeda._backend.gathers import take_column, take_columns
from jaxeda._backend.jaxprs import nested
from jaxeda._driver import compiled, part_size, run_job, sizing, tile_memory
from jaxeda._driver.sizing import largest_tile
from jaxeda.kernels import linalg, selection


@algorithms("auto", "srp", "k2boa", part=3)
def test_lowers_for_accelerators(algorithm):
    def solve(seed):
        return jaxeda.minimize(
            bowl, space_for(algorithm), algorithm, runs=8, seed=seed, history=5
        ).fun

    text = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(0).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(
        r"[<x]f64>|callback|lapack|all_reduce|all_gather|collective", re.sub(r"#loc.*", "", text)
    )
    for product in re.findall(r"stablehlo\.dot_general.*", text):
        assert "precision = [HIGHEST, HIGHEST]" in product


@pytest.mark.parametrize(
    ("algorithm", "problem", "most"),
    [
        (jaxeda.UMDAc(128), ("rosenbrock", 10), 0),
        (jaxeda.SRP(128), ("rosenbrock", 10), 16),
        (jaxeda.K2BOA(128, max_parents=2), ("trap5", 30), 16),
        (jaxeda.ClusteringEDA(128, max_clusters=2), ("rosenbrock", 4), 12),
    ],
    ids=["bisection", "maximin", "k2", "clustering"],
)
@pytest.mark.long
def test_their_branches_make_the_same_generation_in_few_steps(algorithm, problem, most):
    fun = jaxeda.problems.get(*problem)

    def step(state):
        return algorithm.step(state, fun)[0]

    state = step(step(algorithm.init(0, fun.space)))
    theirs, trips = jax.jit(lambda state: run_as_on("cuda", step, state))(state)
    chex.assert_trees_all_close(theirs, step(state), rtol=1e-4, atol=1e-5)
    assert trips <= most


def test_the_counter_sees_a_cpus_loops():
    values = np.arange(128, dtype=np.float32)
    weights = jaxeda.selection.Truncation().weights
    assert (
        jax.jit(lambda values: run_as_on("cpu", weights, values, np.zeros(2, np.uint32), 0))(
            values
        )[1]
        == 40
    )


def on_gpus(monkeypatch, gigabytes, count=1):
    stats = {"bytes_limit": int(gigabytes * 2**30)}
    device = types.SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [device] * count)


ROWS = np.ones((10_000, 8), np.float32)


def network(weights, rows=ROWS):
    """80 weights, and 0.4 MB of activations for each point."""
    return jnp.mean(jnp.square(jnp.tanh(rows @ weights[:72].reshape(8, 9))[:, :8] @ weights[72:]))


def sized(fun, dim, algorithm, **settings):
    return job_of(fun, jaxeda.Box(-1, 1, shape=dim), algorithm, **settings)


def test_tiles_grow_with_the_devices_memory(monkeypatch):
    def tile(gigabytes):
        on_gpus(monkeypatch, gigabytes)
        job = sized(bowl, 10, jaxeda.EMNA(128))
        return largest_tile(job, job.context.devices, together=False)

    assert tile(1) > 1000 and tile(16) == pytest.approx(16 * tile(1), rel=1e-3)


@pytest.mark.parametrize(("gigabytes", "runs"), [(60, 1024), (0.1, 1)])
def test_the_tile_and_its_chunks_leave_room_for_the_objective(gigabytes, runs, monkeypatch):
    on_gpus(monkeypatch, gigabytes)
    job = sized(network, 80, jaxeda.CEM(442), runs=runs)
    points = jax.ShapeDtypeStruct((job.tiling.tile * (job.tiling.chunk or 442), 80), np.float32)
    needed = jax.jit(jax.vmap(network)).lower(points).compile().memory_analysis()
    assert 0.05 < needed.temp_size_in_bytes / (gigabytes * 2**30) < 0.8
    assert (job.tiling.chunk > 0) == (runs == 1)


@pytest.mark.long
def test_chunks_devices_and_several_turns_change_no_result(monkeypatch):
    def noisy(weights, key):
        return network(weights, ROWS[:300]) + jax.random.uniform(key) / 100

    def solve(**settings):
        job = sized(
            noisy, 80, jaxeda.CEM(22), runs=2, max_evals=230, constraints=lambda x: x[0], **settings
        )
        return job, run_job(job, lambda _: None)

    plain, expected = solve(devices=one_device(), tile_size=2)
    monkeypatch.setattr(sizing, "_COSTLY_ON_CPU", 1000)
    monkeypatch.setattr(sizing, "_available_bytes", lambda _: 4 * plain.objective.bytes_per_point())
    job, shared = solve(devices=jax.local_devices())
    assert (
        plain.tiling.devices_per_run,
        plain.tiling.chunk,
        job.tiling.devices_per_run,
        job.tiling.chunk,
        len(job.context.devices),
    ) == (1, 0, 2, 4, 4)
    for found in (
        shared,
        run_job(plain.replace(tiling=plain.tiling._replace(turns=8)), lambda _: None),
    ):
        chex.assert_trees_all_close(found, expected, rtol=1e-4, atol=1e-5)


def test_one_costly_run_takes_every_device_and_a_cheap_one_skips_tests(monkeypatch):
    on_gpus(monkeypatch, 60, count=8)
    costly, cheap = (sized(fun, 80, jaxeda.CEM(512)) for fun in (network, bowl))
    assert (
        costly.tiling.devices_per_run,
        costly.tiling.turns,
        cheap.tiling.devices_per_run,
        cheap.tiling.turns,
    ) == (8, 1, 1, 8)


def test_running_out_of_memory_names_the_remedy(monkeypatch):
    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 1 bytes.")

    monkeypatch.setattr(compiled, "compiled", lambda *_, **__: exhausted)
    with pytest.raises(MemoryError, match="use a tile_size below 4"):
        jaxeda.minimize(bowl, jaxeda.Box(0, 1), jaxeda.CEM(), runs=4, tile_size=4)


@pytest.mark.long
@pytest.mark.own_options
def test_an_accelerators_tile_shrinks_until_the_compilers_figure_fits(monkeypatch, compilations):
    job = sized(network, 80, jaxeda.CEM(16), runs=12, max_generations=2, devices=one_device())
    job = job.replace(tiling=job.tiling._replace(tile=12))
    room = tile_memory.needed_bytes(job) / 2
    monkeypatch.setattr(tile_memory, "_is_bound_by_memory", lambda _: True)
    monkeypatch.setattr(tile_memory.memory, "free_bytes", lambda _: room)
    fitted = tile_memory.fitted_to_memory(job)
    assert 1 < fitted.tiling.tile < 6 and room / 4 < tile_memory.needed_bytes(fitted) < room
    before = compilations()
    assert run_job(fitted, lambda _: None).nit.tolist() == [2] * 12
    assert compilations() == before


def on_both(function, *args):
    """By the branches of a GPU and of a TPU."""
    return [jax.jit(lambda *a, p=p: run_as_on(p, function, *a)[0])(*args) for p in ("cuda", "tpu")]


@pytest.mark.parametrize("n", [7, 100])
def test_their_ranks_and_selections_are_those_of_numpy(n):
    values = np.random.default_rng(n).integers(-3, 4, n).astype(np.float32)
    values[[2, 5]] = np.nan, np.inf
    order = np.argsort(values, kind="stable")

    def kernels(values):
        masks = [selection.best_mask(values, size) for size in (0, 3, n)]
        rows = jnp.stack([values, -values])
        column = take_column(rows, selection.best_index(values))
        return selection.ranks(values), masks, selection.arg_least(values), column

    ranks = np.argsort(order)
    for found in on_both(kernels, values):
        masks, least = [ranks < size for size in (0, 3, n)], values[order[0]]
        assert_same_bits(found, (ranks, masks, order[0], np.array([least, -least])))


def test_their_gather_of_many_short_columns():
    points, indices = np.arange(3 * 600.0).reshape(3, 600), np.array([599, 0, 7], np.int32)
    assert_same_bits(on_both(take_columns, points, indices), [points[:, indices]] * 2)


@pytest.mark.parametrize("rows", [5, 2049])
def test_their_normal_deviates_are_the_cpus(rows):
    def draw(key):
        return jaxeda.kernels.random.normal(key, (rows, 6), jnp.float32)

    for found in on_both(draw, KEY):
        np.testing.assert_allclose(found, jax.jit(draw)(KEY), atol=1e-5)


@pytest.mark.parametrize("dim", [6, 20])
def test_their_cholesky_factor_keeps_the_correlations_of_any_matrix(dim):
    columns = np.random.default_rng(dim).normal(size=(dim, 3 * dim)).astype(np.float32)
    for matrix in (part @ part.T for part in (columns, columns[:, :2])):
        for factor in map(np.asarray, on_both(linalg.cholesky, matrix)):
            np.testing.assert_allclose(factor @ factor.T, matrix, atol=3e-3 * matrix.max())
    indefinite = (1.9 * np.eye(dim) - 0.9).astype(np.float32)
    for factor in map(np.asarray, on_both(linalg.cholesky, indefinite)):
        assert np.isfinite(factor).all() and (factor @ factor.T)[0, 1] < -0.5


@pytest.mark.long
@pytest.mark.parametrize("algorithm", [jaxeda.CMAES(40), jaxeda.CMAES(9), jaxeda.EMNA(40)])
def test_their_gaussian_generation_is_the_cpus(algorithm):
    def step(state):
        return algorithm.step(state, bowl)[0]

    state = step(step(algorithm.init(0, space_for(algorithm))))
    for found in on_both(step, state):
        chex.assert_trees_all_close(found, step(state), rtol=1e-4, atol=1e-5)


def test_a_sweeps_tile_follows_its_runs(monkeypatch):
    on_gpus(monkeypatch, 60)
    job = sized(bowl, 4, jaxeda.CEM(64))
    assert [part_size(job, runs, None).tile for runs in (30, 100_000)] == [32, 65_536]


@pytest.mark.parametrize("name", sorted(CASES.keys() - {"srp", "k2boa", "linkage", "pareto"}))
def test_a_generation_has_no_loop_that_waits_for_data(name):
    algorithm = CASES[name]

    def waiting(jaxpr):
        for equation in jaxpr.eqns:
            inner = list(nested(equation))
            if platforms := equation.params.get("branches_platforms"):
                inner = [inner[next(i for i, p in enumerate(platforms) if not p or "cuda" in p)]]
            yield equation.primitive.name == "while"
            yield from (flag for part in inner for flag in waiting(part))

    state = jax.eval_shape(lambda: algorithm.init(0, space_for(algorithm)))
    loops = list(waiting(jax.make_jaxpr(lambda state: algorithm.step(state, bowl))(state)))
    assert len(loops) > 100 and not any(loops)

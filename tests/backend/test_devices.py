"""How a job is shaped for a device, with a stand-in for the device's answers."""

import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, assert_same_bits, bowl, job_of, one_device, python

import jaxeda
from jaxeda import sweep
from jaxeda._calls import confirmed_part, part_size, run_job
from jaxeda._core import memory
from jaxeda._driver import compiled, sizing, tile_memory
from jaxeda._driver.sizing import largest_tile
from jaxeda.problems._posing import default_dtype


def on_gpus(monkeypatch, gigabytes, count=1, platform="gpu"):
    answer = gigabytes and {"bytes_limit": int(gigabytes * 2**30)}
    device = types.SimpleNamespace(platform=platform, memory_stats=lambda: answer)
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
    monkeypatch.setattr(memory, "free_bytes", lambda _: room)
    fitted = tile_memory.fitted_to_memory(job)
    assert 1 < fitted.tiling.tile < 6 and room / 4 < tile_memory.needed_bytes(fitted) < room
    before = compilations()
    assert run_job(fitted, lambda _: None).nit.tolist() == [2] * 12
    assert compilations() == before


def test_a_sweeps_tile_follows_its_runs(monkeypatch):
    on_gpus(monkeypatch, 60)
    job = sized(bowl, 4, jaxeda.CEM(64))
    assert [part_size(job, runs, None).tile for runs in (30, 100_000)] == [32, 65_536]


def test_a_device_that_reports_no_memory_counts_as_a_small_one(monkeypatch):
    monkeypatch.setattr(memory, "host_bytes", lambda: 2**40)

    def tile(gigabytes):
        on_gpus(monkeypatch, gigabytes)
        return sized(network, 80, jaxeda.CEM(442), runs=4096).tiling.tile

    assert 1 < tile(None) == tile(4) < tile(60)


def with_compilers_figure(monkeypatch, bytes_per_run):
    """The tiles that the compiler is asked about. None stands for one that gives no figure."""
    asked = []

    def program(job):
        asked.append(job.tiling.tile)
        sizes = bytes_per_run and types.SimpleNamespace(
            temp_size_in_bytes=bytes_per_run * job.tiling.tile,
            **{f"{part}_size_in_bytes": 0 for part in ("argument", "output", "alias")},
        )
        return types.SimpleNamespace(memory_analysis=lambda: sizes)

    monkeypatch.setattr(tile_memory, "compiled_ahead", program)
    return asked


def test_without_the_compilers_figure_our_own_estimate_stands(monkeypatch):
    on_gpus(monkeypatch, 4)
    asked, job = (
        with_compilers_figure(monkeypatch, None),
        sized(network, 80, jaxeda.CEM(442), runs=99),
    )
    assert tile_memory.fitted_to_memory(job).tiling == job.tiling and asked[0] > job.tiling.tile


def test_a_sweep_asks_the_compiler_only_near_the_limit(monkeypatch):
    on_gpus(monkeypatch, 60)
    asked = with_compilers_figure(monkeypatch, 2**30)
    cheap, costly = (sized(fun, 80, jaxeda.CEM(442)) for fun in (bowl, network))
    assert confirmed_part(cheap, part_size(cheap, 64, None)).tile == 64 and not asked
    assert confirmed_part(costly, part_size(costly, 64, None)).tile == 32 and asked[0] == 64


@pytest.mark.long
def test_a_call_under_jit_and_a_sweep_take_the_tile_that_fits(monkeypatch, tmp_path):
    def solve(rows, **settings):
        call = lambda x: network(x, rows), jaxeda.Box(-1, 1, shape=80), jaxeda.CEM(16)
        return jaxeda.minimize(*call, runs=8, max_generations=2, **settings).fun

    def recorded(job):
        tiles.append(job.tiling.tile)
        return compiled_ahead(job)

    tiles, compiled_ahead = [], tile_memory.compiled_ahead
    expected = jax.jit(lambda rows: solve(rows, tile_size=1))(ROWS[:10])
    monkeypatch.setattr(tile_memory, "compiled_ahead", recorded)
    monkeypatch.setattr(tile_memory, "_is_bound_by_memory", lambda _: True)
    monkeypatch.setattr(tile_memory, "largest_tile", lambda *_, **__: 1)
    monkeypatch.setattr(memory, "free_bytes", lambda _: 80_000)
    np.testing.assert_allclose(jax.jit(solve)(ROWS[:10]), expected, rtol=1e-4)
    assert tiles[0] == 8 > tiles[-1]

    tiles.clear()
    spec = "runs = 40\nmax_evals = 1000\nproblems = 'sphere'\ndims = 20\n[algorithms.cem]"
    (tmp_path / "spec.toml").write_text(spec)
    assert len(sweep.run(tmp_path / "spec.toml", tmp_path / "out", progress=False)) == 40
    assert tiles[0] > tiles[-1]


def test_a_device_without_float64_says_what_to_do(monkeypatch):
    on_gpus(monkeypatch, None, platform="METAL")
    monkeypatch.setattr(jax, "default_backend", lambda: "METAL")
    assert default_dtype() == sized(bowl, 3, jaxeda.CEM()).domain.dtype == "float32"
    with pytest.raises(ValueError, match=r'no float64; pass dtype="float32", or run on the CPU'):
        sized(bowl, 3, jaxeda.CEM(), dtype="float64")


ON_A_TPU = """
import re, jax, jaxeda
from cases import CASES
from helpers import bowl, space_for

jax.default_backend = lambda: "tpu"
for name, algorithm in CASES.items():
    solve = lambda: jaxeda.minimize(bowl, space_for(algorithm), algorithm, dtype="float64").fun
    text = jax.jit(solve).trace().lower(lowering_platforms=("tpu",)).as_text()
    powers = re.findall(r"dense<-?[0-9.]+[eE]([-+][0-9]+)> : tensor<[0-9x]*f64>", text)
    assert powers and max(abs(int(power)) for power in powers) <= 38, name
jaxeda.minimize(bowl, jaxeda.Box(0, 1e100), dtype="float64")
"""


@pytest.mark.long
def test_on_a_tpu_every_guard_lies_in_the_range_of_float32():
    """In a process of its own, since JAX's caches do not know of the stand-in."""
    done = python("-c", ON_A_TPU, cwd=ROOT / "tests")
    assert "the bound 1e+100 is beyond 2.13e+37" in done.stderr, done.stderr


@pytest.mark.long
def test_phases_that_take_their_turns_in_order_change_no_result(monkeypatch):
    settings = {"runs": 6, "tile_size": 4, "history": True, "record": True}
    settings |= {"max_evals": jaxeda.per_run(np.arange(6) * 31 + 100), "devices": one_device()}
    job = sized(bowl, 4, jaxeda.ScreeningEDA(20), **settings)
    in_order = job.replace(tiling=job.tiling._replace(cycles=True, turns=2))
    found, expected = (run_job(own, lambda _: None) for own in (in_order, job))
    chex.assert_trees_all_close(found, expected, rtol=1e-4, atol=1e-6)

    on_gpus(monkeypatch, 60)
    kinds = jaxeda.ScreeningEDA(20), jaxeda.OpenES(12, batch_size=4)
    assert [sized(bowl, 4, kind).tiling.cycles for kind in kinds] == [True, False]


@pytest.mark.long
@pytest.mark.parametrize(
    "algorithm", [jaxeda.EMNA(16, elites=2), jaxeda.AMaLGaM(16), jaxeda.SRP(16)]
)
def test_a_stopped_run_keeps_its_result_while_its_batch_is_renewed(algorithm, tmp_path):
    """With a checkpoint, its points stay as they were."""
    settings = {"runs": 6, "tile_size": 4, "history": 5, "devices": one_device()}
    call = bowl, jaxeda.Box(-1, 1, shape=3), algorithm
    settings |= {"max_evals": jaxeda.per_run(np.arange(6) * 31 + 40)}
    renewed = jaxeda.minimize(*call, **settings)
    assert_same_bits(renewed, jaxeda.minimize(*call, checkpoint=tmp_path / "run", **settings))

"""The default where JAX has gradients, and the driver's stages."""

import shutil

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, ROOT, assert_same_bits, job_of, one_device, sphere
from jax import lax

import jaxeda
from experiments.device.fits import FITS
from jaxeda import Auto, Box, Status, minimize, per_run, sweep
from jaxeda._backend.tiles import over_runs
from jaxeda._driver import loop
from jaxeda._storage import archives
from jaxeda.algorithms.local import _bfgs
from jaxeda.algorithms.strategies import _matrix_adaptation
from jaxeda.algorithms.strategies._cmaes_rates import default_rates
from jaxeda.kernels import random

pytestmark = pytest.mark.usefixtures("lenient")

SPACE, CENTRE = Box(-5, 5, shape=3), np.float32([1, -2, 0.5])


def valley(x, centre=CENTRE):
    return jnp.sum(jnp.square(jnp.cumsum(x - centre) * np.float32([1, 3, 10])))


def ripples(x, centre):
    return valley(x, centre) / 30 + jnp.sum(1 - jnp.cos(6 * (x - centre)))


def domain_of(space):
    return jaxeda.CMAES().init(0, space, dtype="float64").domain


@jax.enable_x64(True)
def test_a_descent_learns_as_bfgs_does():
    rng, domain = np.random.default_rng(0), domain_of(Box(-99, 99, shape=4))
    root = rng.normal(size=(4, 4))
    hessian, descent, inverse = root @ root.T + np.eye(4), _bfgs.begin(rng.normal(size=4)), None
    for age in range(6):
        trial, old = np.asarray(descent.trial), descent
        descent = _bfgs.update(
            domain, np.ones(4), old, trial @ hessian @ trial / 2, hessian @ trial
        )
        if age:  # Nocedal and Wright, "Numerical optimization", 2006, equations 6.17 and 6.20.
            s = trial - old.x
            y = hessian @ s
            ratio = s @ y / (y @ inverse @ y)
            inverse = inverse * (ratio if age == 1 else np.clip(ratio, 1, 2))
            left = np.eye(4) - np.outer(s, y) / (s @ y)
            np.testing.assert_allclose(
                descent.inverse, left @ inverse @ left.T + np.outer(s, s) / (s @ y), atol=1e-10
            )
            assert descent.value <= old.value
        inverse = np.asarray(descent.inverse)


@jax.enable_x64(True)
def test_a_gaussian_learns_as_ma_es_does():
    rng, domain, n = np.random.default_rng(0), domain_of(Box(-99, 99, shape=3)), 8
    factor, path, ranks = rng.normal(size=(3, 3)), rng.normal(size=3) / 2, rng.permutation(n)
    old = _matrix_adaptation.Gaussian(jnp.asarray(KEY), np.zeros(3), factor, path)
    rates = _matrix_adaptation.Rates(*_matrix_adaptation.rates_for(3, n, 1))
    new = _matrix_adaptation.update(KEY, domain, np.ones(3), old, ranks, rates)

    z, own = (
        np.asarray(random.rough_normal(jnp.asarray(KEY), (3, n), "float64")),
        default_rates(3, n, False, False),
    )
    good, bad = own.weights[ranks], np.log(4.5 / (ranks + 1)).clip(max=0)
    weights = good - bad / bad.sum() * 3 / np.sum(z * z, axis=0).clip(3 / 4)
    path = (1 - own.c_sigma) * path + (
        own.mu_eff * own.c_sigma * (2 - own.c_sigma)
    ) ** 0.5 * z @ good
    change = own.c_1 * (np.outer(path, path) - np.eye(3)) + own.c_mu * (z * weights) @ z.T
    growth = np.exp(own.c_sigma / own.d_sigma * (np.linalg.norm(path) / 1.5968 - 1))
    np.testing.assert_allclose(new.mean, factor @ z @ good)
    np.testing.assert_allclose(new.factor, growth * factor @ (np.eye(3) + change / 2), rtol=1e-3)


def test_rough_numbers_have_their_moments_and_share_nothing():
    keys = jnp.uint32([[7, 11], [8, 11], [7, 12]])
    z = np.concatenate([random.rough_normal(key, (4, 50_000), "float32") for key in keys])
    np.testing.assert_allclose(z @ z.T / z.shape[1], np.eye(12), atol=0.025)
    assert np.abs(z.mean(axis=1)).max() < 0.02 and abs(np.mean(z[:, 1:] * z[:, :-1])) < 0.01
    chances = np.sort(random.uniform(keys[0], (50_000,), "float32"))
    np.testing.assert_allclose(chances, np.linspace(0, 1, 50_000), atol=0.01)


@pytest.mark.own_options
def test_fits_stop_by_themselves_and_use_a_budget():
    fit = FITS["decays"]._replace(
        runs=4096
    )  # Three in a hundred take long, so fewer would rest on luck.
    data, goals = fit.instances()
    call = fit.loss, Box(*fit.bounds)
    settings = {"runs": 4096, "args": per_run(data), "devices": one_device(), "tile_size": 64}
    result = jax.device_get(minimize(*call, **settings))
    assert np.mean(result.fun <= goals) >= 0.99 and result.nfev.mean() < 2000
    assert np.mean(result.success & (result.status == Status.CONVERGED)) > 0.98
    np.testing.assert_allclose(jax.vmap(fit.loss)(result.x, data), result.fun, rtol=1e-3)
    assert np.all((result.njev > 0) & (result.njev < result.nfev))

    assert np.all(minimize(*call, **settings, max_evals=5000).nfev == 5000)
    assert np.all(minimize(*call, **settings, max_generations=1500).nit == 1500)
    short = minimize(*call, **settings, max_evals=25)
    assert np.mean(short.fun <= goals) > 0.95 and np.all(short.njev == 25)


def test_a_stage_is_compiled_when_a_run_first_needs_it(monkeypatch):
    stages, advance = [], loop.advance
    monkeypatch.setattr(
        loop, "advance", lambda j, *a: stages.append(j.tiling.stage) or advance(j, *a)
    )
    space = {
        "rate": Box(1e-6, 1e3, log=True),
        "angle": Box(0, 2 * np.pi, periodic=True),
        "c": Box(2, 2),
    }

    def gain(x):
        return jnp.cos(x["angle"] - 6.2) - jnp.log(x["rate"] / 1e-3) ** 2 * x["c"], 2 * x["rate"]

    result = jaxeda.maximize(gain, space, max_evals=60, has_aux=True, tile_size=1)  # One program.
    assert stages == [0] and result.success and result.aux == 2 * result.x["rate"]
    np.testing.assert_allclose(jax.tree.leaves(result.x), [6.2, 2, 1e-3], rtol=2e-3)
    jaxeda.maximize(gain, space, max_evals=1000, has_aux=True, tile_size=1)
    assert stages == [0, 1]


@jax.custom_jvp
def misleading(x, kind):
    return valley(x)


@misleading.defjvp
def _(primals, tangents):
    (x, kind), true = primals, jax.grad(valley)(primals[0])
    slopes = [0 * x, jnp.nan * x, jnp.inf * x, -true, true + 3, true.at[1].set(0), 1e-20 * true]
    return valley(x), jnp.stack(slopes)[kind] @ tangents[0]


def test_a_bad_gradient_never_costs_the_answer():
    result = minimize(
        misleading, SPACE, runs=28, args=per_run(np.arange(28) % 7), devices=one_device()
    )
    np.testing.assert_allclose(result.x, np.tile(CENTRE, (28, 1)), atol=2e-3)
    assert np.all(result.success)


@pytest.mark.long
def test_quasi_newton_takes_gradients_and_trusts_only_values():
    call = misleading, SPACE, jaxeda.QuasiNewton()
    result = minimize(*call, runs=28, args=per_run(np.arange(28) % 7), devices=one_device())
    np.testing.assert_allclose(result.x, np.tile(CENTRE, (28, 1)), atol=2e-3)
    assert np.all(result.success & (result.njev > 0) & (result.nfev < 600))


@pytest.mark.long
def test_quasi_newton_keeps_to_values_if_told():
    problem = jaxeda.problems.get("ellipsoid", 12)
    aided, plain = (
        minimize(problem, algorithm=jaxeda.QuasiNewton(gradients=own), target=1e-6, dtype="float64")
        for own in (None, False)
    )
    assert aided.success and aided.njev == aided.nfev and plain.success and plain.njev == 0


@pytest.mark.long
@pytest.mark.parametrize("kind", ["values", "constrained", "host"])
def test_the_default_stops_by_itself_without_gradients_too(kind):
    fun = jaxeda.host(lambda x: np.sum(np.cumsum(x - CENTRE) ** 2)) if kind == "host" else valley
    settings = {"constraints": lambda x: x[0] - 0.5} if kind == "constrained" else {}
    call, settings = (fun, SPACE, Auto(gradients=False)), settings | {"runs": 8}
    result = minimize(*call, **settings, devices=one_device())
    assert np.all(result.success & (result.status == Status.CONVERGED))
    assert np.median(result.nfev) < 3000
    np.testing.assert_allclose(result.fun, 0.25 * bool(kind == "constrained"), atol=1e-3)
    assert np.all(minimize(*call, **settings, devices=one_device(), max_evals=1500).nfev == 1500)


@pytest.mark.long
def test_small_searches_by_values_are_the_same_in_lanes():
    def solve(seed, **settings):
        call = ripples, SPACE, jaxeda.CMAES()
        return minimize(*call, args=(CENTRE,), seed=seed, max_evals=70, tol=0, **settings).x

    seeds, many = np.arange(301), {"runs": 301, "devices": one_device()}
    assert job_of(valley, SPACE, jaxeda.CMAES(), **many).tiling.in_lanes
    plain = solve(per_run(seeds), tile_size=8, **many)
    mapped = jax.jit(jax.vmap(lambda seed: solve(per_run(seed[None]), runs=1)[0]))(seeds)
    for found in solve(per_run(seeds), **many), mapped:
        assert np.mean(np.isclose(found, plain, atol=1e-3)) > 0.98


@pytest.mark.long
def test_objectives_that_reverse_mode_refuses():
    def looped(x):
        return lax.while_loop(lambda v: v > 1e6, lambda v: v / 2, valley(x))

    result = minimize(looped, SPACE, target=1e-8)
    assert result.success and result.njev == result.nfev < 100

    def called(x):
        return jax.pure_callback(lambda x: np.sum(x), x[0], x, vmap_method="sequential")

    refusing = jax.custom_jvp(sphere)
    refusing.defjvp(lambda *_: 1 / 0)
    jobs = [job_of(fun, SPACE, None) for fun in (called, refusing, lambda x, key: sphere(x))]
    jobs += [
        job_of(sphere, SPACE, Auto(gradients=False)),
        job_of(sphere, SPACE, jaxeda.Restarts(Auto())),
        job_of(sphere, SPACE, None, constraints=sphere),
    ]
    assert not any(job.domain.has_gradients for job in jobs)


@pytest.mark.long
def test_a_run_is_the_same_in_lanes_alone_and_under_vmap():
    centres = np.random.default_rng(0).uniform(-2, 2, (2, 6, 3))

    def solve(centres, seed=3, runs=6, **settings):
        settings |= {"max_evals": 700, "record": True, "history": 5, "dtype": "float64"}
        return minimize(ripples, SPACE, runs=runs, seed=seed, args=per_run(centres), **settings)

    with jax.enable_x64(True):
        in_lanes = jax.device_get(solve(centres[1], tile_size=4, devices=one_device()))
        alone = solve(centres[1], tile_size=1)
        mapped = jax.jit(jax.vmap(solve))(centres, np.array([4, 3]))
        mapped = jax.tree.map(lambda leaf: leaf[1], mapped)
    for other in jax.device_get((alone, mapped)):
        for own in slice(8), slice(600, 616):  # The first points of each stage.
            np.testing.assert_allclose(
                other.evaluations.x[:, own], in_lanes.evaluations.x[:, own], atol=1e-6
            )
        chex.assert_trees_all_equal(other.history.nfev, in_lanes.history.nfev)
        np.testing.assert_array_equal(other.evaluations.fun.min(axis=1), other.fun)
    assert np.median(in_lanes.njev) == 600 and np.all(in_lanes.njev < 700)


def resumed(path, **settings):
    """`checkpoint-7`, 8 and 9 are from this call, stopped in the second stage."""
    settings |= {"runs": 5, "max_evals": 5000, "devices": one_device(), "args": (CENTRE,)}
    return minimize(ripples, SPACE, checkpoint=path, **settings)


@pytest.mark.long
def test_a_checkpoint_goes_on_in_either_stage(tmp_path):
    whole = resumed(tmp_path / "whole")
    for spent in 100, 700:
        resumed(tmp_path / "parts", callback=lambda r, spent=spent: r.nfev.max() > spent)
    assert_same_bits(resumed(tmp_path / "parts"), whole)

    for version in 7, 8, 9:
        path = shutil.copy(ROOT / f"tests/fixtures/checkpoint-{version}", tmp_path)
        first = resumed(path, callback=lambda _: True, tile_size=5)  # It stops before any turn.
        assert first.nfev.tolist() == [696] * 5 and first.njev.tolist() == [600] * 5
        last = resumed(path).fun
        assert np.all(last <= first.fun) and np.median(last[first.fun > 0.01]) <= 1e-6


@pytest.mark.long
def test_a_search_with_another_tag_goes_on_from_its_model(tmp_path):
    path = tmp_path / "checkpoint"
    before = resumed(path, callback=lambda r: r.nfev.max() > 700)
    arrays, notes = archives.read(path, "checkpoint")
    arrays = {name: a for name, a in arrays.items() if ".search." not in name}
    notes["searches"] = dict.fromkeys(notes["searches"], "Auto 1")
    archives.write(path, "checkpoint", arrays, notes)
    with pytest.warns(UserWarning, match="earlier Auto"):
        after = resumed(path, callback=lambda _: True)
    assert np.all((after.nfev == before.nfev + 1) & (after.fun <= before.fun))
    np.testing.assert_allclose(after.mean, before.mean)
    assert np.all(np.isin(after.model["restarts"] - before.model["restarts"], [0, 1]))
    assert np.all(resumed(path).nfev == 5000)


@pytest.mark.long
def test_given_points_are_a_stage_of_their_own():
    points = np.float32([[0, 0, 0], [1, -2, 1], [4, 4, 4]])
    result = minimize(valley, SPACE, initial=points, runs=4, target=1e-8)
    assert np.all(result.success & (result.njev == result.nfev - 3) & (result.nfev < 60))


@pytest.mark.long
def test_neither_a_tiny_start_nor_wide_bounds_end_a_run_early():
    starts = per_run(np.float32([[2, 1e-9, 1], [1e-8] * 3, [1e-4] * 3, [1e4, 1e-20, 0]]))
    for tol in None, 1e-4:
        result = minimize(valley, x0=starts, runs=4, tol=tol, devices=one_device())
        assert np.all(result.success & (result.fun < 1e-8)) and np.median(result.nfev) < 10_000
    kinds, wide = per_run(np.arange(7)), Box(-1e4, 1e4, shape=3)
    assert np.all(minimize(misleading, wide, runs=7, args=kinds, devices=one_device()).fun < 1e-6)


@pytest.mark.long
def test_a_rule_that_reads_other_data_is_derived_anew():
    def around(centre):
        fun = jax.custom_jvp(lambda x: valley(x, centre))
        fun.defjvp(lambda x, t: (valley(*x, centre) - 5, jax.grad(valley)(*x, centre) @ t[0]))
        return fun

    for centre in CENTRE, -CENTRE:
        result = minimize(around(centre), SPACE, max_evals=40)
        assert np.allclose(result.x, centre, atol=1e-3) and 0 <= result.fun < 1e-6


@pytest.mark.long
def test_the_result_has_derivatives_under_vmap():
    def least(a):
        return minimize(lambda x: jnp.exp(x) - a * x, Box(-5, 5), max_evals=50).x

    rates = np.float32([0.5, 1, 2, 3, 4])
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(least)))(rates), 1 / rates, rtol=0.01)


def test_a_long_sum_and_close_constants_keep_their_values_in_lanes():
    def fun(x):
        return sum(x * np.float32(1e-4 * (1 + term % 2)) for term in range(1500))

    with np.printoptions(precision=2, suppress=True):
        found = jax.jit(lambda x: over_runs(fun, x))(np.ones(4, np.float32))
    np.testing.assert_allclose(found, 0.225, rtol=1e-4)


def test_reverse_mode_gets_room_or_gives_way():
    def job(steps):
        def simulated(x):
            return sphere(lax.scan(lambda x, _: (jnp.sin(x), None), x, length=steps)[0])

        return job_of(simulated, SPACE, None, runs=4096, devices=one_device())

    reverse, forward = job(10**7), job(10**9)
    assert reverse.objective.bytes_per_gradient() >= 12e7 and reverse.tiling.tile <= 16
    assert 0 < forward.objective.bytes_per_gradient() < 1000


@pytest.mark.long
def test_a_sweep_keeps_to_values_unless_its_spec_asks(tmp_path):
    spec = {"dims": 8, "runs": 2, "max_evals": 9, "problems": ["sphere"]}
    table = sweep.run(spec | {"algorithms": ["auto"]}, tmp_path / "sweep", progress=False)
    assert table["error"].min() > 1e-3
    spec["algorithms"] = [{"name": "auto", "label": "aided", "gradients": True}]
    table = sweep.run(spec, tmp_path / "sweep", progress=False)
    assert table.query("algorithm == 'aided'")["error"].max() < 1e-8
    for export in sweep.to_coco, sweep.to_ioh:
        with pytest.raises(ValueError, match="aided has gradients = true"):
            export(tmp_path / "sweep", tmp_path / "out")

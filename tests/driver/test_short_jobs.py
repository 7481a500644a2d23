"""A short job compiles its search once for a shape, and near sizes share a program."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import algorithms
from helpers import assert_same_bits, bowl, job_of, one_device, space_for, sphere

import jaxeda
from jaxeda import Box, minimize
from jaxeda._driver import split

BOX, CEM = Box(-5, 5, shape=2), jaxeda.CEM(32)


@pytest.mark.parametrize(
    ("settings", "is_short"),
    [
        ({"max_evals": 5000}, True),
        ({"max_evals": 5000, "runs": 15}, True),
        ({"max_evals": 5000, "runs": 100}, False),
        ({"max_evals": 1_000_000}, False),
        ({"max_evals": 5000, "tile_size": 1}, False),
    ],
)
def test_the_call_alone_decides(settings, is_short):
    assert job_of(sphere, BOX, CEM, **settings).tiling.is_short == is_short


def test_after_an_edit_only_the_objective_compiles(compilations):
    minimize(sphere, BOX, CEM, max_evals=2000)
    before = compilations()
    result = minimize(lambda x: jnp.sum(jnp.abs(x - 1.25)), BOX, CEM, max_evals=2000)
    assert compilations() == before + 1
    np.testing.assert_allclose(np.asarray(result.x), 1.25, atol=0.05)


def test_near_numbers_of_runs_and_new_budgets_compile_nothing(compilations):
    def solve(runs, max_evals):
        centres = jaxeda.per_run(np.linspace(-1, 1, 200, dtype=np.float32)[:runs])
        settings = {"runs": runs, "max_evals": max_evals, "devices": one_device()}
        return minimize(bowl, BOX, CEM, args=(centres,), history=True, **settings)

    first = solve(200, 320)
    before = compilations()
    fewer, longer = solve(193, 320), solve(200, 9600)
    assert compilations() == before
    assert_same_bits(np.asarray(fewer.x), np.asarray(first.x)[:193])
    assert first.history.fun.shape == (200, 10) and longer.history.fun.shape[1] > 10
    assert_same_bits(np.asarray(longer.history.fun)[:, :10], np.asarray(first.history.fun))


@algorithms("cem", "screening", part=7)
def test_a_short_job_evaluates_the_points_of_one_program(algorithm):
    def solve(**settings):
        settings |= {"runs": 3, "max_generations": 2, "record": True, "devices": one_device()}
        assert job_of(bowl, space, algorithm, **settings).tiling.is_short != (
            "tile_size" in settings
        )
        return minimize(bowl, space, algorithm, **settings)

    space = space_for(algorithm)
    short, joined = solve(), solve(tile_size=3)
    assert_same_bits((short.nfev, short.nit), (joined.nfev, joined.nit))
    np.testing.assert_allclose(short.evaluations.x, joined.evaluations.x, atol=1e-3)


def test_a_phase_that_compiles_late_keeps_float64_without_the_global_flag():
    result = minimize(sphere, BOX, jaxeda.ScreeningEDA(20), max_evals=200, dtype="float64")
    assert result.nfev == 200 and (result.x != result.x.astype(np.float32)).all()


def test_a_search_that_leaves_the_cache_is_freed_at_once():
    minimize(sphere, BOX, CEM, max_evals=2000)
    client = one_device()[0].client
    before = len(client.live_executables())
    split._programs.cache_clear()
    assert len(client.live_executables()) <= before - 2

"""Objectives and boxes that trip other optimizers, for every algorithm.

The objectives are branches of one function, so that an algorithm compiles once for all of them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import algorithms, by_chance
from helpers import assert_same_bits, one_device

import jaxeda
from jaxeda import Status

OBJECTIVES = {
    "bowl": lambda x: jnp.sum(jnp.square(x)),
    "nan_in_places": lambda x: jnp.sum(jnp.sqrt(x[:6])) + jnp.sum(jnp.abs(x[6:])),
    "half_infinite": lambda x: jnp.where(x[0] < 0, jnp.inf, jnp.sum(jnp.square(x - 1))),
    "nan_everywhere": lambda x: jnp.sqrt(-1 - jnp.abs(x[0])),
    "constant": lambda x: jnp.ones(()),
    "plateaus": lambda x: jnp.sum(jnp.floor(jnp.abs(x))),
    "slope": lambda x: -x[0],
    "huge": lambda x: 1e36 * (x[0] + x[1]),
}


def objective(x, which, lower, upper, key):
    """A point outside the box scores -inf, which no result could hide."""
    x = x.astype(jnp.float32)
    value = jnp.stack([function(x) for function in OBJECTIVES.values()])[which]
    return jnp.where(jnp.all((lower <= x) & (x <= upper)), value, -jnp.inf)


def solve(algorithm, names=tuple(OBJECTIVES), lower=(-2, -2), upper=(2, 2), **settings):
    """Run i is on objective `names[i]`."""
    which = jaxeda.per_run([list(OBJECTIVES).index(name) for name in names])
    if algorithm.discrete:  # Ten variables, or chance would meet every one of the points.
        lower, upper = np.tile(lower, 5), np.tile(upper, 5)
    space = (jaxeda.Integer if algorithm.discrete else jaxeda.Box)(lower, upper)
    args = which, np.float32(lower), np.float32(upper)
    settings = {"max_evals": 12_345, "history": 16, "devices": one_device()} | settings
    result = jax.device_get(
        jaxeda.minimize(objective, space, algorithm, runs=len(names), args=args, **settings)
    )
    assert (result.fun != -np.inf).all(), "a point outside the box was evaluated"
    assert (result.nfev <= settings["max_evals"]).all()
    assert all(
        np.isfinite(leaf).all() for leaf in jax.tree.leaves((result.x, result.mean, result.model))
    )
    return result


def beats_chance(algorithm, result):
    fun = dict(zip(OBJECTIVES, result.fun, strict=True))
    if algorithm.discrete:
        return max(fun[name] for name in ("bowl", "half_infinite", "plateaus")) <= 1
    is_local = isinstance(algorithm, jaxeda.QuasiNewton)  # It has no slope to follow on a plateau.
    return max(fun["bowl"], fun["half_infinite"]) < 1e-5 and (is_local or fun["plateaus"] == 0)


@pytest.mark.long
@by_chance
def test_chance_fails_on_the_awkward_objectives(algorithm):
    assert not beats_chance(algorithm, solve(algorithm))


@algorithms("amalgam", "umda", part=0)
def test_awkward_objectives(algorithm):
    result = solve(algorithm)
    run = {name: jax.tree.map(lambda a, i=i: a[i], result) for i, name in enumerate(OBJECTIVES)}

    failed = run.pop("nan_everywhere")
    assert (
        failed.status == Status.NO_FINITE_VALUE and not failed.success and "NaN" in failed.message
    )
    for name, found in run.items():
        assert np.isfinite(found.fun), name
        np.testing.assert_allclose(
            OBJECTIVES[name](np.float32(found.x)), found.fun, rtol=1e-5, atol=1e-7
        )
        assert (found.history.fun[1:] <= found.history.fun[:-1]).all()
        assert found.history.fun[-1] == found.fun
    assert beats_chance(algorithm, result) and run["bowl"].success and not run["constant"].success
    assert run["nan_in_places"].fun < (5 if algorithm.discrete else 1)
    reasons = [Status.MAX_EVALS] if algorithm.restarts_itself else [Status.FLAT, Status.CONVERGED]
    assert run["constant"].status in reasons

    # A failing neighbour changes nothing.
    healthy = solve(algorithm, ["bowl"] * len(OBJECTIVES))
    assert_same_bits(jax.tree.map(lambda a: a[0], healthy), run["bowl"])

    # Long past convergence the state is finite, and the best is kept.
    decays = isinstance(algorithm, jaxeda.OpenES | jaxeda.PGPE)  # Their steps do, over the budget.
    as_before = algorithm.replace(budget=12_345) if decays else algorithm
    late = solve(as_before, tol=0, max_generations=10_000, max_evals=2**30)
    assert (late.nit == 10_000).all() and late.fun[0] <= run["bowl"].fun

    fixed = solve(algorithm, lower=(1, 3), upper=(5, 3))
    assert (
        (fixed.x[:, 1] == 3).all()
        and (fixed.mean[:, 1] == 3).all()
        and fixed.fun[0] < 12 * len(fixed.x[0]) / 2
    )

    # Budgets of every size, and boxes of every width and place.
    rng = np.random.default_rng(0)
    for budget in 1, 2, 63, 65, 1001:
        lower = (
            rng.integers(-9, 9, 2)
            if algorithm.discrete
            else rng.normal(size=2) * 10.0 ** rng.integers(-9, 9)
        )
        width = 4 if algorithm.discrete else np.abs(lower) * 10.0 ** rng.integers(-6, 2, 2)
        which = ["bowl", "constant", "slope", "plateaus"] * 2
        result = solve(algorithm, which, lower, lower + width, max_evals=budget, tol=0, seed=budget)
        assert (result.nfev == budget).all() and (result.status == Status.MAX_EVALS).all()


@algorithms("emna", part=1)
def test_one_dimension_from_a_start_in_float64(algorithm):
    def hill(x):
        return 5 - jnp.square(x[0].astype(jnp.float64) - 3)

    settings = {"x0": [2], "scale": 2, "dtype": "float64", "max_evals": 20_000, "history": 8}
    spaces = (
        [jaxeda.Integer(0, 9)]
        if algorithm.discrete
        else [jaxeda.Box(0, np.inf), None, jaxeda.Box(-5, 5)]
    )
    for space in spaces:
        result = jaxeda.maximize(hill, space, algorithm, **settings)
        assert result.fun.dtype == np.float64 and not jax.config.jax_enable_x64
        assert result.x[0] == pytest.approx(3, abs=2e-3) and result.fun == pytest.approx(
            5, abs=1e-5
        )
        assert result.history.fun[-1] == result.fun and (np.diff(result.history.fun) >= 0).all()

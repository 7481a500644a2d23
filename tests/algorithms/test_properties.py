"""Seeded spaces, sizes and constraints, for every algorithm.

Each algorithm meets another draw. `JAXEDA_DRAWS=20 pytest -m "" -k test_properties`
gives each twenty.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, names
from helpers import assert_same_bits

import jaxeda
from jaxeda import Status

DRAWS = range(int(os.environ.get("JAXEDA_DRAWS", "1")))


def draw_variable(rng, discrete):
    """A space, and its lower and upper bounds."""
    kind = rng.choice(["binary", "integer", "categorical", *["box", "box", "log"] * (not discrete)])
    size = int(rng.integers(1, 7))
    if kind == "binary":
        return jaxeda.Binary(size), np.zeros(size), np.ones(size)
    if kind == "categorical":
        sizes = rng.integers(1, 5, size)
        return jaxeda.Categorical(sizes), np.zeros(size), sizes - 1
    if kind == "integer":
        lower = rng.integers(-9, 9, size)
        upper = lower + rng.integers(0, 4 if discrete else 50, size)
        return jaxeda.Integer(lower, upper), lower, upper
    shape = [(), (size,), (2, size)][rng.integers(3)]
    lower = (rng.random(shape) if kind == "log" else rng.normal(size=shape)) * 10.0 ** rng.integers(
        -6, 6
    )
    upper = lower + np.abs(lower) * 10.0 ** rng.integers(-3, 3, shape)
    return jaxeda.Box(lower, upper, log=bool(kind == "log")), lower, upper


def shares(x, lower, upper):
    """Where each coordinate lies between its bounds, from 0 to 1."""
    parts = [
        (x[n].astype(lower[n].dtype) - lower[n]) / jnp.maximum(upper[n] - lower[n], 1e-30)
        for n in x
    ]
    return jnp.concatenate([part.ravel() for part in parts])


def rugged(x, lower, upper, hole):
    """Ties, a region of NaN and one of infinity."""
    u = shares(x, lower, upper)
    value = jnp.sum(jnp.abs(u - 0.3)) + jnp.floor(3 * u[0])
    return jnp.where(u[-1] > hole, jnp.where(u[0] > 0.5, jnp.nan, jnp.inf), value)


def excess(x, lower, upper, limit):
    return jnp.mean(shares(x, lower, upper)) - limit


@pytest.mark.long
@pytest.mark.parametrize("draw", DRAWS)
@pytest.mark.parametrize("name", names("emna", part=0))
def test_7_constrained_runs_on_4_devices_keep_every_promise(name, draw):
    rng = np.random.default_rng([list(CASES).index(name), draw])
    size = int(rng.integers(16, 40) if name == "niching" else rng.integers(4, 40))
    algorithm, dtype = CASES[name].replace(population_size=size), rng.choice(["float32", "float64"])
    variables = [draw_variable(rng, algorithm.discrete) for _ in range(rng.integers(1, 5))]
    space, lower, upper = (
        {f"v{i}": part for i, part in enumerate(parts)} for parts in zip(*variables, strict=True)
    )
    box = jax.tree.map(lambda bound: np.asarray(bound, dtype), (lower, upper))
    budgets, holes = rng.integers(1, 1500, 7), np.array([2, 2, 0.8, 0.8, 0.5, 0.5, -1], dtype)
    limits = np.array([2, -1, 0.6, 0.4, 2, 0.6, 2], dtype)

    seeds = rng.integers(0, 2**31, 7)

    def solve(devices, order=slice(None), most=np.inf):
        def by_run(values):
            return jaxeda.per_run(values[order])

        result = jaxeda.minimize(
            rugged,
            space,
            algorithm,
            runs=7,
            seed=by_run(seeds),
            args=(*box, by_run(holes)),
            constraints=jaxeda.Inequality(excess, args=(*box, by_run(limits))),
            max_evals=by_run(np.minimum(budgets, most)),
            dtype=dtype,
            history=6,
            devices=jax.local_devices()[:devices],
            tile_size=2 if devices > 1 else 1,
        )
        return jax.tree.map(lambda leaf: np.asarray(leaf)[order], result)

    # On another device, beside another neighbour, a run has the same bits.
    result = solve(4)
    assert_same_bits(solve(4, order=slice(None, None, -1)), result)
    # One device's program rounds in other ways, which a long run on so few points would amplify.
    np.testing.assert_allclose(solve(1, most=2 * size).fun, solve(4, most=2 * size).fun, rtol=1e-2)
    assert ((result.nfev >= 1) & (result.nfev <= budgets)).all()
    assert (result.nfev == budgets)[result.status == Status.MAX_EVALS].all()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((result.mean, result.model)))
    for variable, x in result.x.items():
        assert (lower[variable] <= x).all() and (x <= upper[variable]).all()
    assert result.status[1] == Status.INFEASIBLE and result.status[6] == Status.NO_FINITE_VALUE
    assert (np.diff(result.history.fun[0][np.isfinite(result.history.fun[0])]) <= 0).all()
    with jax.enable_x64(dtype == "float64"):
        again = jax.jit(
            jax.vmap(lambda x, hole, limit: (rugged(x, *box, hole), excess(x, *box, limit)))
        )
        values, excesses = jax.device_get(again(result.x, holes, limits))
    np.testing.assert_allclose(result.fun, values, rtol=1e-3)
    assert result.violation[0] == 0 and (excesses[result.violation == 0] <= 1e-4).all()
    assert not result.violation[result.success].any()

"""Every minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxeda

PLANE = jaxeda.Box(-6, 6, shape=2)
MINIMA = np.array([[3, 2], [-2.805118, 3.131312], [-3.779310, -3.283186], [3.584428, -1.848126]])


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def held(points, among=MINIMA, within=0.01):
    """For each run, how many of those points it has."""
    gaps = np.linalg.norm(np.asarray(points)[..., None, :] - among, axis=-1)
    return (gaps < within).any(axis=-2).sum(axis=-1)


def test_each_run_finds_each_minimum_once():
    result = jaxeda.optima(himmelblau, PLANE, size=6, runs=16, max_evals=5000)
    assert result.mask.tolist() == [[True] * 4 + [False] * 2] * 16
    # This budget has room for four rounds, so a gain in the third leaves too few idle ones.
    assert result.success.sum() >= 14
    assert (held(result.x[:, :4]) == 4).all() and (result.nfev == 5000).all()
    assert (np.diff(result.fun[:, :5]) >= 0).all() and result.best().fun == result.fun.min()
    assert len(result.table()) == 64 and "minima: 4," in repr(result)
    assert result.plot(Figure().subplots()).get_ylabel() == "x[1]"


def waves(x):
    return np.cos(3 * x["angle"]) + 0.1 * np.cos(x["angle"] - np.pi) + abs(x["k"] - 2)


@pytest.mark.long
def test_a_host_objective_with_a_seam_a_tolerance_and_a_checkpoint(tmp_path):
    space = {"angle": jaxeda.Box(-np.pi, np.pi, periodic=True), "k": jaxeda.Integer(0, 5), "c": "a"}
    call = jaxeda.host(waves), space
    first = jaxeda.optima(*call, size=5, max_evals=30, checkpoint=tmp_path / "run")
    assert first.nfev == 30 and not first.mask.any()
    result = jaxeda.optima(*call, size=5, max_evals=3000, checkpoint=tmp_path / "run")
    assert result.mask.sum() == 3 and abs(abs(result.x["angle"][2]) - np.pi) < 1e-3
    assert jaxeda.optima(*call, size=5, tol=0.05, max_evals=3000).mask.sum() == 2
    assert jaxeda.optima(*call, size=1, max_evals=3000).fun == pytest.approx(result.fun[:1])


@pytest.mark.long
@pytest.mark.parametrize("kind", [jaxeda.Inequality, jaxeda.Equality])
def test_minima_on_a_constraint_under_jit_and_vmap(kind):
    def solve(radius):
        ring = kind(lambda x: radius**2 - x @ x)
        return jaxeda.optima(
            lambda x: x @ x + x[1] ** 2, PLANE, size=4, constraints=ring, max_evals=20_000
        )

    result = jax.jit(jax.vmap(solve))(jnp.array([1.0, 2.0]))
    assert result.mask.sum(axis=1).tolist() == [2, 2]
    assert held(result.x[1, :2], np.array([[2, 0], [-2, 0]]), 0.05) == 2


@pytest.mark.long
def test_niching_keeps_what_it_has_found():
    def found(budget):
        result = jaxeda.minimize(himmelblau, PLANE, jaxeda.NichingEDA(), runs=16, max_evals=budget)
        return held(result.model["best_points"], within=0.05)

    early, late = found(20_000), found(100_000)
    assert np.mean(late >= early) > 0.9 and np.mean(late >= 3) > 0.8


@pytest.mark.long
def test_a_niche_born_beside_a_better_one_may_overtake_it():
    problem = jaxeda.problems.get("rosenbrock", 4)
    settings = {"runs": 16, "max_evals": 500_000}
    result = jaxeda.minimize(problem, jaxeda.Box(-30, 30, 4), jaxeda.NichingEDA(), **settings)
    assert np.median(result.fun) < 0.01


@pytest.mark.parametrize(
    ("fun", "space", "settings", "words"),
    [
        (jnp.sum, jaxeda.Binary(3), {}, "only Box and Integer"),
        (lambda x, key: x[0], PLANE, {}, "noise"),
        (jnp.sum, jaxeda.Box(0, shape=2), {}, "finite bounds"),
        (jnp.sum, PLANE, {"size": 0}, "size"),
        (jnp.sum, PLANE, {"tol": -1}, "tol"),
    ],
)
def test_bad_calls_are_refused(fun, space, settings, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxeda.optima(fun, space, **settings)


def camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def raised_himmelblau(x, offset):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2 + offset


@pytest.mark.long
@pytest.mark.parametrize(
    ("fun", "space", "count"),
    [
        (lambda x: x[0] - jnp.cos(2 * np.pi * x[0]), jaxeda.Box(-0.25, 9.4, shape=1), 10),
        (camel, jaxeda.Box([-1.9, -1.1], [1.9, 1.1]), 6),
    ],
    ids=["stairs", "camel"],
)
def test_high_minima_are_found_too(fun, space, count):
    result = jaxeda.optima(fun, space, size=30, runs=8)
    assert result.mask.sum(axis=1).tolist() == [count] * 8 and result.success.all()


@pytest.mark.long
def test_only_true_minima_are_marked_whatever_the_offset():
    def solve(offset, budget):
        space = jaxeda.Box(-6, 6, shape=2)
        return jaxeda.optima(raised_himmelblau, space, args=offset, runs=8, max_evals=budget)

    raised, short = solve(1e6, 20_000), solve(0.0, 100)
    assert raised.mask.sum(axis=1).tolist() == [4] * 8
    assert not short.mask.any() and not short.success.any()

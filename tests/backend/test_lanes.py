"""Evaluation by lanes gives what plain `vmap` gives, up to rounding."""

import os

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_programs
from helpers import KEY, job_of, sphere
from jax import lax

import jaxeda
from experiments.bench.objectives import TASKS
from jaxeda._backend import cost, hoisting
from jaxeda._backend.batching import by_platform, by_vmap
from jaxeda._backend.lane_rules import RULES, Value
from jaxeda._backend.lanes import suits_lanes
from jaxeda._backend.tiles import over_runs
from jaxeda._backend.tracing import Traced
from jaxeda.kernels import elementary, trigonometry

pytestmark = pytest.mark.usefixtures("lenient")

PROGRAMS = range(int(os.environ.get("JAXEDA_DRAWS", "1")) * 10)


def both_ways(fun, points, *data):
    """`fun(x, *data)` by lanes and by vmap. Points are (runs, dim, n), and data has runs first."""

    def evaluate(how, points, *data):
        point = jax.ShapeDtypeStruct(points.shape[:1], points.dtype)
        return how(Traced.of(lambda data, x: fun(x, *data), data, (point,), True), points)

    def both(*own):
        return evaluate(by_platform, *own), evaluate(by_vmap, *own)

    options = {"xla_backend_optimization_level": 0}
    return jax.jit(jax.vmap(both), compiler_options=options)(points, *data)


def steps(rng):
    """Functions of two (3, 4) arrays that give a third. Together they meet every rule."""
    matrix, wide = rng.normal(size=(4, 4)) / 2, rng.normal(size=(12, 20)) / 4
    table, places = rng.normal(size=(5, 3, 4)), rng.integers(0, 3, 3)

    def looped(a, b):
        def step(carry, xs):
            value, count = carry
            own = lax.dynamic_index_in_dim(b, count, keepdims=False)
            return (jnp.tanh(value @ matrix + xs[0] * own + xs[1]), count + 1), (
                value.sum(0),
                count,
            )

        (value, _), (sums, counts) = lax.scan(
            step, (jnp.ones((3, 4)), 0), (table[:3], a), reverse=True
        )
        return value + sums * counts[:, None]

    def until_small(a, b):
        halved = lax.while_loop(
            lambda s: jnp.abs(s[0]).max() > 0.3, lambda s: (s[0] / 2, s[1] + 1), (a, 0)
        )
        return (
            halved[0]
            + halved[1] / 9
            + lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * b), (0, table[0]))[1]
        )

    def branched(a, b):
        by_point = lax.switch(jnp.argmax(a[0, :3]), [jnp.sin, jnp.cos, lambda _: table[1]], b)
        return by_point + lax.fori_loop(
            0, 2, lambda i, c: lax.cond(i > 0, jnp.add, jnp.subtract, c, b), a
        )

    return {
        "arithmetic": lambda a, b: a * b - jnp.maximum(a, 0.5) / (2 + b**2) + jnp.clip(b, -1, a[0]),
        "elementary": lambda a, b: (
            jnp.sin(30 * a) + jnp.cos(b) + jnp.exp(-(a**2)) + jnp.hypot(a, b)
        ),
        "activations": lambda a, b: jax.nn.relu(a) + jax.nn.softmax(b, axis=0) + jax.nn.softplus(a),
        "selection": lambda a, b: (
            jnp.where((a > b) & (a[0, 0] > 0), a, 2.0) + jnp.floor(b).astype(int)
        ),
        "layout": lambda a, b: a.T.reshape(3, 4)[::-1] + jnp.roll(b, 1, 1) + jnp.tile(a[:, ::2], 2),
        "joining": lambda a, b: jnp.stack(
            [a[0], table[0, 0], jnp.concatenate(jnp.split(b[1], 2)[::-1])]
        ),
        "padding": lambda a, b: (
            jnp.pad(a[1:, 1:], [(1, 0), (0, 1)]) + b.at[1].set(a[2]) + a[places]
        ),
        "lookup": lambda a, b: a[jnp.argmin(b[:, 0])] + jnp.sort(b, axis=1) + jnp.cumsum(a, axis=0),
        "shared places": lambda a, b: (
            a[places[:, None], np.array([3, 0, 0, 1])]
            + jnp.take_along_axis(b, np.argsort(table[0]), 1)
            + a.at[np.array([2, 7, -1])].get(mode="fill", fill_value=0.5)
            + b[:, places].sum()
        ),
        "reductions": lambda a, b: (
            a.sum(0) + b.mean() + a.max(1)[:, None] * b.prod(0) - b.min() + (a > 0).any(0)
        ),
        "long sums": lambda a, b: (
            a * jnp.mean(jnp.tanh(table[..., None] * b.ravel()))
            + jnp.outer(a, b).ravel()[:137].sum() / 99
        ),
        "products": lambda a, b: a @ matrix + (a @ b.T) @ a / 4 + matrix[:3, :3] @ b + a[0] @ b[1],
        "batched products": lambda a, b: (
            jnp.einsum("kij,ij,kil->il", table, a, table) / 9 + jnp.einsum("ij,ij", a, b)
        ),
        "long products": lambda a, b: (
            (wide @ jnp.tanh(a.ravel() @ wide)).reshape(3, 4) + (jnp.tile(b, 5) @ wide[:4].T)
        ),
        "large arrays": lambda a, b: (
            jnp.sin(jnp.sort(jnp.outer(a, b))).T.dot(b.ravel()).reshape(3, 4) / 4
        ),
        "algebra": lambda a, b: jnp.linalg.solve(a @ a.T + 3 * jnp.eye(3), b),
        "gradient": lambda a, b: jax.grad(lambda a: jnp.sum(jnp.sin(a @ matrix) * b))(a),
        "random": lambda a, b: (
            b + jax.random.normal(jax.random.key((a[0, 0] > 0).astype(int)), (3, 4))
        ),
        "nested": lambda a, b: jax.jit(lambda a: jax.checkpoint(jnp.tanh)(a @ matrix) + b)(a),
        "scan": looped,
        "while": until_small,
        "cond": branched,
    }


def assert_agree(found, expected, dtype="float32"):
    tolerance = 2e-4 if dtype == "float32" else 1e-10
    assert found.dtype == expected.dtype and found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", steps(np.random.default_rng(0)))
def test_each_kind_of_step(name):
    rng = np.random.default_rng(0)
    step, points = steps(rng)[name], rng.normal(size=(2, 24, 5)).astype(np.float32)
    assert suits_lanes(jax.make_jaxpr(step)(*points[0, :, 0].reshape(2, 3, 4)))
    assert_agree(*both_ways(lambda x: step(*x.reshape(2, 3, 4)), points))


@pytest.mark.long
@pytest.mark.parametrize("seed", PROGRAMS)
def test_random_programs_give_each_point_its_own_value(seed):
    rng, program = np.random.default_rng(seed), random_programs.program(seed)
    # A run's own data is repeated for its points if it is small, and mapped over if not.
    points = rng.normal(size=(2, 12, rng.choice([1, 3, 7, 40])))
    own = rng.normal(size=(2, [12, 2000][seed % 2]))

    def in_turn(points, own):
        return lax.map(lambda run: lax.map(lambda x: program(x, run[1]), run[0].T), (points, own))

    with jax.enable_x64(True):
        expected = [np.moveaxis(array, 1, -1) for array in jax.jit(in_turn)(points, own)]
        for found in both_ways(program, points, own):
            for pair in zip(found, expected, strict=True):
                assert_agree(*pair, "float64")


@pytest.mark.long
@pytest.mark.parametrize("seed", PROGRAMS[::2])
def test_random_programs_keep_their_values_in_few_kernels(seed):
    rng, program = np.random.default_rng(seed), random_programs.program(100 + seed)
    points, own = rng.normal(size=(2, 12, 5))
    with jax.enable_x64(True):
        expected = jax.jit(jax.vmap(program, -1, -1))(points, own)
        for pair in zip(
            jax.jit(lambda *a: over_runs(program, *a))(points, own), expected, strict=True
        ):
            assert_agree(*pair, "float64")


@pytest.mark.parametrize("fault", ["raises", "shape"])
def test_a_rule_that_cannot_take_an_operation_leaves_it_to_vmap(fault, monkeypatch):
    def rule(equation, inputs):
        if fault == "raises":
            raise NotImplementedError
        return [Value(inputs[0].array[:1], -1)]

    monkeypatch.setitem(RULES, "erfc", rule)
    monkeypatch.setattr("jaxeda._backend.lanes.TOLERATED", (Exception,))
    points = np.random.default_rng(0).normal(size=(2, 3 + (fault == "shape"), 5)).astype(np.float32)
    assert_agree(*both_ways(lambda x: lax.erfc(x).sum(), points))


@pytest.mark.long
@pytest.mark.parametrize("guard", [None, jaxeda.Inequality(lambda x: x[0] - 9, keep_feasible=True)])
def test_each_point_draws_from_its_own_rbg_key(guard):
    def fun(x):
        return x @ x + 9 * jax.random.uniform(jax.random.key(jnp.int32(99 * x[0]), impl="rbg"))

    space, algorithm = jaxeda.Box(-1, 1, shape=2), jaxeda.CEM(16)
    result = jaxeda.minimize(fun, space, algorithm, runs=3, max_evals=64, constraints=guard)
    assert_agree(result.fun, np.float32([fun(x) for x in result.x]))


@pytest.mark.parametrize("name", ["rastrigin", "ellipsoid", "fit", "policy", "ode", "atoms"])
def test_the_benchmarks_objectives(name):
    task = TASKS[name]
    points = np.random.default_rng(0).uniform(-1, 1, (2, task.dim, 16)).astype(np.float32)
    assert_agree(*both_ways(task.make(task.dim), points))


def test_another_librarys_rules_for_vmap_are_kept():
    def checked(x):
        return eqx.error_if(x, x[0] > 1e9, "This never holds.").sum()

    assert_agree(*both_ways(checked, np.ones((2, 3, 4), np.float32)))


def test_failed_points_do_not_reach_their_neighbours():
    points = np.float32([[[0.5, np.nan, np.inf, -np.inf, 1e30, -0.0, 3e4, 1] * 2] * 3])
    found, expected = both_ways(
        lambda x: jnp.stack([jnp.sin(x).sum(), jnp.cos(x).max(), x @ x]), points
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sine_and_cosine_are_within_2_ulp_everywhere(name, dtype):
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    turns = np.concatenate([np.arange(5000), rng.integers(0, 2**25, 100_000)])
    zeros = (turns * (np.pi / 2)).astype(dtype)
    every_size = rng.choice([-1, 1], 100_000) * np.exp(
        rng.uniform(-80, np.log(limits.max) - 1, 100_000)
    )
    for x in zeros[:4000], zeros, rng.uniform(-6000, 6000, 200_000), every_size:
        x = x.astype(dtype)
        exact = getattr(np, name)(x.astype(np.longdouble))
        error = np.abs(np.asarray(getattr(trigonometry, name)(x)) - exact)
        # Where long double is no wider than float64, the reference itself is off by up to 1 ulp.
        allowed = 2 + (np.finfo(np.longdouble).eps == limits.eps)
        assert np.max(error / np.spacing(np.abs(exact).astype(dtype))) <= allowed
    special = np.array([np.nan, np.inf, -np.inf, 0.0, -0.0], dtype)
    found = np.asarray(getattr(trigonometry, name)(special))
    assert (
        np.isnan(found[:3]).all()
        and found[3:].tobytes() == getattr(np, name)(special[3:]).tobytes()
    )


def test_log1p_is_within_2_ulp(dtype):
    rng, log1p = np.random.default_rng(0), jax.jit(elementary.log1p)
    sizes = 10 ** rng.uniform(-30, 30, 50_000)
    x = np.concatenate([sizes, -sizes[sizes < 0.999], rng.uniform(-0.999, 4, 50_000)]).astype(dtype)
    exact = np.log1p(x.astype(np.longdouble))
    error = np.abs(np.asarray(log1p(x)) - exact) / np.spacing(np.abs(exact).astype(dtype))
    assert np.max(error) <= 2 + (np.finfo(np.longdouble).eps == np.finfo(dtype).eps)
    found = np.asarray(log1p(np.array([0, -0.0, -1, np.inf, -2, -np.inf, np.nan], dtype)))
    assert found[:4].tobytes() == np.array([0, -0.0, -np.inf, np.inf], dtype).tobytes()
    assert np.isnan(found[4:]).all()


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_custom_derivatives_are_intact(kind):
    if kind == "jvp":
        own = jax.custom_jvp(lambda x: jnp.sin(x))
        own.defjvps(lambda tangent, *_: 7 * tangent)
    else:
        own = jax.custom_vjp(lambda x: jnp.sin(x))
        own.defvjp(lambda x: (own(x), None), lambda _, cotangent: (7 * cotangent,))
    cem = jaxeda.CEM(16)

    def best(shift, seed):
        state = cem.init(seed, jaxeda.Box(-1, 1, shape=2))
        return cem.step(state, lambda x: jnp.sum(own(x + shift)))[0].best_fun

    assert jax.jit(jax.grad(best))(0.5, 0) == 14


def test_the_switch(monkeypatch):
    def text():
        def solve():
            space = jaxeda.Box(-1, 1, shape=3)
            return jaxeda.minimize(lambda x: x @ np.ones((3, 3)) @ x, space, jaxeda.UMDAc(32)).fun

        return jax.jit(solve).lower().as_text()

    by_lanes = text()
    monkeypatch.setenv("JAXEDA_LANES", "0")
    assert text().count("dot_general") == by_lanes.count("dot_general") + 2
    assert not job_of(sphere, jaxeda.Box(0, 1), None).objective.uses_lanes


@pytest.mark.long
@pytest.mark.parametrize("reverse", [False, True])
def test_draws_that_are_taken_out_of_a_loop_keep_their_values(reverse):
    @jax.jit
    def move(x, key, gain):
        first, second = jax.random.split(key)
        return jnp.tanh(gain * x + jax.random.normal(first, x.shape)), jax.random.uniform(second)

    def fun(x, key):
        keys = jax.random.split(key, 7)
        end, draws = jax.lax.scan(lambda y, k: move(y, k, x[0]), x, keys, reverse=reverse)
        return jnp.sum(end) + draws[0] - draws[-1]

    scan = next(e for e in jax.make_jaxpr(fun)(jnp.ones(2), KEY).eqns if e.primitive.name == "scan")
    assert not cost.draws_in_a_loop(hoisting.with_draws_first(scan, slice(1, 2)))

    def values():
        settings = {"max_generations": 1, "record": True}
        box = jaxeda.Box(-1, 1, shape=2)
        return jaxeda.minimize(fun, box, jaxeda.CEM(16), **settings).evaluations.fun

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXEDA_LANES", "0")
        expected = values()
    np.testing.assert_allclose(values(), expected, atol=1e-5)

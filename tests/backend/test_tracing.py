"""A compiled program belongs to what the objective computes at the time of the call."""

import functools
import gc
import re

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import job_of, one_device, sphere

import jaxeda
from jaxeda import Box, minimize
from jaxeda._backend.retracing import trace_afresh

BOX, CEM = Box(-5, 5, shape=2), jaxeda.CEM(32)
CENTRE = 1.0


class Model:
    centre = 1.0

    def loss(self, x):
        return sphere(x - self.centre)


def from_global(x, weight=1):
    return weight * sphere(x - CENTRE)


def shift(x, _):
    return x - CENTRE, None


def looped(x):
    return sphere(jax.lax.scan(shift, x, length=1)[0])


def square(value):
    return jnp.square(value - CENTRE)


def branch(value):
    return jax.lax.cond(value > 0, square, square, value)


def changing(kind, monkeypatch):
    """An objective with its optimum at 1, and a function that moves that to -2."""
    model, table, array, scalar = Model(), {"centre": [1.0]}, np.ones(2), np.array(1.0)
    in_module = functools.partial(monkeypatch.setitem, globals(), "CENTRE", -2.0)

    def in_a_loop(x):
        return sphere(jax.lax.scan(lambda x, _: (x - scalar, None), x, length=1)[0])

    return {
        "attribute": (model.loss, lambda: setattr(model, "centre", -2.0)),
        "dict": (lambda x: sphere(x - table["centre"][0]), lambda: table.update(centre=[-2.0])),
        "array": (lambda x: sphere(x - array), lambda: array.fill(-2)),
        "scalar array": (in_a_loop, lambda: scalar.fill(-2)),
        "jit": (jax.jit(lambda x: sphere(x - array)), lambda: array.fill(-2)),
        "inner jit": (lambda x: jax.jit(lambda x: sphere(x - array))(x), lambda: array.fill(-2)),
        "partial": (functools.partial(from_global, weight=2), in_module),
        "piecewise": (lambda x: jnp.piecewise(x, [x > -9], [square, 0.0]).sum(), in_module),
        "mapped branch": (lambda x: jax.vmap(branch)(x).sum(), in_module),
        "gradient": (lambda x: sphere(jax.grad(looped)(x)), in_module),
        "loop body": (looped, in_module),
    }[kind]


KINDS = "attribute", "dict", "array", "scalar array", "jit", "inner jit", "partial", "loop body"


@pytest.mark.parametrize("kind", KINDS)
def test_a_change_between_calls_is_seen(kind, monkeypatch):
    fun, change = changing(kind, monkeypatch)
    for centre in 1, -2:
        result = minimize(fun, BOX, CEM, max_evals=3000)
        assert result.x == pytest.approx([centre] * 2, abs=1e-2) and result.fun < 1e-3
        change()


@pytest.mark.parametrize("kind", ["piecewise", "mapped branch", "gradient"])
def test_a_change_is_seen_in_a_function_that_jax_has_traced_before(kind, monkeypatch):
    fun, change = changing(kind, monkeypatch)
    before = program(fun)
    assert program(fun) == before
    change()
    assert program(fun) != before


def test_a_function_under_jit_is_compiled_once(compilations):
    fun = jax.jit(looped)
    minimize(fun, BOX, CEM, max_evals=3000)
    before = compilations()
    minimize(fun, BOX, CEM, max_evals=3000, seed=1)
    assert compilations() == before


@pytest.mark.long
def test_a_change_is_seen_in_a_constraint_a_step_and_a_gradient():
    limit, tilt = np.ones(1), np.zeros(2)

    @jax.custom_jvp
    def bowl(x):
        return sphere(x - 3)

    bowl.defjvp(lambda x, dx: (bowl(*x), jnp.sum(2 * (x[0] - 3 - tilt) * dx[0])))
    state, polished = CEM.init(0, BOX), []
    for bound in 1, -2:
        limit[0] = bound
        result = minimize(bowl, BOX, CEM, constraints=lambda x: x - limit, max_evals=3000)
        assert result.x == pytest.approx([bound] * 2, abs=0.05)
        assert CEM.step(state, lambda x: limit[0] + 0 * x[0])[1].fun == bound
        with jax.numpy_dtype_promotion("standard"):
            polished.append(minimize(bowl, BOX, CEM, polish=True, max_evals=30).fun)
        tilt[:] = 50
    assert polished[0] < 1e-6 < polished[1]


def test_a_change_is_seen_in_a_schedule():
    rates = [0.9]

    def spread():
        algorithm = jaxeda.CEM(32, std_smoothing=schedule)
        return minimize(sphere, BOX, algorithm, max_generations=5).model["std"].max()

    def schedule(generation):
        return rates[0]

    fast, rates[0] = spread(), 0.001
    assert fast < 0.5 and spread() > 2.5


def log(value):
    pass


def test_a_new_function_or_new_arrays_compile_nothing(compilations):
    def solve(centre):
        def fun(x):
            jax.debug.callback(lambda value: log(value), x[0])
            moved = jax.lax.fori_loop(0, 2, lambda _, x: x - centre / 2, x)
            return jnp.sum(jax.nn.relu(moved) + jax.nn.relu(-moved))

        result = minimize(fun, BOX, CEM, constraints=lambda x: x - centre - 1, max_evals=1000)
        return np.asarray(result.x)  # Iterating over a JAX array would compile a program.

    solve(np.zeros(2))
    before = compilations()
    assert solve(np.array([1.0, -2.0])) == pytest.approx([1, -2], abs=0.05)
    assert compilations() == before


def program(fun):
    return job_of(fun, BOX, CEM).objective.value.program


@pytest.mark.parametrize("name", ["cmaes", "umdac"])
def test_a_users_subclass_keeps_its_version(name):
    own = type("Own", (jaxeda.ALGORITHMS[name],), {"__module__": __name__})
    first, second = (job_of(sphere, BOX, own()).code for _ in range(2))
    assert first is not None and first == second


def test_a_change_in_the_middle_of_ones_own_loop_is_seen(monkeypatch, compilations):
    class Shifted(jaxeda.UMDAc):
        def propose(self, key, domain, search):
            return jnp.full((2, 8), CENTRE)

    algorithm = Shifted(8)
    state = algorithm.init(0, BOX)
    first, before = np.asarray(algorithm.ask(state)[0].x), compilations()
    assert (np.asarray(algorithm.ask(state)[0].x) == first).all() and compilations() == before
    monkeypatch.setitem(globals(), "CENTRE", -2.0)
    assert (first == 1).all() and (np.asarray(algorithm.ask(state)[0].x) == -2).all()


def test_a_change_is_seen_in_a_rule_for_vmap():
    data = {"centre": np.ones(2, np.float32)}
    moved = jax.custom_batching.custom_vmap(lambda x: x - data["centre"])
    moved.def_vmap(lambda size, mapped, x: (x - data["centre"][None], True))
    for centre in 1, -2:
        data["centre"] = np.full(2, centre, np.float32)
        result = minimize(lambda x: sphere(moved(x)), BOX, CEM, max_evals=3000)
        assert result.x == pytest.approx([centre] * 2, abs=1e-2)


def test_operations_that_hold_python_objects_keep_their_key():
    def checked(x):
        return equinox.error_if(x, x[0] > 9, "too large")[0]

    functions = [
        lambda x: jaxeda.kernels.linalg.cholesky(jnp.diag(x))[0, 0],
        lambda x: jax.lax.reduce(x, 0.0, lambda a, b: a + 2 * b, [0]),
        jax.jit(checked),
    ]
    first, second = (list(map(program, functions)) for _ in range(2))
    assert first == second and len(set(first)) == len(functions)


def test_programs_that_differ_in_any_detail_have_different_keys():
    def logging(sink):
        return lambda x: jax.debug.callback(sink, x) or x[0]

    def looping(count, rate):
        return lambda x: jax.lax.scan(lambda c, _: (c * rate, None), x[0], length=count)[0]

    def with_rule(function):
        function = jax.custom_jvp(function)
        function.defjvps(lambda tangent, *_: tangent)
        return function

    first, second, weights = [], [], np.ones(2)
    functions = [
        *(lambda x, c=c: 1 / (x[0] * c) for c in (0.0, -0.0, 1.0, 1 + 1e-7 * 2)),
        lambda x: x[0] - x[1],
        lambda x: x[1] - x[0],
        lambda x: x[0] ** 2,
        lambda x: x[0] ** 3,
        *(logging(sink) for sink in (first.append, second.append)),
        *(logging(lambda x, sink=sink: sink.append(x)) for sink in (first, second)),
        *(looping(*setting) for setting in [(2, 0.5), (3, 0.5), (2, 0.25)]),
        *(jax.jit(lambda x, w=w: x @ w) for w in (weights, 2 * weights)),
        *(lambda x, f=f: with_rule(f)(x[0]) for f in (jnp.sin, jnp.cos)),
    ]
    assert len(set(map(program, functions))) == len(functions)
    assert set(map(program, functions)) == set(map(program, functions))


def precisions(fun, space, **settings):
    def solve(seed):
        return minimize(
            fun, space, jaxeda.UMDAc(8), seed=seed, devices=one_device(), **settings
        ).fun

    text = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(0).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return ["HIGHEST" in product for product in products]


@pytest.mark.long
def test_the_users_products_have_full_precision_unless_they_ask_for_less(lenient):
    matrix = np.arange(4.0).reshape(2, 2)

    def fun(x, precision=None):
        x = jax.lax.scan(lambda x, _: (jnp.einsum("ij,j", matrix, x), None), x, length=2)[0]
        return sphere(jnp.dot(matrix, jnp.convolve(x, x, "same"), precision=precision))

    ours = len(precisions(sphere, BOX))
    found = precisions(jax.jit(fun), BOX, constraints=lambda x: matrix @ x, polish=True)
    assert all(found) and len(found) >= ours + 4
    coarse = precisions(functools.partial(fun, precision="default"), BOX).count(False)
    assert coarse > 0
    with jax.default_matmul_precision("bfloat16"):
        assert precisions(fun, BOX).count(False) == 3 * coarse


@pytest.mark.long
def test_every_problem_has_full_precision(lenient):
    with_products = 0
    for name in jaxeda.problems.NAMES:
        problem = jaxeda.problems.get(name, 10)
        program = jax.export.export(jax.jit(problem.__call__), platforms=["cuda", "tpu"])
        products = re.findall(r"dot_general.*", program(np.zeros(10, np.float32)).mlir_module())
        products = [product for product in products if "tensor<" in product]
        assert all("HIGHEST" in product for product in products), name
        with_products += bool(products)
    assert with_products >= 17


@pytest.mark.long
def test_fresh_traces_do_not_pile_up():
    def traces_alive(calls):
        for _ in range(calls):
            trace_afresh(lambda x: jnp.sum(jnp.tanh(x) * x), [np.ones(3, "f")])
        gc.collect()
        return sum(isinstance(item, jax.extend.core.Jaxpr) for item in gc.get_objects())

    before = traces_alive(900)  # They fill those of JAX's caches that have a limit.
    assert traces_alive(320) < before + 320

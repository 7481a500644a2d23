"""Derivatives of `minimize` are right, or refused with the remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import sphere
from jax.lax import stop_gradient

import jaxeda
from jaxeda import Box

BOX, CEM = Box(-5, 5, shape=2), jaxeda.CEM(32)


def loss(x, weight):
    """The optimum is weight / 2 in each coordinate, with the value weight^2."""
    return sphere(x) + sphere(x - weight)


def solve(weight, space=BOX, **settings):
    return jaxeda.minimize(loss, space, CEM, args=(weight,), max_evals=3000, **settings)


@pytest.mark.long
def test_grad_through_a_stopped_result_of_any_objective():
    def rough(x, weight):
        def on_host(x, weight):
            return np.float32(np.sum(x * x + (x - weight[..., None]) ** 2, axis=-1))

        shape = jax.ShapeDtypeStruct((), jnp.float32)
        return jax.pure_callback(on_host, shape, x, weight, vmap_method="broadcast_all")

    def outer(weight):
        result = jaxeda.minimize(
            rough, None, CEM, x0=jnp.full(2, weight), args=weight, max_evals=3000
        )
        return loss(stop_gradient(result.x), weight)

    assert jax.grad(outer)(1.0) == pytest.approx(2, abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize("derivative", [jax.jacfwd, lambda f: jax.jit(jax.jacrev(f))])
def test_the_optimum_and_its_value_have_their_true_derivatives(derivative):
    def solved(weight):
        # The second variable rests on its bound, and the third is whole.
        space = {"real": Box([-5, -5], [5, 0.25]), "whole": jaxeda.Integer(0, 3)}
        result = jaxeda.maximize(
            lambda x: -loss(x["real"], weight) - jnp.square(x["whole"].astype(float) - weight),
            space,
            CEM,
            runs=2,
            max_evals=3000,
        )
        return result.x["real"], result.fun

    x, fun = derivative(solved)(1.2)
    np.testing.assert_allclose(x, [[0.5, 0]] * 2, atol=1e-5)
    np.testing.assert_allclose(fun, [-(1.2 + 2 * 0.95 + 2 * 0.2)] * 2, atol=0.02)


@pytest.mark.long
def test_a_kink_has_no_derivative_and_a_loop_has_one_forwards():
    def solved(weight):
        def fun(x):
            start = 0, jnp.square(x[1] - weight)
            looped = jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, 2 * s[1]), start)
            return kink * jnp.abs(x[0] - weight) + jnp.square(x[0] - weight) + looped[1]

        result = jaxeda.minimize(fun, BOX, CEM, max_evals=3000)
        return jnp.append(result.x, result.fun)

    kink = 0.0
    np.testing.assert_allclose(jax.jacfwd(solved)(1.0), [1, 1, 0], atol=1e-3)
    kink = 1.0
    assert np.isnan(jax.jacfwd(solved)(1.0)).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("solved", "reason"),
    [
        (lambda w: solve(w, constraints=lambda x: x[0]).x[0], "there are constraints"),
        (lambda w: solve(1.0, Box(w, 5, shape=2)).fun, "more than the objective varies"),
    ],
    ids=["constraints", "bounds"],
)
def test_what_has_no_derivative_here_is_refused_with_the_remedy(solved, reason):
    with pytest.raises(TypeError, match=f"{reason}.*stop_gradient"):
        jax.jit(jax.jacfwd(solved)).lower(1.0)
    with pytest.raises(TypeError, match=f"{reason}.*stop_gradient"):
        jax.eval_shape(jax.grad(solved), 1.0)
    jax.jit(jax.jacfwd(lambda w: w * stop_gradient(solved(w)))).lower(1.0)


@pytest.mark.long
def test_vmap_of_grad_under_a_fixed_constraint():
    def value(weight):
        return solve(weight, constraints=lambda x: x[0]).fun

    np.testing.assert_allclose(
        jax.vmap(jax.grad(value))(jnp.array([1.0, -1.0])), [3, -2], atol=0.05
    )


@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_an_optimum_has_higher_derivatives(outer):
    """The minimum of exp(x) - a x is at log(a)."""

    def solve(a):
        space, algorithm = jaxeda.Box(-3, 3), jaxeda.CEM(32)
        result = jaxeda.minimize(lambda x: jnp.exp(x) - a * x, space, algorithm)
        return jnp.stack([result.x, result.fun])

    second = [outer(inner(solve)) for inner in (jax.jacfwd, jax.jacrev)]
    found = jax.jit(lambda a: [f(a) for f in (*second, outer(second[0]))])(2.0)
    np.testing.assert_allclose(found, [[-0.25, -0.5]] * 2 + [[0.25, 0.25]], rtol=0.01)


@pytest.mark.usefixtures("lenient")
def test_a_second_derivative_under_constraints_is_refused():
    def least(a):
        space, algorithm = jaxeda.Box(-3, 3), jaxeda.CEM(32)
        fun = lambda x: jnp.exp(x) - a * x  # noqa: E731
        return jaxeda.minimize(fun, space, algorithm, constraints=lambda x: x - 2).fun

    for second in jax.hessian(least), jax.grad(jax.grad(least)):
        with pytest.raises(TypeError, match="there are constraints"):
            jax.jit(second)(2.0)


@pytest.mark.long
def test_reverse_mode_gives_nan_at_a_kink_and_spoils_no_other_run():
    def answers(centres):
        def fun(x, centre, has_kink):
            return jnp.where(has_kink > 0, jnp.abs(x - centre), (x - centre) ** 2)

        data = jaxeda.per_run(centres), jaxeda.per_run([1.0, 0.0])
        return jaxeda.minimize(fun, jaxeda.Box(-5, 5), args=data, runs=2, max_evals=100).x.sum()

    def median(y):
        return jaxeda.minimize(lambda x: jnp.sum(jnp.abs(x - y)), jaxeda.Box(-5, 5), max_evals=99).x

    np.testing.assert_allclose(jax.grad(answers)(jnp.array([1.0, 2.0])), [np.nan, 1], rtol=1e-3)
    assert np.isnan(jax.grad(median)(jnp.array([0.0, 1, 3]))).all()

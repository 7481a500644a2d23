"""Constraints, and polishing."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import long, one_device, sphere

import jaxeda
from jaxeda import Box, Equality, Inequality, Status, minimize, per_run

BOX = Box(-5, 5, shape=3)


def pull(x):
    return sphere(x - 1)


def excess(x, limit):
    return jnp.sum(x) - limit


@pytest.mark.parametrize(
    "algorithm",
    [
        jaxeda.AMaLGaM(),
        *long(
            jaxeda.Auto(),
            jaxeda.ScreeningEDA(),
            jaxeda.ClusteringEDA(2000, max_clusters=2, selection_ratio=0.5),
            jaxeda.EMNA(300, selection=jaxeda.selection.Proportional(), elites=1),
        ),
    ],
    ids=lambda algorithm: type(algorithm).__name__,
)
def test_a_feasible_result_or_a_status_that_says_there_is_none(algorithm):
    # An inequality, an equality, one that nothing in the box meets, and the first thrice more.
    constraints = [
        Inequality(excess, per_run([1.0, 99.0, -20.0, 1.0, 1.0, 1.0])),
        Equality(excess, per_run([99, 1e-3, 99, 99, 99, 99]), (1.0,)),
    ]
    result = jax.device_get(
        minimize(
            pull,
            BOX,
            algorithm,
            runs=6,
            constraints=constraints,
            max_evals=1e5,
            devices=one_device(),
        )
    )
    sums = result.x.sum(axis=1)
    assert np.flatnonzero(result.violation).tolist() == [2]
    assert result.status[2] == Status.INFEASIBLE and not result.success[2]
    assert sums[0] <= 1 + 1e-6 and abs(sums[1] - 1) <= 1.001e-3 and not result.violation[:2].any()
    assert result.violation[2] == pytest.approx(sums[2] + 20, rel=1e-5)
    assert result.best().violation == 0
    # A quarter of SRP's runs stall along the boundary; splitting into clusters makes that the rule.
    if not isinstance(algorithm, jaxeda.ClusteringEDA):
        assert result.fun[[0, 3, 4, 5]].min() == pytest.approx(4 / 3, rel=0.05)


@pytest.mark.long
def test_the_default_follows_a_curved_equality_to_the_optimum():
    result = jaxeda.maximize(
        jnp.sum, BOX, constraints=Equality(lambda x: sphere(x) - 3, 1e-6), dtype="float64"
    )
    assert result.violation == 0 and result.x == pytest.approx([1, 1, 1], abs=1e-3)


def test_a_target_needs_a_feasible_point_and_nan_is_infeasible():
    result = minimize(
        sphere,
        BOX,
        jaxeda.CMAES(),
        constraints=lambda x: 0 * jnp.sqrt(x[0] - 2),
        target=4.01,
        x0=[1, 0, 0],
    )
    assert result.status == Status.TARGET and result.x[0] >= 2
    with pytest.raises(TypeError, match="returned true or false"):
        minimize(sphere, BOX, jaxeda.CMAES(), constraints=lambda x: jnp.sum(x) <= 1)
    with pytest.raises(TypeError, match="a constraint must be a function"):
        minimize(sphere, BOX, constraints="x <= 1")
    with pytest.raises(ValueError, match='needs "fun"'):
        minimize(sphere, BOX, constraints={"type": "eq"})


@pytest.mark.long
def test_lbfgs_finishes_what_umdac_cannot(lenient):
    rosenbrock = jaxeda.problems.get("rosenbrock", 5, bounds=(-2, 2))
    settings = {"runs": 5, "max_evals": 3000, "target": 1e-12, "dtype": "float64", "history": 9}
    result = minimize(rosenbrock, algorithm=jaxeda.UMDAc(), polish=optax.lbfgs(), **settings)
    assert result.success.all() and (result.nfev > 2400).all() and (result.nfev <= 3000).all()
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    np.testing.assert_array_equal(result.history.fun[:, -1], result.fun)


@pytest.mark.long
@pytest.mark.parametrize("polish", [True, optax.adam(0.05)], ids=["lbfgs", "adam"])
def test_polish_keeps_bounds_budget_and_integers_under_jit(polish, lenient):
    seen = []

    def hill(x):
        jax.debug.callback(lambda real: seen.append(np.abs(real).max()), x["real"])
        return -sphere(x["real"] - jnp.array([3, 0.3])) - 100 * (x["whole"] - 1.4) ** 2

    space = {"real": Box(-1, 1, shape=2), "whole": jaxeda.Integer(0, 3)}
    solve = jax.jit(
        lambda budget: jaxeda.maximize(
            hill, space, jaxeda.UMDAc(400), max_evals=budget, polish=polish
        )
    )
    for budget in 12, 500:
        result = solve(budget)
        assert result.nfev <= budget and result.fun == pytest.approx(hill(result.x))
    assert result.x["whole"] == 1 and result.x["real"].tolist() == pytest.approx([1, 0.3], abs=1e-2)
    assert max(seen) <= 1


def test_polish_needs_gradients():
    with pytest.raises(ValueError, match="polish needs gradients"):
        minimize(jaxeda.host(np.sum), BOX, polish=True)
    with pytest.raises(TypeError, match="optax optimizer"):
        minimize(sphere, BOX, polish=optax.adam)


def simplex(x):
    return x[0] + x[1] - 1


@pytest.mark.long
@pytest.mark.parametrize(
    ("algorithm", "on_host"), [(None, False), (jaxeda.CMAES(), True)], ids=["auto", "host"]
)
def test_keep_feasible_spends_the_budget_on_allowed_points_only(algorithm, on_host, tmp_path):
    calls = []

    def fun(x, _):
        calls.append(x) if on_host else jax.debug.callback(calls.append, x)
        return (x[0] - 0.7) ** 2 + (x[1] - 0.7) ** 2

    def solve(budget):
        return minimize(
            jaxeda.host(fun) if on_host else fun,
            Box(0, 3, shape=2),
            algorithm,
            runs=3,
            args=per_run([0, 1, 2]),
            constraints=[
                Inequality(excess, per_run([1.0, 1.0, -1.0]), keep_feasible=True),
                lambda x: x[0] - 0.9,
            ],
            max_evals=budget,
            max_generations=per_run([10_000, 10_000, 10_000 if on_host else 40]),
            tol=0,
            tile_size=3,
            devices=one_device(),
            checkpoint=tmp_path / "file" if on_host else None,
        )

    result = jax.device_get(solve(301))
    jax.effects_barrier()
    assert np.sum(calls, axis=1).max() <= 1 + 1e-7
    assert result.nfev.tolist() == [301, 301, 0] and (not on_host or len(calls) == 602)
    assert result.status.tolist() == [Status.MAX_EVALS] * 2 + [Status.INFEASIBLE]
    assert result.best().fun == pytest.approx(0.08, abs=5e-3) and result.fun[2] == np.inf
    assert 1 <= result.violation[2] < 2
    assert solve(400).nfev.tolist() == [400, 400, 0]


@pytest.mark.long
def test_keep_feasible_in_a_step_and_while_polishing(lenient):
    calls, guard = [], Inequality(simplex, keep_feasible=True)

    def fun(x):
        jax.debug.callback(lambda x: calls.append(x.sum()), x)
        return sphere(x - 0.7)

    space, cem = Box(0, 1, shape=2), jaxeda.CEM(16)
    for objective in fun, jaxeda.host(fun):
        state, _ = cem.step(cem.init(0, space), objective, constraints=guard)
        assert 0 < state.nfev < 16
    result = minimize(fun, space, cem, runs=2, constraints=guard, polish=True, max_evals=100)
    jax.effects_barrier()
    assert max(calls) <= 1 + 1e-7 and (result.nfev > 80).all() and (result.fun < 0.15).all()


def test_a_constraint_that_expects_the_objectives_args_is_told_how_to_get_them():
    with pytest.raises(TypeError, match=r"'limit'.*Inequality\(fun, args="):
        jaxeda.minimize(
            lambda x, limit: x, jaxeda.Box(0, 1), args=0.5, constraints=lambda x, limit: x - limit
        )

"""`pareto`, with moocore as the judge."""

import contextlib

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from cases import algorithms
from helpers import assert_same_bits, one_device, space_for
from pymoo.problems import get_problem

import jaxeda
from experiments.families import fronts
from jaxeda import Box, Status

PLANE = Box(-2, 2, shape=2)
SMALL = {"algorithm": jaxeda.ParetoEDA(16), "size": 20}


def two_bowls(x, apart=1.0):
    """The front is the segment from the origin to (apart, 0)."""
    return x[0] ** 2 + x[1] ** 2, (x[0] - apart) ** 2 + x[1] ** 2


def assert_masks_the_front(result, fun=two_bowls):
    size, m = result.fun.shape[-2:]
    rows = (
        np.reshape(np.asarray(a), (-1, size, *a.shape[result.mask.ndim :]))
        for a in (result.x, result.fun, result.mask, result.violation)
    )
    for x, values, mask, violation in zip(*rows, strict=True):
        feasible = violation == 0
        assert mask.any() and not mask[~feasible].any()
        np.testing.assert_array_equal(mask[feasible], moocore.is_nondominated(values[feasible]))
        np.testing.assert_allclose(
            values[mask], np.reshape([fun(p) for p in x[mask]], (-1, m)), rtol=1e-5, atol=1e-6
        )


# The hypervolumes that pymoo's NSGA-II reaches with as many evaluations are 0.870 and 0.707.
@pytest.mark.parametrize(
    ("name", "peer"), [("zdt1", 0.87), pytest.param("dtlz2", 0.71, marks=pytest.mark.long)]
)
def test_the_front_is_as_good_as_that_of_nsga2(name, peer):
    fun, dim = fronts.PROBLEMS[name]
    result = jaxeda.pareto(
        fun, Box(0, 1, shape=dim), runs=3, seed=7, max_evals=25_000, devices=one_device()
    )
    problem = get_problem(name, n_var=dim)
    assert_masks_the_front(result, lambda x: problem.evaluate(x.astype(float)))
    assert np.median([moocore.hypervolume(result.front(i)[1], ref=1.1) for i in range(3)]) > peer
    assert result.front()[1].max() < 1.2  # No point stays for a gain of a rounding error.
    assert (np.asarray(result.nfev) == 25_000).all() and np.sum(np.asarray(result.success)) >= 2

    x, values = result.front()
    expected = moocore.filter_dominated(np.asarray(result.fun)[np.asarray(result.mask)])
    np.testing.assert_array_equal(values, expected[np.lexsort(expected.T[::-1])])
    np.testing.assert_allclose(problem.evaluate(x.astype(float)), values, atol=1e-5)
    assert len(result.plot().collections[0].get_offsets()) == len(values)
    assert "runs=3" in repr(result)
    with pytest.raises(TypeError, match=r"use result\.front"):
        result.best()


@pytest.mark.long
def test_the_front_is_that_of_every_evaluation_with_constraints_aux_and_failures():
    def fun(x, apart):
        first, second = two_bowls(x, apart)
        return (first, jnp.where(x[0] < -1, jnp.nan, second)), {"height": x[1]}

    result = jaxeda.pareto(
        fun,
        PLANE,
        jaxeda.ParetoEDA(16),
        size=60,
        runs=3,
        args=jaxeda.per_run([1.0, 2.0, 1.5]),
        max_evals=jaxeda.per_run([70, 100, 5]),
        constraints=[
            lambda x, aux: -aux["height"],
            jaxeda.Inequality(lambda x: x[1] - 1, keep_feasible=True),
        ],
        initial=[[0.5, 0.25]],
        has_aux=True,
        record=True,
        tile_size=2,
        devices=one_device(),
    )
    result = jax.device_get(result)
    log = result.evaluations
    assert result.nfev.tolist() == [70, 100, 5] and np.nanmax(log.x[..., 1]) <= 1
    for run in range(3):
        values = log.fun[run][(log.violation[run] == 0) & ~np.isnan(log.fun[run]).any(axis=1)]
        expected = moocore.filter_dominated(values)
        np.testing.assert_array_equal(result.front(run)[1], expected[np.argsort(expected[:, 0])])
    np.testing.assert_array_equal(result.aux["height"][result.mask], result.x[result.mask][:, 1])
    assert (result.fun[2, 30:] == np.inf).all() and not result.mask[2, 5:].any()
    assert list(result.table())[:5] == ["run", "evaluation", "fun[0]", "fun[1]", "violation"]


@pytest.mark.long
def test_under_jit_and_vmap_and_with_no_derivative():
    def solve(apart):
        return jaxeda.pareto(two_bowls, PLANE, args=(apart,), max_evals=2000, **SMALL)

    result = jax.device_get(jax.jit(jax.vmap(solve))(jnp.array([0.5, 1.5])))
    assert result.mask.shape == (2, 20) and result.mask.all()
    np.testing.assert_allclose(result.x[..., 0].max(axis=1), [0.5, 1.5], atol=0.05)
    assert np.abs(result.x[..., 1]).max() < 0.1
    with pytest.raises(TypeError, match="no derivative"):
        jax.jit(jax.grad(lambda apart: solve(apart).fun.sum())).lower(1.0)
    export = jax.export.export(jax.jit(lambda apart: solve(apart).fun), platforms=["cuda", "tpu"])
    assert "xf64>" not in export(1.0).mlir_module()


@pytest.mark.long
def test_a_checkpoint_goes_on_bit_for_bit_and_knows_its_call(tmp_path):
    def solve(budget, **settings):
        return jaxeda.pareto(two_bowls, PLANE, runs=3, max_evals=budget, **SMALL | settings)

    path = tmp_path / "runs"
    assert_masks_the_front(solve(100, checkpoint=path))
    resumed = solve(300, checkpoint=path)
    assert_same_bits(resumed, solve(300, checkpoint=tmp_path / "unbroken"))
    with pytest.raises(ValueError, match="its size is 20, not 30"):
        solve(300, checkpoint=path, size=30)
    with pytest.raises(ValueError, match="checkpoint of another call"):
        jaxeda.minimize(jnp.sum, PLANE, SMALL["algorithm"], runs=3, checkpoint=path)


@pytest.mark.long
def test_a_host_objective_is_called_once_for_each_point_through_a_crash(tmp_path):
    calls = []

    def fun(x):
        if len(calls) == 41 and not (tmp_path / "crashed").exists():
            (tmp_path / "crashed").touch()
            raise OSError("the simulator died")
        calls.append(x["at"])
        return [*two_bowls(x["at"]), {"cheap": 0, "dear": 1}[x["kind"]]], f"call {len(calls)}"

    def solve():
        space = {"at": PLANE, "kind": jaxeda.Choice(["cheap", "dear"])}
        settings = {"has_aux": True, "max_evals": 200, "checkpoint": tmp_path / "runs"}
        return jaxeda.pareto(jaxeda.host(fun), space, **SMALL, **settings)

    with pytest.raises(OSError, match="died") as caught:
        solve()
    assert caught.value.result.nfev == 41 and caught.value.result.fun.shape == (20, 3)
    result = solve()
    assert len(calls) - 4 == result.nfev == 200 and "3 objectives" in repr(result)
    x, values = result.front()
    np.testing.assert_array_equal(values[:, :2], [two_bowls(at) for at in x["at"]])
    assert set(x["kind"][values[:, 2] == 0]) == {"cheap"}
    numbers = [int(text.split()[1]) - 1 for text in result.aux[result.mask]]
    np.testing.assert_array_equal(np.array(calls)[numbers], result.x["at"][result.mask])
    assert_same_bits(solve().fun, result.fun)


@pytest.mark.long
@pytest.mark.parametrize("crashes", [False, True], ids=["saved", "in the journal"])
def test_a_checkpoint_is_not_resumed_with_another_number_of_objectives(crashes, tmp_path):
    calls = []

    def fun(x):
        calls.append(x)
        return two_bowls(x) if len(calls) != 5 or not crashes else 1 / 0

    def solve(fun, max_evals):
        settings = {"max_evals": max_evals, "checkpoint": tmp_path / "runs"}
        return jaxeda.pareto(jaxeda.host(fun), PLANE, **SMALL, **settings)

    with pytest.raises(ZeroDivisionError) if crashes else contextlib.nullcontext():
        solve(fun, 160)
    with pytest.raises(ValueError, match="at a stored point, and this one gives"):
        solve(lambda x: (*two_bowls(x), 5), 320)
    assert_masks_the_front(solve(fun, 320))


@pytest.mark.long
def test_a_host_aux_keeps_its_type_beside_empty_rows():
    fun = jaxeda.host(lambda x: (two_bowls(x), {"id": 2**60 + 1, "ok": True}))
    aux = jaxeda.pareto(fun, PLANE, has_aux=True, max_evals=16, **SMALL).aux
    assert aux["id"].tolist() == [2**60 + 1] * 16 + [-1] * 4 and aux["ok"].dtype == bool


@pytest.mark.long
@pytest.mark.parametrize(
    "fun",
    [
        jaxeda.host(lambda x: two_bowls(x.T), vectorized=True),
        jaxeda.host(lambda x: np.stack(two_bowls(x.T), axis=1), 2, vectorized=True),
        jaxeda.host(lambda x: two_bowls(x) if x[0] > -1 else 1 / 0, cache=True, on_error="nan"),
        jaxeda.host(lambda x: two_bowls(x) if x[0] > -1 else np.nan),
        jaxeda.host(lambda x: two_bowls(x) if x[0] > -1 else np.array(np.nan)),
    ],
    ids=["tuple", "workers", "failures", "nan", "array of nan"],
)
def test_kinds_of_host_objective(fun):
    with pytest.warns(UserWarning, match="failed") if fun.cache else contextlib.nullcontext():
        result = jaxeda.pareto(
            fun, PLANE, runs=2, max_evals=600, constraints=lambda x: 0.5 - x[1], **SMALL
        )
    assert_masks_the_front(result)
    assert np.all(result.failures > 0) == fun.cache
    assert 0.5 <= result.front()[0][:, 1].min() <= np.median(result.front()[0][:, 1]) < 0.55


@pytest.mark.long
def test_the_whole_front_of_bits_and_an_order():
    def fun(x):
        ones, misplaced = jnp.sum(x["bits"]), jnp.sum(x["order"] != np.arange(7, dtype=np.int32))
        return ones + misplaced, 12 - ones

    result = jaxeda.pareto(
        fun, {"bits": jaxeda.Binary(12), "order": jaxeda.Permutation(7)}, max_evals=8000
    )
    assert result.front()[1].tolist() == [[ones, 12 - ones] for ones in range(13)]


@pytest.mark.long
def test_a_run_without_a_front_says_why():
    def fun(x, case):
        return jnp.where(case == 0, jnp.nan, jnp.stack(two_bowls(x)))

    cases, seen = jaxeda.per_run([0.0, 1.0]), []
    result = jaxeda.pareto(
        fun,
        PLANE,
        runs=2,
        args=cases,
        constraints=jaxeda.Inequality(lambda x, case: case, cases),
        max_evals=48,
        callback=lambda result: seen.append(result.mask.shape),
        **SMALL,
    )
    assert result.status.tolist() == [Status.NO_FINITE_VALUE, Status.INFEASIBLE]
    assert not result.success.any() and result.front()[1].shape == (0, 2) and seen == [(2, 20)] * 3
    with pytest.raises(ValueError, match="no front to plot"):
        result.plot()


@pytest.mark.long
def test_an_algorithm_with_elites_takes_them_from_the_front():
    fun, algorithm = fronts.PROBLEMS["zdt1"][0], jaxeda.UMDAc(elites=None)
    values = jaxeda.pareto(fun, Box(0, 1, shape=10), algorithm, max_evals=20_000).front()[1]
    assert np.median(values[:, 1] - 1 + np.sqrt(values[:, 0])) < 0.05


@algorithms(part=12)
def test_any_algorithm_gives_a_true_front(algorithm):
    def fun(x):
        return two_bowls(x.astype(np.float32))

    assert_masks_the_front(
        jaxeda.pareto(fun, space_for(algorithm), algorithm, size=10, max_evals=700)
    )


@pytest.mark.parametrize(
    ("fun", "settings", "error", "message"),
    [
        (jnp.sum, {}, ValueError, "for one, use minimize"),
        (lambda x: (x, x[0]), {}, ValueError, "pass has_aux=True"),
        (lambda x: (two_bowls(x), {}), {}, TypeError, "got tuple in a tuple; .* has_aux=True"),
        (two_bowls, {"has_aux": True}, ValueError, "with has_aux, return"),
        (lambda x: {"a": x[0]}, {}, TypeError, "a vector of numbers"),
        (
            two_bowls,
            {"algorithm": jaxeda.Lagrangian(), "constraints": jnp.sum},
            ValueError,
            "pareto cannot use it",
        ),
        (two_bowls, {"size": 1}, ValueError, "size must be"),
        (two_bowls, {"algorithm": jaxeda.UMDAc(70_000)}, ValueError, "at most 65,535"),
        pytest.param(
            jaxeda.host(lambda x: np.tile(x[:, 0], (16, 1)), vectorized=True),
            SMALL | {"max_evals": 160},
            ValueError,
            "a row of values for each",
            marks=pytest.mark.long,
        ),
        pytest.param(
            jaxeda.host(lambda x: (x**2, {"a": x}), vectorized=True),
            SMALL,
            ValueError,
            "pass has_aux=True",
            marks=pytest.mark.long,
        ),
        pytest.param(
            jaxeda.host(lambda x: np.ones(17)),
            SMALL,
            ValueError,
            "may return 16 values",
            marks=pytest.mark.long,
        ),
        pytest.param(
            jaxeda.host(lambda x: np.ones(2 + (x[0] > 0))),
            SMALL,
            ValueError,
            "values, and earlier",
            marks=pytest.mark.long,
        ),
    ],
)
def test_bad_input(fun, settings, error, message):
    with pytest.raises(error, match=message):
        jaxeda.pareto(fun, PLANE, **settings)


@pytest.mark.parametrize(("fun", "error"), [(lambda x: x, ValueError), (tuple, TypeError)])
def test_minimize_points_to_pareto(fun, error):
    with pytest.raises(error, match=r"use jaxeda\.pareto"):
        jaxeda.minimize(fun, PLANE)


@pytest.mark.parametrize("objectives", [2, 3, 5])
def test_the_plot_shows_the_front_alone(objectives):
    values = np.eye(objectives + 1)[:, :objectives] + np.eye(objectives + 1)[:, -1:]
    mask = np.arange(objectives + 1) < objectives
    result = jaxeda.ParetoResult(values, values, 1, 1, 4, True, 0, None, {}, None, mask=mask)
    ax = result.plot()
    assert len(ax.lines if objectives > 3 else ax.collections[0].get_offsets()) == objectives


@pytest.mark.parametrize(
    ("wrap", "size"), [(lambda fun: fun, 20), pytest.param(jaxeda.host, 2, marks=pytest.mark.long)]
)
def test_the_front_and_its_history_reach_the_best_value_in_each_objective(wrap, size):
    fun = wrap(lambda x: (x, 1 / (x + 1e-4)))
    settings = {"size": size, "max_evals": 600, "record": True, "history": True}
    result = jaxeda.pareto(fun, jaxeda.Box(0, 1), jaxeda.ParetoEDA(20), **settings)
    best = np.minimum.accumulate(result.evaluations.fun)
    np.testing.assert_array_equal(result.front()[1].min(axis=0), best[-1])
    np.testing.assert_array_equal(result.history.fun, best[np.asarray(result.history.nfev) - 1])

"""The forms of kernels that GPUs and TPUs get, run on a CPU."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, algorithms
from helpers import assert_same_bits, bowl, space_for
from scipy import stats

import jaxeda
from experiments.bench.steps import run_as_on
from jaxeda._backend.gathers import take_column, take_columns
from jaxeda._backend.jaxprs import nested
from jaxeda.kernels import linalg, moments, selection


@algorithms("auto", "srp", "k2boa", part=3)
def test_lowers_for_accelerators(algorithm):
    def solve(seed):
        return jaxeda.minimize(
            bowl, space_for(algorithm), algorithm, runs=8, seed=seed, history=5
        ).fun

    text = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(0).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(
        r"[<x]f64>|callback|lapack|all_reduce|all_gather|collective", re.sub(r"#loc.*", "", text)
    )
    for product in re.findall(r"stablehlo\.dot_general.*", text):
        assert "precision = [HIGHEST, HIGHEST]" in product


@pytest.mark.parametrize(
    ("algorithm", "problem", "most"),
    [
        (jaxeda.UMDAc(128), ("rosenbrock", 10), 0),
        (jaxeda.SRP(128), ("rosenbrock", 10), 16),
        (jaxeda.K2BOA(128, max_parents=2), ("trap5", 30), 16),
        (jaxeda.ClusteringEDA(128, max_clusters=2), ("rosenbrock", 4), 12),
    ],
    ids=["bisection", "maximin", "k2", "clustering"],
)
@pytest.mark.long
def test_their_branches_make_the_same_generation_in_few_steps(algorithm, problem, most):
    fun = jaxeda.problems.get(*problem)

    def step(state):
        return algorithm.step(state, fun)[0]

    state = step(step(algorithm.init(0, fun.space)))
    theirs, trips = jax.jit(lambda state: run_as_on("cuda", step, state))(state)
    chex.assert_trees_all_close(theirs, step(state), rtol=1e-4, atol=1e-5)
    assert trips <= most


def test_the_counter_sees_a_cpus_loops():
    values = np.arange(128, dtype=np.float32)
    weights = jaxeda.selection.Truncation().weights
    assert (
        jax.jit(lambda values: run_as_on("cpu", weights, values, np.zeros(2, np.uint32), 0))(
            values
        )[1]
        == 40
    )


def on_both(function, *args):
    """By the branches of a GPU and of a TPU."""
    return [jax.jit(lambda *a, p=p: run_as_on(p, function, *a)[0])(*args) for p in ("cuda", "tpu")]


@pytest.mark.parametrize("n", [7, 100])
def test_their_ranks_and_selections_are_those_of_numpy(n):
    values = np.random.default_rng(n).integers(-3, 4, n).astype(np.float32)
    values[[2, 5]] = np.nan, np.inf
    order = np.argsort(values, kind="stable")

    def kernels(values):
        masks = [selection.best_mask(values, size) for size in (0, 3, n)]
        rows = jnp.stack([values, -values])
        column = take_column(rows, selection.best_index(values))
        return selection.ranks(values), masks, selection.arg_least(values), column

    ranks = np.argsort(order)
    for found in on_both(kernels, values):
        masks, least = [ranks < size for size in (0, 3, n)], values[order[0]]
        assert_same_bits(found, (ranks, masks, order[0], np.array([least, -least])))


@pytest.mark.parametrize("n", [7, 100])
def test_their_weights_and_shared_ranks_are_those_of_scipy(n):
    rng = np.random.default_rng(n)
    values, table = rng.integers(-3, 4, n).astype(np.float32), rng.random(n, np.float32)

    def kernels(values):
        return selection.by_rank(values, jnp.asarray(table)), selection.centred_ranks(values)

    for weights, centred in [jax.jit(kernels)(values), *on_both(kernels, values)]:
        np.testing.assert_array_equal(
            weights, table[stats.rankdata(values, "ordinal").astype(int) - 1]
        )
        np.testing.assert_allclose(centred, 0.5 - (stats.rankdata(values) - 1) / (n - 1), atol=1e-6)


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1e4, 1), (0, 1e-25), (0, 1e25)])
def test_their_moments_in_one_pass(offset, unit):
    rng, units = np.random.default_rng(0), np.full(4, unit, np.float32)
    points = (offset + unit * rng.normal(size=(4, 200))).astype(np.float32)
    weights, exact = rng.dirichlet(np.ones(200)).astype(np.float32), points.astype(float) / unit
    near = np.float32(offset + 3 * units)
    for mean, std in on_both(moments.mean_and_std, points, weights, near, units):
        np.testing.assert_allclose(mean / units, np.average(exact, 1, weights), 1e-6, 1e-5)
        expected = np.diag(np.cov(exact, aweights=weights, bias=True)) ** 0.5
        np.testing.assert_allclose(std / units, expected, rtol=1e-4)


def test_a_deviation_that_cancellation_hides_does_not_become_zero():
    points = (1 + 1e-5 * np.random.default_rng(0).normal(size=(50, 8))).astype(np.float32)
    arrays = points, np.full(8, 1 / 8, np.float32), 0 * points[:, 0], 1 + 0 * points[:, 0]
    for _, std in on_both(moments.mean_and_std, *arrays):
        assert np.all((std > 1e-5) & (std < 1e-3))


def test_their_gather_of_many_short_columns():
    points, indices = np.arange(3 * 600.0).reshape(3, 600), np.array([599, 0, 7], np.int32)
    assert_same_bits(on_both(take_columns, points, indices), [points[:, indices]] * 2)


@pytest.mark.parametrize("dim", [6, 20, 40])
def test_their_cholesky_factor_keeps_the_correlations_of_any_matrix(dim):
    columns = np.random.default_rng(dim).normal(size=(dim, 3 * dim)).astype(np.float32)
    for matrix in (part @ part.T for part in (columns, columns[:, :2])):
        for factor in map(np.asarray, on_both(linalg.cholesky, matrix)):
            np.testing.assert_allclose(factor @ factor.T, matrix, atol=3e-3 * matrix.max())
    indefinite = (1.9 * np.eye(dim) - 0.9).astype(np.float32)
    for factor in map(np.asarray, on_both(linalg.cholesky, indefinite)):
        assert np.isfinite(factor).all() and (factor @ factor.T)[0, 1] < -0.5


def test_a_factor_that_is_not_due_costs_no_factorization():
    columns = np.random.default_rng(0).normal(size=(3, 40, 90)).astype(np.float32)
    columns[1, :, 2:] = 0  # It needs a ridge, which the others must not get.
    matrices, old = columns @ columns.swapaxes(1, 2), np.ones((3, 40, 40), np.float32)
    renew = jax.jit(lambda due: run_as_on("cuda", jax.vmap(linalg.cholesky_if), due, matrices, old))
    assert_same_bits(renew(np.zeros(3, bool)), (old, 0))
    (first, singular, kept), trips = renew(np.array([True, True, False]))
    assert trips > 1 and np.all(kept == 1)
    np.testing.assert_array_equal(first, renew(np.array([True, False, False]))[0][0])
    for factor, matrix in (first, matrices[0]), (singular, matrices[1]):
        np.testing.assert_allclose(factor @ factor.T, matrix, atol=1e-3 * matrix.max())


@pytest.mark.long
@pytest.mark.parametrize(
    "algorithm",
    [
        *(jaxeda.CMAES(40), jaxeda.CMAES(9), jaxeda.EMNA(40), jaxeda.PGPE(7), jaxeda.SNES(40)),
        jaxeda.AMaLGaM(40, univariate=True),
    ],
)
def test_their_gaussian_generation_is_the_cpus(algorithm):
    def step(state):
        return algorithm.step(state, bowl)[0]

    state = step(step(algorithm.init(0, space_for(algorithm))))
    for found in on_both(step, state):
        chex.assert_trees_all_close(found, step(state), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", sorted(CASES.keys() - {"srp", "k2boa", "linkage", "pareto"}))
def test_a_generation_has_no_loop_that_waits_for_data(name):
    algorithm = CASES[name]

    def waiting(jaxpr):
        for equation in jaxpr.eqns:
            inner = list(nested(equation))
            if platforms := equation.params.get("branches_platforms"):
                inner = [inner[next(i for i, p in enumerate(platforms) if not p or "cuda" in p)]]
            yield equation.primitive.name == "while"
            yield from (flag for part in inner for flag in waiting(part))

    state = jax.eval_shape(lambda: algorithm.init(0, space_for(algorithm)))
    loops = list(waiting(jax.make_jaxpr(lambda state: algorithm.step(state, bowl))(state)))
    assert len(loops) > 100 and not any(loops)

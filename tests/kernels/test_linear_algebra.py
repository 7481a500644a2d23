import jax
import numpy as np
import pytest
from helpers import rtol

import jaxeda
from jaxeda.kernels import linalg, moments


@jax.jit
def all_moments(points, weights, unit):
    mean = moments.weighted_mean(points, weights, points[:, 0])
    return (
        mean,
        moments.weighted_std(points, weights, mean, unit),
        moments.weighted_covariance(points, weights, mean, unit),
    )


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1e4, 1), (0, 1e-25), (0, 1e25)])
def test_moments_far_from_the_origin_and_at_any_scale(offset, unit, dtype):
    rng = np.random.default_rng(0)
    points = (offset + unit * rng.normal(size=(4, 4)) @ rng.normal(size=(4, 200))).astype(dtype)
    weights = (rng.dirichlet(np.ones(200))).astype(dtype)
    mean, std, covariance = all_moments(points, weights, np.full(4, unit, dtype))
    exact = points.astype(float) / unit
    expected = np.cov(exact, aweights=weights, bias=True)
    tolerance = {"rtol": rtol(dtype), "atol": rtol(dtype)}
    np.testing.assert_allclose(np.asarray(mean) / unit, np.average(exact, 1, weights), **tolerance)
    np.testing.assert_allclose(covariance, expected, **tolerance)
    np.testing.assert_allclose(np.asarray(std) / unit, np.sqrt(np.diag(expected)), **tolerance)


@pytest.mark.parametrize("dim", [1, 10, 90])
def test_factorizations_against_numpy(dim, dtype):
    roots = np.random.default_rng(dim).normal(size=(2, 3, dim, 3 * dim)) / np.sqrt(dim)
    matrices, right = (roots @ roots.swapaxes(-1, -2)).astype(dtype), roots[..., 0].astype(dtype)

    def compute(matrix, right):
        factor = linalg.cholesky(matrix)
        return factor, linalg.solve_lower(factor, right), linalg.eigh(matrix)[0]

    factor = np.linalg.cholesky(matrices.astype(float))
    expected = (
        factor,
        np.linalg.solve(factor, right[..., None])[..., 0],
        np.linalg.eigvalsh(matrices),
    )
    for found, wanted in zip(
        jax.jit(jax.vmap(jax.vmap(compute)))(matrices, right), expected, strict=True
    ):
        np.testing.assert_allclose(found, wanted, atol=10 * rtol(dtype))


def test_cholesky_survives_singular_and_broken_matrices(dtype):
    roots = np.random.default_rng(0).normal(size=(6, 8, 3))
    roots[1, 2], roots[2], roots[3] = 0, 0, 1
    roots[4] *= np.geomspace(1e-15, 1e15, 8)[:, None]
    matrices = (roots @ roots.swapaxes(1, 2)).astype(dtype)
    matrices[5, 1, 0] = matrices[5, 3, 3] = np.nan
    factors = np.asarray(jax.jit(jax.vmap(linalg.cholesky))(matrices), float)
    assert np.isfinite(factors).all() and not np.triu(factors, 1).any()
    assert not factors[1, 2].any()
    lengths = np.linalg.norm(roots[:5], axis=2)
    error = np.abs((factors @ factors.swapaxes(1, 2) - matrices)[:5])
    assert (error <= rtol(dtype) * lengths[:, :, None] * lengths[:, None, :]).all()


def test_two_large_independent_batches_do_not_hang():
    roots = np.random.default_rng(0).normal(size=(2, 4099, 10, 30)).astype(np.float32)
    first, second = roots @ roots.swapaxes(-1, -2)

    def both(a, b):
        return linalg.cholesky(a), linalg.eigh(b)[0], linalg.cholesky(b)

    factor, values, _ = jax.jit(jax.vmap(both))(first, second)
    np.testing.assert_allclose(factor, np.linalg.cholesky(first), atol=1e-3)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(second), rtol=1e-3)


@pytest.mark.parametrize("n", [6, 30])
def test_few_points_give_the_shrunk_covariance_by_either_route(n, dtype):
    rng = np.random.default_rng(n)
    points, weights = (
        rng.normal(size=(40, n)).astype(dtype),
        rng.dirichlet(np.ones(n)).astype(dtype),
    )
    points[3] = 0
    model, domain = (
        jaxeda.models.FullGaussian(),
        jaxeda.EMNA().init(0, jaxeda.Box(-5, 5, shape=40)).domain,
    )
    factor = np.asarray(
        jax.jit(model.fit)(model.start(domain), points, weights, domain, 0)["factor"]
    )
    expected = np.cov(points, aweights=weights, bias=True) * np.where(np.eye(40), 1, (n - 1) / 40)
    np.testing.assert_allclose(factor @ factor.T, expected, atol=rtol(dtype))


def test_cholesky_inside_shard_map():
    mesh, split = jax.make_mesh((1,), ("d",)), jax.P("d")
    factorize = jax.shard_map(jax.vmap(linalg.cholesky), mesh=mesh, in_specs=split, out_specs=split)
    matrices = jax.device_put(np.float32([[[4, 2], [2, 2]]]), jax.NamedSharding(mesh, split))
    np.testing.assert_allclose(jax.jit(factorize)(matrices), [[[2, 0], [1, 1]]], rtol=1e-6)

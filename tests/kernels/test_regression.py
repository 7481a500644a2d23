"""The kernels of a fit, against NumPy."""

import jax
import numpy as np
import pytest

from jaxeda.kernels import regression

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(3, 1), (3, 16), (4, 37), (60, 70)])
def test_row_products(shape):
    a, b = RNG.normal(size=(2, *shape)).astype("f")
    np.testing.assert_allclose(jax.jit(regression.row_products)(a, b[:-1]), a @ b[:-1].T, atol=1e-4)


@pytest.mark.parametrize("dim", [1, 5, 12, 45])
def test_a_solution_does_not_depend_on_the_units(dim):
    rows, units = RNG.normal(size=(dim, 3 * dim)), 10 ** RNG.uniform(-6, 6, dim)
    matrix, x = rows @ rows.T * np.outer(units, units), RNG.normal(size=dim)
    found = jax.jit(regression.solve_definite)(
        matrix.astype("f"), (matrix @ (x / units)).astype("f")
    )
    np.testing.assert_allclose(np.asarray(found) * units, x, atol=1e-3)


def test_lengths_neither_overflow_nor_vanish():
    rows = np.float32([[3e30, 4e30], [3e-30, 4e-30], [0, 0]])
    np.testing.assert_allclose(regression.lengths(rows), [5e30, 5e-30, 0], rtol=1e-6)


def test_a_projector_ignores_normals_that_repeat_or_vanish():
    first, second = RNG.normal(size=(2, 5))
    normals = np.array([first, 0 * first, 1e6 * second, first - second])
    expected = np.eye(5) - np.linalg.pinv(normals[[0, 2]]) @ normals[[0, 2]]
    np.testing.assert_allclose(regression.null_projector(normals.astype("f")), expected, atol=1e-5)


def inverted(rows):
    rows = (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype("f")
    noise = np.full(len(rows), 2e-6, "f")
    root, rank, is_free = jax.jit(regression.inverse_root)(
        rows, np.eye(len(rows), dtype="f"), noise, noise < 0
    )
    return rows.astype(float), np.asarray(root.T @ root), int(rank), is_free.tolist()


def test_an_inverse_whose_normal_equations_float32_could_not_hold():
    rows, found, rank, is_free = inverted(np.linspace(1, 2, 30) ** np.arange(5)[:, None])
    assert np.linalg.cond(rows @ rows.T) > 1e8 and rank == 5 and not any(is_free)
    np.testing.assert_allclose(found, np.linalg.inv(rows @ rows.T), rtol=0.01)


@pytest.mark.parametrize("seed", range(20))
def test_only_the_variables_of_a_dependence_are_free(seed):
    rng = np.random.default_rng(seed)
    rows, tied = rng.normal(size=(5, 30)), rng.permutation(5)[: rng.integers(2, 5)]
    rows[tied[0]] = rng.uniform(0.1, 2, len(tied) - 1) @ rows[tied[1:]]
    rows, found, rank, is_free = inverted(rows)
    assert rank == 4 and np.flatnonzero(is_free).tolist() == sorted(tied)
    others = np.setdiff1d(range(5), tied)
    expected = np.linalg.pinv(rows @ rows.T, 1e-9)
    np.testing.assert_allclose(found[others, others], expected[others, others], rtol=1e-4)

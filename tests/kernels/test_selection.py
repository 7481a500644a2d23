import jax
import numpy as np
import pytest

from jaxeda._backend import ranking, reductions
from jaxeda.kernels import feasibility, selection


def awkward_values(n, dtype, cases=12):
    """Rows with ties, both zeros, infinities, and NaN of either sign."""
    rng = np.random.default_rng(n)
    values = rng.normal(size=(cases, n)) * 10.0 ** rng.integers(-20, 20, (cases, 1))
    special = rng.choice([0.0, -0.0, 1, -1, np.inf, -np.inf, np.nan, -np.nan], (cases, n))
    values = np.where(rng.random((cases, n)) < np.linspace(0, 1, cases)[:, None], special, values)
    return np.concatenate([values, np.ones((1, n)), np.full((1, n), np.nan)]).astype(dtype)


@pytest.mark.parametrize("n", [1, 7, 100, 2100])
def test_against_a_stable_sort(n, dtype):
    values = awkward_values(n, dtype)
    sizes = np.linspace(0, n, len(values)).astype(np.int32)
    order = np.argsort(values, axis=1, kind="stable")
    ranks, few = np.argsort(order, axis=1), max(1, n // 10)

    @jax.jit
    @jax.vmap
    def compute(values, size):
        keys = selection.order_keys(values)
        return (
            selection.ranks(values),
            ranking._ranks_by_sorting(keys),  # The path of accelerators.
            selection.best_mask(values, size),
            ranking._mask_by_sorting(keys, size),
            selection.best_index(values),
            selection.best_indices(values, few),
            selection.count_worse(values),
            ranking._counts_by_sorting(keys)[1],
        )

    chosen = ranks < sizes[:, None]
    worse = [n - np.searchsorted(np.sort(row), row, side="right") for row in values]
    expected = ranks, ranks, chosen, chosen, order[:, 0], order[:, :few], worse, worse
    for found, wanted in zip(compute(values, sizes), expected, strict=True):
        np.testing.assert_array_equal(found, wanted)


def test_masked_rows_rank_after_nan():
    values, mask = np.array([-5, np.nan, 2, np.inf], np.float32), np.array([0, 1, 1, 1], bool)
    np.testing.assert_array_equal(selection.ranks(values, mask), [3, 2, 0, 1])


@pytest.mark.parametrize("n", [5, 33, 720, 3000])
def test_reductions(n):
    keys = np.random.default_rng(n).integers(-1000, 1000, n, np.int32)
    mask = keys > 500
    found = jax.jit(
        lambda: (
            reductions.count(mask),
            reductions.least(keys),
            reductions.greatest(keys),
            reductions.first_true(mask),
            selection.true_indices(mask, int(mask.sum())),
        )
    )()
    expected = mask.sum(), keys.min(), keys.max(), mask.argmax(), np.flatnonzero(mask)
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_feasible_points_come_first_then_the_less_violated(dtype):
    values = np.array([-3, 1e30, -9, -9, 0, np.nan], dtype)
    violations = np.array([0, 0, 1e-20, 2, np.inf, 0], dtype)
    cost = feasibility.feasible_first(values, violations)
    np.testing.assert_array_equal(selection.ranks(cost), np.arange(6))
    penalties = feasibility.as_penalties(cost[np.array([0, 3])])
    np.testing.assert_allclose(penalties, [-3, -1], rtol=1e-5)

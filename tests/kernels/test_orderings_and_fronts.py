"""Permutations, Pareto ranks and kernel densities, against plain NumPy and SciPy."""

import itertools

import jax
import moocore
import numpy as np
import pytest
from scipy import stats

from experiments.bench.steps import run_as_on
from jaxeda.kernels import densities, networks, orderings, pareto


def random_orders(length, n, seed=0):
    return np.argsort(np.random.default_rng(seed).random((length, n)), axis=0).astype(np.int32)


def test_keys_decode_as_a_stable_sort_does():
    keys = np.random.default_rng(0).integers(0, 9, (37, 5)).astype(np.float32)
    orders = jax.jit(lambda keys: orderings.inverse(orderings.places(keys)))(keys)
    np.testing.assert_array_equal(orders, np.argsort(keys, axis=0, kind="stable"))


def test_pair_counts():
    orders, counts = random_orders(6, 9), np.arange(9, dtype=np.int32)
    expected, following = np.zeros((6, 6), int), np.roll(orders, -1, axis=0)
    np.add.at(expected, (orders, following), counts[None, :])
    np.testing.assert_array_equal(
        jax.jit(orderings.pair_counts)(orders, following, counts), expected
    )


@pytest.mark.parametrize("chained", [True, False])
def test_refilled_places_follow_the_table(chained):
    rng, n, template, at = np.random.default_rng(1), 20_000, [4, 2, 0, 3, 1], [3, 4, 0, 1]
    table = rng.uniform(0.1, 1, (5, 5)).astype(np.float32)

    def columns(values):
        return np.tile(np.array(values, np.int32)[:, None], n)

    found = jax.jit(orderings.refill)(
        columns(template),
        columns(at),
        np.full(n, 3, np.int32),
        table,
        columns([0] * 4 if chained else at),
        np.full(n, chained),
        rng.random((4, n), np.float32),
    )
    found = np.asarray(found)
    assert (template[1:3] == found[1:3].T).all()
    for items in itertools.permutations([3, 1, 4]):
        rows = [template[2], *items[:2]] if chained else at[:3]
        odds = np.prod(
            [table[rows[k], items[k]] / table[rows[k], items[k:]].sum() for k in range(3)]
        )
        assert np.mean((items == found[at[:3]].T).all(axis=1)) == pytest.approx(odds, abs=0.012)


def test_moves():
    first, last = np.array([1], np.int32), np.array([4], np.int32)
    assert orderings.reversal(6, first, last)[:, 0].tolist() == [0, 4, 3, 2, 1, 5]
    assert orderings.exchange(6, first, last)[:, 0].tolist() == [0, 4, 2, 3, 1, 5]
    assert orderings.rotation(6, first, last, first)[:, 0].tolist() == [0, 2, 3, 4, 1, 5]


@pytest.mark.parametrize(("m", "n"), [(1, 3), (2, 41), (4, 50)])
def test_dominators(m, n):
    rng = np.random.default_rng(m)
    values, violations = rng.integers(0, 4, (n, m)), rng.choice([0, 0, 0, 1, 2], n)
    counts, repeats = jax.jit(pareto.dominators)(np.float32(values.T), np.float32(violations))
    for j, (own, missed) in enumerate(zip(values, violations, strict=True)):
        is_level = violations == missed
        is_better = is_level & (values <= own).all(axis=1) & (values < own).any(axis=1)
        assert repeats[j] == (is_level & (values == own).all(axis=1))[:j].any()
        assert repeats[j] or counts[j] == np.sum(is_better | (violations < missed))


def test_the_front_is_ranked_by_maximin_from_its_ends_on_every_platform():
    rng = np.random.default_rng(0)
    values = np.abs(rng.normal(size=(90, 3)))
    values *= [1, 50, 0.01] * rng.uniform(1, 1.3, (90, 1)) / np.linalg.norm(values, axis=1)[:, None]

    def rank(values):
        return pareto.pareto_ranks(values, np.zeros(90, np.float32), 20)

    ranks = np.asarray(jax.jit(rank)(np.float32(values.T)))
    on_gpu = jax.jit(lambda values: run_as_on("cuda", rank, values)[0])(np.float32(values.T))
    np.testing.assert_array_equal(ranks, on_gpu)
    front = np.flatnonzero(moocore.is_nondominated(values))
    np.testing.assert_array_equal(np.flatnonzero(ranks < 1), front)

    scaled = values[front] / np.ptp(values[front], axis=0)
    chosen = list(np.unique((scaled + scaled.sum(axis=1, keepdims=True) / 1000).argmin(axis=0)))
    assert (ranks[front[chosen]] == 0).all() and 30 < len(front) < 90
    for step in range(1, 21):
        gains = np.square(np.maximum(scaled[chosen][None] - scaled[:, None], 0)).sum(axis=2)
        chosen.append(gains.min(axis=1).argmax())
        assert ranks[front[chosen[-1]]] == pytest.approx(step / 22)


def test_kernel_densities():
    rng = np.random.default_rng(0)
    points = stats.zscore(
        [rng.exponential(size=400), rng.normal(size=400) + 5 * (rng.random(400) < 0.5)], axis=1
    )
    padded = np.float32(np.c_[points, [[50], [50]]])
    smooth = jax.jit(densities.smoothed_table, static_argnums=3)
    grid, table, bandwidths = smooth(padded, np.float32([*[1 / 400] * 400, 0]), 1.0, 64)
    silverman = 0.9 * np.minimum(stats.iqr(points, axis=1) / 1.34, 1) * 400**-0.2
    np.testing.assert_allclose(bandwidths, silverman, rtol=0.03)

    at = np.float32(points[:, :50])
    expected = stats.norm.cdf((at[:, :, None] - points[:, None]) / silverman[:, None, None]).mean(2)
    chances = jax.jit(densities.probabilities)(grid, table, at)
    np.testing.assert_allclose(chances, expected, atol=0.01)
    np.testing.assert_allclose(jax.jit(densities.quantiles)(grid, table, chances), at, atol=2e-3)


def test_the_spanning_order_walks_along_a_chain():
    place = np.random.default_rng(0).permutation(9)
    covariance = np.float32(0.7 ** np.abs(place[:, None] - place[None, :]))
    walked = place[np.asarray(jax.jit(networks.spanning_order)(covariance))]
    assert [np.ptp(walked[: k + 1]) for k in range(9)] == list(range(9))

"""Screening, chaos, isotropic steps, repairs, clusters and coordinate moves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, rtol
from scipy import stats

from jaxeda.kernels import chaos, clustering, coordinates, isotropic, random, repair, screening


def test_elementary_effects_against_loops(dtype):
    def f(x):
        return 3 * x[0] + x[1] * x[2]

    points = np.random.default_rng(0).normal(size=(4, 9)).astype(dtype)
    mean = points.mean(axis=1)
    points[1, 2] = mean[1]
    expanded, effects = np.asarray(screening.expand(points, mean)), np.zeros((4, 9))
    for i, s in np.ndindex(4, 9):
        moved = points[:, s].copy()
        moved[i] = mean[i]
        np.testing.assert_array_equal(expanded[:, 9 * i + s], moved)
        step = mean[i] - points[i, s]
        effects[i, s] = (f(moved) - f(points[:, s])) / step if step else 0
    size, spread = jax.jit(screening.elementary_effects)(points, mean, f(points), f(expanded))
    np.testing.assert_allclose(size, np.abs(effects).mean(axis=1), atol=rtol(dtype))
    np.testing.assert_allclose(spread, effects.std(axis=1), atol=rtol(dtype))


def test_pareto_choice_takes_the_front_then_its_neighbours():
    size, spread = np.array([[5, 1, 3, 2.9, 0, 4], [1, 5, 3, 2.5, 0, 0]], np.float32)
    keys = random.fold_in(KEY, np.arange(300))
    choose = jax.jit(jax.vmap(screening.pareto_choice, (0, None, None, None)))
    for count, expected in (
        (3, [1, 1, 1, 0, 0, 0]),
        (4, [1, 1, 1, 1, 0, 0]),
        (5, [1, 1, 1, 1, 0, 1]),
    ):
        assert (np.asarray(choose(keys, size, spread, count)) == expected).all()
    shares = np.asarray(choose(keys, size, spread, 2)).mean(axis=0)
    np.testing.assert_allclose(shares, [2 / 3] * 3 + [0] * 3, atol=0.1)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("logistic", lambda z: 4 * z * (1 - z)),
        ("cube", lambda z: 4 * z**3 - 3 * z),
        ("folding", lambda z: np.sin(2 / z)),
    ],
)
def test_chaotic_maps_follow_the_paper_and_never_die(name, formula, dtype):
    z = np.array([0.3, 0.61, 0.9], dtype)
    np.testing.assert_allclose(chaos.iterate(KEY, name, z), formula(z), atol=rtol(dtype))

    def step(z, key):
        return (chaos.iterate(key, name, z),) * 2

    traps = jnp.array([0, 0.25, 0.5, 0.75, 1, 2 / np.pi, 0.75**0.5], dtype)
    orbits = np.asarray(jax.lax.scan(step, traps, random.fold_in(KEY, np.arange(20_000)))[1])
    assert (np.abs(orbits) < 1).all() and (orbits[-100:].std(axis=0) > 0.2).all()


@pytest.mark.parametrize("dim", [1, 10, 400])
@pytest.mark.parametrize("distribution", isotropic.DISTRIBUTIONS)
def test_lengths_and_their_quantile(distribution, dim):
    law = {
        "gaussian": stats.chi(dim),
        "isotropic_gaussian": stats.chi(1),
        "isotropic_cauchy": stats.halfcauchy(),
    }
    steps = np.asarray(
        jax.jit(lambda: isotropic.sample(KEY, distribution, dim, 5000, jnp.float32))()
    )
    lengths = np.linalg.norm(steps, axis=0)
    assert stats.kstest(lengths, law[distribution].cdf).pvalue > 1e-3
    assert np.abs((steps / lengths).mean(axis=1)).max() < 0.07 / np.sqrt(dim)
    quantile = isotropic.norm_quantile(distribution, dim, jnp.float32(0.3))
    assert quantile == pytest.approx(law[distribution].ppf(0.3), rel=1e-4)


def test_eigenvalue_repairs(dtype):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    cases = [
        (repair.ecmr0, [-1, 2, 5], [0, 2, 5]),
        (repair.ecmr, [-1, 2, 5], [0, 3, 6]),
        (repair.stretch_shortest, [1, 2, 5], [5, 2, 5]),
        *((kernel, [1, 2, 5], [1, 2, 5]) for kernel in (repair.cmr, repair.ecmr, repair.ecmr0)),
    ]
    for kernel, before, after in cases:
        root = np.asarray(kernel((axes * before @ axes.T).astype(dtype)))
        np.testing.assert_allclose(root @ root.T, axes * after @ axes.T, atol=rtol(dtype))
    broken = (axes * [-1, 2, 5] @ axes.T).astype(dtype)
    root = np.asarray(repair.cmr(broken))
    added = root @ root.T - broken
    assert round(float(added[0, 0]), 3) in (1, 1.5)  # Rounding decides whether K = 1 passes.
    np.testing.assert_allclose(added, added[0, 0] * np.eye(3), atol=rtol(dtype))


def test_rival_penalized_learning_against_loops():
    points = np.random.default_rng(0).normal(size=(2, 512))
    centres, wins = points[:, :3].copy(), np.ones(3)
    for group in points.T.reshape(-1, 64, 2):
        move, pull, won = np.zeros_like(centres), np.zeros_like(centres), np.zeros(3)
        for x in group:
            winner, rival = np.argsort(wins * np.sum((centres - x[:, None]) ** 2, axis=0))[:2]
            pull[:, winner] += x - centres[:, winner]
            move[:, rival] -= 0.002 * (x - centres[:, rival])
            won[winner] += 1
        centres, wins = centres + move + pull / won * (1 - 0.95**won), wins + won
    with jax.enable_x64(True):
        found = np.asarray(jax.jit(clustering.rival_penalized)(points, np.arange(4) < 3))
    np.testing.assert_allclose(found[:, :3], centres, atol=1e-10)


def test_clusters_never_mix_distant_groups():
    rng = np.random.default_rng(1)
    group = rng.integers(0, 2, 400)
    points = (rng.normal(size=(3, 400)) + 20 * group).astype(np.float32)
    members = np.asarray(jax.jit(clustering.find_clusters, static_argnums=1)(points, 8))
    assert (members.sum(axis=0) == 1).all()
    assert all(row.mean() >= 0.05 and len(set(group[row])) == 1 for row in members if row.any())


def test_coordinate_moves_cover_every_scale_evenly():
    longest, whole = np.array([8, 20], np.float32), np.array([False, True])
    moves = coordinates.trial_moves(
        jnp.int32(0), 400, jnp.array([0.2, 0.7]), jnp.asarray(longest), whole
    )
    coordinate, length = map(np.asarray, moves)
    real, integer = length[coordinate == 0], length[coordinate == 1]
    np.testing.assert_array_equal(real[::2], -real[1::2])
    places = np.sort(np.log(real[::2] / 8) / np.log(coordinates.SHORTEST))
    assert np.diff(places, prepend=0, append=1).max() < 0.02
    assert set(range(1, 12)) <= set(np.abs(integer)) <= set(range(1, 21))

    points, cost = (
        np.array([[1, 2, 0], [0, 0, 3], [0, 0, 0]], np.float32),
        np.array([5, 4, 6], np.float32),
    )
    combined = coordinates.combine_moves(np.full(3, 9, np.float32), points, cost, points > 0)
    assert combined.tolist() == [2, 3, 9]

"""The kernels of the descent, the low-rank model and the linkage tree, against plain NumPy."""

import itertools

import jax
import numpy as np
import pytest

from jaxeda.kernels import differences, feasibility, linkage, low_rank
from jaxeda.kernels.quadratic import constrained_step


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def by_every_active_set(gradient, normals, offsets):
    for size in range(len(gradient) + 1):
        for rows in map(list, itertools.combinations(range(len(offsets)), size)):
            active, multipliers = normals[rows], np.zeros(len(offsets))
            multipliers[rows] = np.linalg.solve(
                active @ active.T, offsets[rows] - active @ gradient
            )
            step = -gradient - multipliers @ normals
            if multipliers.min() >= 0 and (normals @ step + offsets).max() < 1e-9:
                return step, multipliers


@pytest.mark.parametrize("platform", ["cpu", "default"])
def test_the_constrained_step_meets_the_kkt_conditions(platform, monkeypatch):
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *args, **forms: forms[platform](*args)
    )
    rng, solve = np.random.default_rng(0), jax.jit(lambda *parts: constrained_step(*parts))
    for _ in range(40):
        gradient, normals = 3 * rng.normal(size=4), rng.normal(size=(7, 4))
        offsets = -normals @ rng.normal(size=4) - rng.random(7)
        expected = by_every_active_set(gradient, normals, offsets)
        for found, wanted in zip(solve(gradient, normals, offsets), expected, strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-7)


def test_the_constrained_step_leaves_out_a_contradiction():
    step, _ = constrained_step(np.zeros(2), np.array([[1.0, 0], [-1, 0]]), np.array([2.0, 1]))
    np.testing.assert_allclose(step, [-2, 0])


def test_the_factored_update_is_bfgs():
    rng = np.random.default_rng(1)
    factor, slopes, s = rng.normal(size=(4, 4)), rng.normal(size=(2, 4)), rng.normal(size=4)
    y, inverse = 2 * s + 0.3 * rng.normal(size=4), np.linalg.inv(factor)
    new, new_inverse, new_slopes = differences.bfgs_update(factor, inverse, slopes, s, y, 0.2)
    step, change = factor @ s, inverse.T @ y
    left = np.eye(4) - np.outer(step, change) / (step @ change)
    expected = left @ factor @ factor.T @ left.T + np.outer(step, step) / (step @ change)
    np.testing.assert_allclose(new @ new.T, expected, rtol=1e-9)
    np.testing.assert_allclose(new_inverse @ new, np.eye(4), atol=1e-12)
    np.testing.assert_allclose(new_slopes @ new_inverse, slopes @ inverse, rtol=1e-9)


def test_resolution_is_the_spacing_of_the_values():
    values = (1000 + np.random.default_rng(2).random(20)).astype(np.float32).astype(float)
    assert differences.resolution(values - values[0]) == float(np.spacing(np.float32(1000)))
    assert differences.resolution(np.zeros(3)) == 0


def test_stretches_equal_their_product():
    rng = np.random.default_rng(3)
    directions, gains, columns = rng.normal(size=(3, 6)), rng.random(3), rng.normal(size=(6, 5))
    matrix = np.eye(6)
    for direction, gain in zip(directions, gains, strict=True):
        matrix += gain * np.outer(direction, direction @ matrix)
    np.testing.assert_allclose(low_rank.stretch(directions, gains, columns), matrix @ columns)
    np.testing.assert_allclose(low_rank.unstretch(directions, gains, matrix @ columns), columns)
    factors = np.linalg.norm(directions @ matrix.T, axis=1) / np.linalg.norm(directions, axis=1)
    np.testing.assert_allclose(low_rank.greatest_stretch(directions, gains), factors.max())


def test_augmented_terms_are_rockafellars():
    rows, (multipliers, penalties) = (
        np.linspace(-3, 3, 12).reshape(4, 3).T,
        [[1, 0, 2], [2, 1, 4.0]],
    )
    weight, shift = np.array(penalties) / 2, np.divide(multipliers, penalties)[:, None]
    expected = weight @ (np.maximum(rows + shift, 0) ** 2 - shift**2)
    found = feasibility.augmented_terms(rows, *np.array([multipliers, penalties]))
    np.testing.assert_allclose(found, expected)


def test_the_linkage_tree_finds_scattered_blocks():
    rng = np.random.default_rng(4)
    block = rng.permutation(np.repeat(np.arange(5), 4))
    marks = (rng.random((90, 5)) < 0.5)[:, block] ^ (rng.random((90, 20)) < 0.05)
    found = linkage.dependencies(marks, np.arange(90) < 80)
    np.testing.assert_allclose(found, np.corrcoef(marks[:80].T) ** 2, atol=1e-5)
    places, first, last = map(np.asarray, linkage.nested_groups(found, rng.random(20, np.float32)))
    groups = [set(np.flatnonzero((a <= places) & (places <= b))) for a, b in np.c_[first, last]]
    assert all(set(np.flatnonzero(block == number)) in groups for number in range(5))
    assert all(a <= b or b <= a or not a & b for a, b in itertools.combinations(groups, 2))


def test_dependencies_between_categories_ignore_their_numbering():
    first, other = np.random.default_rng(5).integers(0, 4, (2, 2000))
    values = np.c_[first, np.array([2, 0, 3, 1])[first], other]
    found = linkage.level_dependencies(values, np.ones(2000, bool), 4)
    np.testing.assert_allclose(found, [[1, 1, 0], [1, 1, 0], [0, 0, 1]], atol=0.01)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxeda.kernels import elementary, random, sampling

normal = jax.jit(random.normal, static_argnums=(1, 2))
uniform = jax.jit(random.uniform, static_argnums=(1, 2))


def test_bits_are_those_of_jax():
    high, low = np.random.default_rng(0).integers(0, 2**32, (2, 100), np.uint32)
    expected = threefry_2x32(KEY, np.concatenate([high, low]))
    np.testing.assert_array_equal(np.concatenate(random.threefry(KEY, high, low)), expected)
    np.testing.assert_array_equal(random.fold_in(KEY, 5), jax.random.fold_in(KEY, 5))


def mixed(word):
    for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1):
        word = (word ^ word >> shift) * factor % 2**32
    return word


def test_words_are_the_hash_that_passed_crush():
    low = (int(KEY[1]) + 0x9E3779B9) % 2**32
    first = mixed((int(KEY[0]) + mixed(low)) % 2**32)
    second = mixed((low + first) % 2**32)
    rows, columns = np.indices((6, 50), np.uint64)
    expected = mixed((mixed((rows * 0x9E35D6E1 + columns + first) % 2**32) + second) % 2**32)
    np.testing.assert_array_equal(random.words(KEY, (2, 3, 50)).reshape(6, 50), expected)
    np.testing.assert_array_equal(random.words(KEY, (4, 7)), expected[:4, :7])


def test_small_seeds_begin_with_ordinary_numbers():
    first = [normal(jax.random.PRNGKey(seed), (2, 2), "float32") for seed in range(50)]
    assert np.abs(first).max() < 4.5


@pytest.mark.parametrize("shape", [(2, 2**21), (2**11, 2**11), (2**20, 4)])
def test_no_two_places_share_a_counter(shape):
    assert len(np.unique(jax.jit(random.words, static_argnums=1)(KEY, shape))) == 2**22


def test_normal_is_the_quantile_of_its_word(dtype):
    sizes = np.concatenate([np.arange(9), np.geomspace(9, 2**31 - 1, 5000)]).astype(np.uint32)
    expected = stats.norm.isf((sizes + 0.5) / 2**32)
    for sign, words in (1, sizes), (-1, sizes + np.uint32(2**31)):
        found = jax.jit(random.as_normal, static_argnums=1)(words, dtype)
        assert found.dtype == dtype
        np.testing.assert_allclose(found, sign * expected, rtol=1e-5, atol=1e-5)


def test_normal_distribution_and_tails(dtype):
    sample = np.asarray(normal(KEY, (4, 1_000_000), dtype), float).ravel()
    assert stats.kstest(sample[::4], "norm").pvalue > 1e-3
    for limit in 2, 3, 4, 4.5:
        for beyond in np.sum(sample > limit), np.sum(sample < -limit):
            assert stats.binomtest(beyond, sample.size, stats.norm.sf(limit)).pvalue > 1e-3


def test_uniform_and_cauchy(dtype):
    sample = np.asarray(uniform(KEY, (3, 100_000), dtype)).ravel()
    assert sample.dtype == dtype and sample.min() > 0 and sample.max() < 1
    assert stats.kstest(sample, "uniform").pvalue > 1e-3
    sample = np.asarray(jax.jit(lambda: random.cauchy(KEY, (3, 100_000), dtype))()).ravel()
    assert np.isfinite(sample).all() and stats.kstest(sample, "cauchy").pvalue > 1e-3


def test_independent_across_runs_generations_streams_and_coordinates():
    n, keys = 50_000, []
    for run in range(3):
        key = random.fold_in(KEY, run)
        for _ in range(3):
            nested = random.substream(random.substream(key, 0), 0)
            keys += [key, random.substream(key, 0), random.substream(key, 1), nested]
            key = random.advance(key)
    rows = np.concatenate([normal(key, (4, n), "float32") for key in keys])
    pairs = np.triu_indices(len(rows), 1)
    for series in rows, rows**2:
        scores = np.corrcoef(series)[pairs] * np.sqrt(n)
        assert np.abs(scores).max() < 5 and abs(scores.std() - 1) < 0.05


def test_elementary_functions(dtype):
    x = np.geomspace(1e-10, 1, 999).astype(dtype)
    turns = np.linspace(-30, 30, 999).astype(dtype)
    tolerance = 8 * np.finfo(dtype).eps
    np.testing.assert_allclose(jax.jit(elementary.log)(x), np.log(x.astype(float)), rtol=tolerance)
    expected = np.cos(2 * np.pi * (turns - np.round(turns)).astype(float))
    np.testing.assert_allclose(jax.jit(elementary.cos_turns)(turns), expected, atol=tolerance)


@pytest.mark.long
@pytest.mark.parametrize("dim", [3, 20])
def test_samplers_have_the_asked_moments(dim, dtype):
    rng, n = np.random.default_rng(1), 100_000
    mean, std = rng.normal(size=dim).astype(dtype), rng.uniform(0.5, 2, dim).astype(dtype)
    factor = (rng.normal(size=(dim, dim)) / np.sqrt(dim)).astype(dtype)

    @jax.jit
    def draw():
        return (
            sampling.uniform_box(KEY, jnp.asarray(mean - std), jnp.asarray(mean + std), n),
            sampling.diagonal_gaussian(KEY, jnp.asarray(mean), jnp.asarray(std), n),
            sampling.full_gaussian(KEY, jnp.asarray(mean), jnp.asarray(factor), n),
        )

    covariances = np.diag(std**2 / 3), np.diag(std**2), factor @ factor.T
    for points, covariance in zip(draw(), covariances, strict=True):
        assert points.shape == (dim, n) and points.dtype == dtype
        np.testing.assert_allclose(np.mean(np.asarray(points), axis=1), mean, atol=0.03)
        np.testing.assert_allclose(np.cov(points), covariance, atol=0.07)

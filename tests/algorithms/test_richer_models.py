"""The Gaussian network and the copula: what they learn, and where they beat a full Gaussian."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, one_device, sphere
from scipy import stats

import jaxeda
from experiments.families.with_edaspy import PROBLEMS


def fit_and_sample(model, points, weights=None):
    dim, n = points.shape
    domain = jaxeda.UMDAc().init(0, jaxeda.Box(-100, 100, shape=dim)).domain

    @jax.jit
    def both(points, weights):
        params = model.fit(model.start(domain), points, weights, domain, 0)
        return params, model.sample(params, KEY, 20_000, domain)

    return jax.device_get(
        both(np.float32(points), np.float32(np.full(n, 1 / n) if weights is None else weights))
    )


def test_the_network_finds_a_shuffled_tree_and_its_covariance():
    rng, parents = np.random.default_rng(0), [0, 0, 1, 1, 2, 4, 4]
    points, edges = rng.normal(size=(9, 3000)), np.zeros((9, 9), bool)
    for child, parent in enumerate(parents, 1):
        points[child] += rng.choice([-1, 1]) * points[parent] / points[parent].std()
        edges[child, parent] = edges[parent, child] = True
    shuffle = rng.permutation(9)
    params, samples = fit_and_sample(jaxeda.models.GaussianNetwork(), points[shuffle])
    found, true = params["edges"] | params["edges"].T, edges[shuffle][:, shuffle]
    # Chance adds an edge to about one sample in ten, and two to this one.
    assert found[true].all() and np.triu(found & ~true).sum() <= 2
    for variable, own in enumerate(params["parents"]):
        assert set(own) - {-1} == set(np.flatnonzero(params["edges"][variable]))
    np.testing.assert_allclose(np.cov(samples), np.cov(points[shuffle]), atol=0.15)


def test_the_copula_keeps_two_peaks_a_skew_a_constant_and_the_correlation():
    scores = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 2000).T
    points = np.stack(
        [scores[0] / 3 + 5 * np.sign(scores[0]), np.exp(scores[1] / 2), np.full(2000, 7)]
    )
    weights = np.r_[np.full(2000, 1 / 2000), np.zeros(500)]
    model = jaxeda.models.GaussianCopula(smoothing=0.3)
    params, samples = fit_and_sample(model, np.c_[points, np.full((3, 500), 90)], weights)
    assert params["correlation"][0, 1] == pytest.approx(0.8, abs=0.05)
    assert stats.spearmanr(*samples[:2])[0] == pytest.approx(
        stats.spearmanr(*points[:2])[0], abs=0.05
    )
    assert (
        np.mean(np.abs(samples[0]) < 3) < 0.001 and stats.ks_2samp(samples[1], points[1])[0] < 0.02
    )
    np.testing.assert_allclose(samples[2], 7, atol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "name"), [(jaxeda.EGNA, "chain, 30-D"), (jaxeda.CopulaEDA, "Schwefel, 10-D")]
)
def test_each_beats_emna_where_it_should(kind, name):
    fun, dim, limit, population, _ = PROBLEMS[name]
    fun, space = functools.partial(fun, xp=jnp), jaxeda.Box(-limit, limit, shape=dim)
    settings = {"runs": 5, "seed": 3, "max_generations": 100, "devices": one_device()}
    ours, emna = (
        jaxeda.minimize(fun, space, own(population), **settings).fun for own in (kind, jaxeda.EMNA)
    )
    assert np.median(ours) < np.median(emna) / 10


@pytest.mark.long
def test_cegna_shows_the_network_of_each_cluster():
    def fun(x):
        return 1000 * (x[0] - x[3]) ** 2 + sphere(x)

    algorithm = jaxeda.ClusteringEDA(form="cegna", max_clusters=2)
    model = jax.device_get(
        jaxeda.minimize(fun, jaxeda.Box(-1, 1, shape=4), algorithm, max_generations=3).model
    )
    assert (
        model["networks"].shape == (2, 4, 4) and model["networks"][model["shares"].argmax(), 3, 0]
    )


@pytest.mark.parametrize("form", ["cegda", pytest.param("cegna", marks=pytest.mark.long)])
def test_empty_clusters_have_finite_factors(form):
    # Four selected points cannot fill eight clusters.
    algorithm = jaxeda.ClusteringEDA(16, form=form)
    result = jaxeda.minimize(sphere, jaxeda.Box(-1, 1, shape=16), algorithm, max_generations=2)
    assert np.any(result.model["shares"] == 0) and np.isfinite(result.model["factors"]).all()

"""EDA-SRP, UMDAc and EMNA against published figures."""

import jax
import numpy as np
import pytest
from helpers import sphere

import jaxeda
from jaxeda import SRP, minimize, problems

pytestmark = pytest.mark.own_options

OFF = dict.fromkeys(["maximin_init", "threshold_truncation", "rank_weights", "repopulation"], False)


@pytest.mark.long
def test_sphere_takes_the_papers_evaluations():
    result = minimize(
        problems.get("sphere", 10),
        algorithm=SRP(500),
        runs=4,
        target=1e-10,
        max_evals=2e5,
        dtype="float64",
    )
    assert result.success.all() and result.nfev.mean() == pytest.approx(87_341, rel=0.1)


@pytest.mark.long
def test_rosenbrock_succeeds():
    result = minimize(
        problems.get("rosenbrock", 5),
        algorithm=SRP(240),
        runs=40,
        target=1e-10,
        max_evals=1e5,
        dtype="float64",
    )
    assert result.success.mean() >= 0.9


@pytest.mark.parametrize(
    ("kind", "name", "bounds", "evaluations"),
    [
        (jaxeda.UMDAc, "sphere", (-600, 600), 1.5e5),
        (jaxeda.EMNA, "griewank", (-600, 600), 1.4e5),
        (jaxeda.EMNA, "ackley", (-15, 30), 2.1e5),
    ],
)
@pytest.mark.long
def test_classic_edas_take_the_evaluations_of_mishra_and_gallagher(kind, name, bounds, evaluations):
    problem = problems.get(name, 10, bounds=bounds)
    result = minimize(
        problem, algorithm=kind(2000), runs=4, target=1e-8, max_evals=3e5, dtype="float64"
    )
    assert result.success.all() and result.nfev.mean() == pytest.approx(evaluations, rel=0.1)


@pytest.mark.parametrize("switch", [None, "threshold_truncation", "rank_weights"])
def test_generations_against_numpy(switch):
    """Algorithm 2 and equations 1 to 3, with one technique on at a time."""
    n, algorithm = 40, SRP(40, **OFF | ({switch: True} if switch else {}))
    state, kept, threshold, sizes = algorithm.init(0, jaxeda.Box(-5, 5, shape=3)), [], np.inf, set()
    values = np.zeros(n)
    for generation in range(8):
        batch, state = algorithm.ask(state)
        x, mask = np.asarray(batch.x), np.asarray(batch.mask)
        # Later points score ever worse, so that fewer and fewer beat the threshold.
        values = np.where(mask, np.sum(np.sin(3 * x), axis=1) + 2 * generation, values)
        assert mask.sum() == n - len(kept)
        np.testing.assert_array_equal(x[~mask], np.reshape(kept, (-1, 3)))
        state = algorithm.tell(state, batch, values)

        order, k = np.argsort(values, kind="stable"), n // 2
        while (
            switch == "threshold_truncation" and k > 0.05 * n and values[order[k - 1]] >= threshold
        ):
            k -= 1
        kept, threshold = x[order[:k]], values[order[k - 1]]
        values = values[order]
        sizes.add(k)
        weights = np.arange(k, 0, -1) if switch == "rank_weights" else np.ones(k)
        model = jax.device_get(state.search.model)
        np.testing.assert_allclose(model["mean"], np.average(kept, 0, weights), atol=1e-5)
        covariance = np.cov(kept.T, aweights=weights, bias=True)
        np.testing.assert_allclose(model["factor"] @ model["factor"].T, covariance, atol=1e-4)
    assert (len(sizes) > 1) == (switch == "threshold_truncation")


def test_maximin_initialization_spreads_the_first_population():
    def closest_pair(algorithm):
        x = np.asarray(algorithm.ask(algorithm.init(0, jaxeda.Box(0, 1, shape=2)))[0].x)
        return np.linalg.norm(x[:, None] - x[None], axis=-1)[np.triu_indices(40, 1)].min()

    assert closest_pair(SRP(40)) > 0.1 > 2 * closest_pair(SRP(40, **OFF))


@pytest.mark.long
def test_repopulation_alone_rescues_the_ellipsoid_as_in_table_6():
    def median(**switches):
        algorithm = SRP(300, **OFF | switches)
        problem = problems.get("ellipsoid", 10)
        return np.median(
            minimize(
                problem, algorithm=algorithm, runs=4, max_evals=5e4, tol=0, dtype="float64"
            ).fun
        )

    assert 1e-19 < median(repopulation=True) < 1e-17 and median() > 0.01


@pytest.mark.long
def test_units_do_not_matter():
    stretch = np.array([1, 1024], np.float32)
    plain = minimize(sphere, jaxeda.Box(-1, 2, shape=2), SRP(16), max_generations=5)
    stretched = minimize(
        lambda x: sphere(x / stretch), jaxeda.Box(-stretch, 2 * stretch), SRP(16), max_generations=5
    )
    np.testing.assert_allclose(stretched.x / stretch, plain.x, rtol=1e-4)

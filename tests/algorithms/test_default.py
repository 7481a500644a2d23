"""CMAES, AMaLGaM, Restarts, and the long tests of Auto."""

import cocoex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_bits, sphere

import jaxeda
from jaxeda import Box, minimize, problems


def evaluations_on_coco(algorithm, function, instances=range(1, 8), budget=40_000):
    """Each instance is one run of a batch."""
    each = [cocoex.BareProblem("bbob", function, 10, instance) for instance in instances]
    result = minimize(
        jaxeda.host(lambda x, run: each[run](x) - each[run].best_value()),
        Box(-5, 5, shape=10),
        algorithm,
        runs=len(each),
        args=jaxeda.per_run(range(len(each))),
        target=1e-8,
        max_evals=budget,
    )
    return np.where(result.success, result.nfev, np.inf)


@pytest.mark.long
@pytest.mark.parametrize(
    ("algorithm", "records"),
    [
        (jaxeda.AMaLGaM(), [5873, 9815, 18744, 9532]),
        (jaxeda.AMaLGaM(incremental=True), [3508, 5660, 9857, 5613]),
        (jaxeda.CMAES(), [1480, 4050, 5040, 4160]),
    ],
    ids=["amalgam", "iamalgam", "cmaes"],
)
def test_evaluations_match_the_bbob_records(algorithm, records):
    medians = [np.median(evaluations_on_coco(algorithm, function)) for function in (1, 2, 8, 10)]
    np.testing.assert_allclose(medians, records, rtol=0.25)


@pytest.mark.parametrize(
    "algorithm",
    [
        jaxeda.AMaLGaM(univariate=True),
        jaxeda.AMaLGaM(univariate=True, incremental=True),
        jaxeda.CMAES(separable=True),
        jaxeda.CMAES(active=False),
    ],
    ids=["univariate", "incremental", "separable", "passive"],
)
@pytest.mark.long
def test_other_forms_solve_the_separable_ellipsoid(algorithm):
    assert np.median(evaluations_on_coco(algorithm, 2)) < 8000


@jax.enable_x64(True)
def test_one_cmaes_generation_against_the_tutorial():
    n, dim, algorithm = 8, 3, jaxeda.CMAES(8)
    batch, state = algorithm.ask(algorithm.init(1, x0=np.zeros(dim), scale=1, dtype="float64"))
    y = np.asarray(batch.x)  # Told in this order; the mean is 0, and sigma and C are 1.
    model = algorithm.summary(state.domain, algorithm.tell(state, batch, np.arange(n)).search)

    raw = np.log(4.5) - np.log(np.arange(1, 9))
    mu, mu_minus = (part.sum() ** 2 / np.sum(part**2) for part in (raw[:4], raw[4:]))
    c1, cc, cs = 2 / (4.3**2 + mu), (4 + mu / 3) / (7 + 2 * mu / 3), (mu + 2) / (8 + mu)
    cmu = 2 * (0.25 + mu + 1 / mu - 2) / (25 + mu)
    alpha = min(1 + c1 / cmu, 1 + 2 * mu_minus / (mu + 2), (1 - c1 - cmu) / (3 * cmu))
    w = np.concatenate([raw[:4] / raw[:4].sum(), -alpha * raw[4:] / raw[4:].sum()])
    step = w[:4] @ y[:4]
    pc, ps = np.sqrt(cc * (2 - cc) * mu) * step, np.sqrt(cs * (2 - cs) * mu) * step
    circle = np.concatenate([w[:4], w[4:] * 3 / np.sum(y[4:] ** 2, axis=1)])
    c = (1 - c1 - cmu * w.sum()) * np.eye(3) + c1 * np.outer(pc, pc) + cmu * (y.T * circle) @ y
    sigma = np.exp(cs / (1 + cs) * (np.linalg.norm(ps) / (np.sqrt(3) * (1 - 1 / 12 + 1 / 189)) - 1))
    factor = np.asarray(model["factor"])
    np.testing.assert_allclose(model["mean"], step, rtol=1e-5)
    np.testing.assert_allclose(factor @ factor.T, sigma**2 * c, rtol=1e-5)


@pytest.mark.long
def test_large_dimensions():
    for dim, algorithm in (150, jaxeda.CMAES(separable=False)), (400, jaxeda.CMAES()):
        result = minimize(sphere, Box(-1, 2, shape=dim), algorithm, target=1e-3)
        assert result.success and ("factor" in result.model) == (dim == 150)


@pytest.mark.long
def test_restarts_grow_the_population_in_a_batch_under_jit():
    rastrigin, algorithm = (
        problems.get("rastrigin", 3),
        jaxeda.Restarts(jaxeda.CMAES(8), growth=8, stages=2),
    )

    def solve(algorithm):
        return minimize(
            rastrigin, algorithm=algorithm, runs=12, target=1e-4, max_evals=50_000, history=True
        )

    result = jax.device_get(jax.jit(solve)(algorithm))
    assert result.success.all() and result.model["restarts"].max() > 0
    for sizes in np.diff(result.history.nfev, prepend=0):
        sizes = sizes[sizes > 0]
        assert sizes[0] == 8 and set(sizes) <= {8, 64} and (np.diff(sizes) >= 0).all()
    assert np.mean(solve(algorithm.algorithm).success.tolist()) < 0.5


@pytest.mark.long
def test_restarts_take_an_algorithm_with_phases_of_its_own():
    algorithm = jaxeda.Restarts(jaxeda.ScreeningEDA(20), stages=1)
    result = minimize(sphere, Box(-1, 2, shape=2), algorithm, max_evals=20_000)
    assert result.model["restarts"] > 2 and result.nfev == 20_000 and result.nit == 20_000 // 32


@pytest.mark.long
def test_the_default_solves_separable_multimodal_problems_and_valleys():
    for function in 3, 4, 8:
        assert np.isfinite(evaluations_on_coco(None, function, [21, 22, 23], 60_000)).all()


@pytest.mark.long
def test_the_default_ignores_the_scale_of_values_and_the_units_of_coordinates():
    def rugged(x, units, scale, shift):
        # Powers of two and multiples of 2^-20 keep the transformed numbers exact.
        value = problems.get("rastrigin", 3)(x / units - 1)
        return scale * jnp.round(value * 2**20) / 2**20 + shift

    def solve(units, scale, shift):
        units = np.array(units, float)
        args = units, scale, shift
        result = minimize(
            rugged,
            Box(-5 * units, 5 * units),
            args=args,
            max_evals=20_000,
            dtype="float64",
            history=50,
        )
        return (
            result.x / units,
            (result.history.fun - shift) / scale,
            result.nit,
            result.model["restarts"],
        )

    plain = solve([1, 1, 1], 1.0, 0.0)
    assert plain[3] > 5
    assert_same_bits(plain, solve([2**-20, 1, 2**30], 2.0**-8, 0.0))
    # Which values count as equal depends on their size, so an offset may change the later attempts.
    assert solve([2**-20, 1, 2**30], 2.0**-8, 1024.0)[1][-1] == plain[1][-1]


def test_integers_do_not_freeze_under_a_narrow_start():
    def far(x):
        return sphere(x.astype(float) - 9)

    for algorithm in jaxeda.CMAES(), jaxeda.UMDAc():
        result = minimize(
            far,
            jaxeda.Integer(0, 20, shape=3),
            algorithm,
            x0=[5, 5, 5],
            scale=1e-3,
            tol=0,
            max_evals=20_000,
        )
        assert result.x.tolist() == [9, 9, 9]


@pytest.mark.long
def test_the_default_under_noise_reports_a_good_mean():
    result = minimize(lambda x, key: sphere(x) + jax.random.normal(key), Box(-5, 5, shape=4))
    assert sphere(result.mean) < 0.3 and abs(result.fun - sphere(result.x)) < 4 * result.fun_error


@pytest.mark.long
def test_bbob_by_name_batches_over_instances(lenient):
    instances = [problems.get("bbob_f10", 4, instance=i) for i in range(3)]
    result = minimize(
        lambda x, f: f(x),
        instances[0].space,
        jaxeda.CMAES(),
        runs=3,
        args=jaxeda.per_run(instances),
        target=1e-8,
        dtype="float64",
    )
    assert result.success.all() and len(set(result.x[:, 0].round(2))) == 3
    with jax.enable_x64(True):
        assert all(problem(x) <= 1e-8 for problem, x in zip(instances, result.x, strict=True))

"""What the papers name as future work: forms of SRP, selections, memory and step sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, one_device, sphere

import jaxeda
from experiments.papers import reproduce
from jaxeda import EDA, SRP, Box, Categorical, Integer, StepSizeEDA, minimize, problems
from jaxeda.models import (
    DiagonalGaussian,
    GaussianMixture,
    Marginals,
    WithMemory,
)
from jaxeda.selection import Boltzmann, Proportional, Tournament, Truncation

MIXED = {"a": Categorical([3, 5]), "b": Box(-2, 2, shape=2), "c": jaxeda.Binary(2)}
MIXED |= {"d": Integer(-9, 9, shape=2)}


def mixed_bowl(x):
    misses = jnp.sum(x["a"] != jnp.array([1, 3])) + jnp.sum(x["c"]) + jnp.sum(abs(x["d"] - 4))
    return misses.astype(x["b"].dtype) + sphere(x["b"] - 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SRP(model="mixture"), "model must be an object such as"),
        (lambda: SRP(meta_model="yes"), "meta_model must be true or false"),
        (lambda: SRP(meta_model=True, repopulation=False), "needs repopulation=True"),
        (lambda: SRP(model=Marginals(), bound_rule="clip"), "takes no bound_rule"),
        (lambda: SRP(model=Marginals()).init(0, Box(0, 1)), "is for discrete spaces"),
        (lambda: EDA(model=WithMemory(Marginals())).init(0, Box(0, 1)), "is for discrete spaces"),
        (lambda: GaussianMixture(1), "components must be a whole number from 2"),
        (lambda: WithMemory(decay=1.5), "decay must be a number in"),
        (lambda: WithMemory(WithMemory()), "has a memory already"),
        (lambda: Tournament(0), "size must be a number in"),
        (lambda: Truncation(0.5, 0.1), "inner must be an object such as"),
        (lambda: StepSizeEDA(selection=0.3), "selection must be an object such as"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_stored_sweeps_keep_the_names_of_their_selections():
    algorithms = [{"name": "emna", "selection": ["sampled(tournament, 9)", "truncation(0.5)"]}]
    spec = {"algorithms": algorithms, "problems": ["sphere"], "dims": 2, "max_evals": 100}
    names = jaxeda.sweep.plan(spec).cells.to_csv()
    assert "inner=tournament(), size=9" in names and "truncation(ratio=0.5)" in names


def test_the_mixture_gives_each_basin_its_weight_and_its_shape():
    rng, model = np.random.default_rng(0), GaussianMixture(2)
    left, right = rng.normal(size=(2, 2, 50)) * [[[1], [0.1]], [[0.1], [1]]]
    left[0] -= 9
    points, weights = np.hstack([left, right]), np.repeat([0.015, 0.005], 50)
    domain = EDA(model=model).init(0, Box(-20, 20, shape=2)).domain

    @jax.jit
    def fit_and_sample(points, weights):
        params = model.fit(model.start(domain), points, weights, domain, 0)
        return params, model.sample(params, KEY, 4000, domain)

    params, drawn = jax.device_get(fit_and_sample(points, weights))
    np.testing.assert_allclose(params["shares"], [0.75, 0.25], rtol=1e-5)
    np.testing.assert_allclose(params["centres"], [left.mean(1), right.mean(1)], atol=1e-5)
    own = np.array([np.cov(basin, bias=True) for basin in (left, right)])
    expected = (50 * own + 2 * np.average(own, 0, [3, 1])) / 52
    np.testing.assert_allclose(params["factors"] @ params["factors"].mT, expected, atol=1e-5)
    is_right = drawn[0] > -3
    assert is_right.mean() == pytest.approx(0.25, abs=0.03)
    np.testing.assert_allclose(np.cov(drawn[:, is_right]), expected[1], atol=0.15)


def test_memory_fits_the_heaviest_old_points_with_decayed_weights():
    rng, model = np.random.default_rng(0), WithMemory(DiagonalGaussian(), decay=0.6, size=12)
    domain = EDA(model=model).init(0, Box(-5, 5, shape=2)).domain
    params, kept, kept_weights = model.start(domain), np.zeros((0, 2)), np.zeros(0)
    for generation in range(4):
        points, weights = rng.normal(generation, size=(8, 2)), rng.dirichlet(np.ones(8))
        params = jax.jit(model.fit)(params, points.T, weights, domain, generation)
        points, weights = np.vstack([points, kept]), np.r_[weights, 0.6 * kept_weights]
        np.testing.assert_allclose(params["mean"], np.average(points, 0, weights), atol=1e-5)
        variances = np.diag(np.cov(points.T, aweights=weights, bias=True))
        np.testing.assert_allclose(params["std"] ** 2, variances, rtol=1e-4)
        heaviest = np.argsort(-weights)[:12]
        kept, kept_weights = points[heaviest], weights[heaviest]


def test_srp_spreads_categories_by_hamming_distance_and_repeats_no_point():
    algorithm = SRP(16, model=Marginals(), meta_model=False, resampling_rate=8)
    batch, state = algorithm.ask(algorithm.init(0, Categorical([40, 40, 40])))
    x = np.asarray(batch.x)
    assert ((x[:, None] != x[None]).sum(axis=-1) == 3).sum() == 16 * 15
    batch, _ = algorithm.ask(algorithm.tell(state, batch, x.sum(axis=1)))
    assert len(np.unique(np.asarray(batch.x), axis=0)) == 16


@pytest.mark.long
def test_the_meta_model_saves_evaluations_on_a_quadratic():
    def values(meta_model):
        algorithm, problem = SRP(32, meta_model=meta_model), problems.get("ellipsoid", 3)
        settings = {"runs": 5, "max_evals": 400, "devices": one_device()}
        return np.asarray(minimize(problem, algorithm=algorithm, **settings).fun)

    assert np.median(values(True)) < 1e-3 * np.median(values(False))


@pytest.mark.long
@pytest.mark.parametrize(
    ("algorithm", "space"),
    [
        (SRP(64), Categorical([4] * 12)),
        (SRP(32, model=GaussianMixture(2), meta_model=True), None),
        (EDA(128, model=WithMemory(size=99), selection=Truncation(0.5, Boltzmann(0.1))), None),
    ],
)
def test_the_contract(algorithm, space):
    jaxeda.extend.check_algorithm(algorithm, space=space)


@pytest.mark.long
@pytest.mark.parametrize("meta_model", [False, True])
def test_srp_on_a_mixed_space(meta_model):
    algorithm = SRP(128, meta_model=meta_model)
    result = minimize(mixed_bowl, MIXED, algorithm, runs=8, target=1e-4, max_evals=2e4)
    assert np.mean(result.success.tolist()) >= 0.75


@pytest.mark.long
def test_the_meta_model_beside_failures_and_a_constraint():
    def fun(x):
        return jnp.where(x[0] < -1, jnp.nan, sphere(x))

    result = minimize(
        fun,
        Box(-5, 5, shape=3),
        SRP(64, meta_model=True),
        constraints=lambda x: 1 - x[1],
        runs=8,
        target=1.01,
        max_evals=1e4,
    )
    assert np.mean(result.success.tolist()) >= 0.75


@pytest.mark.long
@pytest.mark.parametrize(("name", "dim", "size"), [("ising", 32, 256)])
def test_discrete_srp_needs_fewer_evaluations_than_its_model(name, dim, size):
    def evaluations_per_success(repopulation):
        algorithm, problem = SRP(size, repopulation=repopulation), problems.get(name, dim)
        result = minimize(
            problem, algorithm=algorithm, runs=8, target=problem.optimum, max_evals=6000
        )
        return np.sum(result.nfev.tolist()) / max(np.sum(result.success.tolist()), 0.5)

    assert evaluations_per_success(True) < 0.8 * evaluations_per_success(False)


@pytest.mark.long
def test_the_mixture_finds_the_narrow_basin_that_one_gaussian_misses():
    def basins(x):
        return jnp.minimum(2 * sphere(x - 2.5), 1 + sphere(x + 2.5))

    def share(model):
        settings = {"runs": 10, "target": 0.01, "max_evals": 1e4}
        result = minimize(basins, Box(-5, 5, shape=5), SRP(128, model=model), **settings)
        return np.mean(result.success.tolist())

    assert share(GaussianMixture()) >= 0.8 and share(None) <= 0.2


@pytest.mark.long
def test_memory_rescues_a_population_that_is_too_small():
    def median(model):
        result = minimize(sphere, Box(-5, 5, shape=10), EDA(64, model=model), runs=8, max_evals=2e4)
        return np.median(result.fun)

    assert median(WithMemory(decay=0.8, size=256)) < 1e-3 * median(jaxeda.models.FullGaussian())


@pytest.mark.long
@pytest.mark.parametrize("selection", [Tournament(4), Truncation(0.3, Proportional())])
def test_the_default_step_size_of_a_selection_is_admissible_and_crosses_a_slope(selection):
    algorithm, start = StepSizeEDA(200, selection=selection), np.full(4, 300.0)
    result = minimize(sphere, x0=start, scale=1, algorithm=algorithm, runs=8, target=1e-4)
    low, high = jaxeda.step_size_bounds(4, population_size=200, runs=4, selection=selection)
    assert np.mean(result.success.tolist()) >= 0.75 and low < result.model["k"][0] < high


@pytest.mark.long
@pytest.mark.parametrize(
    ("study", "paper"), [("next-steps", "global-step-size"), ("causes", "variable-screening")]
)
def test_a_quick_study_writes_its_tables_and_resumes(study, paper, tmp_path, capsys, lenient):
    text = reproduce.run_study(study, paper, True, tmp_path)
    assert text.startswith("| ") and capsys.readouterr().out
    assert reproduce.run_study(study, paper, True, tmp_path) == text
    assert not capsys.readouterr().out

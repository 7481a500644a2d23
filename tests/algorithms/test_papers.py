"""The algorithms against their papers' claims."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import one_device, sphere

import jaxeda
from jaxeda import Box, minimize, problems

pytestmark = pytest.mark.own_options


@pytest.mark.long
def test_screening_takes_the_papers_evaluations():
    cases = [
        ("sphere", (-600, 600), 5.5e4),
        ("griewank", (-600, 600), 6.0e4),
        ("ackley", (-15, 30), 7.8e4),
    ]
    for name, bounds, evaluations in cases:
        problem = problems.get(name, 10, bounds=bounds)
        result = minimize(
            problem,
            algorithm=jaxeda.ScreeningEDA(500),
            runs=4,
            target=1e-8,
            max_evals=3e5,
            dtype="float64",
        )
        assert result.success.all() and result.nfev.mean() == pytest.approx(evaluations, rel=0.15)


@pytest.mark.long
def test_screening_finds_what_matters_and_computes_no_spare_point():
    computed = []

    def fun(x):
        jax.debug.callback(lambda _: computed.append(1), x[0])
        return 1000 * (x[1] - x[4]) ** 2 + sphere(x)

    algorithm = jaxeda.ScreeningEDA(100, selection_ratio=0.3, screening_ratio=0.4)
    result = minimize(
        fun,
        Box(-1, 1, shape=5),
        algorithm,
        runs=2,
        history=True,
        max_generations=3,
        devices=one_device(),
    )
    jax.effects_barrier()
    assert (result.nfev == 3 * (100 + 30 * 5)).all() and len(computed) == result.nfev.sum()
    assert result.history.nfev[0].tolist() == [250, 500, 750]
    model = jax.device_get(result.best().model)
    assert np.flatnonzero(model["chosen"]).tolist() == [1, 4] and model["times_chosen"][1] == 3
    assert model["effect_mean"][[1, 4]].min() > 10 * model["effect_mean"][[0, 2, 3]].max()
    assert np.argwhere(np.tril(model["factor"] @ model["factor"].T, -1)).tolist() == [[4, 1]]


@pytest.mark.long
def test_k2boa_solves_the_traps_that_umda_fails():
    traps = problems.get("trap5", 30)
    result = minimize(traps, algorithm=jaxeda.K2BOA(), runs=20, target=traps.optimum, max_evals=1e5)
    assert np.mean(result.success.tolist()) >= 0.9
    block = np.arange(30) // 5
    for name in "edges", "edge_counts":
        edges = np.asarray(result.model[name]).sum(axis=0)
        assert edges[block[:, None] == block[None]].sum() > edges.sum() / 2
    result = minimize(
        traps, algorithm=jaxeda.UMDA(3000), runs=20, target=traps.optimum, max_evals=1e5
    )
    assert not result.success.any()


def test_discrete_spaces_give_whole_numbers_and_reach_both_ends():
    space = {
        "i": jaxeda.Integer(-1, 1, shape=2),
        "c": jaxeda.Categorical([2, 20]),
        "b": jaxeda.Binary(3),
    }

    def fun(x):
        assert all(leaf.dtype == jnp.int32 for leaf in x.values())
        return x["i"][0] - x["i"][1] + jnp.abs(x["c"][1] - 13) - x["c"][0] - x["b"].sum()

    for algorithm in jaxeda.UMDA(), jaxeda.UMDAc():
        best = jax.tree.map(np.ndarray.tolist, jax.device_get(minimize(fun, space, algorithm).x))
        assert best == {"i": [-1, 1], "c": [1, 13], "b": [1, 1, 1]}
    with pytest.raises(TypeError, match="for a Box use a continuous one"):
        minimize(sphere, Box(0, 1), jaxeda.UMDA())


@pytest.mark.parametrize(
    ("distribution", "k_min", "k_max"),
    [
        ("gaussian", 5.26, 3.69),
        ("isotropic_gaussian", 1.56, 5.61),
        ("isotropic_cauchy", None, 5.69),
    ],
)
@pytest.mark.long
def test_admissible_step_sizes_in_10d(distribution, k_min, k_max):
    ratios = np.array([0.1, 0.3, 0.6], np.float32)
    low, high = map(
        np.asarray, jaxeda.step_size_bounds(10, ratios, distribution, runs=2, generations=40)
    )
    assert high[1] == pytest.approx(k_max, rel=0.1)
    assert low[1] == pytest.approx(k_min, rel=0.1) if k_min else low[1] < 0.5
    algorithm = jaxeda.StepSizeEDA(
        selection_ratio=jaxeda.per_run(ratios), distribution=distribution
    )
    k = np.asarray(
        minimize(sphere, Box(-1, 1, shape=10), algorithm, runs=3, max_generations=1).model["k"]
    )
    assert (k < high).all() and ((low > high) if distribution == "gaussian" else (low < k)).all()


@pytest.mark.parametrize("dim", [2, 10, 50])
@pytest.mark.long
def test_default_step_size_converges_from_1000_deviations_away(dim):
    x0 = np.full(dim, 1000.0)
    result = minimize(
        sphere, None, jaxeda.StepSizeEDA(), x0=x0, scale=1, runs=4, target=1e-8, max_evals=1e6
    )
    assert result.success.all()


@pytest.mark.long
def test_chaos_elitism_beats_the_published_mean_of_lseda():
    result = minimize(
        problems.get("fast_fractal", 100), algorithm=jaxeda.ChaosElitismEDA(), runs=8, max_evals=5e5
    )
    assert result.fun.mean() <= -1464


def test_a_stall_triggers_the_chaotic_shift():
    algorithm = jaxeda.ChaosElitismEDA(
        2000, selection_ratio=1, patience=3, perturbation=0.5, relative=False
    )
    state, moves = algorithm.init(0, Box(-9, 9, shape=4), x0=np.zeros(4), scale=0.1), []
    for _ in range(6):
        batch, state = algorithm.ask(state)
        moves.append(
            np.abs(
                np.mean(np.asarray(batch.x), axis=0) - np.asarray(state.search.model["mean"])
            ).max()
        )
        state = algorithm.tell(state, batch, np.zeros(2000))
    assert np.flatnonzero(np.array(moves) > 0.02).tolist() == [4]


@pytest.mark.parametrize(
    "algorithm", [jaxeda.ChaosElitismEDA(50), jaxeda.LSEDA(50)], ids=["chaos", "lseda"]
)
@pytest.mark.long
def test_diagonal_models_run_in_10000_dimensions(algorithm):
    def solve():
        return minimize(
            sphere, Box(-1, 2, shape=10_000), algorithm, max_generations=5, history=True
        )

    program = jax.jit(solve).lower().compile()
    assert program.memory_analysis().temp_size_in_bytes < 12 * 50 * 10_000 * 4
    history = program().history.fun
    assert history[4] < history[0]


def test_eeda_walks_down_a_slope_where_emna_stops():
    def reached(kind):
        return minimize(sphere, None, kind(200), x0=[30.0, 0, 0], scale=1, max_generations=150).fun

    assert reached(jaxeda.EEDA) < 1e-6 and reached(jaxeda.EMNA) > 500


def test_lseda_floors_its_deviations_and_restarts():
    def model(generations, fun):
        return minimize(
            fun,
            Box(-1, 1, shape=4),
            jaxeda.LSEDA(floor=0.5, patience=20),
            max_generations=generations,
        ).model

    std = np.asarray(model(10, lambda x: 1e9 * x[0] ** 2)["std"])
    assert std[0] == std.min() > 0.4 * std.mean()
    restarted = model(21, lambda x: 0)
    assert restarted["restarts"] == 1
    np.testing.assert_allclose(restarted["std"], 1 / np.sqrt(12), rtol=1e-6)


@pytest.mark.parametrize(
    ("algorithm", "field"),
    [
        (jaxeda.ClusteringEDA(), "centres"),
        (jaxeda.ClusteringEDA(form="cegna"), "centres"),
        (jaxeda.NichingEDA(), "best_points"),
    ],
    ids=["cegda", "cegna", "niching"],
)
@pytest.mark.long
def test_multimodal_models_hold_both_of_two_basins(algorithm, field):
    def twin_wells(x):
        return jnp.minimum(sphere(x - 3), sphere(x + 3))

    result = minimize(twin_wells, Box(-5, 5, shape=2), algorithm, runs=8, max_generations=4)
    places = np.asarray(result.model[field])
    both = [(np.linalg.norm(places - well, axis=2) < 1).any(axis=1) for well in (-3, 3)]
    assert np.mean(both[0] & both[1]) >= 0.75 and result.fun.max() < 0.1


def test_pbil_and_cem_move_by_their_rates():
    algorithm = jaxeda.PBIL(20, learning_rate=0.25, mutation=0)
    batch, state = algorithm.ask(algorithm.init(0, jaxeda.Binary(6)))
    learned = algorithm.tell(state, batch, np.arange(20)).search.model["probabilities"][:, 1]
    np.testing.assert_allclose(learned, 0.75 * 0.5 + 0.25 * np.asarray(batch.x[0]))

    algorithm = jaxeda.CEM(50, smoothing=0.5, std_smoothing=0.25)
    batch, state = algorithm.ask(algorithm.init(0, x0=[1.0, 1.0], scale=2))
    best, model = np.asarray(batch.x[:5]), algorithm.tell(state, batch, np.arange(50)).search.model
    np.testing.assert_allclose(model["mean"], 0.5 + 0.5 * best.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(model["std"], 1.5 + 0.25 * best.std(axis=0), rtol=1e-5)

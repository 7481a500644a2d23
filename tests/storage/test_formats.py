"""What users stored with any version of each format opens, and can be carried on.

The fixtures are never rewritten: a new version of a format gets new ones beside them.
"""

import shutil

import jax
import numpy as np
import pytest
from helpers import ROOT, blank, sphere

import jaxeda
from jaxeda import sweep
from jaxeda._storage import archives, journal

FIXTURES = ROOT / "tests/fixtures"
STORED = [
    "auto",
    "umdac",
    "emna",
    "srp",
    "screening",
    "step_size",
    "chaos_elitism",
    "umda",
    "k2boa",
    "eeda",
    "lseda",
]
STORED += ["clustering", "niching", "pbil", "cem", "amalgam", "cmaes", "restarts"]


def small(name):
    """The algorithm and space of each state in `states-1`."""
    algorithm = jaxeda.ALGORITHMS[name](population_size=32 if name == "niching" else 8)
    return algorithm, jaxeda.Binary(2) if algorithm.discrete else jaxeda.Box(-1, 1, shape=2)


@pytest.mark.filterwarnings("ignore:.*holds a search of an earlier Auto")
def test_states_of_every_algorithm():
    like = {name: blank(*small(name)) for name in STORED}
    states = jaxeda.load(FIXTURES / "states-1", like=like)
    assert all(
        state.best_fun == np.inf and state.domain.scale.min() > 0 for state in states.values()
    )
    state, _ = small("umdac")[0].step(states["umdac"], sphere)
    np.testing.assert_allclose(
        state.best_fun, np.sum(states["umdac"].search.points ** 2, axis=0).min(), rtol=1e-6
    )


def test_a_state_with_waiting_rows():
    algorithm, space = small("umdac")
    state = jaxeda.load(FIXTURES / "state-2", like=algorithm.init(0, space))
    assert (state.nfev, state.nit, state.best_fun) == (3, 0, 0)
    assert algorithm.tell(state, jaxeda.Batch([[0.5, 0.5]]), [0.5]).nit == 1


def test_a_state_of_cegna_without_its_networks():
    algorithm = jaxeda.ClusteringEDA(16, form="cegna", max_clusters=2)
    state = jaxeda.load(FIXTURES / "state-1-cegna", like=blank(algorithm, small("umdac")[1]))
    assert state.nit == 2 and state.best_fun == pytest.approx(np.sum(state.best_point**2))
    assert not state.search.model["networks"].any()


ORDERED = {"order": jaxeda.Permutation(3), "x": jaxeda.Box(-1, 1)}
WITH_ORDERS = {
    name: jaxeda.ALGORITHMS[name](12) for name in ("auto", "ehbsa", "nhbsa", "egna", "copula")
}


def test_states_with_a_permutation():
    like = {name: blank(algorithm, ORDERED) for name, algorithm in WITH_ORDERS.items()}
    states = jaxeda.load(FIXTURES / "states-2", like=like)
    for state in states.values():
        order, x = state.best_x["order"], state.best_x["x"]
        assert state.nfev == 12 and sorted(order.tolist()) == [0, 1, 2]
        assert state.best_fun == pytest.approx(int(order[0]) + float(x) ** 2)


def noisy(x, key):
    return sphere(x) + jax.random.normal(key), x.astype(jax.numpy.bfloat16)


def resume_noisy(path, generations):
    """`checkpoint-3` is from this call, with 150 generations."""
    settings = {"has_aux": True, "max_generations": generations, "checkpoint": path}
    return jaxeda.minimize(noisy, jaxeda.Box(-9, 9, shape=2), jaxeda.LowRankES(), **settings)


@pytest.mark.long
def test_a_checkpoint_with_a_trend_a_reach_and_bfloat16(tmp_path):
    result = resume_noisy(shutil.copy(FIXTURES / "checkpoint-3", tmp_path), 152)
    assert result.nit == 152 and result.fun_error > 0 and result.model["reach"] > 1
    assert (result.aux == result.x.astype(result.aux.dtype)).all()


def test_a_state_beside_an_array_of_a_type_that_safetensors_lacks():
    like = blank(jaxeda.LowRankES(), jaxeda.Box(-1, 1, shape=2)), np.zeros(2, complex)
    state, numbers = jaxeda.load(FIXTURES / "state-3", like=like)
    assert state.nit == 1 and numbers.tolist() == [1j, 2]


def resume_pooling(path, max_evals):
    """`checkpoint-4` is from this call, with 2502 evaluations."""
    algorithm, fun = jaxeda.Auto(budget=10**5), jaxeda.problems.get("rastrigin", 2)
    return jaxeda.minimize(fun, fun.space, algorithm, max_evals=max_evals, checkpoint=path)


@pytest.mark.long
def test_a_checkpoint_with_a_pool(tmp_path):
    assert resume_pooling(shutil.copy(FIXTURES / "checkpoint-4", tmp_path), 2600).nfev == 2600


def test_a_state_with_a_pool():
    state = jaxeda.load(FIXTURES / "state-4", like=blank(jaxeda.Auto(), small("umdac")[1]))
    assert state.nit == 200 and state.search.searches[0].restarts > 0
    assert state.best_fun == pytest.approx(jaxeda.problems.get("rastrigin", 2)(state.best_x - 0.3))


NEWER = {"set": jaxeda.Subset(9, 3), "angle": jaxeda.Box(0, 6, periodic=True)}


def test_states_with_a_front_a_subset_and_annealing():
    like = {
        "front": jaxeda.ParetoEDA(8).init(0, NEWER, objectives=2, size=4),
        "bits": blank(jaxeda.Auto(budget=100), jaxeda.Binary(4)),
    }
    states = jaxeda.load(FIXTURES / "states-5", like=like)
    x, values = states["front"].pareto_front()
    np.testing.assert_allclose(values, np.c_[x["set"].sum(axis=1), x["angle"]])
    assert states["bits"].best_fun == 0 and states["bits"].search.searches[-1].spent > 0


def test_a_state_of_srp_with_a_gaussian_on_bits():
    algorithm = jaxeda.SRP(16)
    state = jaxeda.load(FIXTURES / "state-2-srp-bits", like=blank(algorithm, jaxeda.Binary(6)))
    assert state.nit == 2 and state.best_fun == int(state.best_x.sum())
    after = algorithm.step(state, jax.numpy.sum)[0]
    assert after.nit == 3 and after.best_fun <= state.best_fun and "probabilities" in after.model


def resume_tuning(path, max_evals):
    """`checkpoint-5` is from this call, with 12 evaluations."""
    space = jaxeda.Choice([{"rate": jaxeda.Box(0, 1)}, {"depth": jaxeda.Integer(1, 9)}])
    settings = {"targets": [5, -1], "record": True, "max_evals": max_evals, "checkpoint": path}
    return jaxeda.minimize(jaxeda.host(lambda x: sum(x.values())), space, **settings)


@pytest.mark.long
def test_a_checkpoint_with_hits_and_a_conditional_space(tmp_path):
    result = resume_tuning(shutil.copy(FIXTURES / "checkpoint-5", tmp_path), 15)
    values = [sum(x.values()) for x in result.evaluations.x]
    assert values == result.evaluations.fun.tolist() and len(values) == 15
    assert result.hits.tolist() == [1 + np.argmax(np.less_equal(values, 5)), -1]


def test_checkpoint(tmp_path):
    def solve(**settings):
        return jaxeda.minimize(
            sphere, *small("umdac")[::-1], runs=2, history=True, max_generations=5, **settings
        )

    seen, path = [], shutil.copy(FIXTURES / "checkpoint-1", tmp_path)
    resumed = solve(checkpoint=path, callback=lambda result: seen.append(result.nit.tolist()))
    assert seen == [[4, 4], [5, 5]]
    stored = archives.read(FIXTURES / "checkpoint-1", "checkpoint")[0]["['history'].fun"]
    np.testing.assert_array_equal(resumed.history.fun[:, :3], stored[:, :3])
    assert np.all(np.diff(resumed.history.fun) <= 0) and np.all(resumed.nfev == 40)


def resume_first_batches(path, fun, **settings):
    """`checkpoint-8-first` is from this call, killed in the first batch of its first run, and
    `checkpoint-8-later` in that of its second. Each has six evaluations of that batch.
    """
    call = jaxeda.host(fun), jaxeda.Box(1, 2, shape=2), jaxeda.CEM(16)
    return jaxeda.minimize(*call, runs=2, tile_size=1, max_evals=32, checkpoint=path, **settings)


@pytest.mark.parametrize(("name", "calls"), [("first", 64 - 6), ("later", 32 - 6)])
def test_a_first_batch_of_the_earlier_generator_counts(name, calls, tmp_path):
    for path in FIXTURES.glob(f"checkpoint-8-{name}*"):
        shutil.copy(path, tmp_path)
    seen = []
    result = resume_first_batches(
        tmp_path / f"checkpoint-8-{name}", lambda x: seen.append(x) or x @ x
    )
    assert result.nfev.tolist() == [32, 32] and calls <= len(seen) <= calls + 4  # Some are checked.
    np.testing.assert_allclose(result.fun, np.sum(result.x**2, axis=1), rtol=1e-6)
    assert np.all((result.x >= 1) & (result.x <= 2))


def resume_costly(path, fun):
    """`checkpoint-2` and its journal are from this call, killed in its 22nd evaluation."""
    space = {"kind": jaxeda.Choice(["a", None]), "x": jaxeda.Box(-1, 1)}
    settings = {"has_aux": True, "record": True, "max_evals": 24, "checkpoint": path}
    return jaxeda.minimize(jaxeda.host(fun, cache=True), space, jaxeda.CEM(16), **settings)


def test_a_checkpoint_with_a_ledger_and_a_journal(tmp_path):
    for name in "checkpoint-2", "checkpoint-2.journal":
        shutil.copy(FIXTURES / name, tmp_path)
    seen = []

    def fun(x):
        seen.append(x)
        return x["x"] ** 2, {"both": np.full(2, x["x"])}

    log = resume_costly(tmp_path / "checkpoint-2", fun).evaluations
    # The journal's five serve only where this machine rounds the points as the first one did.
    assert 3 + 2 <= len(seen) <= 8 + 2
    np.testing.assert_allclose(log.aux["both"][:, 0] ** 2, log.fun, rtol=1e-12)
    np.testing.assert_array_equal(log.aux["both"][:, 1], log.x["x"])
    entries = journal.entries_in((FIXTURES / "checkpoint-2.journal").read_bytes())
    found = [(number, entry.value) for _, number, entry in entries]
    np.testing.assert_allclose(found, list(enumerate(log.fun))[16:21], rtol=1e-6)


def resume_front(path, fun):
    """`checkpoint-2-pareto` and its journal are from this call, killed in its 12th evaluation."""
    settings = {"size": 4, "record": True, "max_evals": 16, "checkpoint": path}
    return jaxeda.pareto(jaxeda.host(fun), jaxeda.Box(-1, 1), jaxeda.ParetoEDA(8), **settings)


@pytest.mark.long
def test_a_checkpoint_of_a_front(tmp_path):
    for name in "checkpoint-2-pareto", "checkpoint-2-pareto.journal":
        shutil.copy(FIXTURES / name, tmp_path)
    seen = []
    result = resume_front(tmp_path / "checkpoint-2-pareto", lambda x: seen.append(x) or (x, -x))
    assert 5 < len(seen) <= 5 + 4 and result.mask.all()
    log = result.evaluations
    np.testing.assert_array_equal(log.fun, np.outer(log.x, [1, -1]))
    assert result.fun[:, 0].min() == log.x.min()


def test_spec_and_sweep_folder(tmp_path):
    folder = shutil.copytree(FIXTURES / "sweep-1", tmp_path / "sweep")
    assert sweep.plan(FIXTURES / "spec-1.toml", folder).runs_left == 0
    table = sweep.read(folder, details=True)
    assert (
        table["selection"].tolist()
        == ["truncation(ratio=0.25)"] * 2 + ["truncation(ratio=0.5)"] * 2
    )
    np.testing.assert_allclose(table["fun"], np.sum(np.stack(table["x"]) ** 2, axis=1))


def resume_judged(path, max_evals):
    """`checkpoint-6` is from this call, with 800 evaluations."""
    settings = {"max_evals": max_evals, "tol": 0, "checkpoint": path}
    fun, space = jaxeda.host(lambda x: x @ x + 1), jaxeda.Box(-1, 1, shape=2)
    return jaxeda.minimize(fun, space, jaxeda.CEM(16), constraints=lambda x: x[0] - 1, **settings)


def test_a_checkpoint_that_knows_it_has_converged(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-6", tmp_path)
    result = resume_judged(path, 800)
    assert result.success and result.fun == pytest.approx(1) and result.nit == 50
    assert resume_judged(path, 832).nit == 52


def test_states_with_a_trail_and_means_of_attempts():
    algorithms = {"trail": jaxeda.OpenES(8), "means": jaxeda.Restarts(stages=1)}
    like = {name: blank(own, jaxeda.Box(-1, 1, shape=2)) for name, own in algorithms.items()}
    states = jaxeda.load(FIXTURES / "states-6", like=like)
    assert states["trail"].search.trail.all() and np.isinf(states["means"].search.batch_means).all()
    assert [state.nit for state in states.values()] == [1, 1]


def test_a_gaussian_does_not_pass_for_one_with_multipliers(tmp_path):
    space = jaxeda.Box(-1, 1, shape=2)
    jaxeda.save(tmp_path / "state", blank(jaxeda.CMAES(), space, inequalities=1))
    with pytest.raises(ValueError, match="does not match `like`"):
        jaxeda.load(tmp_path / "state", like=blank(jaxeda.Lagrangian(), space, inequalities=1))


def test_states_with_tags():
    spaces = {"real": jaxeda.Box(-1, 1, shape=2), "bits": jaxeda.Binary(4)}
    like = {name: blank(jaxeda.Auto(budget=100), space) for name, space in spaces.items()}
    states = jaxeda.load(FIXTURES / "states-7", like=like)
    assert states["bits"].search.turns.nfev == states["bits"].nfev > 0
    assert states["real"].best_fun == pytest.approx(float(sphere(states["real"].best_x)))
    with pytest.raises(ValueError, match="does not match `like`"):
        jaxeda.load(
            FIXTURES / "states-7", like | {"real": blank(jaxeda.Auto(noisy=True), spaces["real"])}
        )


def test_an_untagged_auto_does_not_pass_for_one_with_other_settings():
    front = jaxeda.ParetoEDA(8).init(0, NEWER, objectives=2, size=4)
    like = {"front": front, "bits": blank(jaxeda.Auto(budget=100, noisy=True), jaxeda.Binary(4))}
    with pytest.raises(ValueError, match="does not match `like`"):
        jaxeda.load(FIXTURES / "states-5", like=like)


def test_a_file_of_another_structure_says_what_it_holds(tmp_path):
    jaxeda.save(tmp_path / "whole", {"x": {"weights": np.zeros(2)}})
    with pytest.raises(ValueError, match=r"another structure, with .*x.*weights"):
        jaxeda.load(tmp_path / "whole", like={"weights": np.zeros(2)})

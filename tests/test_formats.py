"""What users stored with any version of each format opens, and can be carried on.

The fixtures are never rewritten: a new version of a format gets new ones beside them.
"""

import shutil

import jax
import numpy as np
import pytest
from helpers import ROOT, sphere

import jaxeda
from jaxeda import sweep

pytestmark = pytest.mark.usefixtures("quick_compiler")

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


def test_states_of_every_algorithm():
    def like(name):
        algorithm, space = small(name)
        shapes = jax.eval_shape(lambda: algorithm.init(0, space))
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)

    states = jaxeda.load(FIXTURES / "states-1", like={name: like(name) for name in STORED})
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


def test_checkpoint(tmp_path):
    def solve(**settings):
        return jaxeda.minimize(
            sphere, *small("umdac")[::-1], runs=2, history=True, max_generations=5, **settings
        )

    seen, path = [], shutil.copy(FIXTURES / "checkpoint-1", tmp_path)
    resumed = solve(checkpoint=path, callback=lambda result: seen.append(result.nit.tolist()))
    assert seen == [[4, 4], [5, 5]]
    np.testing.assert_allclose(resumed.history.fun, solve().history.fun, rtol=1e-3)


def test_spec_and_sweep_folder(tmp_path):
    folder = shutil.copytree(FIXTURES / "sweep-1", tmp_path / "sweep")
    assert sweep.plan(FIXTURES / "spec-1.toml", folder).runs_left == 0
    table = sweep.read(folder, details=True)
    assert (
        table["selection"].tolist()
        == ["truncation(ratio=0.25)"] * 2 + ["truncation(ratio=0.5)"] * 2
    )
    np.testing.assert_allclose(table["fun"], np.sum(np.stack(table["x"]) ** 2, axis=1))

"""Programs and files of release 0.2 keep working.

`fixtures/release-0.2` was written by that release, through the calls in `released_0_2.py`, and is
never rewritten. `expected.json` holds what the release itself got from each.
"""

import json
import shutil

import jax
import numpy as np
import pytest
import released_0_2 as released
from helpers import ROOT, assert_close, blank

import jaxeda
from jaxeda import sweep
from jaxeda._storage import archives

pytestmark = [
    pytest.mark.usefixtures("lenient"),
    pytest.mark.filterwarnings("ignore:.*an earlier Auto"),
]

FOLDER = ROOT / "tests/fixtures/release-0.2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
HOSTED = [name for name, call in released.CHECKPOINTS.items() if call.host is not None]
CHECKS = 4  # The most stored points that are evaluated again.


def each(names, *always):
    """For all but a few of the names, the test is `long`."""
    cases = [pytest.param(name, marks=() if name in always else pytest.mark.long) for name in names]
    return pytest.mark.parametrize("name", cases)


def opened(name):
    saved = released.STATES[name]
    like = blank(saved.algorithm, saved.space, **saved.init or {})
    return jaxeda.load(FOLDER / "states" / name, like=like)


def copied(name, folder):
    for path in (FOLDER / "checkpoints").iterdir():
        if path.name in (name, f"{name}.journal"):
            shutil.copy(path, folder)
    return folder / name


@pytest.mark.parametrize("name", released.STATES)
def test_a_state_opens(name):
    state = opened(name)
    counts = [state.nfev, state.nit, state.best_fun, state.best_violation]
    assert counts == EXPECTED[f"states/{name}"]["saved"]


@each(released.STATES, "auto-real-1", "auto-bits-0")
def test_a_state_goes_on(name):
    saved, state, expected = released.STATES[name], opened(name), EXPECTED[f"states/{name}"]
    assert [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(state.best_x)] == expected["x"]
    model = saved.algorithm.summary(state.domain, state.search)
    assert model.keys() >= set(expected["model names"])
    for field, values in expected["model"].items():
        assert_close(model[field], values)
    later = saved.step(state)
    assert later.nfev > state.nfev
    assert (later.best_violation, later.best_fun) <= (state.best_violation, state.best_fun)


def test_a_member_of_auto_that_is_still_the_same_loses_nothing():
    state = opened("auto-bits-0")
    stored, _ = archives.read(FOLDER / "states/auto-bits-0", "state")
    for field, array in state.search.searches[0].pyramid._asdict().items():
        np.testing.assert_array_equal(array, stored[f".search.chosen.searches[0].pyramid.{field}"])


def test_a_tree_with_a_batch_of_states_and_waiting_rows():
    one = blank(released.STATES["cmaes"].algorithm, released.BOX)
    like = {
        "waiting": blank(jaxeda.Auto(), released.BOX),
        "batch": jax.tree.map(lambda leaf: np.stack([leaf, leaf]), one),
        "key": jax.random.key(0),
        "counts": np.zeros(3, int),
        "rate": 0.0,
    }
    tree = jaxeda.load(FOLDER / "tree", like=like)
    assert [tree["waiting"].nfev, tree["waiting"].best_fun] == EXPECTED["tree"]["waiting"]
    assert tree["batch"].best_fun.tolist() == EXPECTED["tree"]["batch"]
    assert (tree["key"], tree["counts"].tolist(), tree["rate"]) == (
        jax.random.key(3),
        [0, 1, 2],
        0.5,
    )


@each([name for name in released.CHECKPOINTS if name not in HOSTED], "cmaes", "auto-bits")
def test_a_checkpoint_goes_on(name, tmp_path):
    call, expected = released.CHECKPOINTS[name], EXPECTED[f"checkpoints/{name}"]
    path = copied(name, tmp_path)
    found = released.fields_of(call.resume(path, call.evaluations))
    for field, values in expected["saved"].items():
        np.testing.assert_allclose(found[field], values, rtol=1e-6, err_msg=field)
    found = released.fields_of(call.resume(path, call.evaluations + 40))
    assert found["['nfev']"] == expected["later"]["['nfev']"]
    if "noisy" in name:  # What it held was a lucky value, and it now ends with a mean.
        x = np.array(found["['x']"])
        assert found["['fun']"] == pytest.approx(float(released.valley(x)), abs=0.3)
    else:
        assert np.all(np.greater(found["['nit']"], expected["saved"]["['nit']"]))


@each(HOSTED, "host-auto-settings")
@pytest.mark.filterwarnings("ignore:the objective failed")
def test_a_journal_counts_though_its_run_would_ask_for_other_points(name, tmp_path):
    call, expected, seen = released.CHECKPOINTS[name], EXPECTED[f"checkpoints/{name}"], []
    path = copied(name, tmp_path)
    result = call.resume(path, call.evaluations, seen.append)
    assert len(seen) <= CHECKS and result.nfev == call.evaluations
    assert_close(result.evaluations.fun, expected["fun"])
    least = np.nanmin(result.evaluations.fun[result.evaluations.violation == 0], axis=0)
    np.testing.assert_array_equal(np.min(result.fun, axis=0) if least.ndim else result.fun, least)
    if not least.ndim:
        assert_close(jax.tree.leaves(call.fun(result.x))[0], result.fun)
    assert call.resume(path, call.evaluations + 20, seen.append).nfev == call.evaluations + 20


@each(released.PROGRAMS, "budget", "tol")
def test_an_algorithm_with_every_optional_method(name):
    *call, settings = released.PROGRAMS[name]
    result, expected = (
        jaxeda.minimize(*call, **settings, reevaluate=0),
        EXPECTED[f"programs/{name}"],
    )
    assert result.status.tolist() == expected["status"]
    for part, found in ("fields", released.fields_of(result)), ("model", result.model):
        for field, values in expected[part].items():
            assert_close(np.asarray(found[field], float), np.asarray(values, float))


def test_the_optional_methods_that_refuse():
    algorithm = released.Doubled()
    with pytest.raises(ValueError, match="it needs two variables"):
        jaxeda.minimize(released.valley, jaxeda.Box(0, 1), algorithm)
    with pytest.raises(MemoryError, match="one run of Doubled"):
        algorithm.init(0, jaxeda.Box(0, 1, shape=100_000))
    batch, state = algorithm.ask(algorithm.init(0, released.BOX))
    with pytest.raises(ValueError, match="fixed design"):
        algorithm.tell(state, jaxeda.Batch(batch.x[:3]), np.zeros(3))


def test_a_sweep_folder_opens(tmp_path):
    folder, expected = shutil.copytree(FOLDER, tmp_path / "copy"), EXPECTED["sweep"]
    plan, table = (
        sweep.plan(folder / "spec.toml", folder / "sweep"),
        sweep.read(folder / "sweep", True),
    )
    assert plan.runs_left == 0 and plan.runs == len(table)
    assert (table["fun"].tolist(), table["nfev"].tolist()) == (expected["fun"], expected["nfev"])
    tables = {"columns": table, "plan": plan.cells, "summary": sweep.summarize(table)}
    tables |= {"tests": sweep.compare(table), "ranks": sweep.mean_ranks(table)}
    for name, found in tables.items():
        assert set(found) >= set(expected[name])


@pytest.mark.long
def test_a_sweep_folder_goes_on(tmp_path):
    folder = shutil.copytree(FOLDER, tmp_path / "copy")
    spec, before = folder / "spec.toml", sweep.read(folder / "sweep")
    spec.write_text(spec.read_text().replace("runs = 2", "runs = 3"))
    with pytest.warns(UserWarning, match="rows of 'auto' .* from release 0.2.0"):
        table = sweep.run(spec, folder / "sweep", progress=False)
    assert 2 * len(table) == 3 * len(before)
    assert table[table["run"] < 2].reset_index(drop=True).equals(before)


def test_the_commands_json_keeps_its_keys(cli):
    printed = json.loads(cli("run sphere -a cem -d 2 --max-evals 200 --json")[1])
    leaves = jax.tree.leaves_with_path(printed, is_leaf=lambda node: not isinstance(node, dict))
    assert {jax.tree_util.keystr(keys) for keys, _ in leaves} >= set(EXPECTED["json"])

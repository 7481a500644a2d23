"""Programs and files of release 0.1 keep working.

`fixtures/release-0.1` and `release-0.1-auto` were written by that release, through the calls in
`released.py`, and are never rewritten. `expected.json` holds what the release itself got from each.
"""

import json
import shutil

import numpy as np
import pytest
import released
from helpers import ROOT, assert_close, blank, long

import jaxeda
from jaxeda import sweep

pytestmark = pytest.mark.filterwarnings("ignore:.*holds a search of the Auto of release 0.1")

FOLDER = ROOT / "tests/fixtures/release-0.1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
AUTO_FOLDER = ROOT / "tests/fixtures/release-0.1-auto"
OF_AUTO = json.loads((AUTO_FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", sorted(path.name for path in (FOLDER / "states").iterdir()))
def test_a_state_goes_on(name):
    (algorithm, space), expected = released.small(name), EXPECTED[f"states/{name}"]
    state = jaxeda.load(FOLDER / "states" / name, like=algorithm.init(0, space))
    assert [state.nfev, state.best_fun] == expected["saved"]
    state = released.stepped(algorithm, state, released.STEPS_MORE)
    if name == "k2boa":  # Rounding decides among networks of equal score.
        assert state.nfev == expected["later"][0] and state.best_fun <= expected["saved"][1]
        return
    assert_close([state.nfev, state.best_fun], expected["later"])
    batch, _ = algorithm.ask(state)
    assert_close(np.asarray(batch.x)[np.asarray(batch.mask)].mean(axis=0), expected["asked"])


@pytest.mark.long
@pytest.mark.parametrize("name", released.CHECKPOINTS)
def test_a_checkpoint_goes_on(name, tmp_path):
    path = shutil.copy(FOLDER / "checkpoints" / name, tmp_path)
    with pytest.raises(ValueError, match="already past this budget"):
        released.resume(name, path, -1)
    for moment, more in ("saved", 0), ("later", 3):
        result = released.resume(name, path, more)
        if (name, moment) == ("auto", "later"):  # It goes on with batches of another width.
            saved = EXPECTED["checkpoints/auto"]["saved"]
            assert np.all(result.nfev > np.array(saved["nfev"]))
            assert np.all(result.fun <= np.array(saved["fun"]))
            continue
        for field, expected in EXPECTED[f"checkpoints/{name}"][moment].items():
            assert_close(getattr(result, field), expected)


@pytest.mark.parametrize(
    "name", ["real-3", *long(*sorted(released.AUTO_STATES.keys() - {"real-3"}))]
)
def test_a_state_of_auto_after_its_restarts_goes_on(name):
    (algorithm, space, fun, _), expected = released.AUTO_STATES[name], OF_AUTO[f"states/{name}"]
    with pytest.warns(UserWarning, match="goes on with today's Auto"):
        state = jaxeda.load(AUTO_FOLDER / "states" / name, like=blank(algorithm, space))
    assert [state.nfev, state.nit, state.best_fun] == expected["saved"]
    assert state.best_x.tolist() == expected["x"]
    model = algorithm.summary(state.domain, state.search)
    for field, values in expected["model"].items():
        assert_close(model[field], values)
    later = algorithm.step(state, fun)[0]
    assert later.nfev > state.nfev and later.best_fun <= state.best_fun


@pytest.mark.long
@pytest.mark.parametrize("name", released.AUTO_CHECKPOINTS)
def test_a_checkpoint_of_auto_after_its_restarts_goes_on(name, tmp_path):
    path = shutil.copy(AUTO_FOLDER / "checkpoints" / name, tmp_path)
    saved = released.resume_auto(name, path, 0)
    for field, expected in OF_AUTO[f"checkpoints/{name}"].items():
        assert getattr(saved, field).tolist() == expected
    later = released.resume_auto(name, path, 2000)
    assert (later.nfev == saved.nfev + 2000).all() and (later.fun <= saved.fun).all()


@pytest.mark.long
def test_a_sweep_folder_goes_on(tmp_path):
    folder = shutil.copytree(FOLDER, tmp_path / "copy")
    spec, before = folder / "spec.toml", sweep.read(folder / "sweep")
    assert sweep.plan(spec, folder / "sweep").runs_left == 0
    spec.write_text(spec.read_text().replace("runs = 2", "runs = 3"))
    with pytest.warns(UserWarning, match="rows of 'auto' .* Auto of release 0.1"):
        table = sweep.run(spec, folder / "sweep", progress=False)
    assert table["algorithm"].tolist() == ["auto"] * 3 + ["cem"] * 3
    assert table[table["run"] < 2].reset_index(drop=True).equals(before)
    is_new_auto = table.index == 2
    np.testing.assert_allclose(
        table["fun"][~is_new_auto], np.array(EXPECTED["sweep"])[~is_new_auto], rtol=1e-6
    )
    assert table["version"].tolist() == ["0.1.0", "0.1.0", jaxeda.__version__] * 2
    sweep.report(folder / "sweep")
    assert "2 from 0.1.0, 1 from" in (folder / "sweep/report.html").read_text()


def test_rows_that_release_0_2_made_with_the_earlier_auto_count_as_its(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/release-0.2/sweep", tmp_path / "sweep")
    manifest = folder / "sweep.json"
    manifest.write_text(manifest.read_text().replace('"auto_version": 2', '"auto_version": 1'))
    versions = sweep.read(folder).groupby("algorithm")["version"].unique().map(list)
    assert versions.to_dict() == {"auto": ["0.1.0"], "=EMNA": ["0.2.0"]}


def test_a_label_that_may_have_rows_of_the_old_cegna_warns(tmp_path):
    folder = shutil.copytree(FOLDER / "sweep", tmp_path / "sweep")
    cegna = {"name": "clustering", "form": "cegna", "label": "cem"}  # A label of that release.
    with pytest.warns(UserWarning, match="CEGNA of release 0.1"):
        sweep.plan({"runs": 1, "dims": 2, "problems": "sphere", "algorithms": [cegna]}, folder)


def test_a_state_of_another_algorithm_is_not_taken_for_an_old_auto():
    with pytest.raises(ValueError, match="does not match `like`"):
        jaxeda.load(FOLDER / "states/restarts", like=blank(jaxeda.Auto(), released.BOX))

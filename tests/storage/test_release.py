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

pytestmark = pytest.mark.filterwarnings("ignore:.*holds a search of an earlier Auto")

FOLDER = ROOT / "tests/fixtures/release-0.1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
AUTO_FOLDER = ROOT / "tests/fixtures/release-0.1-auto"
OF_AUTO = json.loads((AUTO_FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", sorted(path.name for path in (FOLDER / "states").iterdir()))
def test_a_state_goes_on(name):
    (algorithm, space), expected = released.small(name), EXPECTED[f"states/{name}"]
    state = jaxeda.load(FOLDER / "states" / name, like=algorithm.init(0, space))
    assert [state.nfev, state.best_fun] == expected["saved"]
    later = released.stepped(algorithm, state, 1)
    assert later.nfev > state.nfev and later.best_fun <= state.best_fun


@pytest.mark.long
@pytest.mark.parametrize("name", released.CHECKPOINTS)
def test_a_checkpoint_goes_on(name, tmp_path):
    path = shutil.copy(FOLDER / "checkpoints" / name, tmp_path)
    with pytest.raises(ValueError, match="already past this budget"):
        released.resume(name, path, -1)
    saved, later = (released.resume(name, path, more) for more in (0, 3))
    for field, expected in EXPECTED[f"checkpoints/{name}"]["saved"].items():
        assert_close(getattr(saved, field), expected)
    assert np.all((later.nit == saved.nit + 3) & (later.violation <= saved.violation))


@pytest.mark.parametrize(
    "name", ["real-3", *long(*sorted(released.AUTO_STATES.keys() - {"real-3"}))]
)
def test_a_state_of_auto_after_its_restarts_goes_on(name):
    (algorithm, space, fun, _), expected = released.AUTO_STATES[name], OF_AUTO[f"states/{name}"]
    with pytest.warns(UserWarning, match="goes on with today's Auto"):
        state = jaxeda.load(AUTO_FOLDER / "states" / name, like=blank(algorithm, space))
    assert [state.nfev, state.nit, state.best_fun] == expected["saved"]
    assert state.best_x.tolist() == expected["x"]
    for field, values in expected["model"].items():
        assert_close(state.model[field], values)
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
    with pytest.warns(UserWarning, match="rows of 'auto' .* from release 0.1"):
        table = sweep.run(spec, folder / "sweep", progress=False)
    assert table["algorithm"].tolist() == ["auto"] * 3 + ["cem"] * 3
    assert table[table["run"] < 2].reset_index(drop=True).equals(before)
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
    with pytest.warns(UserWarning, match="rows of 'cem' .* from release 0.1"):
        sweep.plan({"runs": 1, "dims": 2, "problems": "sphere", "algorithms": [cegna]}, folder)


def test_a_state_of_another_algorithm_is_not_taken_for_an_old_auto():
    with pytest.raises(ValueError, match="does not match `like`"):
        jaxeda.load(FOLDER / "states/restarts", like=blank(jaxeda.Auto(), released.BOX))

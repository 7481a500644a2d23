"""Files of release 0.3 open whole, and go on.

`fixtures/release-0.3` was written by that release, through the calls in `released_0_3.py`, and is
never rewritten. `expected.json` has what each file holds, and not what its run would do next.
"""

import json
import shutil

import numpy as np
import pytest
import released_0_3 as released
from helpers import ROOT

import jaxeda
from jaxeda import sweep

pytestmark = [
    pytest.mark.usefixtures("lenient"),
    pytest.mark.filterwarnings("ignore:the space has only"),
    pytest.mark.filterwarnings("ignore:.*(an earlier Auto|from release 0.3)"),
]

FOLDER = ROOT / "tests/fixtures/release-0.3"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
HOSTED = [name for name, call in released.CALLS.items() if call.on_host]
CHECKS = 4  # The most stored points that are evaluated again.
OWN_BUDGET = ["batch", "reevaluated"]  # Their history and their last rounds depend on it.


def each(names, *always):
    cases = [pytest.param(name, marks=() if name in always else pytest.mark.long) for name in names]
    return pytest.mark.parametrize("name", cases)


def checkpoints_of(name, folder):
    """Copies of the call's checkpoints, each with what it holds."""
    files = [file for file in EXPECTED if file.startswith(f"{name}.")]
    assert files
    for file in files:
        for path in (FOLDER / "checkpoints").glob(f"{file}*"):
            shutil.copy(path, folder)
        yield folder / file, EXPECTED[file]


def assert_opens_and_goes_on(call, path, held):
    nfev = held["['nfev']"]
    found = released.fields_of(call.resume(path, max_evals=nfev))
    if call.solve is jaxeda.optima and found["['mask']"] != held["['mask']"]:
        # That release also marked the best point of a search that had not converged.
        assert set(found["['fun']"]) <= set(held["['fun']"]) | {np.inf}
        assert sum(found["['mask']"]) >= sum(held["['mask']"]) - 1
        held = {"['nfev']": nfev, "['fun']": found["['fun']"]}
    for field, values in held.items():
        if isinstance(values, str | None):
            assert found[field] == values
        else:
            np.testing.assert_allclose(found[field], values, rtol=1e-6, err_msg=path.name + field)
    later = call.resume(path, max_evals=nfev + 200)
    assert nfev + 100 < later.nfev <= nfev + 200
    assert later.noisy or np.min(later.fun) <= np.min(held["['fun']"])


@each([name for name in released.COMPILED if name not in OWN_BUDGET], "bits")
def test_a_checkpoint_opens_and_goes_on(name, tmp_path):
    for path, expected in checkpoints_of(name, tmp_path):
        assert_opens_and_goes_on(released.CALLS[name], path, expected["held"])


@each(OWN_BUDGET)
def test_a_checkpoint_goes_on_to_its_end(name, tmp_path):
    call = released.CALLS[name]
    for path, expected in checkpoints_of(name, tmp_path):
        seen, held = [], expected["held"]
        result = call.resume(path, callback=seen.append)
        assert np.all(seen[0].nfev > np.array(held["['nfev']"]))
        assert np.all(seen[0].nit == np.add(held["['nit']"], 1))
        assert np.all(result.nfev == call.max_evals)
        assert result.noisy or np.all(result.fun <= np.array(held["['fun']"]))


@each(HOSTED, "host-order")
def test_a_host_checkpoint_opens_and_goes_on(name, tmp_path):
    for path, expected in checkpoints_of(name, tmp_path):
        path.with_name(f"{path.name}.journal").unlink()
        assert_opens_and_goes_on(released.CALLS[name], path, expected["held"])


@each(HOSTED, "host-order")
def test_a_journal_counts(name, tmp_path):
    for path, expected in checkpoints_of(name, tmp_path):
        seen, paid = [], expected["held"]["['nfev']"] + len(expected["journal"])
        settings = {"reevaluate": 0} if "noisy" in name else {}
        result = released.CALLS[name].resume(path, seen.append, max_evals=paid, **settings)
        assert result.nfev == paid and len(seen) <= CHECKS
        if "order" in name or "bits" in name:
            assert len(seen) == 2


def test_a_sweep_folder_opens(tmp_path):
    folder, expected = shutil.copytree(FOLDER / "sweep", tmp_path / "sweep"), EXPECTED["sweep"]
    plan, table = sweep.plan(FOLDER / "spec.toml", folder), sweep.read(folder, details=True)
    assert plan.runs_left == 0 and set(table) >= set(expected["columns"])
    assert (table["fun"].tolist(), table["nfev"].tolist()) == (expected["fun"], expected["nfev"])


@pytest.mark.long
def test_a_sweep_folder_goes_on(tmp_path):
    folder = shutil.copytree(FOLDER, tmp_path / "copy")
    spec, before = folder / "spec.toml", sweep.read(folder / "sweep")
    spec.write_text(spec.read_text().replace("runs = 2", "runs = 3"))
    table = sweep.run(spec, folder / "sweep", progress=False)
    assert 2 * len(table) == 3 * len(before)
    assert table[table["run"] < 2].reset_index(drop=True).equals(before)

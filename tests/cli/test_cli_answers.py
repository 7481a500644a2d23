"""What commands and sweeps say of bounds and noise, and of subsets, angles and conditions."""

import json

import numpy as np
import pandas as pd
import pytest

from jaxeda import sweep

pytestmark = pytest.mark.usefixtures("lenient")

PLAIN = """
import jax
def slope(x): return x[0] + (x[1] - 0.5) ** 2
def noisy(x, key): return x.sum() ** 2 + jax.random.normal(key)
"""
MIXED = """
import jaxeda, numpy as np
tree = {"kind": "=tree", "depth": jaxeda.Integer(1, 3)}
space = {
    "angle": jaxeda.Box(0, 6, periodic=True),
    "model": jaxeda.Choice([tree, {"kind": "ridge", "alpha": jaxeda.Box(0, 1)}]),
    "sites": jaxeda.Subset(4, 2),
}
def loss(x): return x["angle"] / 60 + x["model"].get("depth", 9) + x["sites"].sum()
"""
ANGLE = """
import jax.numpy as jnp, jaxeda
space = jaxeda.Box(0, 1, shape=2, periodic=[True, False])
def loss(x): return jnp.sum(x)
"""


@pytest.fixture(autouse=True)
def own_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"plain": PLAIN, "mixed": MIXED, "angle": ANGLE}.items():
        (tmp_path / f"{name}.py").write_text(text)


def test_a_bound_that_holds_the_answer_is_named(cli):
    command = "run plain.py:slope -a umdac -n 2 --lower 0,0 --upper 1,1 --max-evals 1e4"
    text = cli(f"{command} --target -1")[1]
    assert "a bound holds x[0]; wider" in text and "2 of the 2 runs ended at a bound" in text
    assert "optimistic" not in text and "bound" not in cli(f"{command} --target 1e-2")[1]
    report = json.loads(cli(f"{command} --target -1 --json")[1])
    assert report["results"]["at_bound"] == [[True, False]] * 2 and report["at_bound"] == 2


@pytest.mark.long
def test_noise_is_named_or_measured(cli):
    command = "run plain.py:noisy -a umdac -d 2 --lower -1 --upper 1 --max-evals 2000"
    assert "optimistic" in cli(f"{command} --reevaluate 0")[1]
    assert "standard error" in cli(command)[1]
    text = cli(f"{command} --reevaluate 100")[1]
    best = json.loads(cli(f"{command} --reevaluate 100 --json")[1])["best"]
    assert "optimistic" not in text and f"standard error of {best['fun_error']:.2g}" in text
    assert best["fun_error"] == pytest.approx(0.1, rel=0.3)


def test_other_bounds_keep_a_variable_periodic(cli, monkeypatch):
    spaces = []
    monkeypatch.setattr("jaxeda._calls.minimize.minimize", lambda _, s, *a, **k: spaces.append(s))
    cli("run angle.py:loss --upper 2")
    assert spaces[0].periodic == (True, False) and spaces[0].upper.tolist() == [2, 2]


@pytest.mark.long
def test_a_mixed_space_in_a_run(cli):
    command = "run mixed.py:loss --host -a random -n 2 --max-evals 200"
    report = json.loads(cli(f"{command} --json --record all.csv")[1])
    best = {"kind": "=tree", "depth": 1}
    assert report["best"]["x"]["model"] == best and report["best"]["x"]["sites"] == [0, 1]
    assert report["results"]["x"]["model"] == [best, best]
    assert "'model': {'depth': 1, 'kind': '=tree'}" in cli(command)[1]
    table = pd.read_csv("all.csv")
    assert len(table) == 400 and (table["sites[0]"] < table["sites[1]"]).all()
    assert not table.astype(str).map(lambda cell: str(cell).startswith("=")).any(axis=None)


def test_a_mixed_space_in_a_sweep(tmp_path):
    problem = {"name": "mixed.py:loss", "host": True}
    spec = {"runs": 12, "max_evals": 1, "algorithms": "random", "problems": [problem]}
    sweep.run(spec, "study", progress=False)
    rows = sweep.read("study", details=True)
    angle, model, depth, alpha, *sites = np.stack(rows["x"]).T
    assert (np.isnan(depth) == (model == 1)).all() and (np.isnan(alpha) == (model == 0)).all()
    assert set(model) == {0, 1}
    np.testing.assert_allclose(rows["fun"], angle / 60 + np.nan_to_num(depth, nan=9) + sum(sites))
    (tmp_path / "mixed.py").write_text(MIXED.replace(", periodic=True", ""))
    with pytest.raises(ValueError, match="its code changed"):
        sweep.plan(spec, "study")

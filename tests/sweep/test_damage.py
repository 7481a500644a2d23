"""A damaged part is named, and a report stays quick and readable as a sweep grows."""

import itertools
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from matplotlib.backends.backend_agg import FigureCanvasAgg

from jaxeda import sweep
from jaxeda.sweep import _report, _statistics

FIXTURES = ROOT / "tests/fixtures"


def test_a_flipped_bit_in_a_columns_name_of_an_old_part(tmp_path):
    folder = shutil.copytree(FIXTURES / "sweep-1", tmp_path / "sweep")
    (part,) = (folder / "parts").iterdir()
    data = bytearray(part.read_bytes())
    data[data.index(b"history_nfev")] ^= 1
    part.write_bytes(data)
    for call in sweep.read, sweep.report, lambda out: sweep.plan(FIXTURES / "spec-1.toml", out):
        with pytest.raises(ValueError, match=f"{part.name} is damaged"):
            call(folder)


def test_any_flipped_bit_of_a_new_part(tmp_path):
    spec = {"runs": 2, "dims": 2, "max_evals": 128, "algorithms": "cem", "problems": "sphere"}
    sweep.run(spec, tmp_path, progress=False)
    (part,) = (tmp_path / "parts").iterdir()
    whole = part.read_bytes()
    for place in np.random.default_rng(0).integers(len(whole), size=40):
        part.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(ValueError, match=f"{part.name} is damaged"):
            sweep.read(tmp_path)


def test_naming_the_settings_takes_work_in_step_with_their_number(monkeypatch):
    calls, split = [], _statistics._split
    monkeypatch.setattr(_statistics, "_split", lambda text: calls.append(1) or split(text))
    rows = pd.DataFrame({"algorithm": "cem", "options": [f"a=1, b={n}" for n in range(300)]})
    assert list(_statistics.by_configuration(rows))[7] == "cem (b=7)" and len(calls) <= 3 * 300


@pytest.mark.long
@pytest.mark.parametrize(("low", "high"), [(1000, 1900), (200, 3000), (1, 10**9)])
def test_the_labels_on_an_x_axis_do_not_overlap(low, high):
    rng, names = np.random.default_rng(0), [f"truncation(ratio=0.{n})" for n in range(1, 8)]
    rows = pd.DataFrame(
        itertools.product(names, [0.125, 0.25], range(3)), columns=["selection", "rate", "run"]
    )
    nfev = np.geomspace(low, high, len(rows)).astype(int)
    fixed = {"algorithm": "cem", "problem": "p", "dim": 2, "status": "TARGET", "success": True}
    table = pd.DataFrame(fixed | {"nfev": nfev, "error": np.nan, "maximize": False}).assign(
        fun=-1234.5 + rng.random(len(rows)) / 10,
        options="rate=" + rows["rate"].astype(str) + ", selection=" + rows["selection"],
        history_fun=[np.array([0, -1234.0])] * len(rows),
        history_nfev=[np.array([low, n]) for n in nfev],
        target=-1234.0,
        **rows[["selection", "rate"]],
    )
    figures = [figure for _, figure in _report._figures(table)]
    for figure in *figures, sweep.plots.runtimes(table).figure:
        FigureCanvasAgg(figure).draw()
        for ax in figure.axes:
            start, end = sorted(ax.get_xlim())
            labels = ax.get_xticklabels(which="both")
            shown = [t for t in labels if t.get_text() and start <= t.get_position()[0] <= end]
            boxes = [label.get_window_extent() for label in shown]
            assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
            assert len(shown) >= 2 or ax.get_label() == "<colorbar>"

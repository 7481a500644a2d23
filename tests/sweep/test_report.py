import io
import os
import re

import numpy as np
import pandas as pd
import pytest
from helpers import sphere
from scipy import stats

import jaxeda
from jaxeda import sweep
from jaxeda.sweep import _statistics, plots

WORDS = "\U0001f468\u200d\U0001f527\u3000\u2764\ufe0f\u200c\U0001fae9"
LABEL = "=1+1 <b>$a_{[|&" + WORDS
SPEC = f"""runs = 6
dims = 2
max_evals = 1000
precision = 1e-3
[[problems]]
name = "sphere"
label = '{LABEL}'
[[algorithms]]
name = "cem"
label = '{LABEL}'
population_size = 50
smoothing = [0.5, 1]
std_smoothing = [0.05, 0.5]
"""


def table_of(**samples):
    """Runs with a target of 0; a value at or below it is a success after 100 evaluations."""
    rows = pd.DataFrame(
        [(name, value) for name, values in samples.items() for value in values],
        columns=["algorithm", "fun"],
    )
    hit = rows["fun"] <= 0
    fixed = {
        "problem": "p",
        "dim": 2,
        "options": "",
        "error": np.nan,
        "maximize": False,
        "target": 0.0,
    }
    return rows.assign(
        **fixed,
        success=hit,
        status=np.where(hit, "TARGET", "MAX_EVALS"),
        nfev=np.where(hit, 100, 1000),
    )


def test_summary_by_hand():
    line = sweep.summarize(table_of(a=[0, 0, 1, 3])).iloc[0]
    assert line[["runs", "mean", "median", "success_rate", "ert"]].tolist() == [
        4,
        1,
        0.5,
        0.5,
        1100,
    ]
    assert line["std"] == pytest.approx(2**0.5)


def test_tests_against_scipy_with_holms_correction():
    a = np.random.default_rng(0).normal(10, 1, 30)
    b, c = a + 0.2, a + 2
    tests = sweep.compare(table_of(c=c, a=a, b=b))
    assert tests[["first", "second", "better"]].to_numpy().tolist() == [
        ["a", "b", ""],
        ["a", "c", "a"],
        ["b", "c", "b"],
    ]
    raw = [stats.ttest_ind(x, y, equal_var=False).pvalue for x, y in ((a, b), (a, c), (b, c))]
    np.testing.assert_allclose(tests["welch"], np.multiply(raw, [1, 3, 2]))
    assert tests["rank"][0] == pytest.approx(stats.mannwhitneyu(a, b).pvalue)
    assert (
        tests["bootstrap"][0] == pytest.approx(raw[0], abs=0.02) and tests["bootstrap"][1] < 0.001
    )
    np.testing.assert_allclose(
        _statistics.holm(np.array([0.04, np.nan, 0.01, 0.03])), [0.06, np.nan, 0.03, 0.06]
    )


def test_direction_failures_and_ties():
    higher = table_of(low=range(1, 11), high=range(21, 31)).assign(maximize=True)
    assert sweep.compare(higher)["better"].tolist() == ["high"]
    failing = sweep.compare(table_of(broken=[np.nan] * 10, sound=range(1, 11)))
    assert failing["better"].tolist() == ["sound"] and failing["welch"].isna().all()
    # How far a run overshot its target is luck.
    tied = sweep.compare(table_of(near=[*[-1e-9] * 20, 1], far=[*[-1.0] * 20, 1]))
    assert tied["rank"].tolist() == [1]


@pytest.mark.parametrize("sign", [1, -1])
def test_medians_rank_a_failed_run_worst_and_plots_keep_the_users_sign(sign):
    values = sign * np.array([1, 2, 3, np.nan, np.nan])
    rows = table_of(a=values).assign(
        maximize=sign < 0,
        status="MAX_EVALS",
        history_fun=[np.array([2 * value, value]) for value in values],
        history_nfev=[np.array([10, 20])] * 5,
        p=1,
        q=1,
    )
    assert sweep.summarize(rows)["median"].tolist() == [3 * sign]
    assert plots.convergence(rows).lines[0].get_ydata().tolist() == [6 * sign, 3 * sign]
    assert plots.violins(rows).lines[0].get_xdata()[0] == 3 * sign
    assert plots.heatmap(rows, "p", "q").images[0].get_array()[0, 0] == 3 * sign
    steps, shares = plots.ecdf(rows).lines[0].get_data()
    assert steps[::sign][-1] == 3 * sign and shares[::sign][[0, -1]].tolist() == [0, 0.6]


def test_from_spec_to_page_with_users_text_kept_as_text(cli, tmp_path):
    (tmp_path / "spec.toml").write_text(SPEC, encoding="utf-8")
    code, text, _ = cli("sweep spec.toml --out out --dry-run")
    assert (
        code == 0 and "4 cells, 24 runs (24 left to do), 1 compilations" in text and LABEL in text
    )
    assert cli("report out")[0] == 2 and not (tmp_path / "out").exists()
    code, _, errors = cli("sweep spec.toml --out out")
    assert code == 0 and "100%" in errors
    code, text, _ = cli("report out --csv")
    assert code == 0 and f"{LABEL} (smoothing=1.0, std_smoothing=0.5)" in text and "ERT" in text

    files = {path.name: path.read_text(encoding="utf-8") for path in (tmp_path / "out").glob("*.*")}
    page = files["report.html"]
    assert "<b>" not in page and "&lt;b&gt;" in page and "Tests of significance" in page
    assert re.findall(r'(?:src|href)="(.{4})', page) == ["data", '#p0"', "data", "data"]
    assert r"=1+1 \<b\>\$a\_{\[\|\&" in files["summary.md"]
    assert r"=1+1 \textless{}b\textgreater{}\$a\_\{{[}\textbar{}\&" in files["tests.tex"]
    assert set(pd.read_csv(tmp_path / "out/results.csv")["problem"]) == {f"'{LABEL}"}
    assert "results.csv lacks" not in text + cli("report out")[1]
    os.utime(tmp_path / "out/results.csv", (0, 0))
    assert "results.csv lacks the newer runs" in cli("report out")[1]

    assert all(WORDS in files[name] for name in ("report.html", "summary.md", "tests.tex"))

    rows = sweep.read(tmp_path / "out", details=True)
    assert WORDS in plots.ecdf(rows).get_legend().get_texts()[0].get_text()
    last = rows[(rows["smoothing"] == 1) & (rows["std_smoothing"] == 0.5)]
    assert plots.convergence(rows).lines[3].get_ydata()[-1] == np.quantile(
        last["error"], 0.5, method="nearest"
    )
    assert plots.ecdf(rows).lines[3].get_ydata()[-1] == last["success"].mean() > 0
    assert plots.violins(rows).lines[3].get_xdata()[0] == pytest.approx(
        np.median(np.log10(last["error"]))
    )
    assert (
        plots.heatmap(rows, "smoothing", "std_smoothing").images[0].get_array()[1, 1]
        == last["error"].median()
    )


@pytest.mark.parametrize("locale", [("cp1252", "strict"), ("ascii", "surrogateescape")])
def test_a_label_that_the_output_cannot_encode_is_escaped(locale, cli, tmp_path, monkeypatch):
    (tmp_path / "spec.toml").write_text(SPEC, encoding="utf-8")
    output = io.TextIOWrapper(io.BytesIO(), *locale, write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdout", output)
        assert cli("sweep spec.toml --dry-run")[0] == 0
    assert rb"\U0001f468\u200d" in output.buffer.getvalue()


def test_population_plot_draws_the_points_and_the_model():
    algorithm = jaxeda.UMDAc(20, elites=3)
    state, _ = algorithm.step(algorithm.init(0, jaxeda.Box(-5, 5, shape=2)), sphere)
    ax = plots.population(algorithm, state, sphere)
    assert [len(line.get_xdata()) for line in ax.lines] == [17, 3]
    np.testing.assert_allclose(ax.patches[0].center, state.search.model["mean"])
    assert ax.patches[1].width == pytest.approx(4 * float(state.search.model["std"].max()))


def test_mean_ranks_and_runtimes_over_the_shared_problems():
    def rows(problem, algorithm, fun, nfev, status="MAX_EVALS"):
        line = {"problem": problem, "algorithm": algorithm, "fun": fun, "nfev": nfev}
        usual = {"dim": 2, "options": "", "error": np.nan, "maximize": False, "target": 0.0}
        return [usual | line | {"status": status}] * 3

    table = pd.DataFrame(
        rows("solved", "a", -1, 40, "TARGET")
        + rows("solved", "b", 0, 20, "TARGET")
        + rows("hard", "a", 3, 100)
        + rows("hard", "b", np.nan, 100)
        + rows("tied", "a", 5, 100)
        + rows("tied", "b", 5, 60)
        + rows("harder", "a", 7, 100)
        + rows("harder", "b", 8, 100)
        + rows("only b", "b", 0, 2, "TARGET")
    )
    assert sweep.mean_ranks(table).to_numpy().tolist() == [["a", 1.375, 3, 4], ["b", 1.625, 2, 4]]
    a, b = sweep.plots.runtimes(table).lines
    assert (a.get_ydata()[-1], b.get_ydata()[-1]) == pytest.approx((1, 0.5))
    assert set(b.get_xdata()[1:-1]) == {10, 30}
    even = table[6:12].drop([8, 11]).assign(fun=[1, 4, 3, 3])  # The medians are 2.5 and 3.
    assert sweep.mean_ranks(even)["algorithm"].tolist() == ["a", "b"]
    assert sweep.mean_ranks(table[15:21].assign(problem=list("xxxyyy"))).empty

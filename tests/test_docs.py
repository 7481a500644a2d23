"""The docs' examples run, their links lead somewhere, and the reference is whole."""

import re
import runpy
import shlex

import pytest
from helpers import ROOT

import jaxeda
from jaxeda import sweep

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_examples(page, tmp_path, monkeypatch, lenient):
    source = "\n".join(blocks(page, "python"))
    assert "assert " in source
    if "import gymnax" in source:
        pytest.importorskip("gymnax", reason="it has no release for the newest Python")
    (tmp_path / "example.py").write_text(source, encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    runpy.run_path("example.py", run_name="__main__")


def test_specs(tmp_path):
    specs = [spec for page in PAGES for spec in blocks(page, "toml")]
    for spec in [*specs, (ROOT / "examples/sweep.toml").read_text()]:
        (tmp_path / "spec.toml").write_text(spec)
        assert sweep.plan(tmp_path / "spec.toml").runs > 0


def test_the_readmes_main_job_with_fewer_runs(cli):
    command = blocks(ROOT / "README.md", "sh")[0].partition("bin/jaxeda ")[2].replace("\\\n", "")
    code, text, _ = cli(" ".join(shlex.split(command)).replace("--runs 1024", "--runs 4"))
    assert code == 0 and "4 runs" in text and "reached 1e-10" in text


def test_links():
    for page in PAGES:
        prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)
        for target in re.findall(r"\]\(([^)#]+)", prose):
            assert (page.parent / target).exists(), (page, target)


def test_the_reference_names_the_whole_interface():
    words = set(re.findall(r"\w+", (ROOT / "docs/reference.md").read_text(encoding="utf-8")))
    assert set(jaxeda.__all__) - {kind.__name__ for kind in jaxeda.ALGORITHMS.values()} <= words
    choices = (ROOT / "docs/algorithms.md").read_text(encoding="utf-8")
    assert all(
        f"`{kind.__name__}` | `{name}`" in choices for name, kind in jaxeda.ALGORITHMS.items()
    )


def test_the_citation_has_the_current_version():
    assert f"\nversion: {jaxeda.__version__}\n" in (ROOT / "CITATION.cff").read_text()

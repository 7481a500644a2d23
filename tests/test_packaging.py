import shutil
import subprocess
import sys
import zipfile

from helpers import ROOT, python

import jaxeda


def test_a_wheel_built_from_the_sdist_holds_every_module_and_runs(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT,
        source,
        symlinks=True,
        ignore=shutil.ignore_patterns(".*", "*.egg-info", "build", "results", "site"),
    )
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", source], check=True, capture_output=True
    )
    (wheel,) = (source / "dist").glob(f"jaxeda-{jaxeda.__version__}-*.whl")
    zipfile.ZipFile(wheel).extractall(site)

    expected = {path.relative_to(ROOT).as_posix() for path in (ROOT / "jaxeda").rglob("*.py")}
    expected |= {f"jaxeda/kernels/{path.name}" for path in (ROOT / "kernels").glob("*.py")}
    assert {path.relative_to(site).as_posix() for path in site.rglob("*.py")} == expected
    done = python("-m", "jaxeda", "run", "sphere", "-a", "umdac", "-d", "2", cwd=site)
    assert done.returncode == 0 and "100.0% reached" in done.stdout


def test_a_clone_without_symlinks_imports_its_own_kernels(tmp_path):
    shutil.copytree(ROOT / "jaxeda", tmp_path / "jaxeda", ignore=shutil.ignore_patterns("kernels"))
    shutil.copytree(ROOT / "kernels", tmp_path / "kernels")
    (tmp_path / "jaxeda/kernels").write_text("../kernels")  # As git writes a link there.
    done = python("-c", "from jaxeda.kernels import linalg; print(linalg.__file__)", cwd=tmp_path)
    assert done.stdout.strip() == str(tmp_path / "kernels/linalg.py"), done.stderr

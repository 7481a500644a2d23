"""Imports go one way, and importing the package is light."""

import ast
import graphlib
import importlib.util
import re

from helpers import ROOT, python

from jaxeda import _calls

LAYERS = [
    ["kernels", "_base", "_backend"],
    [
        "_spaces",
        "_constraints",
        "_result",
        "_pareto_result",
        "_optima_result",
        "_fit_result",
        "_views",
        "schedules",
    ],
    ["_domain"],
    ["_objective"],
    ["_core", "models", "selection", "problems"],
    ["_driver"],  # Before the algorithms, so that it can name none.
    ["_finish"],
    ["algorithms", "_storage"],
    ["_checkpoints"],
    ["_calls", "_names"],
    ["_scipy", "_contract"],
    ["extend", "sweep"],
    ["_cli", "__main__"],
]


def layer(module):
    part = module.split(".")[1]
    return next((number for number, parts in enumerate(LAYERS) if part in parts), 0)


def imports(path, package):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def test_imports_go_one_way():
    files = [*(ROOT / "kernels").glob("*.py"), *(ROOT / "jaxeda").rglob("*.py")]
    assert len(files) > 30
    for path in set(files) - {ROOT / "jaxeda/__init__.py"}:
        parts = path.relative_to(ROOT).with_suffix("").parts
        parts = parts if parts[0] == "jaxeda" else ("jaxeda", *parts)
        assert any(parts[1] in names for names in LAYERS), path
        for name in imports(path, ".".join(parts[:-1])):
            assert not name.startswith(("jax._src", "experiments", "pickle")), (path, name)
            if name.startswith("jaxeda"):
                assert layer(name) <= layer(".".join(parts)), (path, name)


def test_only_the_back_end_knows_of_xla_and_of_jaxs_inner_workings():
    signs = r"jax\.(extend|interpreters|experimental)|__version_info__|xla_|optimization_barrier"
    files = {*(ROOT / "kernels").glob("*.py"), *(ROOT / "jaxeda").rglob("*.py")}
    knowing = {path.parent.name for path in files if re.search(signs, path.read_text())}
    assert knowing == {"_backend"}
    assert not [path for path in (ROOT / "kernels").glob("*.py") if "cpu=" in path.read_text()]


def test_experiments_use_the_public_interface_only():
    reads_the_driver = ROOT / "experiments/compilers/worker.py"  # It measures that very program.
    for path in set((ROOT / "experiments").rglob("*.py")) - {reads_the_driver}:
        package = ".".join(path.relative_to(ROOT).parts[:-1])
        for name in imports(path, package):
            assert not (name.startswith("jaxeda") and "._" in name), (path, name)
        assert "jaxeda._" not in path.read_text()


def test_import_loads_no_extra_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxeda
heavy = {"typer", "rich", "pandas", "pyarrow", "matplotlib", "safetensors", "scipy.stats"}
heavy |= {"bbobax", "loky", "chex"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
assert before.items() <= dict(jax.config.values).items()
jax.config.update("jax_num_cpu_devices", 3)  # Raises once the backend has started.
"""
    done = python("-c", code)
    assert done.returncode == 0, done.stderr


def test_no_modules_import_each_other():
    graph = {}
    for path in (ROOT / "jaxeda").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        name = ".".join(parts[:-1] if parts[-1] == "__init__" else parts)
        graph[name] = set(imports(path, ".".join(parts[:-1])))
    for name, imported in graph.items():
        modules = {item if item in graph else item.rpartition(".")[0] for item in imported}
        graph[name] = (modules & graph.keys()) - {"jaxeda"}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 60


def test_sweeps_enter_the_driver_by_the_package_of_calls():
    packages = "_calls", "_checkpoints", "_driver", "_finish"
    for path in (ROOT / "jaxeda/sweep").glob("*.py"):
        names = [name for name in imports(path, "jaxeda.sweep") if name.startswith("jaxeda.")]
        entries = {name for name in names if name.split(".")[1] in packages}
        assert entries <= {f"jaxeda._calls.{name}" for name in _calls.__all__}, path

"""The generated parts of the site: the home page and the pages of docstrings."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import griffe
from mkdocs.structure.files import File, Files

import jaxeda

ROOT = Path(__file__).parent.parent
MODULES = "extend", "models", "selection", "schedules", "problems", "sweep", "kernels"
FIRST = "minimize", "maximize", "Result", "least_squares", "FitResult"
FIRST += "pareto", "ParetoResult", "optima", "OptimaResult"
FIRST += "Box", "Integer", "Choice", "Binary", "Categorical", "Permutation", "Subset"
# The options of mkdocstrings for the classes whose members need choosing.
OPTIONS = {
    "jaxeda.extend.Algorithm": "inherited_members: true",
    "jaxeda.extend.Domain": (
        "members: [first_points, repair, rounded, active, to_levels, from_levels, "
        "without_permutations]"
    ),
    "jaxeda.Algorithm": "members: [init, ask, tell, step, warm_start]",
    "jaxeda.State": "members: [pareto_front]",
    "jaxeda.problems.Problem": "members: false",
}
PARSING: griffe.GoogleOptions = {  # As in mkdocs.yml.
    "returns_multiple_items": False,
    "returns_named_value": False,
    "warn_missing_types": False,
}
# Users receive these and do not construct them, so they show no signature.
RECORDS = (
    "Domain",
    "Evaluations",
    "Feedback",
    "FitResult",
    "Front",
    "History",
    "Info",
    "OptimaResult",
    "ParetoResult",
    "Problem",
    "Result",
    "State",
    "Status",
)


def on_files(files: Files, config: Any) -> Files:
    """Add the README as the home page, the file that it links to, and the API pages."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = {"index.md": readme.replace("](docs/", "]("), **dict(_api_pages())}
    for name in "examples/sweep.toml", "CITATION.cff":
        pages[name] = (ROOT / name).read_text(encoding="utf-8")
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def _api_pages() -> Iterator[tuple[str, str]]:
    algorithms = sorted(jaxeda.algorithms.__all__, key=lambda name: (name == "ALGORITHMS", name))
    others = [name for name in jaxeda.__all__ if name not in (*FIRST, *MODULES, *algorithms)]
    for page, title, names in (
        ("jaxeda", "jaxeda", [*FIRST, *others]),
        ("algorithms", "Algorithms", algorithms),
    ):
        entries = [_entry(f"jaxeda.{name}", 2) for name in names]
        yield f"api/{page}.md", "\n\n".join([f"# {title}", *entries])
    for name in MODULES:
        yield f"api/{name}.md", "\n\n".join(_module_sections(getattr(jaxeda, name), 1))


def _module_sections(module: ModuleType, level: int) -> Iterator[str]:
    yield f"{'#' * level} {module.__name__}\n\n{inspect.getdoc(module)}"
    items = {name: getattr(module, name) for name in module.__all__}
    for name, item in items.items():
        if not inspect.ismodule(item):
            yield _entry(f"{module.__name__}.{name}", level + 1)
    for item in filter(inspect.ismodule, items.values()):
        yield from _module_sections(item, level + 1)


def _entry(path: str, level: int) -> str:
    options = [f"heading_level: {level}", *([OPTIONS[path]] if path in OPTIONS else [])]
    return f"::: {path}\n    options:" + "".join(f"\n      {option}" for option in options)


class Signatures(griffe.Extension):
    """Supplies what the source does not show, since it is made when jaxeda is imported."""

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        kind = griffe.dynamic_import(cls.path) if _is_exported(cls.name) else None
        if kind is not None and cls.name not in RECORDS:
            cls.set_member("__init__", _function("__init__", kind.__init__))

    def on_module_members(self, *, mod: griffe.Module, **_: Any) -> None:
        if mod.path == "jaxeda._calls.minimize":
            for name in "minimize", "maximize":
                function = _function(name, getattr(jaxeda, name))
                function.returns = "Result"
                text = inspect.getdoc(getattr(jaxeda, name)) or ""
                function.docstring = griffe.Docstring(
                    text, parent=function, parser="google", parser_options=PARSING
                )
                mod.set_member(name, function)


def _is_exported(name: str) -> bool:
    modules = [jaxeda, *(getattr(jaxeda, module) for module in MODULES)]
    return any(name in module.__all__ for module in modules)


def _function(name: str, function: Any) -> griffe.Function:
    parameters = [
        griffe.Parameter(
            item.name,
            kind=griffe.ParameterKind[item.kind.name.lower()],
            default=None if item.default is item.empty else _short(item.default),
        )
        for item in inspect.signature(function).parameters.values()
    ]
    return griffe.Function(name, parameters=griffe.Parameters(*parameters))


def _short(default: Any) -> str:
    """An algorithm that is a default shows its name, without all of its own defaults."""
    text = repr(default)
    return re.sub(r"\(.*", "()", text) if isinstance(default, jaxeda.Algorithm) else text

"""Algorithms, selections and objectives from the words that people type. Nothing is evaluated."""

import ast
import dataclasses
import importlib.util
import inspect
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from . import schedules, selection
from ._base import checks
from ._core.algorithm import Algorithm
from ._objective.host import unwrapped
from .algorithms import ALGORITHMS

_SELECTIONS = {
    name.lower(): getattr(selection, name) for name in selection.__all__ if name != "Selection"
}
_CALLS = _SELECTIONS | {"linear": schedules.Linear} | dict(ALGORITHMS)
_OPTIMIZERS = "adam", "adamw", "sgd", "rmsprop", "lion"
_WORDS = {"true": True, "false": False, "none": None, "inf": float("inf")}
_LONGEST_VALUE = 1000


def algorithm_name(name: object) -> str:
    """The key in `ALGORITHMS` for a key or a class name, in any letter case."""
    by_class = {kind.__name__.lower(): key for key, kind in ALGORITHMS.items()}
    if isinstance(name, str) and name.strip().lower() in by_class:
        return by_class[name.strip().lower()]
    return checks.one_of("algorithm", name, ALGORITHMS)


def option_names(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def make_algorithm(base: Any, options: Mapping[str, Any]) -> Algorithm:
    """An algorithm from its name, its class or `file.py:name`, or a copy of one, with options.

    Options may be values or their text, such as "0.3" or "sampled(tournament, 500)".
    """
    if names_file(base):
        base, _ = load_algorithm(base)
    if isinstance(base, Algorithm):
        return base.replace(**_arguments(type(base), (), options)) if options else base
    kind = base if is_algorithm(base) else ALGORITHMS[algorithm_name(base)]
    return _construct(kind, (), options)


def is_algorithm(item: object) -> bool:
    """Whether it is an algorithm, or the class of one."""
    return issubclass(item if isinstance(item, type) else type(item), Algorithm)


def _construct(kind: type, args: Any, options: Mapping[str, Any]) -> Any:
    return kind(**_arguments(kind, args, options))


def _arguments(kind: type, args: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    names, parameters = option_names(kind), inspect.signature(kind).parameters.values()
    positional = [item.name for item in parameters if item.kind is not item.KEYWORD_ONLY]
    if len(args) > len(positional):
        raise ValueError(
            f"{kind.__name__} takes ({', '.join(positional)}) by position, got {len(args)} values"
            + "; write the others as name=value" * (len(names) > len(positional))
        )
    given = dict(zip(positional, args, strict=False))
    for key, value in options.items():
        key = checks.one_of(f"option of {kind.__name__}", key, names)
        if key in given:
            raise ValueError(f"{key} is given twice")
        given[key] = value
    for key, value in given.items():
        value = parse_value(value) if isinstance(value, str) else value
        if key in ("selection", "inner") and isinstance(value, str):
            value = _construct(_SELECTIONS[checks.one_of("selection", value, _SELECTIONS)], (), {})
        if key == "algorithm" and isinstance(value, str | type):
            value = make_algorithm(value, {})
        given[key] = value
    return given


def parse_value(text: str) -> Any:
    """A number, a truth value, a call such as `boltzmann(0.5)`, or else the word."""
    if len(text) > _LONGEST_VALUE:
        raise ValueError(f"a value may have {_LONGEST_VALUE} characters, got {len(text)}")
    try:
        node = ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return text
    return _value(node, text)


def _value(node: ast.expr, text: str) -> Any:
    match node:
        case ast.Constant(value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
            return -number
        case ast.Name(word):
            return _WORDS.get(word.lower(), word)
        case ast.Call(ast.Name(word), args, keywords) if word.lower() in _OPTIMIZERS:
            options = {str(item.arg): _value(item.value, text) for item in keywords}
            numbers = (checks.number(f"a setting of {word}", _value(arg, text)) for arg in args)
            return getattr(importlib.import_module("optax"), word.lower())(*numbers, **options)
        case ast.Call(ast.Name(word), args, keywords):
            kind = _CALLS[checks.one_of("selection, schedule or algorithm", word, _CALLS)]
            options = {str(item.arg): _value(item.value, text) for item in keywords}
            return _construct(kind, [_value(arg, text) for arg in args], options)
    return ast.get_source_segment(text.strip(), node)


def names_file(name: Any) -> bool:
    return isinstance(name, str) and (":" in name or name.strip().lower().endswith(".py"))


def split_reference(reference: str, folder: Path = Path()) -> tuple[Path, str]:
    file, _, name = reference.strip().rpartition(":")
    if not file or not name.isidentifier():
        raise ValueError(
            "write your own objective as file.py:function, and your own algorithm as "
            f"file.py:Class; got {reference!r}"
        )
    path = folder / Path(file).expanduser()
    if not path.is_file():
        raise ValueError(f"there is no file {str(path)!r}")
    return path, name


def _load_module(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"_jaxeda_user_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise ValueError(f"{str(path)!r} is not a Python file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent.resolve()) not in sys.path:
        sys.path.append(str(path.parent.resolve()))  # For the file's own imports.
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise ValueError(
            f"{str(path)!r} failed to load: {type(error).__name__}: {error}"
        ) from error
    finally:
        # Unlisted, its functions travel to worker processes by value; they cannot import it.
        del sys.modules[spec.name]
    return module


def load_algorithm(reference: str, folder: Path = Path()) -> tuple[Any, str]:
    """For `file.py:name`: the algorithm or its class, and its exact name."""
    path, name = split_reference(reference, folder)
    items = vars(_load_module(path))
    found = [key for key, item in items.items() if is_algorithm(item)]
    if name not in found and (name in items or not found):
        raise ValueError(
            f"{name} is no algorithm of {str(path)!r}; define it there as a subclass of "
            "jaxeda.Algorithm, or as an object such as jaxeda.EMNA(100)"
        )
    name = name if name in found else checks.one_of(f"algorithm of {path.name}", name, found)
    return items[name], name


def load_function(reference: str, folder: Path = Path()) -> tuple[Callable[..., Any], Any, str]:
    """For `file.py:function`: the function, the `space` of it or its file, and its exact name."""
    path, name = split_reference(reference, folder)
    module = _load_module(path)
    functions = [
        key for key, item in vars(module).items() if callable(item) and not key.startswith("__")
    ]
    if not functions:
        raise ValueError(f"{str(path)!r} defines no function")
    name = name if name in functions else checks.one_of(f"function of {path.name}", name, functions)
    function = getattr(module, name)
    return function, getattr(unwrapped(function), "space", getattr(module, "space", None)), name

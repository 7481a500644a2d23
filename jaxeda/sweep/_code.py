"""The text that reveals a change in a user's code.

It comes from source, never from bytecode, so that a folder outlasts a version of Python.
"""

import ast
import dataclasses
import dis
import functools
import inspect
import os
import sysconfig
import textwrap
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._base.struct import Struct, is_built_in
from .._storage.fingerprints import describe
from ..problems import Problem
from ._captures import captures

# No lists or dicts: a function that keeps a log or a cache in one has not changed.
_DATA = int, float, complex, str, bytes, tuple, os.PathLike, np.generic, np.ndarray, jax.Array


def function_code(fun: Callable[..., Any], with_data: bool) -> str:
    """A callable's source and, `with_data`, the values that it holds or reads.

    Data is for host functions. A JAX function shows its data in its values, up to rounding.
    """
    return "\n".join(_pieces(fun, with_data, set()))


def algorithm_code(part: Any) -> str:
    """The user's own methods and functions in an algorithm."""
    if not isinstance(part, Struct):
        return _source(part) if _is_users(part) else ""
    inner = (algorithm_code(getattr(part, field.name)) for field in dataclasses.fields(part))
    return "\n".join(filter(None, [*map(_source, _methods(type(part))), *inner]))


def _pieces(fun: Callable[..., Any], with_data: bool, seen: set[int]) -> Iterator[str]:
    if id(fun) in seen:
        return
    seen.add(id(fun))
    fun, held = inspect.unwrap(fun), list[Any]()
    if isinstance(fun, Problem):
        yield describe(fun) if with_data else fun.name
    elif isinstance(fun, functools.partial):
        bound = [*fun.args, *(value for _, value in sorted(fun.keywords.items()))]
        held = [fun.func, *filter(callable, bound)]
        if with_data:
            yield f"given {describe(fun.args)} {describe(fun.keywords)}"
    elif _is_users(fun):
        yield _source(fun)
        held = [
            *(fun.__defaults__ or ()),
            *(fun.__kwdefaults__ or {}).values(),
            *captures(fun, _DATA),
        ]
    elif isinstance(fun, types.MethodType):
        yield f"method {fun.__name__}"
        held = _members(fun.__self__)
    else:
        yield str(getattr(fun, "__name__", type(fun).__name__))
        held = _members(fun)
    for value in held:
        if callable(value):
            yield from _pieces(value, with_data, seen)
        elif with_data and isinstance(value, _DATA):
            yield f"reads {describe(value)}"


def _methods(kind: type) -> list[types.FunctionType]:
    # Python generates some special methods, and not alike in all versions.
    return [
        inspect.unwrap(member)
        for base in kind.__mro__
        if not is_built_in(base)
        for name, member in sorted(vars(base).items())
        if _is_users(inspect.unwrap(member)) and (name == "__call__" or not name.startswith("__"))
    ]


def _is_users(function: Any) -> bool:
    """An installed package's source is left out, so that an upgrade does not block resuming."""
    if not isinstance(function, types.FunctionType):
        return False
    path = Path(function.__code__.co_filename)
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return not (installed or path.is_relative_to(sysconfig.get_path("stdlib")))


def _members(owner: Any) -> list[Any]:
    """An object's methods, and its attributes except those that they assign, such as a counter."""
    methods = _methods(type(owner))
    steps = (step for method in methods for step in dis.get_instructions(method))
    assigned = {step.argval for step in steps if step.opname == "STORE_ATTR"}
    attributes = sorted(getattr(owner, "__dict__", {}).items()) if methods else []
    return [*methods, *(value for name, value in attributes if name not in assigned)]


def _source(function: types.FunctionType) -> str:
    try:
        if function.__code__.co_name == "<lambda>":
            return ast.unparse(_find_lambda(function.__code__))
        return ast.unparse(_parse(textwrap.dedent(inspect.getsource(function))))
    except (OSError, TypeError, SyntaxError, IndexError):
        return f"{function.__name__} (no source)"


def _find_lambda(code: types.CodeType) -> ast.Lambda:
    """A line may hold several: this is the innermost whose body spans all the instructions."""
    spans = [
        ((line, column), (end_line, end_column))
        for line, end_line, column, end_column in code.co_positions()
        if end_column
    ]
    return [
        node
        for node in ast.walk(ast.parse("".join(inspect.findsource(code)[0])))
        if isinstance(node, ast.Lambda)
        and node.lineno == code.co_firstlineno
        and all(
            (node.body.lineno, node.body.col_offset) <= start
            and end <= (node.body.end_lineno, node.body.end_col_offset)
            for start, end in spans
        )
    ][-1]


def _parse(source: str | bytes) -> ast.Module:
    """Without docstrings."""
    module = ast.parse(source)
    for node in ast.walk(module):
        if isinstance(node, ast.Module | ast.FunctionDef | ast.ClassDef) and ast.get_docstring(
            node
        ):
            node.body = node.body[1:] or [ast.Pass()]
    return module


def file_code(path: Path, *names: str) -> str:
    """The code that these names need from their file, without comments, docstrings or layout.

    So adding another function to the file, or a comment, does not count as a change.
    """
    module = _parse(path.read_bytes())
    needed, kept = set(names), set()
    while more := {
        i
        for i, statement in enumerate(module.body)
        if i not in kept and _changes(statement) & needed
    }:
        kept |= more
        needed |= {
            node.id for i in more for node in ast.walk(module.body[i]) if isinstance(node, ast.Name)
        }
    return "\n".join(ast.unparse(module.body[i]) for i in sorted(kept)) or "(no source)"


def _changes(statement: ast.stmt) -> set[str]:
    """The names that a top-level statement may bind or alter."""
    match statement:
        case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
            return {name}
        case ast.Import(names=names) | ast.ImportFrom(names=names):
            return {(alias.asname or alias.name).split(".")[0] for alias in names}
        case ast.If(test=ast.Compare(left=ast.Name("__name__"))):
            return set()
    parts = statement.targets if isinstance(statement, ast.Assign) else [statement]
    return {node.id for part in parts for node in ast.walk(part) if isinstance(node, ast.Name)}

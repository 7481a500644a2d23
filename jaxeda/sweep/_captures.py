"""The values that a function reads from around it, by which a sweep notices a change."""

import dis
import functools
import inspect
import types
from collections.abc import Callable, Iterator
from typing import Any


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The outer names that the code reads, and those that it assigns."""
    steps = list(dis.get_instructions(code))
    reads = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    writes = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            reads, writes = reads | _names(inner)[0], writes | _names(inner)[1]
    return frozenset(reads), frozenset(writes)


def captures(
    function: Callable[..., Any], kinds: tuple[type, ...], seen: set[int] | None = None
) -> Iterator[Any]:
    """The functions, and values of these kinds, that `function` and its helpers read.

    A name that the function assigns, such as a counter of calls, is no input and is left out.
    """
    seen = set() if seen is None else seen
    if not isinstance(function, types.FunctionType) or id(function) in seen:
        return
    seen.add(id(function))
    reads, writes = _names(function.__code__)
    values = {name: function.__globals__.get(name) for name in sorted(reads)}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            values[name] = cell.cell_contents
        except ValueError:  # Not assigned yet.
            continue
    for name, value in values.items():
        helper = inspect.unwrap(value) if callable(value) else value  # Behind any decorator.
        if isinstance(helper, types.FunctionType) and helper.__globals__ is function.__globals__:
            yield helper
            yield from captures(helper, kinds, seen)
        elif isinstance(value, kinds) and name not in writes:
            yield value

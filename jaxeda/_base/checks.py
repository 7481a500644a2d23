"""Checks of arguments. Each returns the value in the one form that the code works with."""

import difflib
import inspect
import itertools
import math
import os
import traceback
import warnings
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from .struct import PerRun, PyTree

_T = TypeVar("_T")
MAX_COUNT = 2**31 - 1


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def integer(name: str, value: object, low: int = 1, high: int = MAX_COUNT) -> int:
    """Check a whole number that fixes a shape. A float such as 1e5 is accepted."""
    if is_traced(value) or isinstance(value, PerRun):
        raise TypeError(f"{name} fixes a shape, so it cannot be traced or vary by run")
    array = _numbers(name, value)
    if array.ndim:
        raise TypeError(f"{name} must be one number, got an array of shape {array.shape}")
    return int(counter(name, array, low, high))


def counter(name: str, value: object, low: int = 1, high: int = MAX_COUNT) -> Any:
    """Check a whole number that is a pytree leaf, and so may be traced."""
    if isinstance(value, PerRun):
        return PerRun(counter(name, value.values, low, high))
    if is_traced(value):
        return value
    array = _numbers(name, value)
    if not np.all((low <= array) & (array <= high) & (array == np.floor(array))):
        raise ValueError(f"{name} must be a whole number from {low} to {high:,}, got {value}")
    return array.astype(np.int32) if array.ndim else int(array)


def number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> Any:
    """Check a real number that may be traced, from `low` (or `above` it) to `high`."""
    if isinstance(value, PerRun):
        return PerRun(number(name, value.values, low, high, above=above))
    if is_traced(value):
        return value
    array = _numbers(name, value).astype(float)
    if not np.all((array > low if above else array >= low) & (array <= high)):
        span = f"{'(' if above else '['}{low:g}, {high:g}]"
        raise ValueError(f"{name} must be a number in {span}, got {value}")
    return array if array.ndim else float(array)


def fixed(name: str, value: Any, low: float, high: float, *, above: bool = False) -> float:
    """Check a real number that fixes a shape."""
    if is_traced(value) or isinstance(value, PerRun) or np.ndim(value):
        raise TypeError(f"{name} fixes a shape, so it must be one plain number")
    return number(name, value, low, high, above=above)


def is_turned_off(variable: str) -> bool:
    """Whether this environment variable says so."""
    return os.environ.get(variable, "").strip().lower() in ("0", "false", "no", "off")


def switch(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    """The choice that `value` names, in any letter case and with `-` for `_`."""
    by_spelling = {_spelling(choice): choice for choice in choices}
    if isinstance(value, str) and _spelling(value) in by_spelling:
        return by_spelling[_spelling(value)]
    close = difflib.get_close_matches(_spelling(str(value)), by_spelling, n=1)
    if close:
        raise ValueError(f"unknown {name} {value!r}; did you mean {by_spelling[close[0]]!r}?")
    raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(by_spelling.values())}")


def instance(name: str, value: _T, kind: type, example: str) -> _T:
    if not isinstance(value, kind):
        got = repr(value)
        if isinstance(value, type) and issubclass(value, kind):
            got = f"the class; call it, as in {value.__name__}()"
        raise TypeError(f"{name} must be an object such as {example}, got {got}")
    return value


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in the library the cause was found."""
    modules = (
        frame.f_globals.get("__name__", "")
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    )
    depth = len(list(itertools.takewhile(lambda name: name.startswith("jaxeda."), modules)))
    warnings.warn(message, category, stacklevel=depth + 1)


def _spelling(word: str) -> str:
    return word.strip().lower().replace("-", "").replace("_", "").replace(" ", "")


def _numbers(name: str, value: object) -> np.ndarray:
    array = np.asarray(float(value) if type(value) is int and abs(value) >= 2**63 else value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, got {value!r}")
    return array

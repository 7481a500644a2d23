"""Settings and data as text that stored files compare, so it must not change between releases."""

import dataclasses
import enum
import functools
import hashlib
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from .._base.numeric import is_key
from .._base.struct import PerRun, Struct, is_built_in
from .._core.algorithm import Algorithm
from ..problems import Problem

_MOST_ENTRIES = 4
_LONGEST_TEXT = 200
_SHOWN, _SUMMED = (0, 1, 10, 100, 1000, 10_000), (10, 100, 1000, 10_000, 100_000)
_SAMPLED = np.arange(_SUMMED[-1], dtype=np.int32)  # Generations.


def changed_fields(part: Any) -> dict[str, Any]:
    """A dataclass's fields by name, without those at a default of this library.

    So a later release may add an option. A user's own defaults are kept, since they get edited.
    """
    base = next(filter(is_built_in, type(part).__mro__), None)
    defaults = getattr(base, "__dataclass_fields__", {})
    names = sorted(field.name for field in dataclasses.fields(part))
    values = {name: getattr(part, name, None) for name in names}
    return {
        name: value
        for name, value in values.items()
        if not (name in defaults and _same(value, defaults[name].default))
    }


def _same(value: object, default: Any) -> bool:
    if isinstance(default, Struct):
        return type(value) is type(default) and describe(value) == describe(default)
    return isinstance(value, str | int | float | tuple | None) and value == default


def describe_setting(value: object) -> str:
    """As `describe`, for a field of an algorithm: there a wrapped function is a schedule."""
    return _describe(value, (), schedules=True)


def describe(value: object) -> str:
    """Data by content. A function shows only its name, and an opaque object only its class."""
    return _describe(value, (), schedules=False)


def _describe(value: object, outer: tuple[int, ...], schedules: bool) -> str:
    if id(value) in outer:
        return "..."
    inner = functools.partial(
        _describe, outer=(*outer, id(value)), schedules=schedules or isinstance(value, Algorithm)
    )
    if isinstance(value, enum.Enum):
        return f"{type(value).__name__}.{value.name}"
    if isinstance(value, np.generic | np.ndarray | jax.Array):
        return _array(value, inner)
    if isinstance(value, str | bytes | int | float | complex | range | None):
        return _short(repr(value))
    if isinstance(value, os.PathLike):
        return inner(os.fspath(value))
    if isinstance(value, PerRun):
        return f"per_run({inner(value.values)})"
    if isinstance(value, Problem):
        return f"{value.name}({value.dim}, {inner(value.data)})"
    if isinstance(value, functools.partial):
        if schedules and (values := _schedule(value)):
            return f"schedule{values}"
        return f"partial({inner(value.func)}, {inner(value.args)}, {inner(value.keywords)})"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = (f"{name}={inner(item)}" for name, item in changed_fields(value).items())
        return f"{type(value).__name__}({', '.join(fields)})"
    if isinstance(value, Mapping):
        pairs = sorted(f"{inner(key)}: {inner(item)}" for key, item in value.items())
        return _short(f"{{{', '.join(pairs)}}}")
    if isinstance(value, set | frozenset):
        return _short(f"{{{', '.join(sorted(map(inner, value)))}}}")
    if isinstance(value, list | tuple):
        return _short(f"[{', '.join(map(inner, value))}]")
    if callable(value) and hasattr(value, "__name__"):
        return str(value.__name__)
    if not jax.tree_util.all_leaves([value]):
        return f"{type(value).__name__}{inner(jax.tree.leaves(value))}"
    if hasattr(value, "to_numpy"):  # A table.
        return inner(value.to_numpy())
    return type(value).__name__


def _array(value: Any, inner: Any) -> str:
    if is_key(value):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype.kind in "OT":  # Their bytes are addresses.
        return inner(array.tolist())
    if array.size <= _MOST_ENTRIES:
        return _short(repr(array.tolist()))
    return _digest(f"{array.dtype}{list(array.shape)}".encode() + array.tobytes())


def _schedule(function: Callable[..., Any]) -> str | None:
    """A few of its values, and a digest that tells apart those which differ in between."""
    try:
        with (
            jax.enable_x64(False),
            jax.numpy_dtype_promotion("standard"),
            jax.ensure_compile_time_eval(),
        ):
            values = np.asarray(jax.vmap(function)(_SAMPLED), np.float64).reshape(_SAMPLED.shape)
    except (TypeError, ValueError, IndexError):  # A user's part may hold any other function.
        return None
    # The last bits differ between machines, so the digest is of sums that are rounded coarsely.
    sums = [f"{np.sum(np.abs(values[:end])):.4g}" for end in _SUMMED]
    shown = [float(f"{values[at]:.5g}") for at in _SHOWN]
    return f"{shown}{_digest(' '.join(sums).encode())[:7]}"


def _short(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else _digest(text.encode())


def _digest(data: bytes) -> str:
    return f"#{hashlib.sha256(data).hexdigest()[:12]}"

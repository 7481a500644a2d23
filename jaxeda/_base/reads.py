"""The data that a host objective reads, found without calling it.

Python code cannot be traced. So this is how a sweep notices other data in it, and how workers learn
that it holds a random generator. No compiled program depends on it.
"""

import argparse
import collections
import contextlib
import dis
import functools
import hashlib
import os
import site
import sys
import sysconfig
import types
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

_INSTALLED = (
    *{sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")},
    *(folder + os.sep for folder in (*site.getsitepackages(), site.getusersitepackages())),
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    os.path.realpath(os.path.join(os.path.dirname(os.path.dirname(__file__)), "kernels")) + os.sep,
    "<frozen",
)
_PLAIN = int | float | complex | str | bytes | range | os.PathLike | None
_LOADS = "LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD"
_ASSIGNMENTS = "STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR"
_ITEM_CHANGES = "STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR"
_CHANGING_METHODS = {"append", "appendleft", "extend", "add", "update", "setdefault", "insert"}
_CHANGING_METHODS |= {"pop", "fit", "set_params"}
_IMPLICIT = "__call__", "__getitem__", "__getattr__", "__iter__", "__len__", "__array__"
_WHOLESALE = "vars", "getattr", "asdict", "astuple", "__dict__"  # They read any attribute.
_WITH_DATA = "scipy", "sklearn"
_MOST_OBJECTS = 100_000
_contents: dict[int, bytes] = {}
_as_begun: dict[str, str] = {}
_PYTHON = f"{sys.implementation.cache_tag} "
_UNLISTED = types.ModuleType("__main__")  # Stands for a file that the command line has loaded.


@functools.lru_cache(maxsize=4096)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The outer names and attributes that the code reads, and those that it changes itself."""
    reads: dict[str, None] = {}
    changes: set[str] = set()
    last_at: dict[Any, str] = {}  # `a.b[i]` and `a.b.append` begin where `a.b` does.
    for step in dis.get_instructions(code):
        place = step.positions and (step.positions.lineno, step.positions.col_offset)
        is_method = step.opname in _LOADS[2:] and step.argval in _CHANGING_METHODS
        if (is_method or step.opname in _ITEM_CHANGES) and place in last_at:
            changes.add(last_at[place])
        elif step.opname in _ASSIGNMENTS and step.argval not in code.co_cellvars:
            changes.add(step.argval)
        elif step.opname in _LOADS:
            reads[step.argval], last_at[place] = None, step.argval
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            reads |= dict.fromkeys(_names(inner)[0])
            changes |= _names(inner)[1]
    return tuple(reads), frozenset(changes)


def _is_users(item: Any) -> bool:
    """For a function or a module. What is installed is taken not to change."""
    if isinstance(item, types.ModuleType):
        return item.__name__ == "__main__" or not str(
            vars(item).get("__file__") or "<frozen"
        ).startswith(_INSTALLED)
    return isinstance(item, types.FunctionType) and not item.__code__.co_filename.startswith(
        _INSTALLED
    )


def _users_classes(kind: type) -> list[type]:
    return [base for base in kind.__mro__ if _is_users(sys.modules.get(base.__module__, _UNLISTED))]


class _Names(NamedTuple):
    """Of all the code that has been reached."""

    reads: frozenset[str] = frozenset()
    changes: frozenset[str] = frozenset()

    def is_input(self, name: str) -> bool:
        is_read = name in self.reads or name in _IMPLICIT or not self.reads.isdisjoint(_WHOLESALE)
        return is_read and name not in self.changes


def _of_function(function: types.FunctionType, names: _Names) -> Iterator[Any]:
    code, outer = function.__code__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # It may not be assigned yet.
            outer[name] = cell.cell_contents
    if not _is_users(function):  # Such as a decorator's wrapper, or a schedule of optax.
        yield from outer.values()
        return
    yield from (code, function.__defaults__, function.__kwdefaults__)
    known = function.__globals__
    outer = {name: known[name] for name in _names(code)[0] if name in known} | outer
    yield from (value for name, value in outer.items() if name not in names.changes)


def _attributes(item: object) -> dict[str, Any]:
    """Those that are stored in it. No code of its class runs."""
    found = dict(object.__getattribute__(item, "__dict__")) if type(item).__dictoffset__ else {}
    for base in type(item).__mro__[:-1]:
        for name, slot in vars(base).items() if "__slots__" in vars(base) else ():
            with contextlib.suppress(AttributeError):
                if isinstance(slot, types.MemberDescriptorType):
                    found[name] = slot.__get__(item)
    return found


def _of_object(item: Any, names: _Names) -> list[Any]:
    """A class itself stands for all its members, since the library may call any method."""
    is_class = isinstance(item, type)
    classes = _users_classes(item if is_class else type(item))
    members = {name: member for base in reversed(classes) for name, member in vars(base).items()}
    if is_class:
        hidden = names.changes | {"_abc_impl"}
        own = (n for n in members if n in _IMPLICIT or not (n.startswith("__") or n in hidden))
        return [members[name] for name in own]
    attributes = _attributes(item)
    if classes or isinstance(item, types.SimpleNamespace | argparse.Namespace):
        return [part for name, part in (members | attributes).items() if names.is_input(name)]
    if jax.tree_util.is_tree_node(type(item)):
        return list(attributes.values())
    package = type(item).__module__.partition(".")[0]
    if package == "pandas" and hasattr(type(item), "to_numpy"):
        return [item.to_numpy()]
    # Of an installed class, such as a spline or a sparse matrix, the arrays are the data.
    return [
        part
        for name, part in attributes.items()
        if isinstance(part, np.ndarray)
        or name == "__wrapped__"
        or (package in _WITH_DATA and type(part).__module__.startswith(package))
    ]


def _inside(item: object, names: _Names) -> Any:
    if isinstance(item, types.FunctionType):
        return _of_function(item, names)
    if isinstance(item, types.CodeType):
        is_documented = item.co_consts and type(item.co_consts[0]) is str
        return item.co_code, item.co_names, item.co_consts[bool(is_documented) :]
    if isinstance(item, types.MethodType | types.BuiltinMethodType):
        return getattr(item, "__func__", item.__name__), item.__self__
    if isinstance(item, types.ModuleType):
        members = vars(item).items() if _is_users(item) else ()
        return [part for name, part in members if name in names.reads - names.changes]
    if isinstance(item, functools.partial):
        return item.func, item.args, item.keywords
    if isinstance(item, property | staticmethod | classmethod):
        return [getattr(item, "fget", None), getattr(item, "__func__", None)]
    if isinstance(item, dict):
        return [*item.keys(), *item.values()]
    if isinstance(item, list | tuple | collections.deque):
        return item
    if isinstance(item, set | frozenset):
        return sorted(repr(entry) for entry in item if isinstance(entry, _PLAIN))
    if isinstance(item, np.ndarray):
        return item.ravel().tolist() if item.dtype.hasobject else ()
    return () if isinstance(item, np.generic | jax.Array) else _of_object(item, names)


def _walk(roots: Any, names: _Names) -> list[Any]:
    found, seen = list(roots), set[int]()
    for item in found:  # It grows.
        if not (isinstance(item, _PLAIN) or id(item) in seen) and len(seen) < _MOST_OBJECTS:
            seen.add(id(item))
            found += _inside(item, names)
    return found


def reached_from(*roots: Any) -> list[Any]:
    """Every object that these may read, in an order that depends on nothing else.

    It follows the user's own functions, plain containers, and the attributes that this code names.
    It leaves out what the code itself assigns or appends to, which is a log or a cache.
    """
    names = _Names()
    while True:
        found = _walk(roots, names)
        each = [_names(item.__code__) for item in found if _is_users_function(item)]
        more = _Names(
            names.reads.union(*(reads for reads, _ in each)),
            names.changes.union(*(changes for _, changes in each)),
        )
        if more == names:
            return found
        names = more


def _is_users_function(item: object) -> bool:
    return type(item) is types.FunctionType and _is_users(item)


def digest_of(*roots: Any) -> str:
    """Digest the code and the numbers that these read. Text is left out, since paths may move."""
    total, seen = hashlib.sha256(), set[int]()
    for item in reached_from(*roots):
        if isinstance(item, np.ndarray | np.generic | jax.Array):
            total.update(b"" if id(item) in seen else _content(item))
            seen.add(id(item))
        elif not isinstance(item, str | os.PathLike):
            total.update(f"{type(item).__name__} {_label(item)!r};".encode())
    digest = _PYTHON + total.hexdigest()[:16]
    return _as_begun.get(digest, digest)


def alias_digest(before: str, after: str) -> None:
    """A function has changed its own data as it ran, say a cache, and so it is still the same."""
    if after != before:
        _as_begun[after] = before


def have_changed(old: Any, new: str | None) -> bool:
    """For a digest from a file, which may be missing or from another version of Python."""
    return bool(new) and str(old).startswith(_PYTHON) and old != new


def _label(item: Any) -> Any:
    """What the objects inside do not show. Installed code stands by its name."""
    if isinstance(item, _PLAIN):
        return hex(item) if isinstance(item, int) else item
    is_code = isinstance(item, types.FunctionType | types.ModuleType | np.ufunc | type)
    if is_code and not _is_users(item):
        return getattr(item, "__name__", "")
    return len(item) if type(item) in (list, tuple, dict) else None


def _content(array: Any) -> bytes:
    """That of a JAX array is kept, since it cannot change and may lie on another device."""
    if not isinstance(array, jax.Array) or isinstance(array, jax.core.Tracer):
        return _read(array)
    if id(array) not in _contents:
        _contents[id(array)] = _read(array)
        weakref.finalize(array, _contents.pop, id(array), None)
    return _contents[id(array)]


def _read(array: Any) -> bytes:
    if isinstance(array, jax.core.Tracer) or getattr(array.dtype, "hasobject", False):
        return b""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            array = jax.random.key_data(array)
    is_gone = isinstance(array, jax.Array) and (
        array.is_deleted() or not array.is_fully_addressable
    )
    if is_gone or isinstance(array, np.memmap):  # A file may be far larger than the memory.
        return str(array.shape).encode()
    data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return f"{array.dtype}{array.shape}".encode() + hashlib.sha256(data.data).digest()

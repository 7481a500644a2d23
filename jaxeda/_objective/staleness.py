"""A trace of a function as it is now, past JAX's caches of loop bodies, branches and `jit`."""

import itertools
import os
import types
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from .._base import reads
from .._base.numeric import full_precision_products
from . import conversions
from .jaxprs import body_of, nested, once_per_jaxpr

_cache_epoch = jax.make_user_context(0)  # A new value makes JAX's own caches of traces miss.
_epochs = itertools.count(1)
_PLAIN_CALLS = "jit", "custom_jvp_call", "custom_vjp_call"
_LIBRARY_FOLDERS = "site-packages", "dist-packages", str(Path(jax.__file__).parent)
_OWN_FOLDER = str(Path(__file__).parents[1]) + os.sep
# For each trace of a `jit` of the user's, the digest of what was read when it was first met.
_digests: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()
_with_control_flow: weakref.WeakSet[Any] = weakref.WeakSet()  # These are spared the first trace.


def trace_once(function: Callable[..., Any], args: Any, sources: Any = ()) -> tuple[Any, Any]:
    """The jaxpr and the output shapes, for a function in which nothing can be stale."""
    conversions.forget()
    try:
        with full_precision_products():
            traced = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
        conversions.refuse_wrapped_integers()
    finally:
        conversions.forget()  # So that the user's own code does not get our precision.
    return traced


def trace_afresh(function: Callable[..., Any], args: Any, sources: Any) -> tuple[Any, Any]:
    """The same for any function. `sources` are the user's objects behind it."""

    def anew(epoch: Any) -> tuple[Any, Any]:
        with _cache_epoch(epoch):  # A new one is several times as slow, since jax.numpy misses too.
            return trace_once(function, args)

    own = [item for item in sources if isinstance(item, types.FunctionType)]
    if own and own[0] in _with_control_flow:
        return anew(next(_epochs))
    traced = trace_once(function, args)
    if _may_be_stale(traced[0]):
        _with_control_flow.update(own[:1])
        return anew(next(_epochs))
    version = _version_of_jits(traced[0], sources)
    return traced if version is None else anew(version)


def _version_of_jits(jaxpr: Any, sources: Any) -> str | None:
    """None while they read what they first did, so that a `jit` still spares the tracing."""
    if not (jits := _users_jits(jaxpr)):
        return None
    digest = reads.digest_of(*sources)
    return None if {_digests.setdefault(jit, digest) for jit in jits} == {digest} else digest


def _users_jits(jaxpr: Any) -> list[Any]:
    inner = ((item, part) for item in body_of(jaxpr).eqns for part in nested(item))
    return [
        jit
        for item, part in inner
        for jit in ([part] if item.primitive.name == "jit" and _is_users(part) else _within(part))
    ]


_within = once_per_jaxpr(_users_jits)


def _source(jaxpr: Any) -> str:
    return str(body_of(jaxpr).debug_info.func_src_info)


@once_per_jaxpr
def _is_users(jaxpr: Any) -> bool:
    return not any(folder in _source(jaxpr) for folder in (*_LIBRARY_FOLDERS, _OWN_FOLDER))


def _may_be_stale(jaxpr: Any) -> bool:
    """Whether it has control flow, outside any `jit` of the user's own."""
    for equation in body_of(jaxpr).eqns:
        name, inner = equation.primitive.name, list(nested(equation))
        if (inner and name not in _PLAIN_CALLS) or _is_left_by_control_flow(equation):
            return True
        if any(map(_library_may_be_stale if name == "jit" else _may_be_stale, inner)):
            return True
    return False


def _is_left_by_control_flow(equation: Any) -> bool:
    """A `cond` under `vmap` leaves only selects, and `custom_root` only a plain call."""
    if equation.primitive.name not in ("select_n", "custom_jvp_call", "custom_vjp_call"):
        return False
    traceback = equation.source_info.traceback
    return traceback is None or any(map(_is_control_flow, traceback.raw_frames()[0]))


def _is_control_flow(code: types.CodeType) -> bool:
    return "control_flow" in code.co_filename or code.co_name == "eval_jaxpr"


@once_per_jaxpr
def _library_may_be_stale(jaxpr: Any) -> bool:
    """A library's `jit`, such as that of an ODE solver, may hold a function of the user's."""
    return not _is_users(jaxpr) and _OWN_FOLDER not in _source(jaxpr) and _may_be_stale(jaxpr)

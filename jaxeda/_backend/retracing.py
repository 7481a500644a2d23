"""The one rule for changed code: trace it again, and key programs on the trace.

JAX keeps the traces of loop bodies, branches and functions under `jit`, and would miss a global or
an array that has changed since. Its caches are separate for each value of a user context, so a new
value makes it run all of the user's code.
"""

import functools
import gc
import itertools
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from .._base.numeric import full_precision_products
from . import conversions
from .program_key import callback_key, callbacks_in

Trace = tuple[Any, Any, Hashable]  # A jaxpr, its output shapes, and the key of its callbacks.

_EPOCHS_KEPT = 64

_epoch = jax.make_user_context(None)
_epochs = itertools.count(1)


class _Epoch:
    """A value of the context, which serves one trace."""


def inside_transformation() -> bool:
    """Whether a `jit`, `vmap` or `scan` is open. Its tracers may hide in a closure."""
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() != outside


def trace_cached(function: Callable[..., Any], args: Any) -> Trace:
    """Trace with JAX's caches in use. Its key says nothing of its callbacks."""
    conversions.forget()
    try:
        with full_precision_products():
            jaxpr, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
        conversions.refuse_wrapped_integers()
    finally:
        conversions.forget()  # So that the user's own code does not get our precision.
    return jaxpr, shapes, None


def trace_afresh(function: Callable[..., Any], args: Any) -> Trace:
    """Trace the function as it is now. One with callbacks is traced three times."""

    def past_the_caches() -> Trace:
        if next(_epochs) % _EPOCHS_KEPT == 0:
            _forget_past_epochs()
        with _epoch(_Epoch()):
            return trace_cached(function, args)

    jaxpr, shapes, _ = past_the_caches()
    if not (callbacks := callbacks_in(jaxpr)):
        return jaxpr, shapes, ()
    again = callbacks_in(past_the_caches()[0])
    cached = callbacks_in(trace_cached(function, args)[0])
    return jaxpr, shapes, callback_key(callbacks, again, cached)


def _forget_past_epochs() -> None:
    """A cache can only forget a function whole, so JAX may trace one again for the user's code."""
    for cache in _caches_without_limit():
        stale = {key[0] for key in cache.cache_keys() if _Epoch in map(type, key[1] or ())}
        for function in (reference() for reference in stale):
            if function is not None:
                cache.evict_weakref(function)


@functools.cache
def _caches_without_limit() -> list[Any]:
    """Those in which JAX keeps a trace for as long as its function lives. None is public."""
    caches = (item for item in gc.get_objects() if type(item).__name__ == "WeakrefLRUCache")
    return [cache for cache in caches if (cache.cache_info().maxsize or -1) < 0]

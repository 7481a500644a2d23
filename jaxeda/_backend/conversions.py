"""JAX's table of the NumPy arrays that it has taken in.

JAX converts an array once, and hands out that copy for as long as any trace holds it. So even a new
trace may miss an edit in place, or get float32 numbers in a float64 run. The table holds weak
references, and forgets an entry when told that one has died.
"""

import functools
import gc
import weakref
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive

from .._base import exact

_taken_in = Primitive("jaxeda_taken_in")  # It gives JAX's copy of an array.
_taken_in.def_impl(lambda array: array)


@functools.cache
def _tables() -> list[Any]:
    """Without them, stale or wrapped numbers would pass in silence, so their lack is an error."""
    original = np.zeros(2)
    with jax.core.eval_context():
        converted = _taken_in.bind(original)
    references = weakref.getweakrefs(converted)
    holders = gc.get_referrers(*references) if references else []
    tables = [holder for holder in holders if type(holder).__module__.startswith("jax")]
    known = (item() for item in gc.get_referents(*tables) if isinstance(item, weakref.ref))
    if not any(array is original for array in known):
        raise RuntimeError(
            f"JAX {jax.__version__} keeps NumPy arrays in a way that jaxeda does not know, so it "
            "cannot check the data that an objective reads; upgrade jaxeda, or use an earlier JAX"
        )
    return tables


def _references() -> list[Any]:
    return [item for item in gc.get_referents(*_tables()) if isinstance(item, weakref.ref)]


def forget() -> None:
    for reference in _references():
        if reference.__callback__ is not None:
            reference.__callback__(reference)


def refuse_wrapped_integers() -> None:
    """Among the arrays taken in since `forget`."""
    for reference in _references():
        if type(array := reference()) is np.ndarray and array.dtype.kind in "iu":
            exact.for_jax("an array that the objective or a constraint reads", array)

"""A user's schedule, frozen like every other setting of an algorithm."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.tracing import Traced
from .._base import checks
from .._base.struct import Hashed, NumberOrSchedule
from ..schedules import Linear


def number_or_schedule(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> NumberOrSchedule:
    """Check a number, or a function of the generation such as an optax schedule."""
    if isinstance(value, Linear):
        for end in "start", "end":
            checks.number(f"the {end} of {name}", getattr(value, end), low, high, above=above)
    if not callable(value):
        return checks.number(name, value, low, high, above=above)
    is_pytree = not jax.tree_util.all_leaves([value])
    return value if is_pytree else jax.tree_util.Partial(Schedule(value))


def at_generation(value: NumberOrSchedule, generation: Array, dtype: np.dtype) -> Array:
    """The present value of a number or a schedule."""
    return jnp.asarray(value(generation) if callable(value) else value).astype(dtype)


class Schedule:
    """What a function of the generation computed when this was made, in either precision."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._traces = {wide: _trace(function, wide) for wide in (False, True)}
        traces = self._traces.values()
        self._key = tuple(trace.key() if trace else Hashed(function) for trace in traces)

    def __call__(self, generation: Array) -> Any:
        trace = self._traces[jax.dtypes.canonicalize_dtype(float) == np.float64]
        return trace(jnp.asarray(generation, np.int32)) if trace else self._function(generation)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schedule) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self._function)

    def __reduce__(self) -> tuple[Any, ...]:
        return Schedule, (self._function,)  # A copy traces again, since a jaxpr cannot be copied.


def _trace(function: Callable[..., Any], wide: bool) -> Traced | None:
    generation = jax.ShapeDtypeStruct((), np.int32)
    try:
        with jax.enable_x64(wide), jax.numpy_dtype_promotion("standard"):
            return Traced.of(lambda f, at: f(at), function, (generation,), reusable=False)
    except (TypeError, ValueError):  # The run reports it, if it needs this precision.
        return None

"""A key that two jaxprs share only if they compute the same values.

Whatever is not understood counts by its identity, so a doubt costs a compilation and never gives
a wrong result.
"""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from .._base.checks import is_traced
from .._base.numeric import is_key
from .._base.struct import Hashed
from .jaxprs import (
    WITH_DERIVATIVE_RULES,
    AnyJaxpr,
    body_of,
    constants_of,
    is_jaxpr,
    nested,
    once_per_jaxpr,
)

_DEEPEST = 24  # Wrappers around a callback. A function may hold itself.


def program_key(jaxpr: AnyJaxpr) -> Hashable:
    """Make the key of the operations, without the callbacks or the outermost constants' values."""
    body = body_of(jaxpr)
    inputs = [*body.constvars, *body.invars]
    numbers = {variable: number for number, variable in enumerate(inputs)}

    def operand(atom: Literal | Var) -> Hashable:
        return array_key(atom.val) if isinstance(atom, Literal) else numbers[atom]

    steps: list[Hashable] = [tuple(variable.aval for variable in inputs)]
    for equation in body.eqns:
        operands = tuple(map(operand, equation.invars))
        steps.append((equation.primitive, operands, _parameters_key(equation), equation.ctx))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    return *steps, tuple(map(operand, body.outvars))


@once_per_jaxpr
def nested_key(jaxpr: AnyJaxpr) -> Hashable:
    return program_key(jaxpr), tuple(map(array_key, constants_of(jaxpr)))


def _parameters_key(equation: JaxprEqn) -> Hashable:
    # Rules are new objects in every trace. A gradient is traced as a program of its own.
    if equation.primitive.name in WITH_DERIVATIVE_RULES:
        return nested_key(equation.params["call_jaxpr"])
    params = equation.params.items()
    return tuple((name, _value_key(value)) for name, value in params if not _is_callback(value))


def _is_callback(value: object) -> bool:
    return callable(value) and not isinstance(value, type | jax.sharding.Mesh)


def _callbacks_of(equation: JaxprEqn) -> list[object]:
    match equation.primitive.name:
        case "custom_vmap_call" if equation.params["rule"].__module__.startswith("jaxeda."):
            return []  # Our own rules follow from the jaxpr, where a user's may read other data.
        case "reduce":  # It holds its function as a jaxpr too.
            return []
        case name if name in WITH_DERIVATIVE_RULES:
            return []
    return list(filter(_is_callback, equation.params.values()))


def _value_key(value: object) -> Hashable:
    if value is None or type(value) in (int, bool, str):
        return value
    if is_jaxpr(value):
        return nested_key(value)
    if isinstance(value, tuple | list):
        return tuple(map(_value_key, value))
    if isinstance(value, float | complex | np.ndarray | np.generic):
        return array_key(value)
    return Hashed(value)


def array_key(value: object) -> Hashable:
    if is_traced(value) or not isinstance(value, int | float | complex | np.ndarray | jax.Array):
        return Hashed(value)
    array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    content = array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(content).digest() if array.ndim else content


@once_per_jaxpr
def callbacks_in(jaxpr: AnyJaxpr) -> tuple[Any, ...]:
    """List the Python functions that its operations hold, to call as they compile or run."""
    found: list[Any] = []
    for equation in body_of(jaxpr).eqns:
        found += _callbacks_of(equation)
        found += [callback for inner in nested(equation) for callback in callbacks_in(inner)]
    return tuple(found)


def callback_key(now: Any, again: Any, cached: Any, depth: int = 0) -> Hashable:
    """Make the key of callbacks, given their copies in two fresh traces and in a usual one.

    JAX wraps a callback anew in each trace, so what counts is the objects inside that both fresh
    traces share. An object that is new in every trace cannot be compared. Its copy in the usual
    trace stands for it, which stays the same as long as JAX itself would go on calling that one.
    """
    if isinstance(now, jax.core.Tracer):
        return None
    if isinstance(now, np.ndarray) and now is not again:
        return array_key(now)
    parts = [_parts(value) for value in (now, again, cached)]
    is_shared = now is again and not isinstance(now, tuple)
    if is_shared or parts[0] is None or depth > _DEEPEST:
        key, other = _object_key(now), _object_key(again)
        return key if key == other else _object_key(cached)
    if any(own is None or len(own) != len(parts[0]) for own in parts):
        return object()
    return tuple(callback_key(a, b, c, depth + 1) for a, b, c in zip(*parts, strict=True))


def _object_key(value: object) -> Hashable:
    """A callback reads an array only as it runs, so only the very same one will do."""
    return Hashed(value, by_identity=isinstance(value, types.CodeType | types.CellType))


def _parts(value: object) -> Sequence[Any] | None:
    """What a function or a wrapper holds, or None for any other object."""
    match value:
        case types.FunctionType():
            own = value.__code__, value.__globals__, value.__defaults__, value.__kwdefaults__
            return *own, value.__closure__
        case types.CellType() if value != types.CellType():  # It may not be assigned yet.
            return (value.cell_contents,)
        case types.MethodType():
            return value.__func__, value.__self__
        case functools.partial():
            return value.func, value.args, value.keywords
        case tuple():
            return value
        case dict():
            return tuple(value.items())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))
    return None

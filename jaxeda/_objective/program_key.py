"""A key that two jaxprs share only if they compute the same values.

Whatever is not understood counts by its identity, so a doubt costs a compilation and never gives
a wrong result.
"""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .._base.checks import is_traced
from .._base.numeric import is_key
from .._base.struct import Hashed
from .jaxprs import body_of, constants_of, is_jaxpr, once_per_jaxpr

# Their other parameters are derivative rules, which are new objects in every trace. No compiled
# program uses them: polishing traces the gradient as a program of its own.
_WITH_DERIVATIVE_RULES = "custom_jvp_call", "custom_vjp_call"


def program_key(jaxpr: Any) -> Hashable:
    """The key of the operations. The values of the outermost constants are no part of it."""
    body = body_of(jaxpr)
    inputs = [*body.constvars, *body.invars]
    numbers = {variable: number for number, variable in enumerate(inputs)}

    def operand(atom: Any) -> Hashable:
        return array_key(atom.val) if isinstance(atom, Literal) else numbers[atom]

    steps: list[Hashable] = [tuple(variable.aval for variable in inputs)]
    for equation in body.eqns:
        operands = tuple(map(operand, equation.invars))
        steps.append((equation.primitive, operands, _parameters_key(equation), equation.ctx))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    return *steps, tuple(map(operand, body.outvars))


@once_per_jaxpr
def _nested_key(jaxpr: Any) -> Hashable:
    return program_key(jaxpr), tuple(map(array_key, constants_of(jaxpr)))


def _parameters_key(equation: Any) -> Hashable:
    if equation.primitive.name in _WITH_DERIVATIVE_RULES:
        return _nested_key(equation.params["call_jaxpr"])
    return tuple(
        (name, _callback_key(value) if name == "callback" else _value_key(value))
        for name, value in equation.params.items()
    )


def _value_key(value: Any) -> Hashable:
    if value is None or type(value) in (int, bool, str):
        return value
    if is_jaxpr(value):
        return _nested_key(value)
    if isinstance(value, tuple | list):
        return tuple(map(_value_key, value))
    if isinstance(value, float | complex | np.ndarray | np.generic):
        return array_key(value)
    return Hashed(value)


def array_key(value: Any) -> Hashable:
    if is_traced(value) or not isinstance(value, int | float | complex | np.ndarray | jax.Array):
        return Hashed(value)
    array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    content = array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(content).digest() if array.ndim else content


def _callback_key(value: Any) -> Hashable:
    """JAX wraps a callback anew in each trace. What counts is the user's function inside."""
    if isinstance(value, types.FunctionType):
        cells = value.__closure__ or ()
        if str(value.__module__).startswith("jax."):
            return value.__code__, tuple(_wrapped_key(cell.cell_contents) for cell in cells)
        # Two functions of one code act alike if they share the very same variables.
        shared = value.__globals__, value.__defaults__, value.__kwdefaults__, *cells
        return value.__code__, tuple(Hashed(item, by_identity=True) for item in shared)
    if type(value) is functools.partial:
        return (
            functools.partial,
            _callback_key((value.func, value.args)),
            _wrapped_key(value.keywords),
        )
    if type(value).__module__.startswith("jax.") and dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return _callback_key((type(value), *fields))
    if type(value) is tuple:
        return tuple(map(_callback_key, value))
    return Hashed(value)


def _wrapped_key(value: Any) -> Hashable:
    """A wrapper's own dict of arguments counts by its entries; a user's dict is not copied."""
    return _callback_key(tuple(value.items()) if type(value) is dict else value)

"""Walking a jaxpr and the jaxprs nested in it, on every supported version of JAX."""

import functools
import os
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

_T = TypeVar("_T")
AnyJaxpr = Jaxpr | ClosedJaxpr
# The operations that only evaluate the one jaxpr that they hold.
CALLS = "jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"
WITH_DERIVATIVE_RULES = "custom_jvp_call", "custom_vjp_call"
_JAX = os.path.dirname(jax.__file__) + os.sep


def is_jaxpr(value: object) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def body_of(jaxpr: AnyJaxpr) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def constants_of(jaxpr: AnyJaxpr) -> list[Any]:
    return list(getattr(jaxpr, "consts", ()))


def rebuilt(jaxpr: AnyJaxpr, constants: list[Any] | None = None, **changes: Any) -> AnyJaxpr:
    """A jaxpr of the same kind, with other constants, `eqns` or `outvars`."""
    body = body_of(jaxpr).replace(**changes)
    if not isinstance(jaxpr, ClosedJaxpr):
        return body
    return jaxpr.replace(jaxpr=body, consts=jaxpr.consts if constants is None else constants)


def nested(equation: JaxprEqn) -> Iterator[Any]:
    """The jaxprs among an equation's parameters."""
    for value in equation.params.values():
        yield from filter(is_jaxpr, value if isinstance(value, tuple) else [value])


def map_nested(change: Callable[[Any], Any], equation: JaxprEqn) -> dict[str, Any]:
    """The equation's parameters, with `change` applied to each jaxpr among them."""

    def visit(value: object) -> Any:
        if isinstance(value, tuple) and any(map(is_jaxpr, value)):
            items = [visit(item) for item in value]
            return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
        return change(value) if is_jaxpr(value) else value

    return {name: visit(value) for name, value in equation.params.items()}


def once_per_jaxpr(function: Callable[[Any], _T]) -> Callable[[Any], _T]:
    """Keep each result while its jaxpr lives. JAX reuses the jaxpr of a function under `jit`."""
    results: weakref.WeakKeyDictionary[Any, _T] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def cached(jaxpr: AnyJaxpr) -> _T:
        if jaxpr not in results:
            results[jaxpr] = function(jaxpr)
        return results[jaxpr]

    return cached


def has_users_derivatives(jaxpr: AnyJaxpr) -> bool:
    """Whether it has custom rules for derivatives, other than JAX's own such as that of `relu`."""

    def is_users(equation: JaxprEqn, inner: AnyJaxpr) -> bool:
        is_of_jax = (body_of(inner).debug_info.func_filename or "").startswith(_JAX)
        has_rule = equation.primitive.name in WITH_DERIVATIVE_RULES
        return (has_rule and not is_of_jax) or has_users_derivatives(inner)

    return any(is_users(item, inner) for item in body_of(jaxpr).eqns for inner in nested(item))


def used_inputs(jaxpr: AnyJaxpr) -> list[bool]:
    """For each input, whether an output or an effect may depend on it."""
    body = body_of(jaxpr)
    needed = set(map(id, body.outvars))
    for equation in reversed(body.eqns):
        if equation.effects or not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    return [id(variable) in needed for variable in body.invars]

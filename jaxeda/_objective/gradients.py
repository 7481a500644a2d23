"""The gradient of a traced objective, or the Jacobian of a fit, if JAX can take it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.cost import has_effects, operation_names
from .._backend.jaxprs import AnyJaxpr, has_users_derivatives
from .._backend.meshes import shape_of
from .._backend.tracing import Program, Traced
from .._base.struct import PyTree, is_per_run

_KEPT = 32
_REFUSALS = "jaxeda_no_derivative", "custom_lin"  # The second is forward mode of a `custom_vjp`.
_LARGEST_FORWARD = 32  # Variables. Forward mode costs an evaluation for each.
_MOST_BYTES = 2**30  # For one gradient. It is fixed, so that a checkpoint suits any machine.


def with_derivative(value: Traced, x: list[jax.ShapeDtypeStruct]) -> Traced | None:
    """`x -> value(x), gradient`, without its `numbers`, which are the leaves of `value`.

    For a fit it has the Jacobian in place of the gradient, with the residuals on the last axis.
    It derives from the program, and so is kept for later calls. But a program's key does not
    cover custom rules for derivatives, or the arrays that those read.
    """
    parts = jax.tree.leaves(value, is_leaf=is_per_run)
    data = tuple(shape for part in parts for shape in _shapes_in_one_run(part))
    derive = _derived.__wrapped__ if has_users_derivatives(value.program.jaxpr) else _derived
    return derive(value.program, len(value.constants), data, tuple(x), jax.enable_x64.value)


def _shapes_in_one_run(part: object) -> list[jax.ShapeDtypeStruct]:
    return [shape_of(leaf, int(is_per_run(part))) for leaf in jax.tree.leaves(part)]


@functools.lru_cache(maxsize=_KEPT)
def _derived(program: Program, constants: int, data: Any, x: PyTree, is_x64: bool) -> Traced | None:
    """`is_x64` is only part of the cache's key."""

    is_fit = len(program.outputs.children()) > 2

    def value(data: Any, x: list[Array]) -> Any:
        return Traced(program, tuple(data[:constants]), tuple(data[constants:]))(x, None)

    def both(mode: Callable[..., Any], data: Any, x: list[Array]) -> Any:
        def of_reals(reals: dict[int, Array]) -> tuple[Array, Any]:
            found = value(data, [reals.get(*item) for item in enumerate(x)])
            return found[2].flat if is_fit else found[0], found

        reals = {i: leaf for i, leaf in enumerate(x) if jnp.issubdtype(leaf.dtype, jnp.floating)}
        slopes, found = mode(of_reals, has_aux=True)(reals)
        if is_fit:
            flat = found[2].flat
            zeros = {i: jnp.zeros((len(flat), *leaf.shape), flat.dtype) for i, leaf in enumerate(x)}
            slopes = {i: jnp.moveaxis(own, 0, -1) for i, own in (zeros | slopes).items()}
        # A rule also gives a value, which need not be the function's.
        found = value(data, x) if has_users_derivatives(program.jaxpr) else found
        return found, list(slopes.values())

    # Forward mode can take a loop of unknown length, and keeps nothing of a long one.
    is_small = sum(leaf.size for leaf in x) <= _LARGEST_FORWARD
    modes: Any = (jax.jacfwd, jax.jacrev) if is_fit else (jax.grad, jax.jacfwd)[: 1 + is_small]
    for mode in modes:
        try:
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                derived = Traced.of(both, mode, (data, list(x)), reusable=False)
        except Exception:  # A rule may be the user's, and may raise anything. Values will do.
            continue
        if _can_run(derived.program.jaxpr) and derived.bytes_per_point(len(data)) <= _MOST_BYTES:
            return derived
    return None


def _can_run(jaxpr: AnyJaxpr) -> bool:
    """A rule may call back, and a search inside the objective refuses only once it is compiled."""
    return not has_effects(jaxpr) and operation_names(jaxpr).isdisjoint(_REFUSALS)

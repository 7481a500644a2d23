"""A derivative that raises an error only if it is used, which takes an operation of our own."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def refused(leaf: Array, tangents: list[Array], reason: str) -> Array:
    """A tangent that raises once it is computed, which `stop_gradient` can still prevent."""
    total = sum(jnp.sum(tangent).astype(leaf.dtype) for tangent in tangents)
    return _refusal.bind(jnp.broadcast_to(total, leaf.shape), reason=reason)


def _raise(*_: object, reason: str) -> Any:
    raise TypeError(
        f"{reason}. To hold the optimum fixed, put jax.lax.stop_gradient around the values that go "
        "into minimize, and evaluate your objective at result.x again"
    )


def _transpose(cotangent: Array | ad.Zero, _: object, reason: str) -> list[None]:
    return [None] if type(cotangent) is ad.Zero else _raise(reason=reason)


_refusal = Primitive("jaxeda_no_derivative")
_refusal.def_impl(_raise)
_refusal.def_abstract_eval(lambda aval, reason: aval)
ad.deflinear2(_refusal, _transpose)
batching.defvectorized(_refusal)
mlir.register_lowering(_refusal, _raise)

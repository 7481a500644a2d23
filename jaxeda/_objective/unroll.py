"""A faster form of the short sums that most objectives end in.

XLA's CPU backend hands a batched sum to a threaded library, which first wants the terms written
to memory. Spelled out as additions, a short sum fuses with the code that makes its terms: 10-D
Rosenbrock runs several times as fast.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import primitives

from ..kernels.reductions import sum_rows
from .jaxprs import body_of, map_nested, once_per_jaxpr, rebuilt

_LONGEST = 16


@once_per_jaxpr
def with_unrolled_sums(jaxpr: Any) -> Any:
    """The same jaxpr, up to the order of additions."""
    return rebuilt(jaxpr, eqns=[_unrolled(equation) for equation in body_of(jaxpr).eqns])


def _unrolled(equation: Any) -> Any:
    if equation.primitive.name == "jit":
        return equation.replace(params=map_nested(with_unrolled_sums, equation))
    if equation.primitive is not primitives.reduce_sum_p or equation.outvars[0].aval.shape:
        return equation
    terms = equation.invars[0].aval
    if not 1 < math.prod(terms.shape) <= _LONGEST or terms.dtype not in (jnp.float32, jnp.float64):
        return equation
    (call,) = jax.make_jaxpr(_add_up)(terms).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


@jax.jit
def _add_up(terms: jax.Array) -> jax.Array:
    return sum_rows(terms.ravel())

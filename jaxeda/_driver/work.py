"""A rough count of the arithmetic in one evaluation of a JAX objective."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from .._core.checks import inside_transformation
from .._core.domain import Domain
from .._core.objective import Objective
from .._core.struct import of_run

_TRIPS = 16  # Assumed for a loop whose length is not known.


def operations(objective: Objective, domain: Domain) -> int:
    if inside_transformation():  # No cache may keep the tracers that a closure holds.
        return _count(jax.make_jaxpr(lambda: _first_evaluation(objective, domain))())
    return _count(jax.jit(_first_evaluation).trace(objective, domain).jaxpr)


def _first_evaluation(objective: Objective, domain: Domain) -> Any:
    objective, domain = of_run((objective, domain), jnp.int32(0))
    return objective.one(domain.decode_one(domain.start), jnp.zeros(2, jnp.uint32), domain.dtype)


def _count(program: Any) -> int:
    total = 0
    for equation in program.eqns:
        name, params = equation.primitive.name, equation.params
        inner = [part for part in jax.tree.leaves(list(params.values())) if hasattr(part, "eqns")]
        size = sum(math.prod(getattr(result.aval, "shape", ())) for result in equation.outvars)
        if inner:
            trips = _TRIPS if name == "while" else params["length"] if name == "scan" else 1
            size = trips * sum(map(_count, inner))
        elif name == "dot_general":
            summed = params["dimension_numbers"][0][0]
            size *= math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        total += size
    return total

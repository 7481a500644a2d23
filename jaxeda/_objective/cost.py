"""A rough count of the arithmetic in a jaxpr."""

import math
from typing import Any

from .jaxprs import body_of, nested, once_per_jaxpr

_TRIPS = 16  # Assumed for a loop whose length is not known.


@once_per_jaxpr
def operations(jaxpr: Any) -> int:
    total = 0
    for equation in body_of(jaxpr).eqns:
        name, params = equation.primitive.name, equation.params
        size = sum(math.prod(getattr(result.aval, "shape", ())) for result in equation.outvars)
        if inner := list(nested(equation)):
            trips = _TRIPS if name == "while" else params["length"] if name == "scan" else 1
            size = trips * sum(map(operations, inner))
        elif name == "dot_general":
            summed = params["dimension_numbers"][0][0]
            size *= math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        total += size
    return total

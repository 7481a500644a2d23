"""Rough counts of the arithmetic and the memory in a jaxpr, and what else it does."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Literal

from .jaxprs import AnyJaxpr, body_of, nested, once_per_jaxpr

_TRIPS = 16  # Assumed for a loop whose length is not known.


@once_per_jaxpr
def operations(jaxpr: AnyJaxpr) -> int:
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


def peak_bytes(jaxpr: AnyJaxpr, varying: Sequence[bool]) -> int:
    """The most bytes alive at once among the arrays that depend on the `varying` inputs."""
    body = body_of(jaxpr)
    last_use = {
        atom: step
        for step, atoms in enumerate([*(item.invars for item in body.eqns), body.outvars])
        for atom in atoms
        if not isinstance(atom, Literal)
    }
    alive = dict.fromkeys(itertools.compress(body.invars, varying), 0)
    peak = total = 0
    for step, equation in enumerate(body.eqns):
        used = {atom for atom in equation.invars if not isinstance(atom, Literal) and atom in alive}
        if not used:
            continue
        alive |= {result: _bytes(result.aval) for result in equation.outvars}
        total += sum(alive[result] for result in equation.outvars)
        peak = max(peak, total + max(map(_nested_peak_bytes, nested(equation)), default=0))
        for variable in used | set(equation.outvars):
            total -= alive[variable] if last_use.get(variable, step) == step else 0
    return peak


@once_per_jaxpr
def _nested_peak_bytes(jaxpr: AnyJaxpr) -> int:
    return peak_bytes(jaxpr, [True] * len(body_of(jaxpr).invars))


def _bytes(aval: jax.core.ShapedArray) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def draws_in_a_loop(jaxpr: AnyJaxpr, in_loop: bool = False) -> bool:
    """Whether a loop's body makes random numbers or keys, as a simulator's step does."""
    for equation in body_of(jaxpr).eqns:
        name = equation.primitive.name
        if in_loop and name in ("random_bits", "random_split", "random_fold_in"):
            return True
        is_inside = in_loop or name in ("scan", "while")
        if any(draws_in_a_loop(inner, is_inside) for inner in nested(equation)):
            return True
    return False


def draws_per_batch(jaxpr: AnyJaxpr) -> bool:
    """Whether its inputs may decide an `rbg` key. Of several, `vmap` uses only the first."""
    body = body_of(jaxpr)
    if not _uses_xla_generator(jaxpr):
        return False
    varying = set(body.invars)
    for equation in body.eqns:
        if any(not isinstance(atom, Literal) and atom in varying for atom in equation.invars):
            if _is_xla_draw(equation) or any(map(_uses_xla_generator, nested(equation))):
                return True
            varying.update(equation.outvars)
    return False


@once_per_jaxpr
def _uses_xla_generator(jaxpr: AnyJaxpr) -> bool:
    equations = body_of(jaxpr).eqns
    return any(_is_xla_draw(e) or any(map(_uses_xla_generator, nested(e))) for e in equations)


def _is_xla_draw(equation: Any) -> bool:
    name = equation.primitive.name
    keys = (str(atom.aval.dtype) for atom in equation.invars if name.startswith("random_"))
    return name == "rng_bit_generator" or any("rbg" in key for key in keys)


def has_effects(jaxpr: AnyJaxpr) -> bool:
    """Whether it calls back to Python, or changes anything else beside its results."""
    calls_back = any("callback" in name for name in operation_names(jaxpr))
    return calls_back or bool(body_of(jaxpr).effects)


@once_per_jaxpr
def operation_names(jaxpr: AnyJaxpr) -> frozenset[str]:
    """Those in nested jaxprs too."""

    def names(equation: JaxprEqn) -> Iterator[str]:
        yield equation.primitive.name
        yield from itertools.chain.from_iterable(map(operation_names, nested(equation)))

    return frozenset(itertools.chain.from_iterable(map(names, body_of(jaxpr).eqns)))

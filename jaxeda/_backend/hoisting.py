"""A `scan` that draws from a key for each step, rewritten to make all its draws beforehand.

A CPU starts a dozen kernels for each draw, however few numbers it makes. In a simulator's loop
that can take longer than the simulation.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from .cost import draws_in_a_loop
from .jaxprs import CALLS, AnyJaxpr, body_of, constants_of, nested, once_per_jaxpr
from .lane_rules import bind

_MOST_STORED = 20_000  # Entries, for all steps of one point.


def with_draws_first(equation: JaxprEqn, carry: slice) -> AnyJaxpr | None:
    """A jaxpr that computes what the scan does, or None. `carry` is its place among the inputs."""
    params = equation.params
    if not draws_in_a_loop(params["jaxpr"], in_loop=True):
        return None
    flat = _inlined(params["jaxpr"])
    body, early, late = body_of(flat), list[Any](), list[Any]()
    carried = set(body.invars[carry])
    for item in body.eqns:
        is_late = not carried.isdisjoint(_variables(item.invars))
        carried.update(item.outvars if is_late else ())
        (late if is_late else early).append(item)
    made = {variable for item in early for variable in item.outvars}
    used = _variables([*(atom for item in late for atom in item.invars), *body.outvars])
    stored = [variable for variable in dict.fromkeys(used) if variable in made]
    size = params["length"] * sum(math.prod(variable.aval.shape) for variable in stored)
    if size > _MOST_STORED or not any(item.primitive.name.startswith("random_") for item in early):
        return None

    def scan(*inputs: Any) -> list[Any]:
        shared = [*constants_of(flat), *inputs[: carry.start]]
        fixed = dict(zip([*body.constvars, *body.invars], shared, strict=False))
        xs, per_step = list(inputs[carry.stop :]), body.invars[carry.stop :]

        def draw(x: list[Any]) -> list[Any]:
            return _evaluate(early, fixed | dict(zip(per_step, x, strict=True)), stored)

        def step(state: list[Any], x: list[Any]) -> tuple[list[Any], list[Any]]:
            given = zip([*body.invars[carry.start :], *stored], [*state, *x], strict=True)
            results = _evaluate(late, fixed | dict(given), body.outvars)
            return results[: len(state)], results[len(state) :]

        xs += jax.vmap(draw, axis_size=params["length"])(xs)
        order = params["length"], params["reverse"], params["unroll"]
        state, ys = lax.scan(step, list(inputs[carry]), xs, *order)
        return [*state, *ys]

    return jax.make_jaxpr(scan)(*_shapes(equation.invars))


@once_per_jaxpr
def _inlined(jaxpr: AnyJaxpr) -> AnyJaxpr:
    return jax.make_jaxpr(lambda *inputs: _call(jaxpr, inputs))(*_shapes(body_of(jaxpr).invars))


def _call(jaxpr: AnyJaxpr, inputs: Sequence[Any]) -> list[Any]:
    body = body_of(jaxpr)
    known = zip([*body.constvars, *body.invars], [*constants_of(jaxpr), *inputs], strict=True)
    return _evaluate(body.eqns, dict(known), body.outvars)


def _evaluate(equations: list[Any], known: dict[Any, Any], wanted: Sequence[Any]) -> list[Any]:
    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for item in equations:
        inputs, is_call = read(item.invars), item.primitive.name in CALLS
        with item.ctx.manager:
            results = _call(next(nested(item)), inputs) if is_call else bind(item, *inputs)
        known.update(zip(item.outvars, results, strict=True))
    return read(wanted)


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _shapes(atoms: Sequence[Any]) -> list[Any]:
    types = (atom.aval for atom in atoms)
    return [jax.ShapeDtypeStruct(one.shape, one.dtype, weak_type=one.weak_type) for one in types]

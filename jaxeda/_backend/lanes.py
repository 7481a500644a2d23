"""Evaluate a jaxpr at many points with the points on the last axis of every array: by lanes.

`vmap` moves the points to the first axis at most operations, so a CPU's vectors run along the
objective's own short axes, and each small product or sum becomes a library call. This interpreter
keeps the points last, where they fill the vectors and where products and sums can be spelled out.
An operation without a rule in `lane_rules` goes through `vmap`.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, Primitive, primitives

from . import lane_rules
from .factorizations import factorization
from .hoisting import with_draws_first
from .jaxprs import CALLS, AnyJaxpr, body_of, constants_of, nested, once_per_jaxpr
from .lane_rules import Value, bind, lanes_of

TOLERATED: tuple[type[Exception], ...] = (Exception,)  # From a rule. The tests tolerate none.
_LARGEST_MOVED = 64  # Entries per point up to which a result of vmap is worth transposing.


def suits_lanes(jaxpr: AnyJaxpr) -> bool:
    """Whether every operation is one of JAX's own on arrays.

    A callback is to see single points, and other libraries' operations have `vmap` rules of their
    own that reach across the points.
    """
    body = body_of(jaxpr)
    return not body.effects and all(
        (
            item.primitive.name in (*CALLS, *lane_rules.RULES, "random_wrap", "random_unwrap")
            or item.primitive in _array_primitives()
        )
        and all(map(_nested_suits_lanes, nested(item)))
        for item in body.eqns
    )


_nested_suits_lanes = once_per_jaxpr(suits_lanes)


@functools.cache
def _array_primitives() -> set[Any]:
    items = (item for module in (primitives, lax, lax.linalg) for item in vars(module).values())
    own = {item for item in items if isinstance(item, Primitive)}
    own = {item for item in own if "callback" not in item.name and "custom_vmap" not in item.name}
    return own | {factorization}


def by_lanes(jaxpr: AnyJaxpr, constants: Sequence[Value], inputs: Sequence[Value]) -> list[Value]:
    body = body_of(jaxpr)
    known = dict(zip([*body.constvars, *body.invars], [*constants, *inputs], strict=True))

    def read(atoms: Sequence[Any]) -> list[Value]:
        return [Value(atom.val) if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in body.eqns:
        with equation.ctx.manager:
            results = applied(equation, read(equation.invars))
        known.update(zip(equation.outvars, results, strict=True))
    return read(body.outvars)


def _nested(jaxpr: AnyJaxpr, inputs: Sequence[Value]) -> list[Value]:
    return by_lanes(jaxpr, [Value(constant) for constant in constants_of(jaxpr)], inputs)


def applied(equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    name = equation.primitive.name
    if all(value.axis is None for value in inputs):
        if name in lane_rules.SHARED_RULES:
            return lane_rules.SHARED_RULES[name](equation, inputs)
        return [Value(array) for array in bind(equation, *(value.array for value in inputs))]
    rule = _CONTROL_FLOW.get(name) or lane_rules.RULES.get(name)
    # A rule cannot know every form of its operation. If the fault is the program's, vmap shows it.
    with contextlib.suppress(*TOLERATED):
        if (results := rule(equation, inputs) if rule else None) is not None:
            return _checked(equation, results)
    return _by_vmap(equation, inputs)


def _checked(equation: Any, results: list[Value]) -> list[Value]:
    expected = [(result.aval.shape, result.aval.dtype) for result in equation.outvars]
    if (found := [(value.shape, jax.typeof(value.array).dtype) for value in results]) != expected:
        raise TypeError(f"the rule for {equation.primitive} gave {found}, not {expected}")
    return results


def _by_vmap(equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    """Large results stay with the points first, as the library calls that make them prefer."""
    shapes = (getattr(result.aval, "shape", ()) for result in equation.outvars)
    largest = max(map(math.prod, shapes), default=0)
    axis = -1 if largest <= _LARGEST_MOVED else 0
    mapped = jax.vmap(functools.partial(bind, equation), [value.axis for value in inputs], axis)
    return [Value(array, axis) for array in mapped(*(value.array for value in inputs))]


def _call(equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    """Derivative rules may be dropped, since derivatives never go through this interpreter."""
    (jaxpr,) = nested(equation)
    return _nested(jaxpr, inputs)


def _arrays(values: Sequence[Value], lanes: int) -> list[Array]:
    return [value.in_lanes(lanes) for value in values]


def _values(arrays: Sequence[Array]) -> list[Value]:
    return [Value(array, -1) for array in arrays]


def _varying(jaxpr: AnyJaxpr, inputs: list[bool], carry: slice) -> tuple[list[bool], list[bool]]:
    """Which inputs and outputs may differ among the points, once a loop's carry has settled.

    Counters do not, so that they index data without a gather and end a loop without a mask.
    """
    body, inputs = body_of(jaxpr), list(inputs)
    while True:
        varying = set(itertools.compress(body.invars, inputs))
        for equation in body.eqns:
            if any(not isinstance(atom, Literal) and atom in varying for atom in equation.invars):
                varying.update(equation.outvars)
        outputs = [not isinstance(atom, Literal) and atom in varying for atom in body.outvars]
        settled = [old or new for old, new in zip(inputs[carry], outputs, strict=False)]
        if settled == inputs[carry]:
            return inputs, outputs
        inputs[carry] = settled


def _scan(equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    params, lanes = equation.params, lanes_of(inputs)
    body = params["jaxpr"]
    first, last = _scan_carry(equation)
    if (sooner := with_draws_first(equation, slice(first, last))) is not None:
        return _nested(sooner, inputs)
    varies, emits = _varying(body, [value.axis is not None for value in inputs], slice(first, last))
    varies_in_carry, varies_in_xs = varies[first:last], varies[last:]

    def step(carry: list[Array], xs: list[Array]) -> tuple[list[Array], list[Array]]:
        given = _mark([*carry, *xs], varies[first:])
        results = _nested(body, [*inputs[:first], *given])
        arrays = _unmark(results, [*varies_in_carry, *emits[len(carry) :]], lanes)
        return arrays[: len(carry)], arrays[len(carry) :]

    carry, ys = lax.scan(
        step,
        _unmark(inputs[first:last], varies_in_carry, lanes),
        _unmark(inputs[last:], varies_in_xs, lanes),
        params["length"],
        params["reverse"],
        params["unroll"],
    )
    return _mark([*carry, *ys], [*varies_in_carry, *emits[len(carry) :]])


def _scan_carry(equation: JaxprEqn) -> tuple[int, int]:
    """Where the carry starts and ends among a scan's inputs."""
    params = equation.params
    if "num_consts" in params:
        return params["num_consts"], params["num_consts"] + params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()
    return len(constants), len(constants) + len(carry)


def _while(equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    params, lanes = equation.params, lanes_of(inputs)
    test, body, first = params["cond_jaxpr"], params["body_jaxpr"], params["cond_nconsts"]
    last, flags = first + params["body_nconsts"], [value.axis is not None for value in inputs]
    varies = _varying(body, flags[first:], slice(last - first, None))[0][last - first :]
    (ends_apart,) = _varying(test, [*flags[:first], *varies], slice(0))[1]
    varies = [True] * len(varies) if ends_apart else varies

    def goes_on(carry: list[Array]) -> Array:
        return _nested(test, [*inputs[:first], *_mark(carry, varies)])[0].array

    def step(carry: list[Array]) -> list[Array]:
        results = _unmark(
            _nested(body, [*inputs[first:last], *_mark(carry, varies)]), varies, lanes
        )
        if not ends_apart:
            return results
        going = goes_on(carry)
        return [
            lax.select(jnp.broadcast_to(going, old.shape), new, old)
            for new, old in zip(results, carry, strict=True)
        ]

    start = _unmark(inputs[last:], varies, lanes)
    return _mark(lax.while_loop(lambda carry: jnp.any(goes_on(carry)), step, start), varies)


def branch_for_cpu(equation: JaxprEqn) -> AnyJaxpr | None:
    """The jaxpr that a CPU takes of a `lax.platform_dependent`, or None for another operation."""
    if not (platforms := equation.params.get("branches_platforms")):
        return None
    own = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
    return equation.params["branches"][own]


def _cond(equation: JaxprEqn, inputs: list[Value]) -> list[Value] | None:
    (index, *operands), lanes = inputs, lanes_of(inputs)
    if (branch := branch_for_cpu(equation)) is not None:
        return _nested(branch, operands)
    branches = [
        lambda jaxpr=jaxpr: _arrays(_nested(jaxpr, operands), lanes)
        for jaxpr in equation.params["branches"]
    ]
    if index.axis is None:
        return _values(lax.switch(index.array, branches))
    return [
        Value(lax.select_n(jnp.broadcast_to(index.array, cases[0].shape), *cases), -1)
        for cases in zip(*(branch() for branch in branches), strict=True)
    ]


def _mark(arrays: Sequence[Array], varies: Sequence[bool]) -> list[Value]:
    return [Value(array, -1 if flag else None) for array, flag in zip(arrays, varies, strict=True)]


def _unmark(values: Sequence[Value], varies: Sequence[bool], lanes: int) -> list[Array]:
    pairs = zip(values, varies, strict=True)
    return [value.in_lanes(lanes) if flag else value.array for value, flag in pairs]


_CONTROL_FLOW: dict[str, Callable[[Any, list[Value]], list[Value] | None]] = {
    **dict.fromkeys(CALLS, _call),
    "scan": _scan,
    "while": _while,
    "cond": _cond,
}

"""A function of one run, evaluated for a tile with the runs on the last axis of every array.

The search then fills a CPU's vectors, however few its variables. Where it evaluates its objective,
the points of all runs make one row of lanes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive

from .._base.numeric import full_precision_products
from . import lane_rules
from .batching import LARGEST_REPEATED
from .fusion import in_few_kernels
from .jaxprs import body_of
from .lane_rules import Value, lanes_of
from .lanes import suits_lanes
from .reductions import fusion_barrier
from .tracing import Program, Traced


def over_runs(function: Callable[..., Any], *own: Any) -> Any:
    """`function(*own)`. Each leaf of `own` and of the result has the runs last."""
    leaves = jax.tree.leaves(own)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), own)
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    inputs = [Value(array, -1) for array in leaves]
    with full_precision_products():
        results = in_few_kernels(jaxpr, list(map(Value, jaxpr.consts)), inputs)
    arrays = [result.in_lanes(leaves[0].shape[-1]) for result in results]
    return jax.tree.unflatten(jax.tree.structure(shapes), arrays)


def by_tile(traced: Traced, *inputs: Any) -> Any:
    """As `by_vmap`, inside a function that `over_runs` evaluates."""
    data, points = jax.tree.leaves(traced), jax.tree.leaves(inputs)
    results = _at_points.bind(*data, *points, program=traced.program, data=len(data))
    return traced.program.outputs.unflatten(results)


def _shapes(*given: Any, program: Program, data: int) -> list[Any]:
    types = (atom.aval for atom in body_of(program.jaxpr).outvars)
    return [jax.core.ShapedArray((*own.shape, given[-1].shape[-1]), own.dtype) for own in types]


def _in_lanes(equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    program, count = equation.params["program"], equation.params["data"]
    data, runs, n = inputs[:count], lanes_of(inputs), inputs[-1].shape[-1]
    points = [value.in_lanes(runs) for value in inputs[count:]]
    if sum(math.prod(value.shape) for value in data if value.axis is not None) > LARGEST_REPEATED:
        each = [jnp.moveaxis(array, -2, 0) for array in points]
        results = lax.map(functools.partial(_evaluated, program, data), each)
        return [Value(jnp.moveaxis(array, 0, -2), -1) for array in results]

    def joined(array: Array) -> Array:
        # Fused into its readers, the repetition would keep their loops from vectorizing.
        array = array.reshape(*array.shape[:-2], n * runs)
        return array if n == 1 else fusion_barrier(array)

    def repeated(value: Value) -> Value:
        array = value.in_lanes(runs)[..., None, :]
        return Value(joined(jnp.broadcast_to(array, (*value.shape, n, runs))), -1)

    data = [value if value.axis is None else repeated(value) for value in data]
    results = _evaluated(program, data, list(map(joined, points)))
    return [Value(array.reshape(*array.shape[:-1], n, runs), -1) for array in results]


def _for_all_runs(equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    """Runs with the same data and the same points, such as given ones, share their values."""
    program, count = equation.params["program"], equation.params["data"]
    return list(map(Value, _evaluated(program, inputs[:count], [v.array for v in inputs[count:]])))


def _evaluated(program: Program, data: list[Value], points: list[Array]) -> list[Array]:
    values, count = [*data, *(Value(a, -1) for a in points)], len(body_of(program.jaxpr).constvars)
    if suits_lanes(program.jaxpr):
        results = in_few_kernels(program.jaxpr, values[:count], values[count:])
        return [result.in_lanes(points[0].shape[-1]) for result in results]

    def plain(*arrays: Array) -> list[Array]:
        return jax.core.eval_jaxpr(body_of(program.jaxpr), arrays[:count], *arrays[count:])

    return jax.vmap(plain, [value.axis for value in values], -1)(*(v.array for v in values))


_at_points = Primitive("jaxeda_at_points")
_at_points.multiple_results = True
_at_points.def_abstract_eval(_shapes)
lane_rules.SHARED_RULES[_at_points.name] = _for_all_runs
lane_rules.RULES[_at_points.name] = _in_lanes

"""Single operations by lanes. A rule that gives None leaves its operation to `vmap`."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from ..kernels import elementary, random, trigonometry
from .reductions import HINT_NAMES, fold_axis

_LONGEST_PRODUCT = 16  # Each term that is spelled out adds to the compile time.
_MOST_CHOICES = 16  # Among slices. With more, a gather is faster.
_LONGEST_OWN_PRODUCT = 256  # Where each point has its own matrix, there is no good alternative.
_FEWEST_ANGLES = 16  # Below this, the C library is as fast.


class Value(NamedTuple):
    """An array of the objective, with the points along `axis`, or None if all points share it."""

    array: Any
    axis: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one point's array."""
        shape = jnp.shape(self.array)
        return shape if self.axis is None else shape[1:] if self.axis == 0 else shape[:-1]

    def in_lanes(self, lanes: int, shape: Sequence[int] | None = None) -> Array:
        """With the points last, and broadcast to `shape` for each if that is given."""
        array, rank = self.array, len(self.shape)
        full = (*(self.shape if shape is None else shape), lanes)
        if self.axis == 0 and rank:
            array = lax.transpose(array, (*range(1, rank + 1), 0))
        if self.axis is not None and array.shape == full:
            return array
        kept = (*range(rank), *([] if self.axis is None else [len(full) - 1]))
        return lax.broadcast_in_dim(array, full, kept)


Rule = Callable[[Any, list[Value]], list[Value] | None]


def lanes_of(values: Sequence[Value]) -> int:
    return next(value.array.shape[value.axis] for value in values if value.axis is not None)


def bind(equation: JaxprEqn, *arrays: Any, **changes: Any) -> list[Any]:
    """Apply the equation's operation to these arrays, with some parameters changed."""
    primitive = equation.primitive
    results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params | changes))
    return list(results) if primitive.multiple_results else [results]


def _points_last(rule: Callable[..., list[Array] | None]) -> Rule:
    """A rule on arrays with the points last. It stands back if the largest input has them first."""

    def apply(equation: Any, inputs: list[Value]) -> list[Value] | None:
        varying = [value for value in inputs if value.axis is not None]
        largest = max(varying, key=lambda value: math.prod(value.shape))
        is_opaque = any(jnp.issubdtype(a.aval.dtype, jax.dtypes.extended) for a in equation.invars)
        if is_opaque or (largest.axis == 0 and largest.shape):
            return None
        results = rule(equation, inputs, lanes_of(inputs))
        return None if results is None else [Value(array, -1) for array in results]

    return apply


@_points_last
def _elementwise(equation: Any, inputs: list[Value], lanes: int) -> list[Array] | None:
    shape = equation.outvars[0].aval.shape
    # A shared scalar stays one, which lets XLA simplify, say, a power of 2.
    takes_scalars = equation.primitive.name not in ("select_n", "clamp")
    return bind(
        equation,
        *(
            value.array
            if takes_scalars and value.axis is None and not value.shape
            else value.in_lanes(lanes, shape)
            for value in inputs
        ),
    )


def _trigonometric(equation: JaxprEqn, inputs: list[Value]) -> list[Value] | None:
    (value,) = inputs
    if value.array.dtype not in (jnp.float32, jnp.float64) or value.array.size < _FEWEST_ANGLES:
        return _elementwise(equation, inputs)
    function = trigonometry.sin if equation.primitive.name == "sin" else trigonometry.cos
    return [Value(function(value.array), value.axis)]


def _log1p(equation: JaxprEqn, inputs: list[Value]) -> list[Value] | None:
    """XLA's own makes a softplus three times as slow."""
    (value,) = inputs
    if value.array.dtype not in (jnp.float32, jnp.float64):
        return _elementwise(equation, inputs)
    return [Value(elementary.log1p(value.array), value.axis)]


def _with_one_more_axis(**extended: Callable[[Any, int, int], Any]) -> Rule:
    """The operation itself, with each named parameter extended by `(value, rank, lanes)`."""

    @_points_last
    def rule(equation: JaxprEqn, inputs: list[Value], lanes: int) -> list[Array]:
        rank = len(inputs[0].shape)
        changes = {
            name: extend(equation.params[name], rank, lanes)
            for name, extend in extended.items()
            if equation.params[name] is not None
        }
        return bind(equation, *(value.in_lanes(lanes) for value in inputs), **changes)

    return rule


def _append(entry: Callable[[int, int], Any]) -> Callable[[Any, int, int], Any]:
    return lambda value, rank, lanes: (*value, entry(rank, lanes))


_LANES, _RANK = _append(lambda _, lanes: lanes), _append(lambda rank, _: rank)
_unchanged = _with_one_more_axis()


@_points_last
def _broadcast(equation: JaxprEqn, inputs: list[Value], lanes: int) -> list[Array]:
    shape, kept = equation.params["shape"], equation.params["broadcast_dimensions"]
    return [lax.broadcast_in_dim(inputs[0].in_lanes(lanes), (*shape, lanes), (*kept, len(shape)))]


@_points_last
def _dynamic_slice(equation: JaxprEqn, inputs: list[Value], lanes: int) -> list[Array] | None:
    """Where the points start at different places, each chooses among all the slices."""
    (operand, *starts), sizes = inputs, equation.params["slice_sizes"]
    places = [length - size + 1 for length, size in zip(operand.shape, sizes, strict=True)]
    apart = [axis for axis, start in enumerate(starts) if start.axis is not None]
    if not starts or math.prod(places[axis] for axis in apart) > _MOST_CHOICES:
        return None
    indices = [0 if start.axis is not None else start.array for start in starts]
    whole = [operand.shape[axis] if axis in apart else size for axis, size in enumerate(sizes)]
    indices = [jnp.asarray(index, starts[0].array.dtype) for index in (*indices, 0)]
    (array,) = bind(equation, operand.in_lanes(lanes), *indices, slice_sizes=(*whole, lanes))
    for axis in apart:
        chosen, *others = (
            lax.slice_in_dim(array, place, place + sizes[axis], axis=axis)
            for place in range(places[axis])
        )
        for place, other in enumerate(others, 1):
            is_reached = jnp.broadcast_to(starts[axis].array >= place, other.shape)
            chosen = lax.select(is_reached, other, chosen)
        array = chosen
    return [array]


@_points_last
def _gather(equation: Any, inputs: list[Value], lanes: int) -> list[Array] | None:
    """Where all points read the same places, each slice takes the lanes along."""
    (operand, places), params = inputs, equation.params
    if places.axis is not None:
        return None
    numbers, rank = params["dimension_numbers"], len(equation.outvars[0].aval.shape)
    numbers = numbers._replace(offset_dims=(*numbers.offset_dims, rank))
    changes = {"dimension_numbers": numbers, "slice_sizes": (*params["slice_sizes"], lanes)}
    return bind(equation, operand.in_lanes(lanes), places.array, **changes)


@_points_last
def _pad(equation: JaxprEqn, inputs: list[Value], lanes: int) -> list[Array] | None:
    operand, filler = inputs
    if filler.axis is not None:
        return None
    padding = *equation.params["padding_config"], (0, 0, 0)
    return bind(equation, operand.in_lanes(lanes), filler.array, padding_config=padding)


@_points_last
def _own_reduction(equation: JaxprEqn, inputs: list[Value], lanes: int) -> list[Array] | None:
    operands, firsts = inputs[: len(inputs) // 2], inputs[len(inputs) // 2 :]
    if any(first.axis is not None for first in firsts):
        return None
    return bind(equation, *(a.in_lanes(lanes) for a in operands), *(a.array for a in firsts))


def _barrier(equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    arrays = bind(equation, *(value.array for value in inputs))
    return [Value(array, value.axis) for array, value in zip(arrays, inputs, strict=True)]


def _reduction(pair: Callable[[Array, Array], Array]) -> Rule:
    @_points_last
    def rule(equation: JaxprEqn, inputs: list[Value], lanes: int) -> list[Array]:
        array = inputs[0].in_lanes(lanes)
        is_sharded = any(jax.typeof(array).sharding.spec)  # It cannot be cut into blocks.
        # XLA adds half-precision floats in full.
        if is_sharded or array.dtype.itemsize < 4 or array.size == 0:
            return bind(equation, array)
        for axis in sorted(equation.params["axes"], reverse=True):
            array = fold_axis(pair, array, axis)
        return [array]

    return rule


def _draw(equation: JaxprEqn, inputs: list[Value]) -> list[Value] | None:
    """JAX's own bits and new keys, from our Threefry, which a CPU vectorizes."""
    (key,), params, lanes = inputs, equation.params, lanes_of(inputs)
    is_usual = str(key.array.dtype) == "key<fry>" and jax.threefry_partitionable.value
    if not is_usual or params.get("bit_width", 32) != 32:
        return None
    words = jnp.moveaxis(jax.random.key_data(key.in_lanes(lanes)), -1, 0)
    size = math.prod(params["shape"])
    shape = *key.shape, size, lanes
    counters = lax.broadcasted_iota(jnp.uint32, shape, len(key.shape))
    keys = jnp.broadcast_to(words[..., None, :], (2, *shape))
    words = random.threefry(keys, jnp.zeros_like(counters), counters)
    first, second = (word.reshape(*key.shape, *params["shape"], lanes) for word in words)
    if "bit_width" in params:
        return [Value(first ^ second, -1)]
    return [
        Value(jax.random.wrap_key_data(jnp.stack([first, second], -1), impl="threefry2x32"), -1)
    ]


def _product(equation: Any, inputs: list[Value]) -> list[Value] | None:
    (summed, batch), lanes = equation.params["dimension_numbers"], lanes_of(inputs)
    dtypes = {atom.aval.dtype for atom in (*equation.invars, *equation.outvars)}
    if len(dtypes) > 1 or dtypes.pop() not in (jnp.float32, jnp.float64):
        return None
    length = math.prod(inputs[0].shape[axis] for axis in summed[0])
    shared = [value.axis is None for value in inputs]
    if any(value.axis == 0 and value.shape for value in inputs) or length == 0:
        return None
    if length <= (_LONGEST_PRODUCT if any(shared) else _LONGEST_OWN_PRODUCT):
        left, right = (value.in_lanes(lanes) for value in inputs)
        numbers = tuple(map(tuple, summed)), tuple(map(tuple, batch))
        return [Value(_multiply_and_add(left, right, *numbers), -1)]
    if not any(shared):
        return None
    # With a shared factor on the left, all points make one product that leaves them last.
    order = slice(None, None, 1 if shared[0] else -1)
    (fixed, varying), numbers = inputs[order], (summed[order], batch[order])
    (result,) = bind(equation, fixed.array, varying.in_lanes(lanes), dimension_numbers=numbers)
    if not shared[0]:
        middle = len(fixed.shape) - len(summed[0])
        own, last = range(middle, result.ndim - 1), result.ndim - 1
        result = lax.transpose(
            result, (*range(len(batch[0])), *own, *range(len(batch[0]), middle), last)
        )
    return [Value(result, -1)]


@functools.partial(jax.jit, static_argnums=(2, 3))
def _multiply_and_add(left: Array, right: Array, summed: Any, batch: Any) -> Array:
    """`dot_general` with a last axis of lanes, as a sum of elementwise products."""
    free = [
        [axis for axis in range(array.ndim - 1) if axis not in (*summed[side], *batch[side])]
        for side, array in enumerate((left, right))
    ]
    sizes = [left.shape[axis] for axis in (*batch[0], *free[0])]
    shape = (*sizes, *(right.shape[axis] for axis in free[1]), left.shape[-1])

    def terms(side: int, array: Array) -> list[Array]:
        # Slices and no transposition, which XLA would repeat in each trip of a loop.
        order = [*batch[side], *free[side], array.ndim - 1]
        start = len(sizes) if side else len(batch[0])
        kept = (*range(len(batch[0])), *range(start, start + len(free[side])), len(shape) - 1)
        parts = []
        for place in np.ndindex(*(array.shape[axis] for axis in summed[side])):
            index = dict(zip(summed[side], place, strict=True))
            first = [index.get(axis, 0) for axis in range(array.ndim)]
            last = [index.get(axis, size - 1) + 1 for axis, size in enumerate(array.shape)]
            term = lax.squeeze(lax.slice(array, first, last), summed[side])
            term = lax.transpose(term, [sorted(order).index(axis) for axis in order])
            parts.append(lax.broadcast_in_dim(term, shape, kept))
        return parts

    return functools.reduce(lax.add, map(lax.mul, terms(0, left), terms(1, right)))


_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil clamp
    convert_element_type copy cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite jaxeda_float_bits jaxeda_from_bits jaxeda_log jaxeda_pinned le lgamma log
    log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sinh sqrt square stop_gradient sub tan tanh xor
"""
ELEMENTWISE = [*_ELEMENTWISE.split(), *HINT_NAMES]
_ALONG_GIVEN_AXES = """
    argmax argmin concatenate cumlogsumexp cummax cummin cumprod cumsum reduce_and reduce_or
    rev split squeeze stack unstack
"""
RULES: dict[str, Rule] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(_ALONG_GIVEN_AXES.split(), _unchanged),
    "sin": _trigonometric,
    "cos": _trigonometric,
    "broadcast_in_dim": _broadcast,
    "random_bits": _draw,
    "random_split": _draw,
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "log1p": _log1p,
    "pad": _pad,
    "reduce": _own_reduction,
    "optimization_barrier": _barrier,
    "jaxeda_runs_in_lanes": lambda _, inputs: inputs,
    "reduce_sum": _reduction(lax.add),
    "reduce_prod": _reduction(lax.mul),
    "reduce_max": _reduction(lax.max),
    "reduce_min": _reduction(lax.min),
    "reshape": _with_one_more_axis(new_sizes=_LANES, dimensions=_RANK),
    "slice": _with_one_more_axis(
        start_indices=_append(lambda *_: 0), limit_indices=_LANES, strides=_append(lambda *_: 1)
    ),
    "transpose": _with_one_more_axis(permutation=_RANK),
}
# For operations that cannot be lowered, where no input has lanes.
SHARED_RULES: dict[str, Callable[[JaxprEqn, list[Value]], list[Value]]] = {}

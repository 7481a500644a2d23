"""Reductions and branches written in the forms that XLA compiles well."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad

from .._base.struct import AnyArray
from .bits import elementwise_primitive, float_bits, from_bits

_T = TypeVar("_T")

# XLA's CPU backend fuses and vectorizes a reduction of up to 32 elements. It splits a longer one
# into unfused windows, which costs four times as much as folding it to 32 lanes first.
_LANES = 32
_MAX_FOLDED = 64 * _LANES
_BLOCKS = 32


def _reduce(
    values: Array, pair: Callable[..., Array], reduce: Callable[..., Array], fill: Any
) -> Array:
    n = values.shape[0]
    if not _LANES < n <= _MAX_FOLDED:
        return reduce(values)

    def folded(values: Array) -> Array:
        padded = lax.pad(values, jnp.asarray(fill, values.dtype), [(0, -n % _LANES, 0)])
        lanes = [lax.slice_in_dim(padded, start, start + _LANES) for start in range(0, n, _LANES)]
        return reduce(functools.reduce(pair, lanes))

    return lax.platform_dependent(values, cpu=folded, default=reduce)


@jax.jit
def count(mask: Array) -> Array:
    """The number of true entries. (n,) bool -> () int32."""
    return _reduce(mask.astype(jnp.int32), lax.add, functools.partial(jnp.sum, dtype=jnp.int32), 0)


@jax.jit
def least(keys: Array) -> Array:
    """The minimum. (n,) integers -> ()."""
    return _reduce(keys, lax.min, jnp.min, jnp.iinfo(keys.dtype).max)


def greatest(keys: Array) -> Array:
    """The maximum. (n,) integers -> ()."""
    return _overlapping(len(keys), lambda start, end: keys[start:end], lax.max, jnp.max)


def first_equal(keys: Array, key: Array) -> Array:
    """`first_true(keys == key)` in one pass. (n,), () integers -> () int32."""

    def places(start: int, end: int) -> Array:
        index = lax.iota(jnp.int32, end - start) + start
        return jnp.where(keys[start:end] == key, index, len(keys) - 1)

    return _overlapping(len(keys), places, lax.min, jnp.min)


def _overlapping(
    n: int,
    part: Callable[[int, int], Array],
    pair: Callable[..., Array],
    reduce: Callable[..., Array],
) -> Array:
    """A maximum or minimum by parts. The last overlaps the one before, to need no padding."""
    size = _LANES if n <= _MAX_FOLDED else -(-n // _LANES)
    if n <= size:
        return reduce(part(0, n))
    starts = [*range(0, n - size, size), n - size]
    folded = functools.reduce(pair, [part(start, start + size) for start in starts])
    return _overlapping(size, lambda start, end: folded[start:end], pair, reduce)


def first_true(mask: Array) -> Array:
    """The index of the first true entry, or the last index if none is. (n,) bool -> () int32."""
    n = mask.shape[0]
    return least(jnp.where(mask, lax.iota(jnp.int32, n), n - 1))


def running_count(mask: Array) -> Array:
    """The number of true entries up to and including each one. (n,) bool -> (n,) int32."""
    return jnp.cumsum(mask, dtype=jnp.int32)


def sum_rows(rows: Array | list[Array]) -> Array:
    """The sum over the first axis, unrolled when short so that it fuses. (D, ...) -> (...)."""
    if not isinstance(rows, list) and rows.shape[0] > _LANES:
        return jnp.sum(rows, axis=0)
    return functools.reduce(operator.add, list(rows))


def column_sums(rows: Array) -> Array:
    """The sum over the first axis, of any length. (D, n) -> (n,)."""
    if rows.shape[0] <= _LANES:
        return sum_rows(rows)
    return lax.platform_dependent(
        rows,
        cpu=lambda rows: fold_axis(lax.add, rows, 0),
        default=lambda rows: rows.sum(0, rows.dtype),
    )


@functools.partial(jax.jit, static_argnums=(0, 2))
def fold_axis(pair: Callable[[Array, Array], Array], values: Array, axis: int) -> Array:
    """Reduce an axis that is not empty by elementwise operations, on up to 32 blocks at a time.

    XLA's CPU backend hands a reduction to a library that takes ten times as long for each element.
    """
    while (length := values.shape[axis]) > 1:
        size = -(-length // _BLOCKS)
        cuts = range(0, length - size + 1, size)
        blocks = [lax.slice_in_dim(values, cut, cut + size, axis=axis) for cut in cuts]
        rest = [lax.slice_in_dim(values, cuts[-1] + size, length, axis=axis)] * bool(length % size)
        values = lax.concatenate([functools.reduce(pair, blocks), *rest], axis)
        values = fusion_barrier(values) if size > 1 else values
    return lax.squeeze(values, [axis])


def pinned(values: Array) -> Array:
    """The same floats, computed once.

    XLA copies cheap arithmetic into each consumer, where it may round differently, so that a value
    need not equal its own minimum.
    """
    return _pin.bind(values) if jnp.issubdtype(values.dtype, jnp.floating) else values


def _through_a_reduction(values: Array) -> Array:
    """A CPU's compiler drops barriers. It does not copy a reduction, and this adds only zeros."""
    bits = float_bits(values)
    keep = jnp.array([0, -1], bits.dtype).reshape((2,) + (1,) * values.ndim)
    bits = lax.reduce(bits[None] & keep, bits.dtype.type(0), lax.bitwise_or, (0,))
    return from_bits(bits) if bits.dtype.itemsize > 2 else bits.view(values.dtype)


def _identity(name: str, cpu: Any = lambda x: x, elsewhere: Any = lambda x: x) -> Primitive:
    """Make an operation that changes no value, only which kernels XLA makes."""
    primitive = elementwise_primitive(name, elsewhere, cpu=cpu)
    ad.defjvp(primitive, lambda tangent, _: tangent)
    return primitive


_pin = _identity("pinned", _through_a_reduction, lax.optimization_barrier)
# These three are for speed alone. An accelerator computes sooner than it stores and loads, and a
# CPU's program writes many arrays to memory in any case.
_HINTS = (
    _identity("pinned_on_cpu", cpu=_through_a_reduction),
    _identity("pinned_on_accelerator", elsewhere=lax.optimization_barrier),
    _identity("barrier_on_cpu", cpu=lax.optimization_barrier),
)
pinned_on_cpu, pinned_on_accelerator, barrier_on_cpu = (hint.bind for hint in _HINTS)
HINT_NAMES = tuple(hint.name for hint in _HINTS)


def in_one_kernel(arrays: list[Array], takes_all: bool) -> list[Array]:
    """The same arrays, whose shapes differ only in axes of length 1, computed once and together.

    A reduction is the only kernel that XLA's CPU backend lets have several results. With
    `takes_all`, divisions and the like join it too. That compiles sooner, but only the newer code
    generator keeps such a kernel fast.
    """
    if not arrays:
        return []
    lowest = [np.array(_lowest(array.dtype), array.dtype) for array in arrays]
    shape = tuple(length for length in arrays[0].shape if length != 1)

    def twice(array: Array, low: np.ndarray) -> Array:
        if not takes_all:  # XLA keeps costly operations out of a kernel that repeats their results.
            return lax.broadcast(array.reshape(shape), (2,))
        return lax.pad(array.reshape(1, *shape), low, [(0, 1, 0), *[(0, 0, 0)] * len(shape)])

    def greater(first: list[Array], second: list[Array]) -> list[Array]:
        # XLA would hand a plain maximum to a slow library.
        pairs = zip(first, second, strict=True)
        return [lax.select(lax.gt(a, b) | lax.ne(a, a), a, b) for a, b in pairs]

    found = lax.reduce(list(map(twice, arrays, lowest)), lowest, greater, (0,))
    return [new.reshape(old.shape) for new, old in zip(found, arrays, strict=True)]


def _lowest(dtype: np.dtype) -> Any:
    if jnp.issubdtype(dtype, jnp.floating):
        return -np.inf
    return np.iinfo(dtype).min if jnp.issubdtype(dtype, jnp.integer) else False


def least_and_first(keys: Array, axis: int = 0) -> tuple[Array, Array]:
    """The minimum and its first index, in the one pass that suits an accelerator."""

    def better(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
        wins = (one[0] < other[0]) | ((one[0] == other[0]) & (one[1] < other[1]))
        return lax.select(wins, one[0], other[0]), lax.select(wins, one[1], other[1])

    index = lax.broadcasted_iota(jnp.int32, keys.shape, axis)
    worst = keys.dtype.type(jnp.iinfo(keys.dtype).max), jnp.int32(keys.shape[axis] - 1)
    return lax.reduce((keys, index), worst, better, (axis % keys.ndim,))


def fusion_barrier(values: _T) -> _T:
    """The same values, kept out of their consumers' kernels where XLA heeds the request.

    XLA compiles equal kernels once. Without the arithmetic that led here, many are equal.
    """
    return lax.optimization_barrier(values)


def where_changed(function: Callable[[Any], Any], new: _T, old: _T) -> _T:
    """`function` of the list of the leaves that are new. A loop need not carry the others."""
    (leaves, structure), before = jax.tree.flatten(new), jax.tree.leaves(old)
    changed = {i: leaf for i, leaf in enumerate(leaves) if leaf is not before[i]}
    changed = dict(zip(changed, function(list(changed.values())), strict=True))
    return jax.tree.unflatten(structure, [changed.get(*item) for item in enumerate(leaves)])


def fold_blocks(
    visit: Callable[[Array, Array, _T], _T],
    items: Array,
    size: int,
    value: _T,
    used: Array | None = None,
) -> _T:
    """`value = visit(start, block, value)` over the last axis of `items`, a multiple of `size`.

    It ends after the block that holds the first `used` items, if that is given.
    Each block is cut a trip ahead: a slice at a varying place, fused into its reader, would keep
    the reader's loop from vectorizing.
    """

    def trip(step: Array, carry: tuple[Array, _T]) -> tuple[Array, _T]:
        start = step * size
        ahead = lax.dynamic_slice_in_dim(
            items, start + size, size, -1, allow_negative_indices=False
        )
        return ahead, visit(start, *carry)

    trips = jnp.int32(items.shape[-1] // size) if used is None else (used + size - 1) // size
    return lax.fori_loop(jnp.int32(0), trips, trip, (items[..., :size], value))[1]


def when(condition: Array, change: Callable[[_T], _T], value: _T) -> _T:
    """`change(value)` if `condition`, else `value`.

    Under `vmap`, `lax.cond` always pays for both branches. A loop of at most one trip pays only
    when some member of the batch needs it.
    """
    done = jnp.zeros((), bool)
    return lax.while_loop(lambda s: s[0], lambda s: (done, change(s[1])), (condition, value))[1]


def when_cheap(condition: Array, change: Callable[[_T], _T], value: _T) -> _T:
    """`when`, for a change that costs an accelerator less than a wait for the condition does."""
    once = jax.jit(change)  # So that it is traced once for both platforms.
    return lax.platform_dependent(
        cpu=lambda: when(condition, once, value),
        default=lambda: choose(condition, once(value), value),
    )


def choose(condition: Array | bool, new: _T, old: _T) -> _T:
    """`new` if the scalar `condition` holds, else `old`, for pytrees of one structure."""

    def pick(a: AnyArray, b: AnyArray) -> AnyArray:
        if a is b:
            return b
        are_alike = isinstance(a, Array) and isinstance(b, Array) and jax.typeof(a) == jax.typeof(b)
        # A state has many leaves, and `where` takes longer to trace and lower.
        return lax.select_n(condition, b, a) if are_alike else jnp.where(condition, a, b)

    return jax.tree.map(pick, new, old)

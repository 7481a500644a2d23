"""The library on a user's own mesh, where a value's type says how it lies on the devices.

A search has many loops whose arrays start as constants and then come to vary among the devices,
which JAX's types forbid. No search talks to another device, so it runs with those marks taken off,
and its results get them back.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from .._base.struct import AnyArray, PyTree

_T = TypeVar("_T")
Axes = frozenset[Hashable]


def _types(tree: PyTree) -> list[Any]:
    return [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def _union(types: list[Any]) -> Axes:
    return frozenset().union(*(one.manual_axis_type.varying for one in types))


def is_split(place: NamedSharding) -> bool:
    """Whether the sharding in a type divides any axis among the devices."""
    return any(axis is not None for axis in place.spec)


def is_in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: PyTree) -> Axes:
    """The axes of `jax.shard_map` along which any leaf varies."""
    return _union(_types(tree)) if is_in_shard_map() else frozenset()


def marked(tree: _T, axes: Axes = frozenset()) -> _T:
    """The same values, typed as varying along just these axes."""

    def mark(leaf: object) -> Any:
        is_right = not isinstance(leaf, jax.Array) or varying_axes(leaf) == axes
        return leaf if is_right else _mark.bind(leaf, axes=axes)

    return jax.tree.map(mark, tree) if is_in_shard_map() else tree


def meshless(tree: _T) -> _T:
    """Whole arrays without an explicit mesh in their types, which must match those of constants."""

    def free(leaf: object) -> Any:
        has_mesh = any(one.sharding.mesh.explicit_axes for one in _types(leaf))
        return _mark.bind(leaf, axes=None) if has_mesh else leaf

    return jax.tree.map(free, tree)


def shape_of(array: Array, skipped_axes: int = 0) -> jax.ShapeDtypeStruct:
    """Make a stand-in for tracing, whose type says how it lies on the devices."""
    own = jax.typeof(array)
    shape = jax.ShapeDtypeStruct(own.shape[skipped_axes:], own.dtype, weak_type=own.weak_type)
    spec = tuple(own.sharding.spec)[skipped_axes:]
    if not (varying_axes(array) or any(spec)):
        return shape
    place = own.sharding.update(spec=PartitionSpec(*spec))
    return shape.update(sharding=place, manual_axis_type=own.manual_axis_type)


def gathered(array: Array) -> Array:
    """Give every device the whole of an array that its type splits, since that cannot be sliced."""
    place = jax.typeof(array).sharding
    if not is_split(place):
        return array
    return jax.sharding.reshard(array, place.update(spec=PartitionSpec()))


def for_any_device(leaf: AnyArray) -> AnyArray:
    """Take an array off its explicit mesh, or if it is traced, gather it there."""
    if isinstance(leaf, jax.core.Tracer):
        return gathered(leaf)
    has_mesh = any(one.sharding.mesh.explicit_axes for one in _types(leaf))
    return jax.device_get(leaf) if has_mesh else leaf


def unmarked_call(function: Callable[..., _T], *args: Any, more: Axes = frozenset()) -> _T:
    """`function(*args)`, whose results vary as the arguments do, and along `more` axes."""
    return marked(each_on_its_device(function, *marked(args)), varying_axes(args) | more)


def sealed(function: Callable[..., _T], found: set[Hashable]) -> Callable[..., _T]:
    """A user's `function(data, *inputs)` with unmarked results. Their axes are added to `found`.

    Its inputs are marked as its results are, or a gradient would be summed over the devices.
    """

    def call(data: Any, *inputs: Any) -> _T:
        axes = _union(jax.make_jaxpr(lambda: function(data, *inputs))().out_avals)
        found.update(axes)
        return marked(function(data, *marked(inputs, axes)))

    return call if is_in_shard_map() else function


def each_on_its_device(function: Callable[..., _T], *args: Any) -> _T:
    """`function(*args)`. Under `vmap` over a sharded explicit axis, each device loops by itself."""
    if not any(one.sharding.mesh.explicit_axes for one in _types(args)):
        return function(*args)
    plain = jax.custom_batching.custom_vmap(lambda *args: function(*meshless(args)))

    @plain.def_vmap
    def by_device(size: int, mapped: Any, *args: Any) -> tuple[Any, Any]:
        pairs = list(zip(jax.tree.leaves(args), jax.tree.leaves(mapped), strict=True))
        places = [jax.typeof(leaf).sharding for leaf, is_mapped in pairs if is_mapped]
        place = next((place for place in places if place.spec[0] is not None), None)
        axes = tuple(jax.tree.map(lambda flag: 0 if flag else None, mapped))
        batched: Any = jax.vmap(functools.partial(each_on_its_device, function), axes)
        if place is not None:
            sharded, replicated = PartitionSpec(place.spec[0]), PartitionSpec()
            specs = tuple(jax.tree.map(lambda flag: sharded if flag else replicated, mapped))
            places = jax.tree.map(lambda spec: place.update(spec=spec), specs)
            args = jax.sharding.reshard(args, places)
            settings: Any = {"mesh": place.mesh, "in_specs": specs, "out_specs": sharded}
            batched = jax.shard_map(jax.vmap(function, axes), **settings, check_vma=False)
        results = batched(*args)
        return results, jax.tree.map(lambda _: True, results)

    return plain(*args)


def _marked_type(given: jax.core.ShapedArray, axes: Axes | None) -> jax.core.ShapedArray:
    if axes is None:
        is_replicated = not is_split(given.sharding)
        return (
            given.update(sharding=given.sharding.update(mesh=AbstractMesh((), ())))
            if is_replicated
            else given
        )
    place = given.sharding.update(mesh=jax.sharding.get_abstract_mesh()) if axes else given.sharding
    return given.update(sharding=place, manual_axis_type=jax.sharding.ManualAxisType(varying=axes))


_mark = Primitive("jaxeda_mark")
_mark.def_impl(lambda value, axes: value)
_mark.def_abstract_eval(_marked_type)
ad.deflinear2(_mark, lambda cotangent, given, axes: [marked(cotangent, _union([given.aval]))])
batching.defvectorized(_mark)
mlir.register_lowering(_mark, lambda _, value, axes: [value])

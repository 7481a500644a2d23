"""A pytree's small arrays joined into two, since a call pays microseconds for each array."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .._base.struct import AnyArray, PyTree

_LARGEST_JOINED = 4096
_FLOATS, _INTEGERS, _LARGE = range(3)  # The fields of `Packed`.


class Packed(NamedTuple):
    floats: Any
    integers: AnyArray
    large: Any  # A tuple of the others, and of those whose type is wider.


class Layout:
    """Where each leaf of a pytree lies in a `Packed`."""

    def __init__(self, shapes: Any, dtype: np.dtype) -> None:
        leaves = jax.tree.leaves(shapes)
        self._structure: Any = jax.tree.structure(shapes)
        self._dtype, self._places, ends = dtype, [], [0, 0, 0]
        for leaf in leaves:
            size = math.prod(leaf.shape)
            joined = _INTEGERS if leaf.dtype.kind in "biu" else _FLOATS
            fits = (
                leaf.dtype.itemsize <= 4 if joined == _INTEGERS else np.can_cast(leaf.dtype, dtype)
            )
            part = joined if fits and size <= _LARGEST_JOINED else _LARGE
            start, ends[part] = ends[part], ends[part] + (1 if part == _LARGE else size)
            self._places.append((part, slice(start, ends[part]), leaf.shape, leaf.dtype))

    def pack(self, tree: PyTree) -> Packed:
        """Join NumPy arrays."""
        parts: list[list[Any]] = [[np.zeros(0, self._dtype)], [np.zeros(0, np.int32)], []]
        for leaf, (part, *_) in zip(jax.tree.leaves(tree), self._places, strict=True):
            parts[part].append(
                leaf if part == _LARGE else leaf.ravel().astype(parts[part][0].dtype)
            )
        return Packed(np.concatenate(parts[0]), np.concatenate(parts[1]), tuple(parts[2]))

    def unpack(self, packed: Packed) -> Any:
        """Split JAX's arrays."""

        def leaf(part: int, span: slice, shape: tuple[int, ...], dtype: np.dtype) -> Array:
            if part == _LARGE:
                return packed.large[span.start]
            flat = lax.slice(packed[part], [span.start], [span.stop])
            return lax.convert_element_type(lax.reshape(flat, shape), dtype)

        return self._structure.unflatten(leaf(*place) for place in self._places)

    def repack(self, tree: PyTree, old: tuple[Any, Packed] | None = None) -> Packed:
        """Join JAX's arrays. Leaves that are still those of the `old` arrays are copied as one."""
        leaves = jax.tree.leaves(tree)
        before = [None] * len(leaves) if old is None else jax.tree.leaves(old[0])
        triples = list(zip(leaves, before, self._places, strict=True))

        def joined(part: int, dtype: DTypeLike) -> Array:
            own = [item for item in triples if item[2][0] == part]
            pieces = [jnp.zeros(0, dtype)]
            for is_same, group in itertools.groupby(own, lambda item: item[0] is item[1]):
                news, _, places = zip(*group, strict=True)
                if old is not None and is_same:
                    pieces += [lax.slice(old[1][part], [places[0][1].start], [places[-1][1].stop])]
                else:
                    pieces += [
                        lax.convert_element_type(lax.reshape(a, [a.size]), dtype) for a in news
                    ]
            return lax.concatenate(pieces, 0)

        large = tuple(leaf for leaf, _, place in triples if place[0] == _LARGE)
        return Packed(joined(_FLOATS, self._dtype), joined(_INTEGERS, np.int32), large)

    def read(self, packed: Packed) -> Any:
        """The tree, in NumPy arrays."""
        parts = np.asarray(packed.floats), np.asarray(packed.integers)
        return self._structure.unflatten(
            np.array(packed.large[span.start])
            if part == _LARGE
            else parts[part][span].astype(dtype).reshape(shape)
            for part, span, shape, dtype in self._places
        )

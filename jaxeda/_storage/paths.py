"""The parts of a pytree by their paths, which are the names of a file's arrays."""

import re
from types import UnionType
from typing import Any

import jax
import numpy as np

from .._base.struct import PyTree

Arrays = dict[str, np.ndarray]


def name_of(path: jax.tree_util.KeyPath) -> str:
    """Name an array by its path. A tracker's state is stored as a field with the tracker's name."""
    return re.sub(r"\.tracked\['(\w+)'\]", r".\1", jax.tree_util.keystr(path))


def nodes(kind: type | UnionType, tree: PyTree, prefix: str = "") -> dict[str, Any]:
    """The outermost nodes of this kind."""
    found = jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, kind))
    return {prefix + name_of(k): node for k, node in found if isinstance(node, kind)}


def named(tree: PyTree, prefix: str = "") -> dict[str, Any]:
    return nodes(np.ndarray | np.generic | jax.Array, tree, prefix)


def blank(tree: PyTree, prefix: str) -> Arrays:
    return named(jax.tree.map(np.zeros_like, tree), prefix)


def under(arrays: Arrays, prefix: str) -> Arrays:
    """The fields of the node at this path, by the rest of their paths."""
    return {k.removeprefix(prefix): a for k, a in arrays.items() if k.startswith(f"{prefix}.")}


def resized(array: np.ndarray, length: int, axis: int) -> np.ndarray:
    """Cut an axis to this length, or fill it up with zeros."""
    kept, spare = array.swapaxes(0, axis)[:length], [(0, 0)] * (array.ndim - 1)
    return np.pad(kept, [(0, length - len(kept)), *spare]).swapaxes(0, axis)


def fits(array: Any, like: PyTree) -> bool:
    both = array is not None and like is not None
    return both and (array.shape, array.dtype) == (like.shape, like.dtype)

"""The parts of a pytree by their paths, which are the names of a file's arrays."""

from typing import Any

import jax
import numpy as np

Arrays = dict[str, np.ndarray]


def nodes(kind: Any, tree: Any, prefix: str = "") -> dict[str, Any]:
    """The outermost nodes of this kind."""
    found = jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, kind))
    return {prefix + jax.tree_util.keystr(k): node for k, node in found if isinstance(node, kind)}


def named(tree: Any, prefix: str = "") -> dict[str, Any]:
    return nodes(np.ndarray | np.generic | jax.Array, tree, prefix)


def blank(tree: Any, prefix: str) -> Arrays:
    return named(jax.tree.map(np.zeros_like, tree), prefix)


def under(arrays: Arrays, prefix: str) -> Arrays:
    """The fields of the node at this path, by the rest of their paths."""
    return {k.removeprefix(prefix): a for k, a in arrays.items() if k.startswith(f"{prefix}.")}


def fits(array: Any, like: Any) -> bool:
    both = array is not None and like is not None
    return both and (array.shape, array.dtype) == (like.shape, like.dtype)

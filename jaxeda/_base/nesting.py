"""Users' nested values: how deep they go, and copies of them."""

import copy
from typing import Any

import jax
import numpy as np

MAX_DEPTH = 100
_FLAT = frozenset({int, float, bool, str, type(None), np.ndarray})


def children_of(node: Any) -> Any:
    """Those that JAX would go into, or that we do."""
    if isinstance(node, list | tuple | dict):
        return node.values() if isinstance(node, dict) else node
    if not jax.tree_util.is_tree_node(type(node)):
        return ()
    if hasattr(type(node), "nested_values"):
        return node.nested_values
    answers = iter([False])  # JAX asks about the node itself first.
    return jax.tree.leaves(node, is_leaf=lambda _: next(answers, True))


def check_depth(**values: Any) -> None:
    """A tree that is too deep for JAX leaves Python's count of recursions wrong for good."""
    for name, value in values.items():
        level, depth = [value], 0
        while nodes := {id(node): node for node in level if type(node) not in _FLAT}:
            if (depth := depth + 1) > MAX_DEPTH:
                raise ValueError(f"{name} is nested more than {MAX_DEPTH} deep, or holds itself")
            level = [child for node in nodes.values() for child in children_of(node)]


def fresh_copy(value: object) -> Any:
    """Containers and arrays are copied. Other objects, such as functions and models, are shared."""
    if isinstance(value, tuple):
        items = list(map(fresh_copy, value))
        is_same = all(new is old for new, old in zip(items, value, strict=True))
        return value if is_same else getattr(value, "_make", type(value))(items)
    if not isinstance(value, list | dict | set | bytearray | np.ndarray):
        return value
    copied = copy.copy(value)
    if isinstance(copied, list | dict):
        for key in list(copied) if isinstance(copied, dict) else range(len(copied)):
            if (item := fresh_copy(copied[key])) is not copied[key]:
                copied[key] = item
    return copied


def same_content(first: Any, second: Any) -> bool:
    """Equality that holds between a value and its `fresh_copy`, with arrays and NaN in it too."""
    if first is second:
        return True
    if isinstance(first, np.ndarray | float) and isinstance(second, np.ndarray | float):
        are_numbers = all(np.asarray(side).dtype.kind in "biufc" for side in (first, second))
        return np.array_equal(first, second, equal_nan=are_numbers)
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(
            same_content(item, second[key]) for key, item in first.items()
        )
    if isinstance(first, list | tuple) and type(first) is type(second):
        return len(first) == len(second) and all(map(same_content, first, second))
    return (equal := first == second) is True or equal is np.True_

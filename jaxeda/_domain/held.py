"""The leaves of a start that are not searched, such as a module's functions and keys."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath

from .._base import checks
from .._base.nesting import fresh_copy
from .._base.numeric import arrays_for, is_key
from .._base.struct import AnyArray, Hashed, PyTree, Struct, is_array, static
from .._spaces import is_number_list

_MODULE_LIBRARIES = "equinox.", "flax.nnx."
_SEARCHED, _ARRAY = "searched", "array"


class Held(Struct, eq=False):
    """Puts the fixed leaves into a point, which has None in their places, and takes them out."""

    arrays: tuple[Any, ...]
    structure: Any = static()
    # A leaf that is no array stands for itself, and a number for that one of the searched leaves.
    roles: tuple[str | int | Hashed, ...] = static()

    def fill(self, searched: list[Any], rows: tuple[int, ...] = ()) -> PyTree:
        """The whole point. With `rows`, the fixed arrays get those leading axes too."""

        def repeated(array: Array) -> AnyArray:
            xp = np if isinstance(array, np.ndarray | np.generic) else jnp
            return xp.broadcast_to(array, (*rows, *array.shape)) if rows else fresh_copy(array)

        sources = {_SEARCHED: iter(searched), _ARRAY: map(repeated, self.arrays)}

        def leaf(role: str | int | Hashed) -> Any:
            if isinstance(role, int):
                return searched[role]
            return role.value if isinstance(role, Hashed) else next(sources[role])

        return self.structure.unflatten(map(leaf, self.roles))

    def marks(self, searched: list[Any], others: Any = False) -> PyTree:
        """Something for each searched leaf, in the structure of a point."""
        found = iter(searched)
        return self.structure.unflatten(
            next(found) if r == _SEARCHED else others for r in self.roles
        )

    def fixed_leaves(self) -> list[Any]:
        return [*self.arrays, *(role.value for role in self.roles if isinstance(role, Hashed))]

    def searched(self, x: PyTree) -> list[Any]:
        leaves = self.structure.flatten_up_to(x)
        return [leaf for leaf, role in zip(leaves, self.roles, strict=True) if role == _SEARCHED]


def split_start(
    x0: PyTree, scale: PyTree, declared: Collection[str]
) -> tuple[Any, Any, Held | None]:
    """`x0` and `scale` with None for each leaf that is held fixed, and those leaves.

    A leaf whose path is `declared` has bounds or values in the space, and is always searched.
    """

    def is_one_array(keys: KeyPath, node: object) -> bool:
        """A list of numbers is, unless the space has a part for each of them."""
        if not is_number_list(node):
            return False
        inside = jax.tree_util.keystr(keys) + "["
        return not any(path.startswith(inside) for path in declared)

    named, structure = jax.tree.flatten_with_path(x0, is_one_array, is_leaf_takes_path=True)
    owners = list(_owners(x0, (), (), is_one_array))
    has_weights = any(_is_float_array(leaf) for _, leaf in named)
    fixed, tied, first_paths = {}, {}, dict[tuple[int, int], str]()
    has_params = any(_nnx_variable(parents, "Param") is not None for parents in owners)
    for (keys, leaf), parents in zip(named, owners, strict=True):
        path = jax.tree_util.keystr(keys)
        if not keys or path in declared:
            continue
        variable = _nnx_variable(parents, "Variable")
        if _is_fixed(leaf, list(map(type, parents)), has_weights) or _is_statistic(
            keys, parents, has_params
        ):
            fixed[path] = leaf
        elif (
            variable is not None and first_paths.setdefault((id(variable), id(leaf)), path) != path
        ):
            tied[path] = first_paths[id(variable), id(leaf)]  # One weight under a second name.
        elif _kind(leaf) in "iu":
            checks.warn(
                f"x0{path} holds integers, but is searched as real numbers. To keep it fixed, move "
                "it to args; for whole numbers, give it a jaxeda.Integer space; for real ones, "
                "write it as floats"
            )
    if not (fixed or tied):
        return x0, scale, None
    if len(fixed) == len(named):
        raise ValueError(f"x0 has no floats to search: {', '.join(fixed)} would all be held fixed")

    hidden = fixed | tied

    def blank(tree: PyTree) -> PyTree:
        return jax.tree.map_with_path(
            lambda keys, leaf: None if jax.tree_util.keystr(keys) in hidden else leaf,
            tree,
            is_leaf=is_number_list,
        )

    paths = [jax.tree_util.keystr(keys) for keys, _ in named]
    places = {
        path: i for i, path in enumerate(p for p in paths if p not in fixed and p not in tied)
    }
    others: dict[str, Any] = {path: places[first] for path, first in tied.items()}
    others |= {path: _ARRAY if is_array(leaf) else Hashed(leaf) for path, leaf in fixed.items()}
    roles = tuple(others.get(path, _SEARCHED) for path in paths)
    return blank(x0), blank(scale), Held(tuple(filter(is_array, fixed.values())), structure, roles)


def dtype_of_module(x0: PyTree) -> np.dtype | None:
    """float32 if the start has functions or keys and no wider floats, so it keeps its dtype."""
    leaves = jax.tree.leaves(x0)
    if not any(callable(leaf) or is_key(leaf) for leaf in leaves):
        return None
    sizes = [leaf.dtype.itemsize for leaf in leaves if _is_float_array(leaf)]
    return np.dtype(np.float32) if 0 < max(sizes, default=0) <= 4 else None


def _owners(
    node: object, keys: KeyPath, parents: tuple[Any, ...], is_leaf: Callable[[KeyPath, Any], bool]
) -> Iterator[tuple[Any, ...]]:
    """For each leaf, the nodes above it."""
    if is_leaf(keys, node) or jax.tree_util.all_leaves([node]):
        yield parents
        return
    entered = iter([False])  # Flatten this node alone.
    for key, child in jax.tree.leaves_with_path(node, is_leaf=lambda _: next(entered, True)):
        yield from _owners(child, (*keys, *key), (*parents, node), is_leaf)


def _nnx_variable(parents: tuple[Any, ...], name: str) -> Any:
    """The node above a leaf that is an instance of this class of Flax NNX, or None."""

    def is_wanted(base: type) -> bool:
        return base.__name__ == name and base.__module__.startswith("flax.nnx.")

    return next((node for node in parents if any(map(is_wanted, type(node).__mro__))), None)


def _is_statistic(keys: Any, parents: tuple[Any, ...], has_params: bool) -> bool:
    """Whether Flax keeps the leaf beside the trainable weights, as it does a running mean."""
    if _nnx_variable(parents, "Variable") is not None:
        return has_params and _nnx_variable(parents, "Param") is None
    return any(
        getattr(key, "key", None) == "batch_stats"
        and isinstance(node, Mapping)
        and "params" in node
        for key, node in zip(keys, parents, strict=False)
    )


def _is_fixed(leaf: Any, parents: list[type], has_weights: bool) -> bool:
    is_raw_key = is_array(leaf) and leaf.shape == (2,) and leaf.dtype == np.uint32
    if callable(leaf) or is_key(leaf) or is_raw_key or _kind(leaf) == "b":
        return True
    if isinstance(leaf, float):  # A setting of a library's own layer, such as a dropout rate.
        return parents[-1].__module__.startswith(_MODULE_LIBRARIES[0])
    in_module = any(
        base.__module__.startswith(_MODULE_LIBRARIES) for kind in parents for base in kind.__mro__
    )
    return in_module and has_weights and _kind(leaf) not in "fc"


def _is_float_array(leaf: Any) -> bool:
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _kind(leaf: Any) -> str:
    """NumPy's letter for the leaf's kind of number, or "O"."""
    if _is_float_array(leaf):
        return "f"
    if is_key(leaf) or not (is_array(leaf) or is_number_list(leaf) or np.isscalar(leaf)):
        return "O"
    return (leaf if is_array(leaf) else arrays_for(leaf).asarray(leaf)).dtype.kind

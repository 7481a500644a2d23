"""Where to search. A dict, or any pytree, of spaces is a space too."""

import dataclasses
import math
import types
from numbers import Real
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from ._base import checks, nesting
from ._base.numeric import arrays_for
from ._base.struct import (
    AnyArray,
    PerRun,
    PyTree,
    Struct,
    checked,
    is_per_run,
    of_run,
    per_run_parts,
    static,
)


class Space(Struct, eq=False):
    """A leaf of a search space."""


class Box(Space, eq=False):
    """Real variables from `lower` to `upper`, both included.

    The bounds broadcast against each other and to `shape`. Equal bounds fix a variable, and an
    infinite bound needs a start `x0`. A dict, or any pytree, of spaces is a space too.

    Args:
        lower: a number, an array or a pytree of arrays. With `per_run`, each run has its own.
        upper: the upper bounds, in any of the same forms.
        shape: the shape of a point. Without it, plain numbers take the structure of `x0`.
        log: whether to search over the logarithms of the variables. It needs `lower > 0`.
        periodic: whether the ends meet, as for an angle. It may be booleans that broadcast to the
            bounds. The search then crosses the seam freely, and points still lie within the bounds.

    Examples:
        >>> jaxeda.Box(-5, [1, 2, 3]).lower.tolist()
        [-5.0, -5.0, -5.0]
        >>> space = {"rate": jaxeda.Box(1e-6, 1, log=True), "weights": jaxeda.Box(-1, 1, shape=4)}
        >>> phase = jaxeda.Box(0, 2 * np.pi, periodic=True)
    """

    lower: Any = -np.inf
    upper: Any = np.inf
    shape: Any = static(default=None)
    log: bool = static(default=False)
    periodic: Any = static(default=False)

    def __post_init__(self) -> None:
        shape = _shape(self.shape)
        if is_per_run(self.lower) or is_per_run(self.upper):
            lower, upper = _pair_by_run(self.lower, self.upper, shape)
        else:
            lower, upper = _pair("lower", self.lower, "upper", self.upper, shape)
        self._set(lower=lower, upper=upper, shape=shape, log=checks.switch("log", self.log))
        for leaf in jax.tree.leaves(lower):
            if self.log and not checks.is_traced(leaf):
                refuse(
                    _compact(leaf) <= 0,
                    "a Box with log=True needs lower > 0, got {}",
                    _compact(leaf),
                )
        self._set(periodic=_periodic(self))


def _periodic(box: Box) -> Any:
    """A boolean, or nested tuples of them."""
    marks = np.asarray(box.periodic)
    if marks.dtype != bool:
        raise TypeError(f"periodic must be True, False or an array of them, got {box.periodic!r}")
    if not marks.any():
        return False
    if box.log:
        raise ValueError("a Box takes log=True or periodic=True, not both")
    for low, high in zip(*map(jax.tree.leaves, (box.lower, box.upper)), strict=True):
        # It may take the shape of x0.
        is_spread = low.ndim == is_per_run(box.lower) and box.shape is None
        if not is_spread and marks.shape != low.shape[low.ndim - marks.ndim :]:
            raise ValueError(f"periodic has shape {marks.shape}, but the bounds have {low.shape}")
        if not checks.is_traced((low, high)):
            message = "a periodic variable needs finite bounds that differ, got [{}, {}]"
            refuse(marks & ~((low < high) & np.isfinite(high - low)), message, low, high)
    return frozen(marks)


def frozen(array: np.ndarray) -> Any:
    """As nested tuples, which have a hash."""
    return tuple(map(frozen, array)) if array.ndim else array.item()


class Integer(Space, eq=False):
    """Whole numbers from `low` to `high`, both included. The objective receives int32.

    Args:
        low: the smallest value, as a number or an array.
        high: the largest value, as a number or an array.
        shape: the shape of a point. The bounds broadcast to it.
        log: whether each doubling gets the same share of the search. It needs `low >= 1`. Above
            262,144 the values then lie up to a 131,072th of their size apart.
        step: the distance between values. They begin at `low`, and end at or before `high`.

    Examples:
        >>> jaxeda.Integer(1, 6, shape=3).high.shape
        (3,)
        >>> space = {"trees": jaxeda.Integer(1, 1000, log=True), "k": jaxeda.Integer(3, 9, step=2)}
    """

    low: Any
    high: Any
    shape: Any = static(default=None)
    log: bool = static(default=False)
    step: int = static(default=1)

    def __post_init__(self) -> None:
        shape = _shape(self.shape)
        low, high = _pair("low", self.low, "high", self.high, shape)
        for name, bound in ("low", low), ("high", high):
            if not isinstance(bound, np.ndarray | jax.Array):
                raise TypeError(f"{name} must be a number or an array, got {bound!r}")
            if not checks.is_traced(bound):
                bound = _compact(bound)
                wrong = (bound != np.floor(bound)) | (np.abs(bound) > checks.MAX_COUNT)
                refuse(wrong, name + " must be a whole number that fits int32, got {}", bound)
        log, step = checks.switch("log", self.log), checks.integer("step", self.step)
        if log and step > 1:
            raise ValueError("an Integer takes log=True or a step, not both")
        if (log or step > 1) and checks.is_traced((low, high)):
            raise TypeError("the bounds of an Integer with log or step cannot be traced")
        if log:
            refuse(
                _compact(low) < 1, "an Integer with log=True needs low >= 1, got {}", _compact(low)
            )
        self._set(low=low, high=high, shape=shape, log=log, step=step)


class Binary(Space):
    """A string of bits. The objective receives int32 zeros and ones.

    Args:
        n: the number of bits.

    Examples:
        >>> jaxeda.problems.get("onemax", 20).space == jaxeda.Binary(20)
        True
    """

    n: int = checked(checks.integer, static=True)


class Categorical(Space):
    """Unordered choices. Variable i is an int32 from 0 to `sizes[i] - 1`.

    To choose among values of your own, such as 16, 32 and 64, use `Choice`.

    Args:
        sizes: the number of choices for each variable. A single number gives one scalar variable.

    Examples:
        >>> jaxeda.Categorical([3, 5]).sizes
        (3, 5)
    """

    sizes: Any = static()

    def __post_init__(self) -> None:
        if np.ndim(self.sizes) > 1 or np.size(self.sizes) == 0:
            raise ValueError(f"sizes must be a number or a list of numbers, got {self.sizes!r}")
        sizes = tuple(checks.integer("sizes", size) for size in np.ravel(self.sizes))
        self._set(sizes=sizes if np.ndim(self.sizes) else sizes[0])


class Permutation(Space):
    """An order of n items. The objective receives an int32 array that holds each of 0 to n - 1.

    Args:
        n: the number of items.

    Examples:
        >>> def misplaced(order):
        ...     return jnp.sum(order != jnp.array([2, 0, 3, 1]))
        >>> jaxeda.minimize(misplaced, jaxeda.Permutation(4), jaxeda.NHBSA(), target=0).x.tolist()
        [2, 0, 3, 1]
    """

    n: int = checked(checks.integer, static=True)


class Subset(Space):
    """k of n items. The objective receives a sorted int32 array of k distinct numbers below n.

    Args:
        n: the number of items.
        k: the number that are chosen, from 1 to n.

    Examples:
        >>> prices = jnp.array([5, 1, 4, 2, 6, 0])
        >>> space = jaxeda.Subset(6, 3)
        >>> jaxeda.minimize(lambda x: prices[x].sum(), space, jaxeda.NHBSA(), target=3).x.tolist()
        [1, 3, 5]
    """

    n: int = checked(checks.integer, static=True)
    k: int = checked(checks.integer, static=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.k > self.n:
            raise ValueError(
                f"Subset(n, k) chooses k of n items, but k={self.k} is above n={self.n}"
            )


class Choice(Space, eq=False):
    """One of some values, in no order. The objective and `result.x` get the value itself.

    Args:
        values: a list. For a host objective it may hold anything: text, None, functions or other
            objects. Each call gets its own copy of a list, dict, set or array, and other objects
            are shared. For a JAX objective it holds numbers, or arrays of one shape. A value may
            also be a space with finite bounds, or a dict or list with some. Those are searched only
            while that value is chosen, and the objective gets it with them sampled.

    Examples:
        >>> space = {"width": jaxeda.Choice([16, 32, 64]), "kind": jaxeda.Choice(["tanh", "relu"])}
        >>> loss = jaxeda.host(lambda x: abs(x["width"] - 30) + (x["kind"] != "relu"), cache=True)
        >>> jaxeda.minimize(loss, space, jaxeda.UMDA(16)).x
        {'kind': 'relu', 'width': 32}
        >>> tree = {"kind": "tree", "depth": jaxeda.Integer(1, 9)}
        >>> model = jaxeda.Choice([tree, {"kind": "ridge", "alpha": jaxeda.Box(0, 1)}])
        >>> loss = jaxeda.host(lambda x: abs(x.get("depth", 0) - 4))
        >>> jaxeda.minimize(loss, model, jaxeda.RandomSearch(), target=0).x
        {'depth': 4, 'kind': 'tree'}
    """

    values: Any = static()

    @property
    def nested_values(self) -> Any:
        """For the limit on nesting, since they are no children of the pytree."""
        return self.values

    def __post_init__(self) -> None:
        given = self.values
        if isinstance(given, str | bytes | set | frozenset | dict) or not np.iterable(given):
            raise TypeError(f"Choice takes a list of values, got {given!r}")
        self._set(values=tuple(given))
        if not self.values:
            raise ValueError("the space is empty: a Choice has no values")
        nesting.check_depth(**{"a value of a Choice": self.values})
        for part in _reachable(self.values):
            if not isinstance(part, Space):
                refuse_hidden_spaces("a value of a Choice", part)
            elif isinstance(part, Box | Integer):
                ends = jax.tree.leaves(part)
                if (
                    per_run_parts(part)
                    or len(ends) != 2
                    or checks.is_traced(ends)
                    or not np.isfinite(ends).all()
                ):
                    raise ValueError("a space inside a Choice needs finite numbers as its bounds")


def _reachable(tree: PyTree) -> list[Any]:
    try:
        return jax.tree.leaves(tree, is_leaf=lambda leaf: isinstance(leaf, Space))
    except (TypeError, ValueError):  # A dict whose keys cannot be sorted is no pytree.
        return [tree]


def holds_spaces(tree: PyTree) -> bool:
    return any(isinstance(part, Space) for part in _reachable(tree))


def refuse_hidden_spaces(name: str, value: object) -> None:
    nesting.check_depth(**{name: value})
    parts, seen = [value], set()
    for part in parts:  # It grows.
        if id(part) in seen:
            continue
        seen.add(id(part))
        is_record = isinstance(part, types.SimpleNamespace) or dataclasses.is_dataclass(part)
        parts += getattr(part, "__dict__", {}).values() if is_record else nesting.children_of(part)
        if isinstance(part, Space):
            raise ValueError(
                f"{name} holds a {type(part).__name__}, which would not be searched there; put it "
                "in a dict, a list or a tuple, and let the objective build what it needs"
            )


def from_scipy_bounds(space: PyTree, x0: PyTree) -> PyTree:
    """A `scipy.optimize.Bounds`, or (low, high) pairs, as a box. Any other space is unchanged."""
    if hasattr(space, "lb") and hasattr(space, "ub"):
        is_shared = np.size(space.lb) == np.size(space.ub) == 1 and x0 is not None
        return Box(*(np.squeeze(end) if is_shared else end for end in (space.lb, space.ub)))

    def is_pair(item: Any) -> bool:
        ends = item if isinstance(item, list | tuple) or np.ndim(item) == 1 else ()
        return len(ends) == 2 and all(end is None or isinstance(end, Real) for end in ends)

    is_list = isinstance(space, list | tuple) or (isinstance(space, np.ndarray) and space.ndim == 2)
    if not (is_list and len(space) and all(map(is_pair, space))):
        return space
    lower = [-np.inf if low is None else low for low, _ in space]
    return Box(lower, [np.inf if high is None else high for _, high in space])


def refuse(wrong: Any, message: str, *arrays: Any, path: str = "") -> None:
    """Raise `message`, filled with the arrays' entries at the first place that is wrong."""
    if np.any(wrong):
        index = np.unravel_index(np.argmax(wrong), np.shape(wrong))
        place = path + (f"[{', '.join(map(str, index))}]" if index else "")
        text = message.format(*(np.broadcast_to(array, np.shape(wrong))[index] for array in arrays))
        raise ValueError(f"{text} (at x{place})" if place else text)


def is_number_list(node: object) -> bool:
    """Whether a list or tuple stands for one array. None and () are structure, as in a network."""
    if type(node) not in (list, tuple):
        return False
    leaves = jax.tree.leaves(node, is_leaf=lambda leaf: not isinstance(leaf, list | tuple))
    return bool(leaves) and all(np.isscalar(x) or _is_0d(x) for x in leaves)


def is_half_precision(dtype: DTypeLike | None) -> bool:
    return dtype in (np.float16, jax.dtypes.bfloat16)


def as_float_arrays(name: str, tree: PyTree) -> PyTree:
    """The tree with float arrays for leaves. A list of plain numbers counts as one array."""

    def is_array(node: object) -> bool:
        is_empty = node is tree and type(node) in (list, tuple) and not jax.tree.leaves(node)
        return is_number_list(node) or is_empty

    def convert(leaf: Any) -> AnyArray:
        try:
            xp = arrays_for(leaf)
            array = xp.asarray(leaf)
            if array.dtype.kind in "biuf" or is_half_precision(array.dtype):
                return array if xp is not np and array.dtype.kind == "f" else array.astype(float)
        except (TypeError, ValueError):
            pass
        if np.iscomplexobj(leaf):
            raise TypeError(
                f"{name} must be real; search the real and imaginary parts as two variables"
            )
        raise TypeError(f"{name} must be numbers, arrays or a pytree of arrays, got {leaf!r}")

    return jax.tree.map(convert, tree, is_leaf=lambda node: tree is None or is_array(node))


def as_float_parts(name: str, tree: PyTree, like: PyTree) -> PyTree:
    """The same, except that a list stays one where `like` has a list of spaces or of leaves."""
    structure: Any = jax.tree.structure(like, is_leaf=lambda node: isinstance(node, Space))
    try:
        parts = structure.flatten_up_to(tree)
    except (TypeError, ValueError):  # It may be one number for all. If not, the caller refuses it.
        return as_float_arrays(name, tree)
    return structure.unflatten(None if p is None else as_float_arrays(name, p) for p in parts)


def _is_0d(leaf: object) -> bool:
    return getattr(leaf, "shape", None) == ()


def spread_over(value: object, like: PyTree) -> PyTree:
    """A lone array repeated at every leaf of `like`; any other tree as it is."""
    if isinstance(value, np.ndarray | jax.Array):
        return jax.tree.map(lambda _: value, like)
    return value


def _shape(shape: Any) -> tuple[int, ...] | None:
    if shape is None:
        return None
    sizes = shape if isinstance(shape, tuple | list) else [shape]
    if any(isinstance(size, int) and size == 0 for size in sizes):
        raise ValueError(f"the space is empty: shape is {shape}")
    sizes = tuple(checks.integer("shape", size) for size in sizes)
    if math.prod(sizes) > 2**59:  # NumPy cannot even describe such an array.
        raise MemoryError(f"shape {shape} has {math.prod(sizes):,} variables; search fewer")
    return sizes


def _compact(array: Any) -> np.ndarray:
    """With length 1 along the axes that only repeat, so that checking it takes no memory."""
    if not isinstance(array, np.ndarray):
        return array
    return array[tuple(slice(None if stride else 1) for stride in array.strides)]


def _pair_by_run(lower: Any, upper: Any, shape: Any) -> tuple[PerRun, PerRun]:
    """Two checked bounds with a leading axis of runs, of which one may have been given for all."""
    ends = [
        PerRun(as_float_arrays(name, end.values)) if is_per_run(end) else as_float_arrays(name, end)
        for name, end in (("lower", lower), ("upper", upper))
    ]
    first = _pair("lower", of_run(ends[0], 0), "upper", of_run(ends[1], 0), shape)
    counts = sorted({len(a) for end in ends if is_per_run(end) for a in jax.tree.leaves(end)})
    if len(counts) > 1:
        raise ValueError(f"the per_run bounds have {counts} entries, and need as many each")

    def for_all(values: AnyArray, like: PyTree, is_by_run: bool) -> AnyArray:
        if is_by_run:
            values = values.reshape(
                len(values), *[1] * (like.ndim + 1 - values.ndim), *values.shape[1:]
            )
        return arrays_for(values).broadcast_to(values, (counts[0], *like.shape))

    def whole(end: Any, like: PyTree) -> AnyArray:
        values = spread_over(end.values if is_per_run(end) else end, like)
        return jax.tree.map(lambda own, one: for_all(own, one, is_per_run(end)), values, like)

    lower, upper = _pair("lower", whole(ends[0], first[0]), "upper", whole(ends[1], first[1]), None)
    return PerRun(lower), PerRun(upper)


def _pair(low_name: str, low: PyTree, high_name: str, high: PyTree, shape: Any) -> tuple[Any, Any]:
    """Two checked bounds of one structure and shape."""
    nesting.check_depth(**{low_name: low, high_name: high})
    low, high = as_float_arrays(low_name, low), as_float_arrays(high_name, high)
    low, high = spread_over(low, high), spread_over(high, low)
    paths_and_lows = jax.tree.leaves_with_path(low)
    structure: Any = jax.tree.structure(low)
    if structure != jax.tree.structure(high):
        raise ValueError(
            f"{low_name} and {high_name} differ in structure: "
            f"{structure} and {jax.tree.structure(high)}"
        )
    lows, highs = [], []
    for (keys, a), b in zip(paths_and_lows, jax.tree.leaves(high), strict=True):
        path = jax.tree_util.keystr(keys)
        try:
            full = np.broadcast_shapes(a.shape, b.shape) if shape is None else shape
            a, b = arrays_for(a).broadcast_to(a, full), arrays_for(b).broadcast_to(b, full)
        except ValueError:
            asked = "" if shape is None else f", and shape is {shape}"
            raise ValueError(
                f"shapes disagree: {low_name}{path} has {a.shape}, "
                f"{high_name}{path} has {b.shape}{asked}"
            ) from None
        lows.append(a)
        highs.append(b)
        if not checks.is_traced((a, b)):
            a, b = _compact(a), _compact(b)
            refuse(np.isnan(a) | (a == np.inf), low_name + " is {}", a, path=path)
            refuse(np.isnan(b) | (b == -np.inf), high_name + " is {}", b, path=path)
            refuse(a > b, f"{low_name} ({{}}) is above {high_name} ({{}})", a, b, path=path)
    if sum(a.size for a in lows) == 0:
        raise ValueError(f"the space is empty: {low_name} has no entries")
    return jax.tree.unflatten(structure, lows), jax.tree.unflatten(structure, highs)

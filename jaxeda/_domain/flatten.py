"""From a space, a start and a scale to a `Domain`, with every check that needs all three."""

import collections
import math
import reprlib
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from .._backend.platforms import float_limits
from .._base.checks import is_traced, warn
from .._base.numeric import arrays_for
from .._base.struct import AnyArray, PerRun, PyTree, per_run_parts
from .._spaces import (
    Binary,
    Box,
    Categorical,
    Integer,
    Permutation,
    Space,
    Subset,
    as_float_parts,
    from_scipy_bounds,
    is_half_precision,
    is_number_list,
    refuse,
    spread_over,
)
from .blocks import Block, Conditions, rows_of
from .branches import is_switch
from .codes import Code, coded
from .domain import Domain
from .held import split_start
from .labels import Labels, split_labels, with_constants

MAX_LEVELS = 4096


class _Variable:
    """One array of the user's point, with its bounds."""

    def __init__(self, kind: str, lower: AnyArray, upper: AnyArray, unit: float = 1) -> None:
        self.kind, self.lower, self.upper, self.unit = kind, lower, upper, unit
        self.dtype: np.dtype | None = None  # Set for a start of half precision.
        self.items, self.periodic = 0, np.zeros((), bool)
        self.conditions: Conditions = ()

    def block(self) -> Block:
        marks: tuple[bool, ...] = (True,) * bool(self.periodic.any())
        if marks and not self.periodic.all():
            marks = tuple(np.broadcast_to(self.periodic, self.lower.shape).ravel().tolist())
        return Block(self.kind, self.lower.shape, self.dtype, self.items, marks, self.conditions)


class _Coordinates(NamedTuple):
    lower: Any
    upper: Any
    start: Any
    scale: PyTree
    edges: Any


def flatten(space: PyTree, x0: PyTree, scale: PyTree, dtype: np.dtype, discrete: bool) -> Domain:
    """`discrete` says whether the algorithm keeps a table over every variable's values."""
    if space is None and x0 is None:
        raise TypeError("give a space, such as jaxeda.Box(-5, 5, shape=(10,)), or x0")
    by_run = isinstance(x0, PerRun)
    given, x0, held = from_scipy_bounds(space, x0), x0.values if by_run else x0, None
    space, labels = split_labels(Box() if given is None else given)
    if labels is not None:
        x0 = None if x0 is None else _numbered(labels, with_constants(given, x0), int(by_run))
        scale = with_constants(given, scale)
    if not (x0 is None or by_run or isinstance(x0, np.ndarray | jax.Array)):
        x0, scale, held = split_start(x0, scale, _declared_paths(space))
    halves = _half_precision_leaves(x0)
    x0 = None if x0 is None else as_float_parts("x0", x0, space)
    _refuse_pairs(space, x0, int(by_run))
    tree = _variables(space, x0, int(by_run))
    paths_and_variables, structure = jax.tree.flatten_with_path(tree)
    if not paths_and_variables:
        raise ValueError(f"the space is empty: {space!r}")
    starts = _leaves("x0", x0, structure)
    scales = _leaves(
        "scale",
        None if scale is None else spread_over(as_float_parts("scale", scale, tree), tree),
        structure,
    )

    xp = arrays_for((space, x0, scale))
    variables, parts = [], []
    for (keys, variable), start, spread in zip(paths_and_variables, starts, scales, strict=True):
        path = jax.tree_util.keystr(keys)
        variable.dtype = halves.get(path) if variable.kind in ("real", "log") else None
        _check(variable, start, spread, dtype, path, int(by_run))
        spread = spread if spread is None or variable.unit == 1 else spread * variable.unit
        with np.errstate(all="ignore"):
            parts.append(_coordinates(xp, variable, start, spread, dtype))
        variables.append(variable)
        if xp is np and variable.kind == "real":
            _warn_if_too_fine(variable, parts[-1], dtype, path)
    flat = _Coordinates(*(xp.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))
    by_run_or_not: Any = (PerRun(a) if a.ndim == 2 else a for a in (flat.start, flat.scale))
    start, spread = by_run_or_not
    _set_conditions(tree, variables)
    blocks = tuple(variable.block() for variable in variables)
    warm = x0 is not None or scale is not None
    levels = _levels(variables, discrete)
    fields = flat.lower, flat.upper, start, spread, flat.edges, structure, blocks, warm, levels
    shown = held if labels is None else labels.replace(held=held, searched_structure=structure)
    domain = Domain(*fields, shown, is_scale_guessed=x0 is not None and scale is None)
    if not domain.periodic.any():
        return domain
    # Algorithms see a line without ends, which `decode` winds round the circle.
    beyond = np.where(domain.periodic, np.inf, 0).astype(dtype)
    return domain.replace(lower=flat.lower - beyond, upper=flat.upper + beyond)


def _set_conditions(tree: PyTree, variables: list[_Variable]) -> None:
    rows = dict(zip(variables, rows_of([v.block() for v in variables]), strict=True))

    def visit(tree: PyTree, above: Conditions) -> None:
        for node in jax.tree.leaves(tree, is_leaf=is_switch):
            (node.choice if is_switch(node) else node).conditions = above
            for level, value in enumerate(node.values if is_switch(node) else ()):
                visit(value, (*above, (rows[node.choice].start, level)))

    visit(tree, ())


def variable_counts(space: PyTree) -> collections.Counter[str]:
    """How many variables of each kind the space declares. It builds no array."""
    counts = collections.Counter[str]()
    for part in jax.tree.leaves(space, is_leaf=_is_space):
        if isinstance(part, Binary | Permutation):
            counts["categorical" if isinstance(part, Binary) else "permutation"] += part.n
        elif isinstance(part, Subset):
            counts["subset"] += part.k
        elif isinstance(part, Box | Integer):
            axes = int(bool(per_run_parts(part)))  # That of the runs.
            sizes = (math.prod(np.shape(bound)[axes:]) for bound in jax.tree.leaves(part))
            counts["real"] += sum(sizes) // 2
    return counts


def _numbered(labels: Labels, x0: PyTree, run_axes: int) -> PyTree:
    given = _leaves("x0", labels.unchosen(x0, run_axes), labels.structure)
    numbered = labels.numbered(labels.structure.unflatten(given), run_axes)
    numbers = labels.structure.flatten_up_to(numbered)
    for role, value, number in zip(labels.roles, given, numbers, strict=True):
        if isinstance(role, Code) and not is_traced(number) and np.any(np.less(number, 0)):
            raise ValueError(f"x0 has {value!r}, which is not a value of its variable")
    return numbered


def _is_space(node: object) -> bool:
    return isinstance(node, Space)


def _declared_paths(space: PyTree) -> set[str]:
    """The paths in a point for which the space has values or bounds of their own."""
    return {
        jax.tree_util.keystr((*outer, *inner))
        for outer, part in jax.tree.leaves_with_path(space, is_leaf=_is_space)
        for inner, _ in jax.tree.leaves_with_path(part.lower if isinstance(part, Box) else 0)
    }


def _half_precision_leaves(x0: PyTree) -> dict[str, np.dtype]:
    return {
        jax.tree_util.keystr(keys): np.dtype(leaf.dtype)
        for keys, leaf in jax.tree.leaves_with_path(x0, is_leaf=is_number_list)
        if is_half_precision(getattr(leaf, "dtype", None))
    }


def _refuse_pairs(space: PyTree, x0: PyTree, run_axes: int) -> None:
    """`Box([(0, 1), (0, 1)])` means lower bounds alone, and needs a start of that shape."""
    for box in jax.tree.leaves(space, is_leaf=_is_space):
        if not isinstance(box, Box) or not isinstance(box.upper, np.ndarray):
            continue
        shape = box.upper.shape
        if shape[-1:] != (2,) or len(shape) > 2 or is_traced(box) or np.any(box.upper < np.inf):
            continue
        fits = any(leaf.shape[run_axes:] == shape for leaf in jax.tree.leaves(x0))
        if not fits and np.all(box.lower[..., 0] < box.lower[..., 1]):
            lows, highs = (reprlib.repr(box.lower[..., end].tolist()) for end in (0, 1))
            raise ValueError(
                "Box takes lower and upper bounds as two arguments, not (low, high) pairs: write "
                f"Box({lows}, {highs}). If these are all lower bounds, the box is unbounded and "
                f"needs an x0 of shape {shape}"
            )


def _variables(space: PyTree, x0: PyTree, run_axes: int) -> PyTree:
    """The point's pytree, with a `_Variable` for each array."""

    def expand(leaf: Any, start: PyTree = None) -> PyTree:
        if isinstance(leaf, Binary):
            return _Variable("categorical", np.zeros(leaf.n), np.ones(leaf.n))
        if isinstance(leaf, Permutation):
            return _Variable("permutation", np.zeros(leaf.n), np.full(leaf.n, leaf.n - 1.0))
        if isinstance(leaf, Subset):
            variable = _Variable("subset", np.zeros(leaf.k), np.full(leaf.k, leaf.n - 1.0))
            variable.items = leaf.n
            return variable
        if isinstance(leaf, Categorical):
            highest = np.asarray(np.subtract(leaf.sizes, 1.0))
            return _Variable("categorical", np.zeros_like(highest), highest)
        if own := coded(leaf):
            kind = "integer" if isinstance(leaf, Integer) else "categorical"
            return _Variable(kind, own.lower, own.upper, own.unit)
        if isinstance(leaf, Integer):
            kind, lower, upper = "integer", leaf.low, leaf.high
        elif isinstance(leaf, Box):
            kind, lower, upper = "log" if leaf.log else "real", leaf.lower, leaf.upper
        else:
            raise TypeError(
                "space must be a Box, Integer, Choice, Binary, Categorical, Permutation or Subset, "
                f"or a dict of them, got {space!r}; for bounds write jaxeda.Box(lower, upper)"
            )
        if start is not None and leaf.shape is None and getattr(lower, "ndim", None) == 0:
            lower, upper = (_shaped_like(start, bound, run_axes) for bound in (lower, upper))
        variables = jax.tree.map(lambda low, high: _Variable(kind, low, high), lower, upper)
        for variable in jax.tree.leaves(variables) if isinstance(leaf, Box) else ():
            marks, shape = np.asarray(leaf.periodic), variable.lower.shape
            if marks.shape != shape[len(shape) - marks.ndim :]:
                raise ValueError(f"periodic has shape {marks.shape}, but the bounds have {shape}")
            variable.periodic = marks
        return variables

    leaves, structure = jax.tree.flatten(space, is_leaf=_is_space)
    if not all(isinstance(leaf, Space) for leaf in leaves):
        expand(None)
    starts = _leaves("x0", x0, structure)
    return jax.tree.unflatten(structure, map(expand, leaves, starts))


def _shaped_like(tree: PyTree, bound: AnyArray, run_axes: int) -> PyTree:
    broadcast = arrays_for(bound).broadcast_to
    return jax.tree.map(lambda leaf: broadcast(bound, leaf.shape[run_axes:]), tree)


def _leaves(name: str, tree: PyTree, structure: PyTreeDef) -> list[Any]:
    if tree is None:
        return [None] * structure.num_leaves
    try:
        if structure.num_leaves > 1 and getattr(tree, "ndim", None) == 1:
            tree = jax.tree.unflatten(structure, list(tree))  # Numbers for a list of spaces.
        return structure.flatten_up_to(tree)
    except ValueError:
        found = jax.tree.structure(tree)
        raise ValueError(f"{name} has structure {found}, but the space has {structure}") from None


def _check(
    variable: _Variable,
    start: AnyArray | None,
    scale: PyTree,
    dtype: np.dtype,
    path: str,
    run_axes: int,
) -> None:
    lower, upper, shape = variable.lower, variable.upper, variable.lower.shape
    for name, value in ("x0", start), ("scale", scale):
        if value is not None and not hasattr(value, "shape"):
            raise ValueError(f"{name}{path} must be an array of shape {shape}, got {value!r}")
    if start is not None and start.shape[run_axes:] != shape:
        raise ValueError(f"x0{path} has shape {start.shape[run_axes:]}, but the space has {shape}")
    if math.prod(shape) == 0:
        raise ValueError(f"the space is empty: x{path} has shape {shape}")
    if scale is not None:
        if scale.shape not in (shape, shape[len(shape) - scale.ndim :]):
            raise ValueError(f"scale{path} has shape {scale.shape}, but the space has {shape}")
        if not is_traced(scale):
            wrong = ~(np.isfinite(scale) & (scale > 0))
            refuse(wrong, "scale must be positive and finite, got {}", scale, path=path)
    if is_traced((lower, upper, start)):
        return
    is_integer = variable.kind not in ("real", "log")
    limit = (
        2.0 ** (np.finfo(dtype).nmant - 1) if is_integer else float(float_limits(dtype).max) / 16
    )
    for bound in lower, upper:
        message = f"the bound {{}} is beyond {limit:.3g}, the limit in {dtype}; use "
        fix = 'dtype="float64"' if is_integer else "an infinite bound with x0"
        refuse(np.isfinite(bound) & (np.abs(bound) > limit), message + fix, bound, path=path)
    if start is None:
        message = "the range [{}, {}] is unbounded, so the search needs a start: give x0"
        refuse(np.isinf(lower) | np.isinf(upper), message, lower, upper, path=path)
        return
    # A start that is a bound rounded to float32 is inside.
    with np.errstate(over="ignore"):
        near, low, high = (
            np.asarray(a, variable.dtype or np.float32) for a in (start, lower, upper)
        )
    on_edge = (start == near) & ((near == low) | (near == high))
    inside = (np.abs(start) <= limit) & (on_edge | (lower <= start) & (start <= upper))
    refuse(~inside, "x0 is {}, outside the bounds [{}, {}]", start, lower, upper, path=path)
    if variable.kind == "permutation" and np.any(np.sort(start) != np.arange(shape[0])):
        raise ValueError(f"x0{path} must hold each of 0 to {shape[0] - 1} once, got {start}")
    if variable.items and (np.any(np.diff(np.sort(start)) == 0) or np.any(start % 1)):
        raise ValueError(f"x0{path} must hold {shape[0]} distinct whole numbers, got {start}")


def _warn_if_too_fine(variable: _Variable, flat: _Coordinates, dtype: np.dtype, path: str) -> None:
    is_frozen = flat.scale <= np.finfo(dtype).eps * np.abs(flat.start)
    is_frozen &= (variable.lower < variable.upper).ravel()
    if is_frozen.any():
        remedy = 'pass dtype="float64", or ' * (dtype == np.float32)
        warn(
            f"x{path} can hardly move in {dtype}: near {flat.start[is_frozen][0]:.9g}, its range "
            f"or its scale is as small as the rounding; {remedy}search its offset from that value"
        )


def _coordinates(
    xp: ModuleType, variable: _Variable, start: AnyArray | None, scale: PyTree, dtype: np.dtype
) -> _Coordinates:
    shape = variable.lower.shape
    lower, upper = variable.lower.ravel(), variable.upper.ravel()
    if variable.dtype is not None:
        lower, upper = (a.astype(dtype) for a in round_inward(lower, upper, variable.dtype))
    lower, upper = edges = round_inward(lower, upper, dtype)
    if variable.kind == "log":
        lower, upper = xp.log(lower), xp.log(upper)
    elif variable.kind != "real":
        lower, upper = lower - 0.5, upper + 0.5
    width = upper - lower
    if start is None:
        start, usual = lower + width / 2, width / math.sqrt(12)
    else:
        start = start.reshape(*start.shape[: start.ndim - len(shape)], -1).astype(dtype)
        if variable.kind == "permutation":  # A coordinate is the place of its item.
            start = xp.argsort(start).astype(dtype)
        lower, upper, width = (xp.broadcast_to(a, start.shape) for a in (lower, upper, width))
        start = xp.clip(xp.log(start) if variable.kind == "log" else start, lower, upper)
        usual = xp.where(xp.isfinite(width), width / 4, xp.maximum(xp.abs(start), 1))
    if scale is not None:
        usual = xp.broadcast_to(xp.broadcast_to(scale, shape).ravel().astype(dtype), start.shape)
    scale = xp.where(width > 0, xp.maximum(usual, float_limits(dtype).tiny), 0)
    lower, upper = (a.reshape(-1, a.shape[-1])[0] for a in (lower, upper))
    return _Coordinates(lower, upper, start, scale.astype(dtype), xp.stack(edges))


def round_inward(lower: AnyArray, upper: AnyArray, dtype: np.dtype) -> tuple[Any, Any]:
    """The bounds in `dtype`, never outside those given unless no number lies between them."""
    xp = arrays_for((lower, upper))
    low, high = lower.astype(dtype), upper.astype(dtype)
    if xp is jnp:
        return jnp.asarray(low), jnp.asarray(high)
    inner_low = np.where(low < lower, np.nextafter(low, dtype.type(np.inf)), low)
    inner_high = np.where(high > upper, np.nextafter(high, dtype.type(-np.inf)), high)
    empty = inner_low > inner_high
    return np.where(empty, low, inner_low), np.where(empty, low, inner_high)


def _levels(variables: list[_Variable], discrete: bool) -> int:
    tabled = [v for v in variables if discrete or v.kind == "categorical"]
    if any(variable.kind in ("real", "log") for variable in tabled):
        raise TypeError(
            "this algorithm is for discrete spaces, such as Binary, Integer and Categorical; "
            "for a Box use a continuous one, such as UMDAc"
        )
    if any(is_traced((variable.lower, variable.upper)) for variable in tabled):
        raise TypeError(
            "an Integer's bounds fix the shape of a discrete model and cannot be traced"
        )
    levels = max((int(np.max(v.upper - v.lower)) + 1 for v in tabled), default=0)
    if levels > MAX_LEVELS:
        raise ValueError(
            f"a variable has {levels:,} values, and a table of probabilities holds {MAX_LEVELS}; "
            "use Integer with a continuous algorithm, such as UMDAc"
        )
    return levels

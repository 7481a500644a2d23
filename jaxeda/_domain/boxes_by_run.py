"""The domain of a space in which each run has a `Box` of its own."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._base.checks import is_traced
from .._base.struct import PerRun, PyTree, is_per_run, of_run, per_run_parts
from .._spaces import Box, as_float_arrays
from .domain import Domain
from .flatten import flatten, round_inward

_NUMBERS = "lower", "upper", "start", "scale", "edges"


def has_boxes_by_run(space: PyTree) -> bool:
    return any(map(_is_by_run, jax.tree.leaves(space, is_leaf=_is_box)))


def flatten_by_run(
    space: PyTree, x0: PyTree, scale: PyTree, dtype: np.dtype, discrete: bool
) -> Domain:
    """The box that holds all the runs' boxes gets the checks, and gives the structure."""

    def changed(change: Callable[..., Any]) -> PyTree:
        return jax.tree.map(lambda p: change(p) if _is_by_run(p) else p, space, is_leaf=_is_box)

    def with_bounds(box: Box, lower: Any, upper: Any) -> Box:
        return Box(lower, upper, box.shape, box.log, box.periodic)

    def hull(box: Box) -> Box:
        lower = jax.tree.map(lambda values: values.min(axis=0), box.lower.values)
        return with_bounds(box, lower, jax.tree.map(lambda a: a.max(axis=0), box.upper.values))

    def in_dtype(box: Box) -> Box:
        """Traced bounds would be rounded to the nearest number, which may lie outside."""
        lower = jax.tree.map(lambda a, b: round_inward(a, b, dtype)[0], box.lower, box.upper)
        upper = jax.tree.map(lambda a, b: round_inward(a, b, dtype)[1], box.lower, box.upper)
        return with_bounds(box, lower, upper)

    def of_one(run: Any) -> dict[str, jax.Array]:
        own = changed(
            lambda box: with_bounds(box, *of_run(jax.tree.leaves(in_dtype(box), is_per_run), run))
        )
        domain = flatten(own, of_run(start, run), scale, dtype, discrete)
        return {name: getattr(domain, name) for name in _NUMBERS}

    counts = {len(leaf) for leaf in jax.tree.leaves(per_run_parts((space, x0)))}
    if len(counts) > 1:
        raise ValueError(f"the per_run values of the space and x0 have {sorted(counts)} entries")
    whole = flatten(changed(hull), x0, scale, dtype, discrete)
    start = PerRun(as_float_arrays("x0", x0.values)) if is_per_run(x0) else x0
    numbers = jax.vmap(of_one)(np.arange(counts.pop(), dtype=np.int32))
    if not is_traced(numbers):
        numbers = jax.device_get(numbers)
        given = np.broadcast_to(jax.tree.leaves(whole.start)[0], numbers["start"].shape)
        is_moved = ~np.isclose(given, numbers["start"], rtol=1e-5, atol=1e-6).all(axis=1)
        if x0 is not None and is_moved.any():
            raise ValueError(f"x0 is outside the bounds of run {np.argmax(is_moved)}")
    return whole.replace(**{name: PerRun(values) for name, values in numbers.items()})


def _is_box(node: object) -> bool:
    return isinstance(node, Box)


def _is_by_run(node: Any) -> bool:
    return _is_box(node) and is_per_run(node.lower)

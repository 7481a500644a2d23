"""`initial` and `initial_values`: points to begin with, and values that need no evaluation."""

from collections.abc import Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import checks, exact
from .._base.numeric import arrays_for
from .._base.struct import PerRun, PyTree, per_run_parts
from .._core.own_loop import checked_leaves
from .._domain.branches import is_constant
from .._domain.domain import Domain
from .._domain.labels import Labels, split_labels, with_constants
from .._driver.known import Known
from .._objective.objective import UserProblem
from .._spaces import holds_spaces


def by_variable(space: PyTree, initial: PyTree) -> PyTree:
    """The points as one pytree with a leading axis, even if they came as a list of dicts."""
    if per_run_parts(initial):
        raise TypeError("initial cannot vary by run; give each run its own x0 instead")
    if hasattr(initial, "to_dict"):  # A table.
        initial = initial.to_dict("records")
    if isinstance(space, dict | None) and isinstance(initial, list | tuple):
        initial = _stacked(space, initial)
    return with_constants(space, initial)


def _stacked(space: PyTree, points: Any) -> PyTree:
    if isinstance(space, list | tuple) and holds_spaces(space):
        if any(not isinstance(point, Sized) or len(point) != len(space) for point in points):
            raise ValueError(f"the points of initial must have {len(space)} entries for {space}")
        parts = map(_stacked, space, zip(*points, strict=True))
        return jax.tree.unflatten(jax.tree.structure(space, lambda node: node is not space), parts)
    if not (isinstance(space, dict | None) and points and all(isinstance(p, dict) for p in points)):
        return list(points)
    space = space or {}
    if any(set(point) != set(points[0]) for point in points):
        raise ValueError("the points of initial must all have the same keys")
    return {key: _stacked(space.get(key), [point[key] for point in points]) for key in points[0]}


def first_point(space: PyTree, initial: PyTree) -> Any:
    """A start for a space that needs one, and otherwise None."""
    return _first_row(space, initial) if needs_start(space) else None


def needs_start(space: PyTree) -> bool:
    bounds = jax.tree.leaves(split_labels(space)[0])
    return space is None or not (
        checks.is_traced(bounds) or all(np.isfinite(b).all() for b in bounds)
    )


def _first_row(space: PyTree, rows: PyTree) -> Any:
    if isinstance(rows, dict):
        parts = space if isinstance(space, dict) else {}
        return {key: _first_row(parts.get(key), part) for key, part in rows.items()}
    if space is not None and is_constant(space):
        return None
    if isinstance(space, list | tuple):
        return type(space)(map(_first_row, space, rows))
    return None if rows is None else rows[0]


def known_points(
    domain: Domain, problem: UserProblem, initial: PyTree, values: Any, with_start: bool
) -> Known:
    """With `with_start`, the start comes first."""
    leaves = checked_leaves(domain, initial, "initial")
    points, inside = _encode(domain.replace(held=None, start=None, scale=None), leaves)
    if not len(inside):
        raise ValueError("initial has no points")
    if not checks.is_traced(inside):
        points = np.asarray(points)
        if not np.all(np.asarray(inside)):
            raise ValueError(
                f"point {np.argmin(np.asarray(inside))} of initial is not in the space"
            )
    xp = arrays_for((points, values, domain.start))
    if values is not None and (problem.per_run or any(problem.readers)):
        raise ValueError(
            "initial_values cannot stand for an evaluation if arguments vary by run, or if a "
            "constraint reads aux; leave them out, and the points will be evaluated"
        )
    if values is not None and not checks.is_traced(values):
        given = [
            v
            for v in jax.tree.leaves(np.array(values, object).tolist())
            if v is not None and v == v
        ]
        exact.check_least(
            "initial_values", np.array(given) * (1 - 2 * problem.maximize), domain.dtype
        )
    has_rows = problem.multi_objective and values is not None
    if isinstance(values, list | tuple):
        nothing = next((np.full(np.shape(v), np.nan) for v in values if v is not None), np.nan)
        values = [nothing if value is None else value for value in values]
    values = xp.full(len(inside), np.nan) if values is None else xp.asarray(values, domain.dtype)
    if values.shape[:1] != (len(inside),) or values.ndim != 1 + has_rows:
        raise ValueError(
            f"initial_values must have a {'row of values' if has_rows else 'value'} for each of "
            f"the {len(inside)} points of initial, got shape {values.shape}"
        )
    if has_rows:
        values = xp.where(xp.isnan(values).any(axis=1, keepdims=True), np.nan, values)
    values = (-values if problem.maximize else values).astype(domain.dtype)
    if checks.is_traced(inside):  # Nothing can be refused there, so the nearest point is evaluated.
        values = jnp.where(inside.reshape(-1, *[1] * has_rows), values, jnp.nan)
    ends = points
    if isinstance(domain.held, Labels):
        last = (xp.reshape(leaf, (len(values), -1)).T for leaf in domain.held.last_numbers(leaves))
        ends = xp.where(
            domain.of_kind("integer")[:, None], xp.vstack(list(last)).astype(points.dtype), points
        )
    if domain.is_conditional:  # What is unused must not keep a point from being recognized.
        is_used = domain.active(points)
        points = jnp.where(is_used, points, domain.rounded(jnp.asarray(points)))
        points, ends = (xp.asarray(jnp.where(is_used, part, points)) for part in (points, ends))
    if not with_start:
        return Known(points, ends, values)
    if isinstance(domain.start, PerRun):
        raise TypeError("initial cannot be combined with an x0 that varies by run")
    unknown = xp.full((1, *values.shape[1:]), np.nan, domain.dtype)
    points, ends = (xp.hstack([domain.start[:, None], part]) for part in (points, ends))
    return Known(points, ends, xp.concatenate([unknown, values]))


@jax.jit
def _encode(domain: Domain, leaves: list[Array]) -> tuple[Array, Array]:
    return domain.encode(domain.columns(leaves))

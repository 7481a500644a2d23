"""`initial` and `initial_values`: points to begin with, and values that need no evaluation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import checks
from .._base.numeric import arrays_for
from .._base.struct import PerRun, per_run_parts
from .._core.telling import checked_leaves
from .._domain.domain import Domain
from .._domain.labels import split_labels, with_constants
from .._objective.objective import Statement


class Known(NamedTuple):
    points: Array  # (dim, n)
    values: Array  # Signed so that less is better, and NaN where there is none.

    def values_at(self, domain: Domain, points: Array) -> Array:
        """(dim, n) -> (n,), with NaN for a point that is not among them."""
        points = jnp.where(domain.discrete[:, None], jnp.round(points), points)
        is_same = jnp.all(points[:, :, None] == self.points[:, None, :], axis=0)
        return jnp.nanmin(jnp.where(is_same, self.values[None, :], jnp.nan), axis=1)


def by_variable(space: Any, initial: Any) -> Any:
    """The points as one pytree with a leading axis, even if they came as a list of dicts."""
    if per_run_parts(initial):
        raise TypeError("initial cannot vary by run; give each run its own x0 instead")
    if hasattr(initial, "to_dict"):  # A table.
        initial = initial.to_dict("records")
    if isinstance(space, dict) and isinstance(initial, list | tuple):
        initial = _stacked(space, initial)
    return with_constants(space, initial)


def _stacked(space: Any, points: Any) -> Any:
    if not (isinstance(space, dict) and points and all(isinstance(p, dict) for p in points)):
        return list(points)
    if any(set(point) != set(points[0]) for point in points):
        raise ValueError("the points of initial must all have the same keys")
    return {key: _stacked(space.get(key), [point[key] for point in points]) for key in points[0]}


def first_point(space: Any, initial: Any) -> Any:
    """A start for a space that needs one, and otherwise None."""
    bounds = jax.tree.leaves(split_labels(space)[0])
    if space is not None and (
        checks.is_traced(bounds) or all(np.isfinite(b).all() for b in bounds)
    ):
        return None
    if isinstance(initial, dict):
        return {key: first_point(None, part) for key, part in initial.items()}
    if isinstance(space, list | tuple):
        return type(space)(first_point(None, part) for part in initial)
    return None if initial is None else initial[0]


def known_points(
    domain: Domain, statement: Statement, initial: Any, values: Any, with_start: bool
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
    if values is not None and (statement.per_run or any(statement.readers)):
        raise ValueError(
            "initial_values cannot stand for an evaluation if arguments vary by run, or if a "
            "constraint reads aux; leave them out, and the points will be evaluated"
        )
    if isinstance(values, list | tuple):
        values = [np.nan if value is None else value for value in values]
    values = xp.full(len(inside), np.nan) if values is None else xp.asarray(values, domain.dtype)
    if values.shape != (len(inside),):
        raise ValueError(
            f"initial_values must have a value for each of the {len(inside)} points of initial, "
            f"got shape {values.shape}"
        )
    values = (-values if statement.maximize else values).astype(domain.dtype)
    if checks.is_traced(inside):  # Nothing can be refused there, so the nearest point is evaluated.
        values = jnp.where(inside, values, jnp.nan)
    if not with_start:
        return Known(points, values)
    if isinstance(domain.start, PerRun):
        raise TypeError("initial cannot be combined with an x0 that varies by run")
    unknown = xp.full(1, np.nan, domain.dtype)
    return Known(xp.hstack([domain.start[:, None], points]), xp.hstack([unknown, values]))


@jax.jit
def _encode(domain: Domain, leaves: list[Array]) -> tuple[Array, Array]:
    return domain.encode(domain.columns(leaves))

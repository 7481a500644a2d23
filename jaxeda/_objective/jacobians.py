"""A Jacobian by second-order differences, for the errors of a fit that JAX cannot differentiate.

A first round of points finds how sensitive each variable is. The second then steps so far that the
residuals change by a small share of their size, which is well above the noise of most simulators.
Each function here is for one run. A column of `values` has a point's residuals and constraints.
"""

import jax.numpy as jnp
from jax import Array

from .._domain.domain import Domain
from ..kernels.regression import lengths

_CHANGE = 0.02  # As a share of the residuals.
_LONGEST = 0.01  # A step, as a share of the variable's size and of its unit.


def probes(domain: Domain, x: Array) -> Array:
    """The point, and one beside it along each variable. (dim,) -> (dim, 1 + dim)."""
    size = jnp.where(x != 0, jnp.abs(x), jnp.minimum(domain.unit, 1))
    step = _inward(domain, x, float(jnp.finfo(x.dtype).eps) ** (1 / 3) * size)
    return jnp.concatenate([x[:, None], _along_axes(domain, x, step)], axis=1)


def stencil(domain: Domain, probed: Array, residuals: Array) -> Array:
    """Two points along each variable, on one side only if a bound is near. -> (dim, 2 dim)."""
    x, first = probed[:, 0], jnp.abs(jnp.diagonal(probed[:, 1:]) - probed[:, 0])
    slopes = lengths((residuals[:, 1:] - residuals[:, :1]).T) / first
    change = _CHANGE * lengths(residuals[:, 0])
    change += 2 * float(jnp.finfo(x.dtype).eps) ** (2 / 3) * model_size(slopes, x)
    step = jnp.minimum(change / slopes, _LONGEST * (jnp.abs(x) + jnp.minimum(domain.unit, 1)))
    near = _inward(domain, x, jnp.where(step > 0, step, first))
    has_room = (domain.lower <= x - near) & (x - near <= domain.upper)
    steps = near, jnp.where(has_room, -near, 2 * near)
    return jnp.concatenate([_along_axes(domain, x, step) for step in steps], axis=1)


def jacobian(x: Array, points: Array, centre: Array, values: Array, m: int) -> tuple[Array, Array]:
    """The (dim, rows) derivatives, and the relative error of those of the m residuals."""
    a, b = (jnp.diagonal(part)[:, None] - x[:, None] for part in jnp.split(points, 2, axis=1))
    first, second = (part - centre[None, :] for part in jnp.split(values.T, 2))
    first, second = first / a, second / b
    # A point may have failed, or a constraint may have barred it.
    first, second = (
        jnp.where(jnp.isfinite(p), p, q) for p, q in ((first, second), (second, first))
    )
    found = jnp.where(a != 0, first + (first - second) * (a / (b - a)), 0)

    slopes, eps = lengths(found[:, :m]), float(jnp.finfo(x.dtype).eps)
    truncation = jnp.square(lengths((first - second)[:, :m]) / (2 * slopes))
    rounding = 2 * eps * (model_size(slopes, x) + lengths(centre[:m])) / jnp.abs(a[:, 0] * slopes)
    return found, jnp.where(slopes > 0, truncation + rounding, 0)


def model_size(slopes: Array, x: Array) -> Array:
    """That of the terms that cancel in the residuals, on which their rounding depends."""
    return jnp.sum(jnp.where(jnp.isfinite(slopes), slopes * jnp.abs(x), 0))


def _inward(domain: Domain, x: Array, step: Array) -> Array:
    """A step that stays in the box if it is taken twice, and 0 for a variable that has none."""
    # A variable may lie far from 0 in a narrow box, as the time of an event does.
    longest = jnp.maximum(_LONGEST * domain.unit, 4 * float(jnp.finfo(x.dtype).eps) * jnp.abs(x))
    step = jnp.where(domain.discrete, 0, jnp.minimum(jnp.minimum(step, longest), domain.width / 4))
    return jnp.where(x + 2 * step > domain.upper, -step, step)


def _along_axes(domain: Domain, x: Array, steps: Array) -> Array:
    moved = jnp.clip(x + steps, domain.lower, domain.upper)
    return jnp.where(jnp.eye(domain.dim, dtype=bool), moved[:, None], x[:, None])

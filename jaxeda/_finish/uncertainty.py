"""The errors of a fit, from the Jacobian of its residuals at the best point.

They are those of the linearized model: the residuals' variance times the inverse of J'J, within the
bounds and the constraints that hold the point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.platforms import float_limits
from .._base.struct import PyTree
from .._core.tracker import Record
from .._domain.domain import Domain
from .._objective.jacobians import model_size
from ..kernels import linalg, regression
from ..kernels.regression import lengths

_ROUNDING = 16  # Errors of a float, in a derivative from JAX.
_LEAST_SQUARE = 1000  # As a multiple of the least float.
_CLOSE = 0.01  # To a bound or a constraint, in standard errors.
_NEAR = 1e-4  # To a bound, in initial standard deviations.


class Fit(NamedTuple):
    """A run's entry of `Record.tracked`."""

    residuals: PyTree
    stderr: Array
    covariance: Array
    lacks_derivatives: Array  # Whether JAX's were not finite, so that differences must stand in.
    has_underflown: Array  # Whether the squares of the residuals were lost, with all differences.


class Linearization(NamedTuple):
    """A fit at its best point, in the domain's coordinates."""

    residuals: PyTree
    size: Array | int  # The residuals. The Jacobian may have further columns of zeros.
    length: Array  # That of the residuals.
    jacobian: Array  # (dim, m)
    weights: Array | None  # As in `Terms`.
    noise: Array  # (dim,): the relative error of each row, beyond rounding.
    constraints: Array | None = None  # (c,), as in `Feedback`.
    normals: Array | None = None  # (dim, c): their derivatives.


def fit_of(domain: Domain, record: Record, linear: Linearization, absolute_sigma: bool) -> Fit:
    x, dtype, limits = record.point, domain.dtype, float_limits(domain.dtype)
    rows, count, eps = linear.jacobian, jnp.asarray(linear.size, jnp.int32), float(limits.eps)
    if linear.weights is not None:
        rows *= jnp.sqrt(linear.weights)[None, :]
    slopes, deviation = lengths(rows), jnp.sqrt(record.fun / count.astype(dtype))
    # In these units each row has length 1, so that the variables' own do not matter. A row that is
    # mere rounding, as that of a factor which cancels, is to stay short.
    rounding, sizes = _ROUNDING * eps * model_size(slopes, x), jnp.maximum(jnp.abs(x), domain.unit)
    has_effect = (slopes * sizes > rounding / 4) & (slopes < jnp.inf)
    units = jnp.where(has_effect, 1 / slopes, domain.unit)

    is_searched = (domain.scale > 0) & ~domain.discrete & domain.active(x[:, None])[:, 0]
    room = jnp.minimum(x - domain.lower, domain.upper - x)
    close = jnp.minimum(_NEAR * domain.scale, _CLOSE * deviation * units)
    moves = is_searched & (room > close + 4 * eps * jnp.abs(x))
    # A variable on a bound is still undetermined if the others can make up for it.
    takes_part, basis = (domain.scale > 0) & ~domain.discrete & (slopes < jnp.inf), None
    if linear.constraints is not None and linear.normals is not None:
        normals = _active_normals(domain, linear.constraints, linear.normals, units, deviation)
        is_bound = jnp.sum(normals != 0, axis=1, keepdims=True) == 1
        takes_part = moves = moves & ~jnp.any(is_bound & (normals != 0), axis=0)
        basis = regression.null_projector(jnp.where(moves[None, :], normals, 0))
    rows = jnp.where((takes_part & has_effect)[:, None], rows * units[:, None], 0)
    identity = jnp.eye(domain.dim, dtype=dtype)
    rows, basis = (rows, identity) if basis is None else (linalg.matmul(basis, rows), basis)
    noise = jnp.where(takes_part & has_effect, linear.noise, 0) + _ROUNDING * eps
    basis = jnp.where(takes_part[:, None], basis, 0)
    root, rank, is_free = regression.inverse_root(rows, basis, noise, ~moves)

    sigma = jnp.sqrt(record.fun / (count - rank).astype(dtype))
    sigma = jnp.where(count > jnp.sum(is_searched, dtype=jnp.int32), sigma, jnp.nan)
    units *= jnp.where(domain.of_kind("log"), jnp.exp(x), 1) * (1 if absolute_sigma else sigma)
    has_point = (record.fun < jnp.inf) & (record.violation == 0)
    has_slopes = jnp.all(jnp.isfinite(slopes) | ~moves)
    has_underflown = (
        linear.length < jnp.sqrt(_LEAST_SQUARE * limits.tiny * count.astype(dtype))
    ) & (linear.length > _ROUNDING * eps * model_size(slopes, sizes))
    is_known = has_point & has_slopes & ~has_underflown
    units, is_free = jnp.where(is_known & moves & ~is_free, units, jnp.nan), is_free & is_known
    stderr = jnp.where(is_free, jnp.inf, units * jnp.sqrt(jnp.sum(root * root, axis=0)))
    covariance = regression.row_products(root.T, root.T) * (units[:, None] * units[None, :])
    covariance = jnp.where((identity > 0) & is_free[None, :], jnp.inf, covariance)
    return Fit(linear.residuals, stderr, covariance, has_point & ~has_slopes, has_underflown)


def _active_normals(
    domain: Domain, constraints: Array, normals: Array, units: Array, deviation: Array
) -> Array:
    """(c, dim), in the `units`, with zeros for a constraint that leaves the point room."""
    normals = jnp.where(jnp.isfinite(normals), normals * units[:, None], 0).T
    is_equality = jnp.arange(len(constraints), dtype=jnp.int32) >= domain.inequalities
    is_active = is_equality | (constraints >= -_CLOSE * deviation * lengths(normals))
    return jnp.where(is_active[:, None], normals, 0)

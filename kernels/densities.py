"""Kernel density estimates of each variable, as tables of its distribution function.

Row i of a table is the function at G evenly spaced values of variable i. Between them it is linear.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erf

from .._backend.reductions import column_sums
from .linalg import matmul

_REACH = 4  # In bandwidths. A kernel has 3e-5 of its weight further out on either side.


def smoothed_table(
    points: Array, weights: Array, factor: Array | float, size: int
) -> tuple[Array, Array, Array]:
    """Gaussian kernels, with `factor` times the bandwidth of Silverman's rule.

    The points have standard deviation 1. (D, n), (n,) -> the grid and the table, each (D, size),
    and the (D,) bandwidths.
    """
    dtype, counts = points.dtype, weights[None, :] > 0
    widest = factor * 0.9 * matmul(weights, weights) ** 0.2
    low = jnp.min(jnp.where(counts, points, jnp.inf), axis=1, keepdims=True) - _REACH * widest
    high = jnp.max(jnp.where(counts, points, -jnp.inf), axis=1, keepdims=True) + _REACH * widest
    cell = (high - low) / (size - 1)
    grid = low + cell * lax.iota(dtype, size)[None, :]
    gaps = grid[:, :, None] - points[:, None, :]

    def weighted(values: Array) -> Array:
        return matmul(values.reshape(-1, len(weights)), weights).reshape(grid.shape)

    rough = weighted(jnp.clip(gaps / cell[:, :, None] + 0.5, 0, 1))
    quartiles = quantiles(
        grid, _from_0_to_1(rough), jnp.broadcast_to(jnp.array([0.25, 0.75], dtype), (len(grid), 2))
    )
    bandwidths = widest * jnp.minimum((quartiles[:, 1] - quartiles[:, 0]) / 1.34, 1)
    table = weighted(erf(gaps / (2**0.5 * bandwidths[:, None, None])))
    return grid, _from_0_to_1(table), bandwidths


def _from_0_to_1(table: Array) -> Array:
    return (table - table[:, :1]) / (table[:, -1:] - table[:, :1])


def _between(rows: Array, cells: Array) -> tuple[Array, Array]:
    """The entries at both ends of each cell."""
    start, end = (jnp.take_along_axis(rows, at, 1, mode="clip") for at in (cells, cells + 1))
    return start, end


def probabilities(grid: Array, table: Array, points: Array) -> Array:
    """The distribution functions at (D, n) points."""
    last = grid.shape[1] - 1
    steps = jnp.clip(last * (points - grid[:, :1]) / (grid[:, -1:] - grid[:, :1]), 0, last)
    cells = jnp.minimum(steps.astype(jnp.int32), last - 1)
    start, end = _between(table, cells)
    return start + (steps - cells.astype(points.dtype)) * (end - start)


def quantiles(grid: Array, table: Array, chances: Array) -> Array:
    """The inverse of `probabilities`. (D, n) -> (D, n)."""
    cells = column_sums((table.T[1:-1, :, None] < chances[None]).astype(jnp.int32))
    (start, end), (low, high) = _between(table, cells), _between(grid, cells)
    share = jnp.where(end > start, (chances - start) / (end - start), 0.5)
    return low + jnp.clip(share, 0, 1) * (high - low)

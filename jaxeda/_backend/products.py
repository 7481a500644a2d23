"""Products with few rows, for which a device's own library is slower than plain arithmetic."""

import jax.numpy as jnp
from jax import Array, lax

from .reductions import sum_rows

_LONGEST_UNROLLED = 12
_WIDE = 32  # Columns, from which a GPU's own product wins.


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`, at full precision."""
    return lax.dot_general(a, b, (((a.ndim - 1,), (0,)), ((), ())), lax.Precision.HIGHEST)


def square_times_columns(matrix: Array, points: Array) -> Array:
    """A small product is spelled out, and fuses. (D, D), (D, n) -> (D, n)."""
    if matrix.shape[1] > _LONGEST_UNROLLED:
        return matmul(matrix, points)
    if points.shape[1] < _WIDE:
        return _spelled_out(matrix, points)
    return lax.platform_dependent(matrix, points, cuda=matmul, default=_spelled_out)


def times_transposed(a: Array, b: Array) -> Array:
    """`a @ b.T`. (D, n), (D, n) -> (D, D)."""
    if len(b) > _LONGEST_UNROLLED:
        return matmul(a, b.T)
    return lax.platform_dependent(
        tpu=lambda: jnp.sum(a[:, None, :] * b[None, :, :], axis=2),  # Not padded to 128.
        default=lambda: matmul(a, b.T),
    )


def _spelled_out(matrix: Array, points: Array) -> Array:
    return sum_rows([matrix[:, j, None] * points[j, None] for j in range(matrix.shape[1])])

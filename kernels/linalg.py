"""Products at full precision, and factorizations that neither fail nor hang."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend import lapack, products
from .._backend.masking import any_in_batch
from .._backend.platforms import serial_or_parallel
from .._backend.reductions import first_true, fusion_barrier

__all__ = ["cholesky", "matmul"]

_LARGEST_BY_COLUMNS, _LARGEST_TRIED_AT_ONCE = 16, 32
_RIDGES = np.array([0, 68, 17_476])  # In rounding errors.


def matmul(a: Array, b: Array) -> Array:
    """Multiply matrices or vectors, without the reduced precision usual on GPUs and TPUs.

    Args:
        a: a matrix or a vector.
        b: a matrix or a vector whose first axis matches the last of `a`.

    Returns:
        `a @ b`.

    Examples:
        >>> jaxeda.kernels.linalg.matmul(jnp.ones((2, 3)), jnp.ones(3)).tolist()
        [3.0, 3.0]
    """
    return products.matmul(a, b)


def transform(matrix: Array, points: Array) -> Array:
    """`matrix @ points`. (D, D), (D, n) -> (D, n)."""
    return products.square_times_columns(matrix, points)


def weighted_outer(columns: Array, weights: Array) -> Array:
    """The weighted sum of the columns' outer products. (D, n), (n,) -> (D, D)."""
    return products.times_transposed(columns * weights[None, :], columns)


def cholesky(matrix: Array) -> Array:
    """Compute a Cholesky factor that is finite even for a singular matrix.

    Where the plain factorization fails, the diagonal grows by a few rounding errors, and then by
    more, until it succeeds. A row with no variance stays zero.

    Args:
        matrix: a (D, D) positive semi-definite matrix.

    Returns:
        A (D, D) lower-triangular L for which `L @ L.T` is close to the matrix.

    Examples:
        >>> factor = jax.jit(jaxeda.kernels.linalg.cholesky)(np.ones((2, 2)))
        >>> np.allclose(factor @ factor.T, 1, atol=1e-3)
        True
    """
    if len(matrix) > _LARGEST_TRIED_AT_ONCE:
        return _in_turn(matrix)
    return serial_or_parallel(matrix, serial=_in_turn, parallel=_at_once)


def cholesky_if(is_due: Array, matrix: Array, old: Array) -> Array:
    """`cholesky(matrix)` if it is due, and otherwise `old`, which then costs no factorization."""
    return _in_turn(matrix, (is_due, old))


def _in_turn(matrix: Array, only_if: tuple[Array, Array] | None = None) -> Array:
    """With one ridge after another. Past 2 D the matrix is diagonally dominant, so this ends."""
    lengths, eps = _lengths(matrix), jnp.finfo(matrix.dtype).eps

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        is_open, ridge, factor = state
        root = _with_ridge(_scaled(matrix, lengths), ridge)
        new, fails = lengths[:, None] * root, is_open & ~(root[-1, -1] > 0)
        # While others of a batch try again, one that has succeeded gets the same factor again.
        factor = new if only_if is None else jnp.where(is_open, new, factor)
        return fails, jnp.where(fails, 16 * ridge + 4 * eps, ridge), factor

    is_due, first = only_if or (True, jnp.zeros_like(matrix))
    none = jnp.zeros_like(lengths[0])  # Inside `shard_map`, it varies as the matrix does.
    start = (none == 0) & is_due, none, first
    return lax.while_loop(lambda state: any_in_batch(state[0]), attempt, start)[2]


def _at_once(matrix: Array) -> Array:
    """An accelerator waits at each test of a loop, so for a small matrix it tries a few ridges."""
    lengths = _lengths(matrix)
    scaled = _scaled(matrix, lengths)
    if len(matrix) <= _LARGEST_BY_COLUMNS:
        return lengths[:, None] * fusion_barrier(_by_columns(scaled))
    dominant = jnp.max(jnp.sum(jnp.abs(scaled), axis=1), keepdims=True)  # It cannot fail.
    ridges = jnp.asarray(_RIDGES * jnp.finfo(matrix.dtype).eps, matrix.dtype)
    tried = jax.vmap(_with_ridge, (None, 0))(scaled, jnp.concatenate([ridges, dominant]))
    return lengths[:, None] * tried[first_true(tried[:, -1, -1] > 0)]


def _lengths(matrix: Array) -> Array:
    variances = jnp.diagonal(matrix)
    return jnp.sqrt(jnp.where((variances > 0) & (variances < jnp.inf), variances, 0))


def _scaled(matrix: Array, lengths: Array) -> Array:
    """With a unit diagonal, no product underflows and one ridge suits every row."""
    inverse = jnp.where(lengths > 0, 1 / lengths, 0)
    scaled = matrix * inverse[:, None] * inverse[None, :]
    return jnp.where(jnp.abs(scaled) <= 2, scaled, 0)


def _with_ridge(scaled: Array, ridge: Array) -> Array:
    """NaN if it fails. LAPACK reads by columns, so the transpose saves it a copy."""
    return lapack.cholesky(jnp.where(jnp.eye(len(scaled), dtype=bool), 1 + ridge, scaled).T)


@jax.jit
def _by_columns(correlation: Array) -> Array:
    """Spelled out, with each entry cut to what is left of its row's variance, so it cannot fail."""
    index, eps = lax.iota(jnp.int32, len(correlation)), jnp.finfo(correlation.dtype).eps
    left, columns = jnp.ones_like(correlation[0]), list[Array]()
    for j in range(len(correlation)):
        rest = correlation[:, j] - sum(column * column[j] for column in columns)
        room, pivot = jnp.sqrt(jnp.maximum(left, 0)), jnp.sqrt(jnp.maximum(left[j], 4 * eps))
        below = jnp.where(index > j, jnp.clip(rest / pivot, -room, room), 0)
        columns.append(jnp.where(index == j, pivot, below))
        left -= below * below
    return jnp.stack(columns, axis=1)


def root_of_identity_plus(columns: Array) -> Array:
    """R with `R @ R.T = I + columns @ columns.T`, in O(D^2 n). (D, n) -> (D, D).

    The square-root update of Andrews, "A square root formulation of the Kalman covariance
    equations", 1968.
    """
    large, small = (jnp.eye(size, dtype=columns.dtype) for size in columns.shape)
    inner = small + cholesky(small + matmul(columns.T, columns))
    return large + matmul(columns, solve_lower(inner, columns.T))


def solve_lower(factor: Array, right: Array) -> Array:
    """x with `factor @ x = right`, and 0 along a zero row. (D, D), (D,) or (D, n) -> the same."""
    columns = right.reshape(factor.shape[0], -1)
    empty = (jnp.diagonal(factor) == 0)[:, None]
    factor = jnp.where(empty, jnp.eye(factor.shape[0], dtype=factor.dtype), factor)
    return lapack.solve_lower(factor, jnp.where(empty, 0, columns)).reshape(right.shape)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Rising eigenvalues, and eigenvectors in columns. (D, D) symmetric -> (D,), (D, D)."""
    return lapack.eigh(matrix)

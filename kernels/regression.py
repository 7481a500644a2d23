"""The linear algebra of a fit: its step, and the errors of its parameters."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from .._backend.reductions import fusion_barrier, sum_rows
from . import linalg

_LARGEST_UNROLLED, _LARGEST_ELIMINATED = 8, 40  # Variables.
_BLOCKS = 16  # Of a sum. They are added before any is written to memory.
_MOST_TERMS = 2**17


def row_products(a: Array, b: Array) -> Array:
    """`a @ b.T`, in a form that fuses if it is small. (k, m), (l, m) -> (k, l)."""
    if len(a) * b.size > _MOST_TERMS:
        return linalg.matmul(a, b.T)
    size = -(-a.shape[1] // _BLOCKS)
    parts = [
        a[:, None, start : start + size] * b[None, :, start : start + size]
        for start in range(0, a.shape[1], size)
    ]
    rest = [jnp.sum(parts.pop(), axis=2)] if a.shape[1] % size else []
    return sum_rows([jnp.sum(sum_rows(parts), axis=2), *rest])


def solve_definite(matrix: Array, right: Array) -> Array:
    """x with `matrix @ x = right`, for a positive definite matrix. (D, D), (D,) -> (D,)."""
    if len(right) > _LARGEST_ELIMINATED:
        factor = linalg.cholesky(matrix)
        half = linalg.solve_lower(factor, right)
        return linalg.solve_lower(factor.T[::-1, ::-1], half[::-1])[::-1]
    places = lax.iota(jnp.int32, len(right))

    def eliminate(k: Array | int, table: Array) -> Array:
        row, column = _entry(table, k), _entry(table, k, 1)
        shares = fusion_barrier(jnp.where(places == k, 0, column / _entry(row, k)))
        return table - shares[:, None] * row[None, :]

    table = jnp.concatenate([matrix, right[:, None]], axis=1)
    if len(right) <= _LARGEST_UNROLLED:
        table = functools.reduce(lambda own, k: eliminate(k, own), range(len(right)), table)
    else:
        table = lax.fori_loop(jnp.int32(0), jnp.int32(len(right)), eliminate, table)
    return table[:, -1] / diagonal(table[:, :-1])


def diagonal(matrix: Array) -> Array:
    """As a sum, which fuses where a gather would not. (D, D) -> (D,)."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=0)


def _entry(table: Array, k: Array | int, axis: int = 0) -> Array:
    """A slice at a varying place, fused into its reader, would keep that from vectorizing."""
    if isinstance(k, int):
        return lax.index_in_dim(table, k, axis, False)
    return fusion_barrier(
        lax.dynamic_index_in_dim(table, k, axis, False, allow_negative_indices=False)
    )


def lengths(rows: Array) -> Array:
    """Euclidean ones, also of rows whose squares would overflow. (..., m) -> (...)."""
    largest = jnp.max(jnp.abs(rows), axis=-1, keepdims=True, initial=0)
    shares = rows / jnp.where(largest > 0, largest, 1)
    return largest[..., 0] * jnp.sqrt(jnp.sum(shares * shares, axis=-1))


def null_projector(normals: Array) -> Array:
    """The projector onto the directions that no normal has a part in. (c, D) -> (D, D)."""
    tolerance = float(jnp.finfo(normals.dtype).eps) ** (1 / 3)

    def without(projector: Array, normal: Array) -> tuple[Array, None]:
        part = linalg.matmul(projector, normal)
        length = lengths(part)
        part = jnp.where(length > tolerance * lengths(normal), part / length, 0)
        return projector - part[:, None] * part[None, :], None

    return lax.scan(without, jnp.eye(normals.shape[1], dtype=normals.dtype), normals)[0]


def inverse_root(
    rows: Array, basis: Array, noise: Array, is_held: Array
) -> tuple[Array, Array, Array]:
    """Invert `rows @ rows.T` as far as it can be, by the modified Gram-Schmidt process.

    That never forms the product, which would square the condition number.

    Args:
        rows: (D, m), the change of the residuals along each direction, of length 1 at most.
        basis: (D, D), with those directions in its rows.
        noise: (D,), the error in the change along each variable.
        is_held: (D,) booleans. These directions are left out, unless the others can stand for them.

    Returns:
        A (D, D) root R, such that `R.T @ R` is the inverse; the rank; and (D,) booleans that mark
        the variables which can move, with others, and leave the residuals as they are.
    """
    (dim, count), eps = rows.shape, float(jnp.finfo(rows.dtype).eps)
    places = lax.iota(jnp.int32, dim)

    def floor_of(directions: Array) -> Array:
        return jnp.sum(jnp.abs(directions) * jnp.broadcast_to(noise, directions.shape), axis=-1)

    def is_real(directions: Array) -> Array:
        """Constraints leave some directions nothing but rounding."""
        return jnp.sum(directions * directions, axis=-1) > eps

    def orthogonalize(k: Array, tables: tuple[Array, Array]) -> tuple[Array, Array]:
        row, direction = (_entry(table, k) for table in tables)
        overlaps = row_products(tables[0], row[None, :])[:, 0]
        square = _entry(overlaps, k)
        counts = (square > floor_of(direction) ** 2) & is_real(direction) & ~_entry(is_held, k)
        shares = fusion_barrier(jnp.where(counts & ((places > k) | is_held), overlaps / square, 0))[
            :, None
        ]
        return tables[0] - shares * row[None, :], tables[1] - shares * direction[None, :]

    rows, basis = lax.fori_loop(jnp.int32(0), jnp.int32(dim), orthogonalize, (rows, basis))
    squares, floors, exists = jnp.sum(rows * rows, axis=1), floor_of(basis), is_real(basis)
    counts = (squares > floors**2) & exists
    is_lost, counts = exists & ~counts, counts & ~is_held
    root = jnp.where(counts[:, None], basis * lax.rsqrt(squares)[:, None], 0)
    # A direction that is lost in the noise has at least this error. It spoils the variables whose
    # variance it would double, and rounding alone gives the others less.
    lost = jnp.where(is_lost[:, None], basis / floors[:, None], 0)
    is_free = jnp.sum(lost * lost, axis=0) > jnp.sum(root * root, axis=0)
    return root, jnp.minimum(jnp.sum(counts, dtype=jnp.int32), count), is_free

"""A linear map made of a few stretches, each along one direction."""

import jax.numpy as jnp
from jax import Array

from .linalg import matmul, solve_lower


def stretch(directions: Array, gains: Array, columns: Array) -> Array:
    """Apply `I + gains[j] * outer(directions[j], directions[j])` for each j in turn.

    Each direction's product with the column so far follows from one small triangular system, so
    there is no loop. (k, D), (k,), (D, n) -> (D, n).
    """
    gram = matmul(directions, directions.T)
    return columns + matmul(directions.T, _amounts(gram, gains, matmul(directions, columns)))


def unstretch(directions: Array, gains: Array, columns: Array) -> Array:
    """The inverse of `stretch`."""
    inverse_gains = -gains / (1 + gains * jnp.sum(directions * directions, axis=1))
    return stretch(directions[::-1], inverse_gains[::-1], columns)


def greatest_stretch(directions: Array, gains: Array) -> Array:
    """The largest factor by which `stretch` lengthens one of the directions themselves."""
    gram = matmul(directions, directions.T)
    amounts, before = _amounts(gram, gains, gram), jnp.diagonal(gram)
    after = before + jnp.sum(amounts * (2 * gram + matmul(gram, amounts)), axis=0)
    return jnp.sqrt(jnp.max(jnp.where(before > 0, after / before, 1)))


def _amounts(gram: Array, gains: Array, products: Array) -> Array:
    system = jnp.eye(len(gains), dtype=gram.dtype) - jnp.tril(gram, -1) * gains[None, :]
    return gains[:, None] * solve_lower(system, products)

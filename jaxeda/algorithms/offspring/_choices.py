"""Two more ways to change a template of bits or categories, for a front over them."""

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.gathers import take_columns
from ..._backend.reductions import column_sums
from ...kernels import discrete, random
from ...kernels.linalg import matmul
from ...kernels.selection import arg_least

_EXCHANGES, _GROUPS = 0.3, 0.35  # Shares of the offspring.


def varied(key: Array, parents: Array, templates: Array, kin: Array, others: Array) -> Array:
    """Exchange two values, or copy a linked group from one of the kin, or else keep `others`.

    parents: (dim, P); templates and others: (dim, n); kin: (P, n), as for `sample_around`.
    """
    dim, n = templates.shape
    chances = random.uniform(key, (2 * dim + 2, n), parents.dtype)
    (kind, level), first, second = chances[:2], chances[2 : 2 + dim], chances[2 + dim :]
    donors = discrete.sample_levels(random.substream(key, 0), kin.T, 1)[:, 0]
    donors = take_columns(parents, donors)
    grouped = jnp.where(_linked(parents, donors != templates, first, level), donors, templates)
    exchanged = _exchanged(templates, _variety(parents), first, second)
    new = jnp.where((kind < _EXCHANGES)[None, :], exchanged, grouped)
    is_taken = (kind < _EXCHANGES + _GROUPS) & jnp.any(new != templates, axis=0)
    return jnp.where((is_taken & jnp.any(new != donors, axis=0))[None, :], new, others)


def _variety(parents: Array) -> Array:
    """A variable on which the front agrees is seldom worth changing. -> (dim, 1)."""
    same = jnp.mean((parents == parents[:, :1]).astype(parents.dtype), axis=1, keepdims=True)
    return 0.03 + same * (1 - same)


def _marks(dim: int, place: Array) -> Array:
    return lax.iota(jnp.int32, dim)[:, None] == place[None, :]


def _exchanged(points: Array, odds: Array, first: Array, second: Array) -> Array:
    """One bit goes on as another goes off, which keeps a count or a load nearly as it was."""
    one = _marks(len(points), arg_least(-jnp.log(first) / odds))
    value = column_sums(jnp.where(one, points, 0))[None, :]
    other = _marks(
        len(points), arg_least(jnp.where(points != value, -jnp.log(second) / odds, jnp.inf))
    )
    swapped = jnp.where(one, column_sums(jnp.where(other, points, 0))[None, :], points)
    return jnp.where(other, value, swapped)


def _linked(parents: Array, differs: Array, chances: Array, level: Array) -> Array:
    """A random variable that differs, and those whose correlation with it passes a random level."""
    marks = (parents == parents[:, :1]).astype(parents.dtype)
    marks -= jnp.mean(marks, axis=1, keepdims=True)
    marks /= jnp.maximum(jnp.linalg.norm(marks, axis=1, keepdims=True), 1e-6)
    seed = arg_least(jnp.where(differs, chances, 2))
    correlations = jnp.abs(matmul(marks, marks[seed].T))
    return correlations >= 0.99 * jnp.sqrt(level)[None, :]

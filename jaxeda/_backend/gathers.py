"""Indexing the last axis, for which an accelerator has faster forms than a plain gather."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

_FEW_ROWS, _MANY_ROWS, _MANY_COLUMNS = 16, 1024, 512


def take_columns(points: Array, indices: Array) -> Array:
    """`points[:, indices]` for indices known to be in range. (D, n), (m,) -> (D, m)."""
    sure: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

    def by_masking() -> Array:
        """To gather whole columns, a TPU would first pad each of them to 128 rows."""
        is_wanted = lax.iota(jnp.int32, points.shape[1])[:, None] == indices[None, :]
        lowest = -jnp.inf if points.dtype.kind == "f" else jnp.iinfo(points.dtype).min
        return jnp.stack([jnp.max(jnp.where(is_wanted, row[:, None], lowest), 0) for row in points])

    def by_rows() -> Array:
        """A GPU would write whole columns as rows, and then transpose them."""
        return jnp.stack([row.at[indices].get(**sure) for row in points])

    if len(points) > _FEW_ROWS or points.shape[1] < _MANY_COLUMNS:
        return points.at[:, indices].get(**sure)
    return lax.platform_dependent(
        tpu=by_masking, cuda=by_rows, default=lambda: points.at[:, indices].get(**sure)
    )


def take_column(array: Array, index: Array) -> Array:
    """`array[..., index]` of floats. To gather, a TPU would copy it all into another layout."""

    def by_masking(array: Array, index: Array) -> Array:
        is_wanted = lax.broadcasted_iota(jnp.int32, array.shape, array.ndim - 1) == index
        return jnp.max(jnp.where(is_wanted, array, -jnp.inf), axis=-1)

    if len(array) >= _MANY_ROWS and array.ndim > 1:  # A pass would cost more than any gather.
        return array[..., index]
    return lax.platform_dependent(array, index, tpu=by_masking, default=lambda a, i: a[..., i])

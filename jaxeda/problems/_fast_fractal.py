"""CEC'2008 F7, "FastFractal DoubleDip" (MacNish, 2007), as the official benchmark computes it."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.reductions import sum_rows

_DOUBLES, _INTEGERS, _MOST_DIPS = 16_384, 256, 2
_CELLS = [(span, q) for span in (1, 2, 4) for q in range(1, span + 1)]


@functools.cache
def _random_table() -> np.ndarray:
    states = itertools.accumulate(
        range(_DOUBLES + 1), lambda s, _: (1664525 * s + 1013904223) % 2**32, initial=1
    )
    return np.array(list(states)[2:]) / (2**32 - 1)


def dips(dim: int, instance: int) -> tuple[np.ndarray, ...]:
    """Each dip's centre, 2 / width, and depth, which is 0 for an absent one. Each is (14, dim)."""
    table, rows = _random_table(), []
    for (span, q), dip in itertools.product(_CELLS, range(_MOST_DIPS)):
        seed = 6 * np.arange(dim) + span + q - 1
        present = dip < np.floor(3 * table[(seed + 1) % _INTEGERS])
        width = 1 / ((2 - table[(seed + 1 + 2 * dip) % _DOUBLES]) * span)
        centre = (q - table[(seed + 2 + 2 * dip) % _DOUBLES]) / span
        rows.append((centre, 2 / width, width * present))
    return tuple(np.array(column) for column in zip(*rows, strict=True))


def fast_fractal(x: Array, centre: Array, sharpness: Array, depth: Array) -> Array:
    centre, sharpness, depth = (
        jnp.asarray(table).astype(x.dtype) for table in (centre, sharpness, depth)
    )
    before = jnp.roll(x, 1)
    fraction = before - jnp.trunc(before)
    twisted = x + 4 * jnp.square(fraction * (1 - fraction))

    def dip(row: int) -> Array:
        offset = twisted - centre[row]
        v = jnp.square((offset - jnp.round(offset)) * sharpness[row])
        return jnp.where(v < 1, depth[row] * (((193 - 96 * v) * v - 98) * v + 1), 0)

    heights = sum_rows([dip(row) for row in range(centre.shape[0])])
    # Without a select in between, XLA hands the additions to its library, a dip at a time.
    return jnp.sum(jnp.where(jnp.isnan(x), jnp.nan, heights))

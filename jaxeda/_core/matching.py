"""Turns the rows given to `tell` into the batch that an algorithm expects.

A row that equals a proposed point goes back to that point's column, so order does not matter.
Other rows take the columns left over, and copies of the rows fill what is still empty, which
keeps the fraction that a selection takes. If there are more rows than columns, the best are used.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.bits import float_bits
from .._backend.ranking import invert
from .._backend.reductions import count, running_count
from ..kernels.feasibility import feasible_first
from ..kernels.selection import order_keys, true_indices
from .state import Rows


class Placement(NamedTuple):
    proposal: Array  # (rows,): the column that proposed each row, or -1.
    row: Array  # (width,): the row that each column takes.
    original: Array  # (width,): the first column that took the same row.


def place(proposed: Array, wanted: Array, rows: Rows) -> Placement:
    """`proposed` is (dim, width) like `rows.columns`, and `wanted` marks the columns to fill."""
    width, size = wanted.shape[0], rows.mask.shape[0]
    if size < width:
        return _place(proposed, wanted, rows)

    def in_order() -> Placement:
        index = lax.iota(jnp.int32, size)
        return Placement(jnp.where(rows.mask, index, -1), index[:width], index[:width])

    unchanged = jnp.all((rows.columns[:, :width] == proposed) | ~wanted[None, :])
    as_asked = unchanged & jnp.all(rows.mask == jnp.pad(wanted, (0, size - width)))
    return lax.cond(as_asked, in_order, lambda: _place(proposed, wanted, rows))


def _place(proposed: Array, wanted: Array, rows: Rows) -> Placement:
    width, size = wanted.shape[0], rows.mask.shape[0]
    proposal, is_repeat = _match(proposed, wanted, rows)

    # A padded batch repeats its last point, and those repeats must not crowd out the others.
    tier = jnp.where(rows.mask, is_repeat.astype(jnp.int32), 2)
    cost = order_keys(feasible_first(rows.values, rows.violations))
    index = lax.iota(jnp.int32, size)
    rank = invert(lax.sort((tier, cost, index), num_keys=3)[2], size)
    used = rows.mask & (rank < count(wanted))
    own, foreign = used & (proposal >= 0), used & (proposal < 0)

    row = jnp.full(width, -1, jnp.int32).at[jnp.where(own, proposal, width)].set(index, mode="drop")
    vacancy = running_count(wanted & (row < 0)) - 1
    beyond = vacancy - count(foreign)
    is_copy = (row < 0) & ((beyond >= 0) | ~wanted)
    copied = true_indices(used, size)[beyond % jnp.maximum(count(used), 1)]
    row = jnp.where(row >= 0, row, jnp.where(is_copy, copied, true_indices(foreign, size)[vacancy]))
    home = invert(jnp.where(is_copy, size, row), size)
    return Placement(proposal, row, jnp.where(wanted, home[row], lax.iota(jnp.int32, width)))


def _match(proposed: Array, wanted: Array, rows: Rows) -> tuple[Array, Array]:
    """Each row's column among the wanted ones or -1, and whether it only repeats a proposal.

    Sorted by a hash, equal points stand together, and the k-th row of such a group pairs with its
    k-th proposal.
    """
    width, total = wanted.shape[0], wanted.shape[0] + rows.mask.shape[0]
    asked, told, unwanted, ignored = range(4)
    side = jnp.concatenate(
        [jnp.where(wanted, asked, unwanted), jnp.where(rows.mask, told, ignored)]
    )
    position = lax.iota(jnp.int32, total)
    hashes = _hashes(jnp.concatenate([proposed, rows.columns], axis=1))
    high, low, side, index = lax.sort((*hashes, side.astype(jnp.int32), position), num_keys=4)

    new_point = (high != jnp.roll(high, 1)) | (low != jnp.roll(low, 1))
    group = lax.cummax(jnp.where(new_point, position, 0))
    part = lax.cummax(jnp.where(new_point | (side != jnp.roll(side, 1)), position, 0))
    partner = group + position - part
    proposal = jnp.where((side == told) & (partner < part), index[partner], -1)
    is_repeat = (proposal < 0) & (part > group)
    back = invert(index, total)[width:]
    return proposal[back], is_repeat[back]


def _hashes(columns: Array) -> list[Array]:
    """Two 32-bit words for each column; -0.0 counts as 0.0."""
    bits = float_bits(jnp.where(columns == 0, 0, columns))
    shifts = range(0, 8 * bits.dtype.itemsize, 32)
    words = jnp.concatenate([(bits >> shift).astype(jnp.uint32) for shift in shifts])
    place = lax.broadcasted_iota(jnp.uint32, words.shape, 0)

    def mixed(salt: int) -> Array:
        word = words + (place + np.uint32(1)) * np.uint32(salt)
        for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, salt):
            word = (word ^ (word >> np.uint32(shift))) * np.uint32(factor)
        return jnp.sum(word ^ (word >> np.uint32(15)), axis=0, dtype=jnp.uint32)

    return [mixed(0x9E3779B9), mixed(0x7FEB352D)]

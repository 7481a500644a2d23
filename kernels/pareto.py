"""Pareto ranks of n points with m objectives, which are the columns of an (m, n) array."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.reductions import count, fold_blocks, sum_rows
from .maximin import maximin_ranks_by
from .selection import arg_least

_RIVALS_A_PASS = 16
_LEAST_TRADE = 1e-3


def dominators(objectives: Array, violations: Array) -> tuple[Array, Array]:
    """How many points dominate each, and whether it repeats the values of an earlier point.

    The count is the rank of Fonseca and Fleming (1993). Less violation dominates, whatever the
    objectives are (Deb, 2000). No number may be NaN. (m, n), (n,) -> (n,) int32, (n,) bool.
    """
    n = len(violations)
    block, rows = min(n, _RIVALS_A_PASS), jnp.concatenate([violations[None], objectives])
    rivals = jnp.pad(rows, [(0, 0), (0, -n % block)], constant_values=jnp.nan)
    lead = lax.iota(jnp.int32, n)[None, :] - lax.iota(jnp.int32, block)[:, None]

    def add_block(start: Array, group: Array, found: Array) -> Array:
        pairs = [(theirs[:, None], own[None, :]) for theirs, own in zip(group, rows, strict=True)]
        no_worse = functools.reduce(operator.and_, (a <= b for a, b in pairs))
        same = functools.reduce(operator.and_, (a == b for a, b in pairs))
        beats = (pairs[0][0] < pairs[0][1]) | (no_worse & ~same)
        # One array holds both answers, so that they take one pass.
        marks = jnp.where(same & (lead > start), jnp.int32(1 << 16), beats.astype(jnp.int32))
        return found + sum_rows(marks)

    found = fold_blocks(add_block, rivals, block, jnp.zeros(n, jnp.int32))
    return found & 0xFFFF, found >> 16 != 0


def normalized(objectives: Array, mask: Array) -> Array:
    """Each objective as a fraction of its finite range over the marked points. -> (m, n)."""
    counts = mask[None, :] & jnp.isfinite(objectives)
    low = jnp.min(jnp.where(counts, objectives / 2, jnp.inf), axis=1, keepdims=True)
    width = jnp.max(jnp.where(counts, objectives / 2, -jnp.inf), axis=1, keepdims=True) - low
    return jnp.where(width > 0, jnp.clip((objectives / 2 - low) / width, -1, 1e3), 0)


def _squared_gains(points: Array, point: Array) -> Array:
    """A squared distance that counts only the objectives in which each of the points is better.

    By plain distance, a point that lags behind the front would be kept for being far from the rest.
    This follows the shift-based density of Li, Yang and Liu (2014). (m, n), (m,) -> (n,).
    """
    return sum_rows(jnp.square(jnp.minimum(points - point[:, None], 0)))


def _least_in_each(scaled: Array, merits: Array, mask: Array) -> Array:
    """The marked point with the least merit in each objective. (m, n), (m, n), (n,) -> (m,)."""
    ends = arg_least(jnp.where(mask[None, :], merits, jnp.inf), 1)
    # An objective that is constant has no end of its own.
    varies = jnp.any(mask[None, :] & (scaled != 0), axis=1)
    return jnp.where(varies, ends, ends[arg_least(-varies.astype(scaled.dtype))])


def _ends(scaled: Array, mask: Array) -> Array:
    """An end may not buy a hair in its own objective with a great loss in the others."""
    return _least_in_each(scaled, scaled + _LEAST_TRADE * sum_rows(scaled)[None, :], mask)


def spread_order(objectives: Array, mask: Array, size: int) -> Array:
    """Number the marked points so that any first few of them are well spread.

    The end of the front in each objective gets 0. The maximin ranks from 1 to `size` follow, and
    the other points get `size + 1`. The best point in each objective is always among the first
    `size`. If it is no end, it comes last of them and sets no scale, since it may lie so far out in
    the other objectives that it would stretch their ranges for good. (m, n), (n,) -> (n,) floats.
    """
    scaled, index = normalized(objectives, mask), lax.iota(jnp.int32, len(mask))
    sizes = jnp.max(jnp.where(mask[None, :], jnp.abs(objectives), 0), axis=1, keepdims=True)
    # What is 0 but for rounding, such as the cosine of a right angle, is no gain.
    rounding = 4 * float(jnp.finfo(objectives.dtype).eps) * jnp.minimum(sizes, 1)
    values = jnp.where(jnp.abs(objectives) <= rounding, 0, objectives)
    least = jnp.min(jnp.where(mask[None, :], values, jnp.inf), axis=1, keepdims=True)
    totals = jnp.where(values == least, sum_rows(scaled)[None, :], jnp.inf)

    def marked(points: Array) -> Array:
        return mask & jnp.any(index[None, :] == points[:, None], axis=0)

    is_best = marked(_least_in_each(scaled, totals, mask))
    is_outlier = is_best & ~marked(_ends(scaled, mask))
    mask &= ~is_outlier
    scaled = normalized(objectives, mask)
    ends = _ends(scaled, mask)
    distances = functools.reduce(
        jnp.minimum, (_squared_gains(scaled, scaled[:, end]) for end in ends)
    )
    order = maximin_ranks_by(_squared_gains, scaled, jnp.where(mask, distances, 0), size)
    order = jnp.where(order > 0, order, size + 1).astype(objectives.dtype)
    is_end = marked(ends)
    room = (size - count(is_end | is_best)).astype(objectives.dtype)
    order = jnp.where(is_end, jnp.where((room < 0) & ~is_best, 0.75, 0).astype(order.dtype), order)
    return jnp.where(is_best & ~is_end, jnp.maximum(room, 0) + 0.5, order)


def pareto_ranks(objectives: Array, violations: Array, size: int) -> Array:
    """The number of points that dominate each point, with its spread as a fraction if none does.

    A point whose violation is infinite, or that repeats an earlier one, gets +inf. The `size` least
    ranks are the points to keep. (m, n), (n,) -> (n,).
    """
    dtype = objectives.dtype
    counts, repeats = dominators(objectives, violations)
    is_usable = ~repeats & (violations < jnp.inf)
    spread = spread_order(objectives, is_usable & (counts == 0), size) / (size + 2)
    return jnp.where(is_usable, jnp.where(counts == 0, spread, counts.astype(dtype)), jnp.inf)


def hypervolume(objectives: Array, reference: Array) -> Array:
    """The volume that the points dominate below the reference. It takes n ** (m - 1) steps.

    A point that lies beyond the reference adds nothing. (m, n), (m,) -> ().
    """
    objectives = jnp.minimum(objectives, reference[:, None])
    if len(reference) == 1:
        return reference[0] - jnp.min(objectives)
    *rest, last = lax.sort((*objectives[::-1],), num_keys=1)[::-1]
    depths, others = jnp.diff(last, append=reference[-1:]), jnp.stack(rest)
    if len(rest) == 1:
        return jnp.sum(depths * (reference[0] - lax.cummin(rest[0])))
    index = lax.iota(jnp.int32, len(last))
    slices = jnp.where((index[None, :] <= index[:, None])[:, None, :], others[None], jnp.inf)
    return jnp.sum(depths * jax.vmap(hypervolume, (0, None))(slices, reference[:-1]))

"""Offspring of templates in any space. Each changes one permutation or subset, or the rest."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.gathers import take_columns
from ..._domain.domain import Domain
from ...kernels import discrete, orderings, random
from . import _mixture, _reordering, _swapping
from ._reordering import WAYS

_NO_WAY = -1
_MEMORY = 2000  # The evaluations over which the record fades.
_EVEN_SHARE = 0.15  # This much goes to all ways alike, so that each can prove itself later.


class Offspring(NamedTuple):
    points: Array  # (dim, n)
    ways: Array  # (n,): 6 times the number of the part that changed plus its way, or -1.


class WayCounts(NamedTuple):
    """How each way has lately fared on each permutation and subset, as (parts, 6) counts."""

    trials: Array
    gains: Array


class Parents(NamedTuple):
    points: Array  # (dim, P), from `Domain.rounded`.
    mask: Array  # (P,): those that the histograms count.
    templates: Array  # (n,): the parent of each offspring.
    kin: Array  # (P, n): as for `sample_around`.


def empty_record(domain: Domain) -> WayCounts:
    zeros = jnp.zeros((len(domain.permutations + domain.subsets), len(WAYS)), jnp.float32)
    return WayCounts(zeros, zeros)


def first_offspring(key: Array, domain: Domain, n: int) -> Offspring:
    points = domain.confine(key, domain.rounded(domain.first_points(key, n)), "clip")
    return Offspring(points, jnp.full(n, _NO_WAY, jnp.int32))


def recorded(record: WayCounts, ways: Array, tried: Array, gained: Array) -> WayCounts:
    is_way = lax.iota(jnp.int32, record.trials.size)[:, None] == ways[None, :]

    def added(counts: Array, mask: Array) -> Array:
        new = jnp.sum(is_way & mask[None, :], axis=1, dtype=jnp.float32).reshape(counts.shape)
        return max(0.5, 1 - len(ways) / _MEMORY) * counts + new

    return WayCounts(added(record.trials, tried), added(record.gains, tried & gained))


def way_shares(record: WayCounts, allowed: Sequence[int]) -> Array:
    """The probability of each way, by the square of its rate of gains. -> (parts, 6)."""
    is_allowed = np.isin(WAYS, allowed).astype(np.float32)[None, :]
    trials, gains = (jnp.sum(counts, axis=1, keepdims=True) + 1 for counts in record)
    # Each way begins with one gain at the usual rate.
    merits = is_allowed * jnp.square((record.gains + 1) / (record.trials + trials / gains))
    merits /= jnp.sum(merits, axis=1, keepdims=True)
    return (1 - _EVEN_SHARE) * merits + _EVEN_SHARE * is_allowed / len(allowed)


def breed(
    key: Array, domain: Domain, parents: Parents, shares: Array, blend: _mixture.Blend
) -> Offspring:
    """`shares` are from `way_shares`."""
    points, others = take_columns(parents.points, parents.templates), domain.unordered_rows
    ways = _choose_ways(key, domain, shares, len(parents.templates))
    for index, rows in enumerate(domain.permutations):
        orders = orderings.inverse(parents.points[rows].astype(jnp.int32))
        new = _reordering.reorder(
            random.substream(key, 1 + index),
            take_columns(orders, parents.templates),
            _reordering.histograms(orders, parents.mask.astype(jnp.int32)),
            ways % len(WAYS),
        )
        places, changes = orderings.inverse(new).astype(domain.dtype), ways // len(WAYS) == index
        points = points.at[rows].set(jnp.where(changes[None, :], places, points[rows]))
    for index, (block, rows) in enumerate(domain.blocks_of("subset"), len(domain.permutations)):
        members, own_key = parents.points[rows].astype(jnp.int32), random.substream(key, 1 + index)
        own = take_columns(members, parents.templates), members, parents.mask, ways % len(WAYS)
        new, changes = _swapping.reselect(own_key, block.items, *own), ways // len(WAYS) == index
        points = points.at[rows].set(
            jnp.where(changes[None, :], new.astype(domain.dtype), points[rows])
        )
    if len(others):
        near = domain.turned(parents.points, parents.points[:, :1])[others]
        around = near, take_columns(near, parents.templates), parents.kin
        new = _mixture.sample_around(random.substream(key, 0), domain, others, *around, blend)
        points = points.at[others].set(jnp.where((ways == _NO_WAY)[None, :], new, points[others]))
    if domain.shares_key:  # The best parents are evaluated again.
        kept = parents.points[:, : min(survivors(len(ways)), len(parents.mask))]
        points = points.at[:, : kept.shape[1]].set(kept)
        ways = ways.at[: kept.shape[1]].set(_NO_WAY)
    return Offspring(domain.confine(key, points, "clip"), ways)


def survivors(n: int) -> int:
    """Of a batch of n, under a shared key."""
    return max(1, n // 4)


def _choose_ways(key: Array, domain: Domain, shares: Array, n: int) -> Array:
    """The parts of the space take turns by their sizes, since tiny real steps gain most often."""
    freedoms = [rows.stop - rows.start - 1 for rows in domain.permutations]
    freedoms += [min(b.size, b.items - b.size) * 2 for b, _ in domain.blocks_of("subset")]
    if not any(freedoms):
        return jnp.full(n, _NO_WAY, jnp.int32)
    parts = np.sqrt([*freedoms, 2 * len(domain.unordered_rows)], dtype=np.float32)
    odds = jnp.append((shares * parts[:-1, None]).ravel(), parts[-1:])
    ways = discrete.sample_levels(key, odds[None], n)[0]
    return jnp.where(ways < shares.size, ways, _NO_WAY)

"""Nearest neighbours and maximin ranking in O(D n) memory.

Maximin gives rank 1 to the point farthest from a reference set, adds it to that set, and repeats
(Valdez, Hernández and Botello, "Repairing normal EDAs with selective repopulation", 2014,
Algorithm 1). Distances are squared, and summed from differences, since the usual
|a|^2 + |b|^2 - 2ab cancels once points have converged away from the origin.

A CPU takes few points in each step of a loop. An accelerator, which starves in long loops, takes
many; both ways give the same ranks.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._backend import all_pairs
from .._backend.all_pairs import Blocks, Measure
from .._backend.bits import float_bits, from_bits
from .._backend.gathers import take_columns
from .._backend.masking import any_in_batch
from .._backend.platforms import serial_or_parallel
from .._backend.reductions import (
    column_sums,
    count,
    first_equal,
    fold_blocks,
    fusion_barrier,
    greatest,
    least,
    running_count,
    sum_rows,
)
from .selection import best_mask, order_keys

__all__ = ["maximin_choice", "maximin_ranks", "nearest"]

_REFERENCES_A_PASS = 8
_RANKS_A_CHECK = 24
_WAVE = 32  # Points that an accelerator ranks at once, at most.
_Nearest = tuple[Array, Array]


def squared_distances(points: Array, point: Array) -> Array:
    """(D, n), (D,) -> (n,)."""
    return sum_rows(jnp.square(points - point[:, None]))


def capped_distances(caps: Array, points: Array, point: Array) -> Array:
    """Squared distances to which each coordinate adds at most its cap. (D,), (D, n), (D,) -> (n,).

    With whole numbers and caps of 1, that is the Hamming distance.
    """
    return column_sums(jnp.minimum(jnp.square(points - point[:, None]), caps[:, None]))


def nearest(points: Array, references: Array, size: Array | int) -> tuple[Array, Array]:
    """Find the nearest reference to each point.

    Args:
        points: a (D, n) array.
        references: a (D, m) array.
        size: how many of the references to use, from the first. It may be traced.

    Returns:
        The (n,) squared distances, and the (n,) int32 indices of the nearest references.

    Examples:
        >>> points, references = np.array([[1.0, 7.0]]), np.array([[0.0, 10.0]])
        >>> distances, indices = jax.jit(jaxeda.kernels.maximin.nearest)(points, references, 2)
        >>> distances.tolist(), indices.tolist()
        ([1.0, 9.0], [0, 1])
    """
    return nearest_by(squared_distances, points, references, size)


def nearest_by(measure: Measure, points: Array, references: Array, size: Array | int) -> _Nearest:
    """`nearest` with another measure than `squared_distances`."""
    used = lax.iota(jnp.int32, references.shape[1]) < size

    def in_turn() -> _Nearest:
        needed = None if isinstance(size, int) else jnp.clip(size, 1, len(used)).astype(jnp.int32)
        own = jnp.where(used[None, :], references, references[:, :1])
        return _nearest_in_turn(measure, points, own, needed)

    def at_once() -> _Nearest:
        own = _unless_squared(measure)
        return all_pairs.nearest(Blocks.of(points, own), Blocks.of(references, own, used), own)

    return serial_or_parallel(serial=in_turn, parallel=at_once)


def maximin_ranks(points: Array, distances: Array, size: int) -> Array:
    """Rank points by maximin, so that each is the farthest from all those before it.

    Args:
        points: a (D, n) array.
        distances: the (n,) squared distances to the reference set, from `nearest`.
        size: the number of points to rank, as a Python integer.

    Returns:
        An (n,) int32 array with the ranks from 1 to `size`, and 0 for the other points.

    Examples:
        >>> points = np.array([[1.0, 5.0, 9.0, 10.0]])  # The one reference is at 0.
        >>> rank = jax.jit(jaxeda.kernels.maximin.maximin_ranks, static_argnums=2)
        >>> rank(points, points[0] ** 2, 2).tolist()
        [0, 2, 0, 1]
    """
    return maximin_ranks_by(squared_distances, points, distances, size)


def maximin_ranks_by(measure: Measure, points: Array, distances: Array, size: int) -> Array:
    """`maximin_ranks` with another measure than `squared_distances`. It need not be symmetric."""

    def in_waves(slate: Array) -> Array:
        wanted = min(size, len(slate))
        return _rank_in_waves(points, measure, lambda own: count(own < 0) < wanted, slate)

    in_turn = functools.partial(_rank_more, points, steps=size, measure=measure)
    slate = serial_or_parallel(order_keys(distances), serial=in_turn, parallel=in_waves)
    return jnp.where((slate < 0) & (slate >= -size), -slate, 0).astype(jnp.int32)


def maximin_choice(points: Array, distances: Array, weights: Array, size: Array | int) -> Array:
    """Choose the points whose weight divided by their maximin rank is greatest.

    An unranked point can score at most its weight divided by the next rank. So the ranking stops,
    with the exact answer, once `size` ranked points beat that score.

    Args:
        points: a (D, n) array.
        distances: the (n,) squared distances to the reference set, from `nearest`.
        weights: (n,) positive weights.
        size: the number of points to choose. It may be traced.

    Returns:
        (n,) booleans that mark the chosen points.

    Examples:
        >>> points = np.array([[1.0, 5.0, 9.0, 10.0]])  # The one reference is at 0.
        >>> choose = jax.jit(jaxeda.kernels.maximin.maximin_choice)
        >>> choose(points, points[0] ** 2, np.ones(4), 2).tolist()
        [False, True, False, True]
    """
    return maximin_choice_by(squared_distances, points, distances, weights, size)


def maximin_choice_by(
    measure: Measure, points: Array, distances: Array, weights: Array, size: Array | int
) -> Array:
    """`maximin_choice` with another measure than `squared_distances`."""

    def scores(slate: Array) -> Array:
        return jnp.where(slate < 0, weights / -slate.astype(weights.dtype), 0)

    def undecided(slate: Array) -> Array:
        ranked = count(slate < 0)
        heaviest = from_bits(-least(-float_bits(jnp.where(slate < 0, 0, weights))))
        sure = count(scores(slate) > heaviest / (ranked + 1).astype(weights.dtype))
        return (sure < size) & (ranked < slate.shape[0])

    def in_turn(slate: Array) -> Array:
        more = functools.partial(_rank_more, points, steps=_RANKS_A_CHECK, measure=measure)
        return lax.while_loop(undecided, more, slate)

    in_waves = functools.partial(_rank_in_waves, points, measure, undecided)
    slate = serial_or_parallel(order_keys(distances), serial=in_turn, parallel=in_waves)
    return best_mask(-scores(slate), size)


def _nearest_in_turn(
    measure: Measure, points: Array, references: Array, needed: Array | None
) -> _Nearest:
    n, block = points.shape[1], min(_REFERENCES_A_PASS, references.shape[1])
    references = jnp.pad(references, [(0, 0), (0, -references.shape[1] % block)], mode="edge")

    def visit(start: Array, group: Array, best: _Nearest) -> _Nearest:
        for offset in range(block):
            distance = measure(points, group[:, offset])
            nearer = distance < best[0]
            best = jnp.where(nearer, distance, best[0]), jnp.where(nearer, start + offset, best[1])
        return best

    none = jnp.full(n, jnp.inf, points.dtype), jnp.zeros(n, jnp.int32)
    return fold_blocks(visit, references, block, none, needed)


def _unless_squared(measure: Measure) -> Measure | None:
    return None if measure is squared_distances else measure


def _as_keys(distances: Array, slate: Array) -> Array:
    return float_bits(distances) & jnp.iinfo(slate.dtype).max


def _rank_more(
    points: Array, slate: Array, steps: int, measure: Measure = squared_distances
) -> Array:
    """Rank `steps` more points.

    One integer array is all the state: it holds minus the rank of a ranked point, and for the
    others the bits of their distance, which order as the distances do.
    """
    index = lax.iota(jnp.int32, slate.shape[0])
    first_rank = count(slate < 0) + 1

    def with_farthest(slate: Array) -> tuple[Array, Array, Array]:
        farthest = first_equal(slate, greatest(slate))
        point = points.at[:, farthest].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return slate, farthest, point

    def rank_next(step: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        slate, farthest, point = carry
        bits = jnp.minimum(slate, _as_keys(measure(points, point), slate))
        rank = (first_rank + step).astype(slate.dtype)
        return with_farthest(jnp.where((index == farthest) & (slate >= 0), -rank, bits))

    return lax.fori_loop(jnp.int32(0), jnp.int32(steps), rank_next, with_farthest(slate))[0]


def _rank_in_waves(
    points: Array, measure: Measure, goes_on: Callable[[Array], Array], slate: Array
) -> Array:
    """More ranks do no harm, so the members of a batch all go on until the last is done."""
    own = _unless_squared(measure)
    wave = functools.partial(_rank_wave, points, Blocks.of(points, own), own)
    return lax.while_loop(lambda slate: any_in_batch(goes_on(slate)), wave, slate)


def _rank_wave(points: Array, blocks: Blocks, measure: Measure | None, slate: Array) -> Array:
    """Rank those of the farthest points whose turn is certain, which is at least one.

    A leader that no earlier leader is near keeps its distance, and is next unless an earlier one
    that lost some of its distance is still as far.
    """
    width, top = min(_WAVE, slate.shape[0]), jnp.iinfo(slate.dtype).max
    index, place = lax.iota(jnp.int32, len(slate)), lax.iota(jnp.int32, width)
    keys, order = (a[:width] for a in lax.sort((-slate, index), num_keys=2, is_stable=False))
    keys, leaders = -keys, fusion_barrier(take_columns(points, order))
    among = _as_keys(all_pairs.distances(leaders, leaders, measure), slate)
    earlier = place[:, None] < place[None, :]
    clear = ~jnp.any(earlier & (among < keys[None, :]), axis=0)
    left = jnp.min(jnp.where(earlier & clear[:, None], among, top), axis=0)
    rival = lax.cummax(jnp.where(clear, -1, jnp.minimum(keys, left)))
    taken = clear & (keys > rival)
    ranks = (count(slate < 0) + running_count(taken)).astype(slate.dtype)
    chosen = Blocks.of(leaders, measure, taken)  # The first is always taken, while any is left.
    slate = jnp.minimum(slate, _as_keys(all_pairs.least_distances(blocks, chosen, measure), slate))
    return slate.at[jnp.where(taken, order, slate.shape[0])].set(-ranks, mode="drop")

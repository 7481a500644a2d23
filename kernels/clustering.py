"""Clusters by k-means, and by rival-penalized competitive learning (Xu, Krzyżak and Oja, 1993)."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.reductions import first_true, sum_rows
from .linalg import matmul
from .selection import arg_least

WINNER_RATE, RIVAL_RATE = 0.05, 0.002
LEAST_SHARE = 0.05
_GROUP = 64  # Points presented together; one at a time would leave an accelerator idle.
_PRESENTATIONS = 512
_LLOYD_STEPS = 5


def _distances(points: Array, centres: Array) -> Array:
    """(D, n), (D, K) -> (K, n) squared distances."""
    return sum_rows(jnp.square(points[:, None, :] - centres[:, :, None]))


def _least_of(scores: Array) -> Array:
    """(K, n) -> (K, n) bool, true at each column's first minimum."""
    return lax.iota(jnp.int32, scores.shape[0])[:, None] == arg_least(scores)[None, :]


def rival_penalized(points: Array, used: Array) -> Array:
    """Centres that start on the first K points, which should be in random order.

    Each point pulls the centre that wins it and pushes the runner-up; a centre that wins often
    is handicapped. (D, n), (K,) bool for the centres in use -> (D, K).
    """
    dim, n = points.shape
    steps = max(_PRESENTATIONS, n) // _GROUP
    groups = points[:, jnp.arange(steps * _GROUP) % n].reshape(dim, steps, _GROUP).swapaxes(0, 1)

    def present(carry: tuple[Array, Array], group: Array) -> tuple[tuple[Array, Array], None]:
        centres, wins = carry
        scores = jnp.where(used[:, None], wins[:, None] * _distances(group, centres), jnp.inf)
        winner = _least_of(scores)
        rival = _least_of(jnp.where(winner, jnp.inf, scores)) & ~winner
        winner, rival = winner.astype(points.dtype), rival.astype(points.dtype)
        # k pulls in a row would cover 1 - (1 - rate) ** k of the way, so k at once do too.
        won = jnp.sum(winner, axis=1)
        pull = -jnp.expm1(won * math.log1p(-WINNER_RATE)) / jnp.maximum(won, 1)
        rates = pull[:, None] * winner - RIVAL_RATE * rival
        centres += matmul(group, rates.T) - centres * jnp.sum(rates, axis=1)[None, :]
        return (centres, wins + won), None

    start = points[:, jnp.arange(used.shape[0]) % n], jnp.ones(used.shape, points.dtype)
    return lax.scan(present, start, groups)[0][0]


def find_clusters(points: Array, most: int) -> Array:
    """Which points belong to which cluster; most rows are empty. (D, n) -> (most, n) bool.

    The number of centres doubles from 2 until a cluster holds under 5% of the points; such
    clusters are dropped and their points go to the rest (Lu and Yao, 2005).
    """
    counts = jnp.array(
        [min(2**power, most) for power in range(1, (most - 1).bit_length() + 1)], jnp.int32
    )

    def attempt(count: Array) -> tuple[Array, Array]:
        used = lax.iota(jnp.int32, most) < count
        distances = _distances(points, rival_penalized(points, used))
        members = _least_of(jnp.where(used[:, None], distances, jnp.inf))
        share = jnp.mean(members.astype(points.dtype), axis=1)
        kept = used & (share >= jnp.minimum(LEAST_SHARE, jnp.max(share)))
        return _least_of(jnp.where(kept[:, None], distances, jnp.inf)), jnp.any(used & ~kept)

    # All sizes at once: a loop that stops early would be as many times longer on an accelerator.
    members, dropped = jax.vmap(attempt)(counts)
    return members[first_true(dropped)]


def k_means(points: Array, weights: Array, count: int) -> Array:
    """Which points belong to which cluster, by Lloyd's algorithm. (D, n), (n,) -> (count, n) bool.

    The first centre is the heaviest point, and each next one the point whose weight times its
    squared distance from the earlier centres is greatest.
    """

    def seed(nearest: Array, _: None) -> tuple[Array, Array]:
        centre = points[:, arg_least(-weights * nearest)]
        return jnp.minimum(nearest, _distances(points, centre[:, None])[0]), centre

    def move(_: Array, centres: Array) -> Array:
        members = jnp.where(_least_of(_distances(points, centres)), weights[None, :], 0)
        mass = jnp.sum(members, axis=1)[None, :]
        return jnp.where(mass > 0, matmul(points, members.T) / mass, centres)

    beyond_all = jnp.full_like(weights, 4 * len(points)) * jnp.max(points * points)
    centres = lax.scan(seed, beyond_all, length=count)[1].T
    return _least_of(_distances(points, lax.fori_loop(0, _LLOYD_STEPS, move, centres)))

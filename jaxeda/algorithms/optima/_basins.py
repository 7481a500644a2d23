"""Which points share a basin, by Ursem's hill-valley test, and the minima that have been found.

Two points share one if no point that is tried on the line between them is worse than both.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.gathers import take_columns
from ..._backend.reductions import choose, sum_rows
from ..._domain.domain import Domain
from ...kernels.selection import arg_least, best_indices

_MOST_STEPS = 6
RIVALS, STEPS = 3, 5  # A local search's result is tested against so many minima, at so many points.


class Points(NamedTuple):
    """In the order of their costs, with +inf where there is none."""

    points: Array
    cost: Array
    values: Array

    def best(self, size: int) -> "Points":
        order = best_indices(self.cost, size)
        return Points(take_columns(self.points, order), self.cost[order], self.values[order])


def no_points(domain: Domain, size: int) -> Points:
    worst = jnp.full(size, jnp.inf, domain.dtype)
    return Points(jnp.broadcast_to(domain.start[:, None], (domain.dim, size)), worst, worst)


def joined(*parts: Points) -> Points:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=-1), *parts)


def distances(domain: Domain, points: Array, others: Array) -> Array:
    """Root mean squares, as shares of the box. (dim, n), (dim, m) -> (n, m)."""
    widths = jnp.where(domain.width > 0, domain.width, 1)[:, None, None]
    gaps = (points[:, :, None] - others[:, None, :]) / widths
    if domain.periodic.any():
        gaps -= jnp.where(domain.periodic[:, None, None], jnp.round(gaps), 0)
    return jnp.sqrt(sum_rows(jnp.square(gaps)) / domain.dim)


def between(domain: Domain, points: Array, others: Array, shares: Array) -> Array:
    return points + shares[None, :] * (domain.turned(others, points) - points)


class Lanes(NamedTuple):
    """Each tests one sample against its nearest better points, until one shares its basin."""

    sample: Array  # Past the last one, a lane is idle.
    other: Array  # (dim, lanes)
    distance: Array
    tried: Array  # The better points that lay behind a hill.
    step: Array


def aimed(domain: Domain, lanes: Lanes, samples: Points, minima: Points) -> Lanes:
    """At the nearest better point beyond the last. Without any, the distance is infinite."""
    at, known = jnp.minimum(lanes.sample, len(samples.cost) - 1), joined(minima, samples)
    gaps = distances(domain, take_columns(samples.points, at), known.points)
    place = lax.iota(jnp.int32, len(known.cost)) - len(minima.cost)
    is_better = (place[None, :] < at[:, None]) & (known.cost[None, :] <= samples.cost[at, None])
    gaps = jnp.where(is_better & (gaps > 1.0001 * lanes.distance[:, None]), gaps, jnp.inf)
    other, is_new = take_columns(known.points, arg_least(gaps, 1)), lanes.step == 0
    return lanes._replace(
        other=jnp.where(is_new[None, :], other, lanes.other),
        distance=jnp.where(is_new, jnp.min(gaps, axis=1), lanes.distance),
    )


def steps_of(lanes: Lanes, spacing: Array) -> Array:
    return jnp.minimum(1 + lanes.distance / spacing, _MOST_STEPS).astype(jnp.int32)


def test_points(domain: Domain, lanes: Lanes, samples: Points, spacing: Array) -> Array:
    own = take_columns(samples.points, jnp.minimum(lanes.sample, len(samples.cost) - 1))
    steps = steps_of(lanes, spacing)
    place = (lanes.step + steps // 2) % steps + 1  # A hill is likeliest in the middle.
    return between(
        domain, own, lanes.other, place.astype(own.dtype) / (steps + 1).astype(own.dtype)
    )


def rivals_of(domain: Domain, point: Array, minima: Points) -> tuple[Array, Array]:
    """The nearest minima, and their distances."""
    gaps = jnp.where(
        minima.cost < jnp.inf, distances(domain, point[:, None], minima.points)[0], jnp.inf
    )
    nearest = best_indices(gaps, RIVALS)
    return nearest, gaps[nearest]


def rival_points(domain: Domain, point: Array, minima: Points) -> tuple[Array, Array]:
    """The points towards each rival, and their mask. The steps are uneven, to miss any lattice."""
    nearest, gaps = rivals_of(domain, point, minima)
    shares = jnp.tile(jnp.array([0.07, 0.27, 0.5, 0.69, 0.91], domain.dtype), RIVALS)
    others = jnp.repeat(take_columns(minima.points, nearest), STEPS, axis=1)
    return between(domain, point[:, None], others, shares), jnp.repeat(gaps < jnp.inf, STEPS)


def with_minimum(minima: Points, new: Points, twin: Array) -> Points:
    """`new` is one point. It takes the place of its twin, or else of the worst, if it is better."""
    place = jnp.where(twin >= 0, twin, len(minima.cost) - 1)
    changed = jax.tree.map(lambda old, one: old.at[..., place].set(one), minima, new)
    return choose(new.cost < minima.cost[place], changed.best(len(minima.cost)), minima)

"""What takes the place of the best point when there are several objectives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.struct import PyTree
from .._domain.domain import Domain
from ..kernels.pareto import pareto_ranks
from ..kernels.selection import best_indices

LARGEST_FRONT = 10_000
MOST_POINTS = 2**16 - 1  # In a front and a batch together, which is what the ranks can count.


class Front(NamedTuple):
    """The best points of a run of `pareto` so far, as columns in the order of their ranks.

    Attributes:
        points: the (dim, size) points.
        objectives: their (m, size) values.
        violations: their (size,) summed constraint violations.
        ranks: for each point, the number of points that dominate it. Where none does, it is a
            fraction below 1, which is smaller for a point that the front can less do without.
            A column that holds no point yet has +inf here and in its values.
        aux: for the library alone.

    Examples:
        An algorithm that learns from the front in place of the batch:

        >>> class FromFront(jaxeda.EMNA):
        ...     def update(self, key, domain, search, feedback):
        ...         front = feedback.front
        ...         feedback = feedback.replace(points=front.points, cost=front.ranks)
        ...         return super().update(key, domain, search, feedback)
        >>> fun, space = lambda x: (x[0] ** 2, (x[0] - 1) ** 2), jaxeda.Box(-5, 5, shape=1)
        >>> int(jaxeda.pareto(fun, space, FromFront(100), max_evals=1000).mask.sum())
        100
    """

    points: Array
    objectives: Array
    violations: Array
    ranks: Array
    aux: PyTree = None


def best_of(front: Front, count: int) -> tuple[Array, Array]:
    """Points and their ranks, to stand for an algorithm's own elites, whose ranks are outdated."""
    columns = np.arange(count) % len(front.ranks)
    return front.points[:, columns], front.ranks[columns]


def least_values(front: Front) -> Array:
    """Each objective's least value at a feasible point. -> (m,)."""
    return jnp.min(jnp.where(front.violations[None, :] == 0, front.objectives, jnp.inf), axis=1)


def empty_front(domain: Domain, objectives: int, size: int, aux: PyTree = None) -> Front:
    """`aux` is that of one point."""

    def columns(leaf: Array) -> Array:
        return jnp.broadcast_to(leaf[..., None], (*leaf.shape, size))

    worst = jnp.full(size, jnp.inf, domain.dtype)
    values = jnp.broadcast_to(worst, (objectives, size))
    return Front(columns(domain.start), values, worst, worst, jax.tree.map(columns, aux))


def with_batch(
    front: Front,
    points: Array,
    mask: Array,
    objectives: Array,
    violations: Array | None,
    aux: PyTree = None,
) -> tuple[Front, Array]:
    """The best of a front and a batch, and the ranks of the batch's points among them all."""
    if len(objectives) != len(front.objectives):
        raise ValueError(f"expected {len(front.objectives)} objectives, got {len(objectives)}")
    violations = jnp.zeros_like(objectives[0]) if violations is None else violations
    # Without its values, a point counts only if it shows the way to the feasible set.
    counts = mask & ((violations > 0) | ((violations == 0) & jnp.all(objectives < jnp.inf, axis=0)))
    objectives = jnp.where(counts[None, :] & ~jnp.isnan(objectives), objectives, jnp.inf)
    violations = jnp.where(counts, violations, jnp.inf)
    # The batch comes first and so wins ties, which lets the search drift on a plateau.
    batch = Front(points, objectives, violations, violations, aux)
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), batch, front)
    ranks = pareto_ranks(both.objectives, both.violations, len(front.ranks))
    both = both._replace(
        objectives=jnp.where(ranks[None, :] < jnp.inf, both.objectives, jnp.inf),
        violations=jnp.where(ranks < jnp.inf, both.violations, jnp.inf),
        ranks=ranks,
    )
    kept = best_indices(ranks, len(front.ranks))
    return jax.tree.map(lambda leaf: leaf[..., kept], both), ranks[: len(mask)]

"""A population of small EDAs, which share their findings as a genetic algorithm does."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.reductions import choose, count, when_cheap
from ..._base import checks
from ..._base.struct import Number, checked
from ..._core.algorithm import Algorithm
from ..._core.phase import Phase
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import BOUND_RULES, Domain
from ...kernels import discrete, random
from ...kernels.selection import best_index, best_indices, ranks
from ...models._gaussian import DiagonalGaussian
from ...selection import Truncation
from ..eda._eda import round_population, usable_weights

_SMALLEST_NICHE = 4
_BREEDING_STREAM = 0
_MUTATION_STREAM = 0  # Of the breeding stream.


class Niches(NamedTuple):
    """Each array has a leading axis of niches."""

    mean: Array
    std: Array
    best_point: Array
    best_cost: Array


class Search(NamedTuple):
    points: Array  # (dim, n), niche after niche.
    mask: Array
    niches: Niches


class NichingEDA(Algorithm[Search], kw_only=True):
    """A population of small EDAs, of which the worse are replaced by offspring of the better.

    The sub-EDAs, or niches, run for `period` generations. Clearing then keeps the best niche of
    each region, and crossover and mutation of the survivors replace the rest. `result.model` has
    the `centres` and the `best_points` of the niches.

    We know the paper only from secondary sources, and everything else is our choice. The niches are
    UMDAc, with equal parts of the population. A niche is cleared if it is within `radius` of a
    better survivor, or if half of all niches have survived before it. A child's mean takes each
    coordinate from one of two survivors, plus noise in proportion to the child's standard
    deviation. That is the initial one for half the children, and otherwise log-uniform between it
    and the parent's. A niche that strays into a better one's region keeps its own best point, and
    returns to it at the next clearing. To list the minima themselves, use `optima`.

    Args:
        population_size: the number of points per generation over all niches, at least 4 per niche.
            In D dimensions each gets 16 sqrt(D) by default, rounded up to a multiple of 32 and at
            most 256.
        niches: the number of sub-EDAs.
        period: the number of generations between clearings.
        radius: the clearing distance, as a root mean square in initial standard deviations.
        selection_ratio: the fraction of each niche's points that is selected.
        bound_rule: what happens to a coordinate that is sampled outside its bounds. "clip" moves it
            to the bound, "reflect" mirrors it, and "redraw" draws it uniformly.

    References:
        Dong and Yao, "NichingEDA: utilizing the diversity inside a population of EDAs for
        continuous optimization", 2008.

    Examples:
        >>> problem = jaxeda.problems.get("sphere", 2)
        >>> algorithm = jaxeda.NichingEDA(niches=4)
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, target=1e-3)
        >>> bool(result.success)
        True
        >>> result.model["best_points"].shape
        (4, 2)
    """

    niches: int = checked(checks.integer, 2, 1024, default=8, static=True)
    period: Number = checked(checks.counter, default=20)
    radius: Number = checked(checks.number, 0, default=0.1)
    selection_ratio: Number = checked(checks.number, 0, 1, above=True, default=0.3)
    bound_rule: str = checked(checks.one_of, BOUND_RULES, default="reflect", static=True)

    restarts_itself: ClassVar[bool] = True

    def start(self, key: Array, domain: Domain) -> Search:
        n, shape = self.batch_plan(domain)[0].width, (self.niches, domain.dim)
        mean, std = jnp.broadcast_to(domain.start, shape), jnp.broadcast_to(domain.scale, shape)
        niches = Niches(mean, std, mean, jnp.full(self.niches, jnp.inf, domain.dtype))
        return Search(domain.first_points(key, n), jnp.ones(n, bool), niches)

    def propose(self, key: Array, domain: Domain, search: Search) -> tuple[Array, Array]:
        return search.points, search.mask

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        def evolve(niche: Niches, points: Array, cost: Array) -> Niches:
            points = domain.turned(points, niche.mean[:, None])
            weights = usable_weights(
                Truncation(self.selection_ratio).weights(cost, key, feedback.generation), cost
            )
            fitted = DiagonalGaussian().fit(
                {"mean": niche.mean}, points, weights, domain, feedback.generation
            )
            best = best_index(cost)
            places = jnp.stack([niche.best_point, points[:, best]], axis=1)
            is_close = self._are_close(domain, places, search.niches.best_point.T)
            is_better = search.niches.best_cost < niche.best_cost
            was_inside, is_inside = jnp.any(is_close & is_better[None, :], axis=1)
            # Moving into a better niche's region would lose what this one has found.
            has_region = (feedback.generation >= self.period) & (niche.best_cost < jnp.inf)
            is_taken = (cost[best] < niche.best_cost) & ~(has_region & is_inside & ~was_inside)
            is_taken |= domain.noisy
            record = choose(is_taken, (points[:, best], cost[best]), niche[2:])
            return Niches(fitted["mean"], fitted["std"], *record)

        points = feedback.points.reshape(domain.dim, self.niches, -1)
        niches = jax.vmap(evolve, (0, 1, 0))(
            search.niches, points, feedback.cost.reshape(self.niches, -1)
        )
        due = (feedback.generation + 1) % self.period == 0
        niches = when_cheap(
            due,
            lambda niches: self._breed(random.substream(key, _BREEDING_STREAM), domain, niches),
            niches,
        )

        noise = random.normal(key, feedback.points.shape, domain.dtype).reshape(points.shape)
        points = (niches.mean.T[:, :, None] + niches.std.T[:, :, None] * noise).reshape(
            domain.dim, -1
        )
        return Search(domain.repair(key, points, self.bound_rule), search.mask, niches)

    def _are_close(self, domain: Domain, points: Array, others: Array) -> Array:
        """(dim, n), (dim, m) -> (n, m) bool."""
        gaps = (points[:, :, None] - others[:, None]).reshape(domain.dim, -1)
        gaps = domain.turned(gaps, jnp.zeros_like(gaps)) / domain.unit[:, None]
        return jnp.mean(jnp.square(gaps), axis=0).reshape(points.shape[1], -1) < self.radius**2

    def _breed(self, key: Array, domain: Domain, niches: Niches) -> Niches:
        order, places = best_indices(niches.best_cost, self.niches), niches.best_point.T
        close = self._are_close(domain, places, places)

        def admit(alive: Array, niche: Array) -> tuple[Array, None]:
            has_room = count(alive) < self.niches // 2
            return alive.at[niche].set(has_room & ~jnp.any(alive & close[niche])), None

        alive, _ = lax.scan(admit, jnp.zeros(self.niches, bool), order)
        is_better = niches.best_cost[None, :] < niches.best_cost[:, None]
        has_strayed = jnp.any(self._are_close(domain, niches.mean.T, places) & is_better, axis=1)
        returned = niches._replace(
            mean=niches.best_point,
            std=jnp.broadcast_to(self.radius * domain.scale, niches.std.shape),
        )
        kept = jax.vmap(choose)(has_strayed, returned, niches)
        shape, dtype = niches.mean.shape, domain.dtype
        chances = random.uniform(key, (3 + domain.dim, self.niches), dtype)
        # The better a survivor, the likelier a parent.
        merit = jnp.where(alive, self.niches - ranks(niches.best_cost), 0).astype(dtype)
        mother, father = (discrete.invert_cdf(merit, row) for row in chances[:2])
        narrow = jnp.maximum(niches.std[mother], jnp.finfo(dtype).eps * domain.scale[None, :])
        power = jnp.maximum(2 * chances[2][:, None] - 1, 0)
        std = narrow**power * domain.scale[None, :] ** (1 - power)
        mean = jnp.where(chances[3:].T < 0.5, niches.best_point[mother], niches.best_point[father])
        mean = domain.confine(
            key,
            (
                mean
                + std * random.normal(random.substream(key, _MUTATION_STREAM), shape, dtype) / 2
            ).T,
            "clip",
        ).T
        children = Niches(mean, std, mean, jnp.full_like(niches.best_cost, jnp.inf))
        return jax.vmap(choose)(alive, kept, children)

    def summary(self, domain: Domain, search: Search) -> Summary:
        niches = search.niches
        mean, std = niches.mean[best_index(niches.best_cost)], jnp.max(niches.std, axis=0)
        return {"mean": mean, "std": std, "centres": niches.mean, "best_points": niches.best_point}

    def batch_plan(self, domain: Domain) -> Sequence[Phase]:
        return (Phase(self.population(domain.dim) // self.niches * self.niches),)

    def fewest_evaluations(self, domain: Domain) -> int:
        return self.batch_plan(domain)[0].width

    def default_population(self, dim: int) -> int:
        return self.niches * round_population(16 * dim**0.5, 32, 256)

    def validate(self, domain: Domain) -> None:
        if self.population(domain.dim) < _SMALLEST_NICHE * self.niches:
            raise ValueError(
                f"{self.niches} niches need a population_size of {_SMALLEST_NICHE * self.niches} "
                f"or more, got {self.population_size}"
            )

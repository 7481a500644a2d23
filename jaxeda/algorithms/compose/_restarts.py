"""Algorithms that begin again, with a larger population, once they converge or stall."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.reductions import choose, count, when, when_cheap
from ..._base import checks, streams
from ..._base.struct import Number, checked, static
from ..._core.algorithm import Algorithm
from ..._core.combinator import Combinator
from ..._core.phase import Phase
from ..._core.protocol import Proposal, Summary, checked_summary
from ..._core.state import Feedback, first_columns
from ..._domain.domain import Domain
from ...kernels import random
from ...kernels.feasibility import frontier
from ...kernels.selection import best_index
from ...models._base import Params
from ..strategies._cmaes import CMAES
from ._attempt import Attempt, fresh_attempt, is_over, observe

_MEAN_BATCHES = 10


class Search(NamedTuple):
    stage: Array
    searches: tuple[Any, ...]  # One a stage; those of the others lie idle.
    attempt: Attempt
    restarts: Array
    leader: Params  # The last mean and deviations of the attempt that holds the best point.
    batch_means: Array  # Under noise, the recent mean value of this attempt, and of the leader.
    standing: Any = None  # For a subclass that counts the attempts which end at the best value.


class Staged(Combinator[Search], kw_only=True):
    """Algorithms in turn, each until it converges or stalls. The last one restarts repeatedly.

    Shapes cannot grow inside a program, so every stage has phases of its own.
    """

    patience: Number | None = checked(checks.counter, default=None)

    restarts_itself: ClassVar[bool] = True

    def member_view(self, domain: Domain, search: Search, member: int) -> tuple[Domain, Any]:
        return domain, search.searches[member]

    def active_member(self, search: Search) -> Array:
        return search.stage

    def default_population(self, dim: int) -> int:
        return CMAES().default_population(dim)

    def start(self, key: Array, domain: Domain) -> Search:
        first, *later = self.member_algorithms(domain)
        shapes = [jax.eval_shape(stage.start, key, domain) for stage in later]
        idle = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        leader = {"mean": domain.start, "std": domain.from_prior("first_std", domain.scale)}
        return Search(
            jnp.int32(0),
            (first.start(key, domain), *idle),
            fresh_attempt(domain),
            jnp.int32(0),
            leader,
            jnp.full(2, jnp.inf, domain.dtype),
        )

    def batch_plan(self, domain: Domain) -> Sequence[Phase]:
        """Under a shared key, each batch ends with the leader's mean, to be compared with it."""
        plan = super().batch_plan(domain)
        return [phase._replace(width=phase.width + domain.shares_key) for phase in plan]

    def propose(self, key: Array, domain: Domain, search: Search, phase: int = 0) -> Proposal:
        proposal = super().propose(key, domain, search, phase)
        if not domain.shares_key:
            return proposal
        return jnp.hstack([proposal[0], search.leader["mean"][:, None]]), jnp.append(
            proposal[1], True
        )

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        if domain.shares_key:  # An attempt then ends only by converging.
            leads = (best_index(feedback.cost) < len(feedback.cost) - 1) | (search.restarts == 0)
            feedback = first_columns(feedback, len(feedback.cost) - 1).replace(improved=leads)
            first = fresh_attempt(domain)._replace(age=search.attempt.age)
            search = search._replace(attempt=first)
        stages = self.member_algorithms(domain)
        index, own_phase = self.member_phase(domain, feedback.phase)
        stage = stages[index]
        following = min(index + 1, len(stages) - 1)
        searches = list(search.searches)
        own = feedback.replace(
            generation=search.attempt.age,
            improved=jnp.min(feedback.cost) < search.attempt.best,
            phase=own_phase,
        )
        searches[index] = stage.update(key, domain, searches[index], own)

        phase = stage.batch_plan(domain)[own_phase]
        ends = phase.ends_generation
        attempt = observe(search.attempt, feedback, ends)
        if phase.is_design:  # Its points may be close by design.
            attempt = attempt._replace(level=jnp.zeros_like(attempt.level))
        means = search.batch_means
        if domain.noisy and not domain.shares_key:
            attempt, means = _led_by_means(search, attempt, feedback)
        model = checked_summary(stage, domain, searches[index])
        leader = choose(attempt.leads, {name: model[name] for name in search.leader}, search.leader)
        spread = stage.spread(domain, searches[index])
        over = ends & is_over(attempt, spread, domain, stage.population(domain.dim), self.patience)

        def restart(_: object) -> Any:
            return stages[following].start(random.substream(key, streams.RESTART), domain)

        # An algorithm with uneven steps also has a costly `start`.
        only_if = when if phase.is_uneven else when_cheap
        searches[following] = only_if(over, restart, searches[following])
        attempt = choose(over, fresh_attempt(domain), attempt)
        restarts = search.restarts + over.astype(jnp.int32)
        stage_now = jnp.where(over, following, search.stage)
        return Search(stage_now, tuple(searches), attempt, restarts, leader, means, search.standing)

    def summary(self, domain: Domain, search: Search) -> Summary:
        return search.leader | {"restarts": search.restarts}


def _led_by_means(search: Search, attempt: Attempt, feedback: Feedback) -> tuple[Attempt, Array]:
    """Under noise a new best value is luck, and a batch is flat only if all its values tie."""
    counts, (own, leaders) = feedback.cost < frontier(feedback.cost.dtype), search.batch_means
    mean = jnp.sum(jnp.where(counts, feedback.values, 0)) / count(counts).astype(own.dtype)
    rate = 1 / jnp.minimum(search.attempt.age + 1, _MEAN_BATCHES).astype(own.dtype)
    own = jnp.where(
        jnp.isfinite(mean), jnp.where(own < jnp.inf, own + rate * (mean - own), mean), own
    )
    overtakes = (attempt.age >= _MEAN_BATCHES) & (own < leaders)
    leads = search.attempt.leads | (search.restarts == 0) | overtakes
    is_flat = jnp.all((feedback.cost == jnp.min(feedback.cost)) | ~feedback.mask)
    attempt = attempt._replace(leads=leads, level=jnp.where(is_flat, attempt.level, 0))
    return attempt, jnp.stack([own, jnp.where(leads, own, leaders)])


class Restarts(Staged, kw_only=True):
    """Any algorithm, restarted with a larger population whenever it converges or stalls.

    This is the IPOP scheme. An attempt ends when its distribution collapses, when its values are
    all equal, or when it makes no progress for `patience` generations. `result.mean` comes from the
    attempt that found the best point, or under noise from the one with the best mean.

    Args:
        algorithm: the algorithm to restart.
        population_size: the population of the first attempt. The default is that of `algorithm`.
        growth: the factor from one population size to the next.
        stages: the number of population sizes, from 1 to 12. The largest repeats until the budget
            is spent. Each size adds to the compile time.
        patience: the number of generations without progress that ends an attempt. In D
            dimensions, with a population of n, the default is 40 + 20 D^1.5 / n.

    References:
        Auger and Hansen, "A restart CMA evolution strategy with increasing population size", 2005.

    Examples:
        >>> problem = jaxeda.problems.get("rosenbrock", 3)
        >>> algorithm = jaxeda.Restarts(jaxeda.CMAES(), stages=2)
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, target=1e-3)
        >>> bool(result.success)
        True
    """

    algorithm: Algorithm = checked(
        checks.instance, Algorithm, "jaxeda.CMAES()", kw_only=False, default=CMAES()
    )
    population_size: int | None = static(default=None)  # Here it is a keyword.
    growth: float = checked(checks.fixed, 1, 100, default=2.0, static=True)
    stages: int = checked(checks.integer, 1, 12, default=5, static=True)

    def member_algorithms(self, domain: Domain) -> tuple[Algorithm, ...]:
        first = self.population(domain.dim)
        sizes = dict.fromkeys(round(first * self.growth**stage) for stage in range(self.stages))
        # Only a default, that of QuasiNewton, can be below the least size that may be given.
        given = dict.fromkeys(size if size >= 4 else None for size in sizes)
        return tuple(self.algorithm.replace(population_size=size) for size in given)

    def default_population(self, dim: int) -> int:
        return self.algorithm.population(dim)

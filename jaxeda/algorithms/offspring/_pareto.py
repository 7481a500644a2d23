"""The default for several objectives, which samples around the points of the front."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.gathers import take_columns
from ..._backend.reductions import column_sums, sum_rows
from ..._base import checks
from ..._base.struct import checked
from ..._core.algorithm import Algorithm
from ..._core.front import Front, empty_front, with_batch
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import discrete, moments, random
from ...kernels.pareto import normalized
from ...selection import Selection, Tournament
from ..eda._eda import usable_weights
from . import _choices, _equalities, _offspring
from ._equalities import Repairs
from ._histograms import footprint_of
from ._mixture import Blend
from ._offspring import Offspring, Parents, WayCounts
from ._reordering import WAYS

_BLEND = Blend(gaussian_share=0.35, pull=0.3)
_NARROWEST_KIN = 0.03  # As a fraction of the objectives' ranges. The widest is 1.
_SELECTION_STREAM, _TEMPLATE_STREAM, _KIN_STREAM, _BREEDING_STREAM, _CHOICE_STREAM = range(5)


class Search(NamedTuple):
    offspring: Offspring
    record: WayCounts
    mean: Array
    std: Array
    front: Front | None  # Its own, if there is one objective and so the library keeps none.
    repairs: Repairs | None = None


class ParetoEDA(Algorithm[Search], kw_only=True):
    """A mixture with a component at each of the best points, for `jaxeda.pareto`.

    1. Rank the old points and the new by how many others dominate them. Order those that none
       dominates by maximin in the space of the objectives, and keep the best of all.
    2. Turn the ranks into weights with `selection`. These are the weights of the components.
    3. Shape each component by its point's kin: the points whose objectives are near its own.
    4. Sample. A sample is a Gaussian with the kin's covariance, a copy of some variables from one
       of the kin, or a step in one variable. A permutation is drawn from the histograms of `EHBSA`
       and `NHBSA`, or moved, and so is a subset. On bits and categories alone, a sample may also
       copy a group of correlated variables from one of the kin, or exchange two values.
    5. Under `pareto`, a sample that misses an equality comes again after a Newton step towards it.

    The first paper below proposes step 2, and the second gives the maximin ranking. The mixture is
    ours, and so is the distance in step 1, which counts only the objectives that a point improves.
    With `minimize`, it keeps a point for each of the best `population_size` values.

    Args:
        population_size: the number of new points per generation, at least 4. The default is 64.
        selection: the rule that turns ranks into weights, from `jaxeda.selection`.

    References:
        Valdez, Hernández and Botello, "Approximating the search distribution to the selection
        distribution in EDAs", 2009, section 7; and "Repairing normal EDAs with selective
        repopulation", 2014, section 2.1.

    Examples:
        >>> def fun(x):
        ...     return x[0] ** 2, (x[0] - 1) ** 2
        >>> algorithm = jaxeda.ParetoEDA(32, selection=jaxeda.selection.Truncation(0.5))
        >>> result = jaxeda.pareto(fun, jaxeda.Box(-5, 5, shape=1), algorithm, max_evals=2000)
        >>> bool(result.mask.all())
        True
    """

    selection: Selection = checked(
        checks.instance, Selection, "jaxeda.selection.Tournament()", default=Tournament()
    )

    def default_population(self, dim: int) -> int:
        return 64

    def start(self, key: Array, domain: Domain) -> Search:
        n = self.population(domain.dim)
        first = _offspring.first_offspring(key, domain, n), _offspring.empty_record(domain)
        front = None if domain.objectives else empty_front(domain, 1, n)
        return Search(*first, domain.start, domain.scale, front, _equalities.no_repairs(domain, n))

    def propose(self, key: Array, domain: Domain, search: Search) -> Array:
        return search.offspring.points

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        front, ranks, n = feedback.front, feedback.cost, len(feedback.cost)
        if front is None:
            assert search.front is not None
            old = empty_front(domain, 1, n) if domain.shares_key else search.front
            front, ranks = with_batch(old, feedback.points, feedback.mask, ranks[None], None)
        keys = [random.substream(key, stream) for stream in range(_CHOICE_STREAM + 1)]
        points, is_filled = domain.rounded(front.points), front.ranks < jnp.inf

        weights = self.selection.weights(front.ranks, keys[_SELECTION_STREAM], feedback.generation)
        weights = usable_weights(weights, front.ranks)
        templates = discrete.sample_levels(keys[_TEMPLATE_STREAM], weights[None], n)[0]
        parents = Parents(points, is_filled, templates, _kin(keys[_KIN_STREAM], front, templates))
        record = _offspring.recorded(search.record, search.offspring.ways, feedback.mask, ranks < 1)
        shares = _offspring.way_shares(record, WAYS)
        offspring = _offspring.breed(keys[_BREEDING_STREAM], domain, parents, shares, _BLEND)
        if domain.categorical.all() and domain.dim > 2 and not domain.shares_key:
            own = points, take_columns(points, templates), parents.kin, offspring.points
            offspring = offspring._replace(points=_choices.varied(keys[_CHOICE_STREAM], *own))
        repairs = search.repairs
        if repairs is not None and feedback.constraints is not None:
            repairs, moved = _equalities.repaired(domain, repairs, feedback)
            again = repairs.steps > 0
            new = jnp.where(again[None, :], domain.confine(key, moved, "clip"), offspring.points)
            offspring = Offspring(new, jnp.where(again, -1, offspring.ways))

        mean = moments.weighted_mean(points, weights, points[:, 0])
        std = moments.weighted_std(points, weights, mean, domain.unit)
        return Search(offspring, record, mean, std, search.front and front, repairs)

    def summary(self, domain: Domain, search: Search) -> Summary:
        return {"mean": search.mean, "std": search.std}

    def footprint(self, domain: Domain) -> int:
        n = self.population(domain.dim)
        fits = n * domain.dim * max(2 * n, domain.dim) * bool(domain.equalities)
        return max(footprint_of(domain, n), fits)


def _kin(key: Array, front: Front, templates: Array) -> Array:
    """Weights that fall with the distance from each template, over a random reach. -> (size, n)."""
    is_filled = front.ranks < jnp.inf
    scaled = normalized(front.objectives, is_filled)
    distances = sum_rows(jnp.square(scaled[:, :, None] - take_columns(scaled, templates)[:, None]))
    reach = _NARROWEST_KIN ** random.uniform(key, (1, len(templates)), scaled.dtype)
    kin = jnp.where(is_filled[:, None], 1 / jnp.square(1 + distances / jnp.square(reach)), 1e-10)
    return kin / column_sums(kin)[None, :]

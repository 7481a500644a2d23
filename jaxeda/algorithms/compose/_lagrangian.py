"""An augmented Lagrangian around any algorithm, which puts a price on each constraint."""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.platforms import float_limits
from ..._base import checks
from ..._base.struct import PyTree, checked, static
from ..._core.algorithm import Algorithm
from ..._core.combinator import Wrapper
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import feasibility
from ..strategies._cmaes import CMAES

_LAG = 10  # In generations, of a multiplier behind the move that would meet its constraint.
_STIFFNESS = 4  # A penalty's usual part of the costs' scatter, as a multiple of one variable's.
_FAR = 3  # In scatters of a constraint's values.


class Prices(NamedTuple):
    """What each constraint costs."""

    multipliers: Array
    penalties: Array  # 0 until a batch has shown the constraint's scale.


def no_prices(domain: Domain) -> Prices:
    return Prices(*jnp.zeros((2, domain.constraint_rows), domain.dtype))


def priced(domain: Domain, prices: Prices, feedback: Feedback) -> tuple[Feedback, Prices]:
    """The batch as if it had no constraints but their prices, and the prices for the next one."""
    if feedback.constraints is None:
        return feedback, prices
    rows, (multipliers, penalties) = feedback.constraints, prices
    centre, scatter = _centre_and_scatter(rows)
    value_scatter = _centre_and_scatter(feedback.values[None])[1][0]
    first = jnp.where(value_scatter > 0, value_scatter, 1) / (domain.dim * scatter**2)
    penalties = jnp.where((penalties == 0) & (first < jnp.inf), first, penalties)
    cost = feedback.values + feasibility.augmented_terms(rows, multipliers, penalties)
    # Without a value, only its violation ranks a point.
    cost = jnp.where(cost < jnp.inf, cost, feedback.cost)

    # The centre is to lie a little inside, or few points would meet all the constraints at once.
    miss = centre + feasibility.within_bands(scatter / 2, centre, domain.equalities)
    matters = penalties * miss > -multipliers
    cost_scatter = _centre_and_scatter(jnp.where(feedback.values < jnp.inf, cost, jnp.inf)[None])
    is_soft = domain.dim * penalties * scatter**2 < _STIFFNESS * cost_scatter[1][0]
    is_stuck = jnp.abs(miss) > _FAR * scatter
    change = 2 ** (0.5 / math.sqrt(domain.dim))
    adapted = jnp.where(is_soft | is_stuck, penalties * change**0.5, penalties / change)
    largest = float(float_limits(domain.dtype).max) ** 0.5
    prices = Prices(
        jnp.clip(multipliers + penalties * miss / _LAG, 0, largest),
        jnp.minimum(jnp.where(matters, adapted, penalties), largest),
    )
    unconstrained = feedback.replace(cost=cost, values=cost, violations=None, constraints=None)
    return unconstrained, prices


def _centre_and_scatter(rows: Array) -> tuple[Array, Array]:
    """Each row's mean and mean absolute deviation, over its finite entries."""
    counts = jnp.isfinite(rows)
    total = jnp.maximum(jnp.sum(counts.astype(rows.dtype), axis=1), 1)
    centre = jnp.sum(jnp.where(counts, rows, 0), axis=1) / total
    scatter = jnp.sum(jnp.where(counts, jnp.abs(rows - centre[:, None]), 0), axis=1) / total
    # The mean of equal numbers may be off by its rounding, which is no scatter.
    highest = jnp.max(jnp.where(counts, rows, -jnp.inf), axis=1, keepdims=True)
    return centre, jnp.where(jnp.all(~counts | (rows == highest), axis=1), 0, scatter)


class Search(NamedTuple):
    inner: PyTree
    prices: Prices


class Lagrangian(Wrapper, kw_only=True):
    """Any algorithm, with a price on each constraint in place of one summed violation.

    The inner algorithm minimizes an augmented Lagrangian. Each constraint has a multiplier, which
    moves until the population's centre just meets it, and a penalty factor that follows the scatter
    of its values. So the constraints' units do not matter, and an optimum on many of them at once
    becomes an ordinary smooth minimum. Costs change between generations, so it suits algorithms
    that keep no elites. The multipliers are in `result.model`.

    Departures from the paper: the mean is never evaluated, and each constraint's average over the
    batch stands in for it. The multipliers start at 0, move half as fast, and aim half a scatter
    inside the boundary. The penalty factors follow the scatter within a batch, and not the change
    between generations, and they fall half as fast. Both have upper limits. An equality counts as
    two inequalities, and there are no surrogate models.

    Args:
        algorithm: the algorithm that searches.
        population_size: if given, it replaces that of `algorithm`.

    References:
        Dufossé and Hansen, "Augmented Lagrangian, penalty techniques and surrogate modeling for
        constrained optimization with CMA-ES", 2021.

    Examples:
        >>> space, algorithm = jaxeda.Box(-5, 5, shape=2), jaxeda.Lagrangian(jaxeda.CMAES())
        >>> result = jaxeda.maximize(jnp.sum, space, algorithm, constraints=lambda x: x @ x - 1)
        >>> round(float(result.fun), 3)
        1.414
    """

    algorithm: Algorithm = checked(
        checks.instance, Algorithm, "jaxeda.CMAES()", kw_only=False, default=CMAES()
    )
    population_size: int | None = static(default=None)  # Here it is a keyword.

    separates_constraints: ClassVar[bool] = True

    def start(self, key: Array, domain: Domain) -> Search:
        return Search(super().start(key, domain), no_prices(domain))

    def member_view(self, domain: Domain, search: Search, member: int = 0) -> tuple[Domain, Any]:
        return domain, search.inner

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        feedback, prices = priced(domain, search.prices, feedback)
        return Search(super().update(key, domain, search, feedback), prices)

    def summary(self, domain: Domain, search: Search) -> Summary:
        return super().summary(domain, search) | {"multipliers": search.prices.multipliers}

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks
from .._core.algorithm import Algorithm
from .._core.domain import Domain
from .._core.state import Feedback
from .._core.struct import static
from ..kernels import bounds, discrete, feasibility, linalg, random
from ..kernels.reductions import sum_rows, when
from ..kernels.selection import arg_least, ranks
from ..models._base import Params
from ..models._discrete import uniform_table

_LARGEST_FULL = 100
_STRICT_SPREAD = 1e-4
_FARTHEST = 1e4  # Step sizes; beyond any step that is used uncut.
_COLD_STEP = 0.7  # Of a uniform deviation: a fifth of the box.


class Search(NamedTuple):
    """Steps are in units of `sigma * domain.unit`. The mean is a point before `bounds.bend`."""

    key: Array
    age: Array
    mean: Array
    sigma: Array
    covariance: Array  # (dim, dim), or (dim,) if separable.
    factor: Array  # Its Cholesky factor, likewise.
    path: Array
    sigma_path: Array
    penalty: Array  # The weight of violations; infinite once feasibility comes first.
    table: Array  # (categorical variables, levels)


class Rates(NamedTuple):
    weights: np.ndarray  # By rank; the negative ones make the update active.
    mu: float  # The variance-effective number selected.
    path: float
    sigma: float
    damping: float
    rank_one: float
    rank_mu: float


@functools.cache
def rates(dim: int, n: int, separable: bool, active: bool) -> Rates:
    """The defaults of Hansen, "The CMA evolution strategy: a tutorial", 2016, Table 1."""
    raw = math.log((n + 1) / 2) - np.log(np.arange(1, n + 1))
    good, bad = np.maximum(raw, 0), np.maximum(-raw, 0)
    mu, mu_bad = (float(part.sum() ** 2 / np.sum(part**2)) for part in (good, bad))
    speed = (dim + 2) / 3 if separable else 1  # Ros and Hansen, 2008.
    rank_one = speed * 2 / ((dim + 1.3) ** 2 + mu)
    rank_mu = min(1 - rank_one, speed * 2 * (0.25 + mu + 1 / mu - 2) / ((dim + 2) ** 2 + mu))
    negative = min(
        1 + rank_one / rank_mu,
        1 + 2 * mu_bad / (mu + 2),
        (1 - rank_one - rank_mu) / (dim * rank_mu),
    )
    weights = good / good.sum() - active * negative * bad / bad.sum()
    sigma = (mu + 2) / (dim + mu + 5)
    damping = 1 + 2 * max(0, math.sqrt((mu - 1) / (dim + 1)) - 1) + sigma
    return Rates(
        weights, mu, (4 + mu / dim) / (dim + 4 + 2 * mu / dim), sigma, damping, rank_one, rank_mu
    )


class CMAES(Algorithm, kw_only=True):
    """Covariance matrix adaptation: the best local search for hard, ill-conditioned problems.

    Hansen, "The CMA evolution strategy: a tutorial", 2016, with the active update. `separable`
    keeps a diagonal only, by default above 100 dimensions. `step_size` scales the first deviation,
    which is `scale`, or a fifth of the box from a random start.

    Departures: a Cholesky factor stands in for the symmetric root (Krause, Arbonès and Igel,
    2016), so there is no eigendecomposition. Bounds are met by a smooth transformation. A point
    told that was not asked gives its own step, cut to a usual length (Hansen, "Injecting external
    solutions into CMA-ES", 2011). An integer's deviation
    has a floor, categories come from a table learned beside the Gaussian, and constraints are a
    smooth, adaptive penalty until the search is narrow, when feasibility comes first.
    """

    step_size: Any = 1.0
    separable: bool | None = static(default=None)
    active: bool = static(default=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            step_size=checks.number("step_size", self.step_size, 0, above=True),
            separable=None
            if self.separable is None
            else checks.switch("separable", self.separable),
            active=checks.switch("active", self.active),
        )

    def _start(self, key: Array, domain: Domain) -> Search:
        start = domain.start if domain.warm else random_start(random.substream(key, 1), domain)
        return self._start_at(
            key, domain, start, self.step_size * (1 if domain.warm else _COLD_STEP)
        )

    def _start_at(self, key: Array, domain: Domain, point: Array, sigma: Any) -> Search:
        zeros = jnp.zeros(domain.dim, domain.dtype)
        identity = zeros + 1 if self._is_separable(domain) else jnp.diag(zeros + 1)
        mean = bounds.unbend(point, domain.lower, domain.upper, _margin(domain))
        table = uniform_table(domain)[domain.of_kind("categorical")]
        return Search(
            key,
            jnp.int32(0),
            mean,
            jnp.asarray(sigma, domain.dtype),
            identity,
            identity,
            zeros,
            zeros,
            zeros[0],
            table,
        )

    def _propose(
        self, key: Array, domain: Domain, search: Search, phase: int
    ) -> tuple[Array, Array]:
        n = self._population(domain.dim)
        points = (
            search.mean[:, None]
            + self._lengths(domain, search)[:, None] * self._steps(domain, search)[1]
        )
        points = domain.confine(
            key, bounds.bend(points, domain.lower, domain.upper, _margin(domain)), "clip"
        )
        if search.table.size:
            rows = np.flatnonzero(domain.of_kind("categorical"))
            levels = discrete.sample_levels(random.substream(search.key, 2), search.table, n)
            points = points.at[rows].set(levels.astype(domain.dtype))
        if domain.warm:
            points = jnp.where(_is_x0(search, n)[None, :], domain.start[:, None], points)
        return points, jnp.ones(n, bool)

    def _update(
        self, key: Array, domain: Domain, search: Search, told: Feedback, phase: int
    ) -> Search:
        dim, separable, c = domain.dim, self._is_separable(domain), self._rates(domain)
        cost, penalty = self._cost(domain, search, told)
        weights = jnp.asarray(c.weights, domain.dtype).at[ranks(cost)].get(mode="promise_in_bounds")
        good = jnp.maximum(weights, 0)
        z, y = self._steps(domain, search)
        mu: Any = c.mu
        total: Any = float(c.weights.sum())
        sqrt: Any = math.sqrt
        if told.original is not None and told.foreign is not None:
            z, y = self._told_steps(domain, search, told, z[:, told.original], y[:, told.original])
            # Copies of one point are one sample, and a foreign point was not drawn to be poor.
            mu = 1 / jnp.sum(jnp.square(jnp.zeros_like(good).at[told.original].add(good)))
            weights = jnp.where(told.foreign, good, weights)
            total, sqrt = jnp.sum(weights), jnp.sqrt
        z_mean, y_mean = linalg.matmul(z, good), linalg.matmul(y, good)

        age = search.age + 1
        sigma_path = (1 - c.sigma) * search.sigma_path + sqrt(c.sigma * (2 - c.sigma) * mu) * z_mean
        length = jnp.sqrt(jnp.sum(sigma_path**2)) / (
            math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
        )
        warmed = -jnp.expm1(2 * math.log1p(-c.sigma) * age.astype(domain.dtype))
        steady = (length**2 < (1.4 + 2 / (dim + 1)) ** 2 * warmed).astype(domain.dtype)
        path = (1 - c.path) * search.path + steady * sqrt(c.path * (2 - c.path) * mu) * y_mean

        scaled = jnp.where(weights < 0, weights * dim / jnp.maximum(sum_rows(z * z), 1e-6), weights)
        kept = 1 - c.rank_one * (1 - (1 - steady) * c.path * (2 - c.path)) - c.rank_mu * total
        if separable:
            rank_one, rank_mu = path * path, linalg.matmul(y * y, scaled)
        else:
            rank_one, rank_mu = (
                path[:, None] * path[None, :],
                linalg.matmul(y * scaled[None, :], y.T),
            )
        covariance = kept * search.covariance + c.rank_one * rank_one + c.rank_mu * rank_mu
        sigma = search.sigma * jnp.exp(jnp.minimum(c.sigma / c.damping * (length - 1), 1))

        mean = search.mean + self._lengths(domain, search) * y_mean
        table = self._learn_table(domain, search.table, told.points, good)
        search = Search(
            key, age, mean, sigma, covariance, search.factor, path, sigma_path, penalty, table
        )
        return self._refactor(domain, search)

    def _cost(self, domain: Domain, search: Search, told: Feedback) -> tuple[Array, Array]:
        if told.violations is None:
            return told.cost, search.penalty
        strict = (search.penalty == jnp.inf) | (self._spread(domain, search) < _STRICT_SPREAD)
        penalty = feasibility.adapt_penalty(search.penalty, told.values, told.violations)
        smooth = told.values + jnp.square(penalty * told.violations)
        # Without a value, only its violation ranks a point.
        smooth = jnp.where(told.values < jnp.inf, smooth, told.cost)
        cost = jnp.where(
            strict | (penalty == 0), feasibility.relaxed(told.values, told.violations), smooth
        )
        return cost, jnp.where(strict, jnp.inf, penalty)

    def _refactor(self, domain: Domain, search: Search) -> Search:
        """Renew the factor, with the numbers kept in range however long the run goes on."""
        separable, limits = self._is_separable(domain), jnp.finfo(domain.dtype)
        variances = _diagonal(search.covariance)
        # Moving the overall size from the covariance into sigma changes no sample.
        size = jnp.maximum(jnp.max(variances), limits.eps)
        ceiling = jnp.min(
            jnp.where(domain.scale > 0, (domain.upper - domain.lower) / 3 / domain.unit, jnp.inf)
            * jnp.sqrt(size / jnp.maximum(variances, limits.tiny))
        )
        sigma = jnp.clip(
            search.sigma * jnp.sqrt(size),
            float(limits.tiny) ** 0.8,
            jnp.minimum(ceiling, float(limits.max) ** 0.4),
        )
        covariance, least = search.covariance / size, float(limits.tiny) ** 0.5
        if separable:
            covariance = jnp.maximum(covariance, least)
        else:
            covariance = jnp.where(
                jnp.eye(domain.dim, dtype=bool), jnp.maximum(covariance, least), covariance
            )

        c = self._rates(domain)
        gap = int(1 / (5 * domain.dim * (c.rank_one + c.rank_mu)))
        if separable or gap < 2:
            factor = jnp.sqrt(covariance) if separable else linalg.cholesky(covariance)
        else:
            factor = when(
                search.age % gap == 0,
                lambda _: linalg.cholesky(covariance),
                search.factor / jnp.sqrt(size),
            )
        mean = jnp.clip(search.mean, -limits.max / 8, limits.max / 8)
        return search._replace(
            mean=mean,
            sigma=sigma,
            covariance=covariance,
            factor=factor,
            path=search.path / jnp.sqrt(size),
        )

    def _learn_table(self, domain: Domain, table: Array, points: Array, weights: Array) -> Array:
        if not table.size:
            return table
        rows = np.flatnonzero(domain.of_kind("categorical"))
        seen = discrete.frequencies(domain.to_levels(points)[rows], weights, domain.levels)
        rate = min(0.3, 0.5 * math.sqrt(self._rates(domain).mu / (table.size + domain.dim)))
        # About a third of the points keep trying some other category.
        return jnp.maximum(
            (1 - rate) * table + rate * seen,
            uniform_table(domain)[rows] * min(0.3, 0.7 / len(rows)),
        )

    def _steps(self, domain: Domain, search: Search) -> tuple[Array, Array]:
        """This generation's standard normal deviates, and the steps that they give."""
        n = self._population(domain.dim)
        z = random.normal(search.key, (domain.dim, n), domain.dtype)
        if domain.warm:
            z = jnp.where(_is_x0(search, n)[None, :], 0, z)
        return z, search.factor[:, None] * z if search.factor.ndim == 1 else linalg.transform(
            search.factor, z
        )

    def _told_steps(
        self, domain: Domain, search: Search, told: Feedback, z: Array, y: Array
    ) -> tuple[Array, Array]:
        """The deviates and steps, with those of foreign points worked out from the points."""
        lengths, dim = self._lengths(domain, search)[:, None], domain.dim
        offsets = bounds.unbent_offsets(
            told.points, search.mean, domain.lower, domain.upper, _margin(domain)
        )
        # The Gaussian does not place a fixed variable or a category, so their draws stand.
        placed = (lengths > 0) & ~domain.of_kind("categorical")[:, None]
        # Far points are shortened before they are divided, so that nothing overflows.
        reach = jnp.max(jnp.where(placed, jnp.abs(offsets) / domain.unit[:, None], 0), axis=0)
        shrink = jnp.minimum(1, _FARTHEST * jnp.max(lengths[:, 0] / domain.unit) / reach)
        steps = jnp.where(placed, offsets * shrink[None, :] / jnp.where(placed, lengths, 1), y)
        if search.factor.ndim == 1:
            deviates = steps / search.factor[:, None]
        else:
            deviates = linalg.solve_lower(search.factor, steps)
        longest = math.sqrt(dim) + 2 * dim / (dim + 2)
        cut = jnp.minimum(1, longest / jnp.sqrt(sum_rows(deviates * deviates)))[None, :]
        deviates, steps = (jnp.where(cut > 0, cut * part, 0) for part in (deviates, steps))
        assert told.foreign is not None
        return jnp.where(told.foreign[None, :], deviates, z), jnp.where(
            told.foreign[None, :], steps, y
        )

    def _lengths(self, domain: Domain, search: Search) -> Array:
        """What one unit of a step is in each coordinate."""
        lengths, integers = search.sigma * domain.scale, domain.of_kind("integer")
        if not integers.any():
            return lengths
        floor = min(0.2, self._rates(domain).mu / domain.dim) / jnp.sqrt(
            _diagonal(search.covariance)
        )
        return jnp.where(integers, jnp.maximum(lengths, floor), lengths)

    def _model(self, domain: Domain, search: Search) -> Params:
        mean = bounds.bend(search.mean[:, None], domain.lower, domain.upper, _margin(domain))[:, 0]
        lengths = search.sigma * domain.scale
        model = {"mean": mean, "std": lengths * jnp.sqrt(_diagonal(search.covariance))}
        if search.table.size:
            rows = np.flatnonzero(domain.of_kind("categorical"))
            model["mean"] = mean.at[rows].set(arg_least(-search.table, 1).astype(domain.dtype))
            model["std"] = model["std"].at[rows].set(0 if len(rows) < domain.dim else 1)
        return (
            model
            if search.factor.ndim == 1
            else model | {"factor": lengths[:, None] * search.factor}
        )

    def _spread(self, domain: Domain, search: Search) -> Array:
        return domain.spread(search.mean, self._model(domain, search)["std"])

    def _is_separable(self, domain: Domain) -> bool:
        return domain.dim > _LARGEST_FULL if self.separable is None else self.separable

    def _rates(self, domain: Domain) -> Rates:
        return rates(
            domain.dim, self._population(domain.dim), self._is_separable(domain), self.active
        )

    def _default_population(self, dim: int) -> int:
        return max(6, 4 + int(3 * math.log(dim)))

    def _footprint(self, domain: Domain) -> int:
        return domain.dim * max(
            self._population(domain.dim),
            domain.levels,
            1 if self._is_separable(domain) else domain.dim,
        )


def random_start(key: Array, domain: Domain) -> Array:
    """Uniform in the inner four fifths of the box; where it is unbounded, around the start."""
    width = domain.upper - domain.lower
    chance = random.uniform(key, (domain.dim,), domain.dtype)
    around = jnp.clip(domain.start + domain.scale * (4 * chance - 2), domain.lower, domain.upper)
    return jnp.where(jnp.isfinite(width), domain.lower + width * (0.1 + 0.8 * chance), around)


def _is_x0(search: Search, n: int) -> Array:
    return (jnp.arange(n) == 0) & (search.age == 0)


def _diagonal(covariance: Array) -> Array:
    return covariance if covariance.ndim == 1 else jnp.diagonal(covariance)


def _margin(domain: Domain) -> Array:
    """Narrow, since a valley that crosses a wide bend makes the covariance learn it twice."""
    return jnp.where(
        domain.discrete, 0, jnp.minimum(0.005 * (domain.upper - domain.lower), 0.02 * domain.scale)
    )

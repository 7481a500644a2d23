"""Equation numbers are those of Hansen, "The CMA evolution strategy: a tutorial", 2016."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.platforms import float_limits, serial_or_parallel
from ..._backend.reductions import barrier_on_cpu, column_sums, pinned_on_cpu, sum_rows
from ..._base import checks
from ..._base.struct import Number, checked
from ..._core.algorithm import Algorithm
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import bounds, discrete, feasibility, linalg, moments, random
from ...kernels.selection import arg_least, by_rank
from ...models._discrete import uniform_table
from ._cmaes_rates import Rates, default_rates

LARGEST_FULL = 100
_VECTOR = 8  # Floats in a vector register.
_STRICT_SPREAD = 1e-4
FARTHEST = 1e4  # Step sizes; beyond any step that is used uncut.
_COLD_STEP = 0.7  # Of a uniform deviation: a fifth of the box.
_START_STREAM, _CATEGORY_STREAM = 1, 2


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


class Steps(NamedTuple):
    """A generation's steps, with the weights that their ranks earn."""

    z: Array  # (dim, n) standard normal deviates.
    y: Array  # The same, times the covariance's factor.
    weights: Array
    total: Number  # The sum of the weights.
    mu_eff: Number


class Evidence(NamedTuple):
    """The weighted sums that the update needs of a batch. Those of several can be averaged."""

    z_mean: Array
    y_mean: Array
    rank_mu: Array
    frequencies: Array  # Of the categories.
    total: Number  # Of the weights.
    mu_eff: Number


class CMAES(Algorithm[Search], kw_only=True):
    """Covariance matrix adaptation: the best local search for hard, ill-conditioned problems.

    It samples from N(mean, sigma^2 C). The mean moves to a weighted average of the better half of
    the points, C learns the directions of their steps, and sigma grows or shrinks with the length
    of the path that the mean has travelled.

    Departures from the tutorial: a Cholesky factor replaces the symmetric square root (Krause,
    Arbonès and Igel, 2016), so there is no eigendecomposition. Bounds are met by a smooth
    transformation. A point given to `tell` that did not come from `ask` contributes its own step,
    shortened to a typical length (Hansen, 2011). The standard deviation of an integer variable has
    a lower limit, and categories come from a table of probabilities that is learned beside the
    Gaussian. Constraints are a smooth, adaptive penalty until the distribution is narrow. From
    then on feasible points rank first, together with the quarter that violates least.

    Smaller departures: sigma grows by at most a factor of e in a generation, and no standard
    deviation may exceed a third of the box. A random start avoids the outer tenth at each end, and
    has a fifth of the box as its step size in place of 0.3. `x0` replaces one sample. The factor is
    renewed half as often. A diagonal C learns (D + 2) / 3 times as fast (Ros and Hansen, 2008).
    Foreign points get no negative weight, and copies of a point count as one sample.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is 4 + 3 ln(D), rounded down, and at least 6.
        step_size: a factor on the initial standard deviation, which is `scale`, or a fifth of the
            box when the start is random.
        separable: whether to keep only the diagonal of C. None does so above 100 dimensions.
        active: whether the worse points get negative weights in the update of C.

    References:
        Hansen, "The CMA evolution strategy: a tutorial", 2016.

        Hansen, "Injecting external solutions into CMA-ES", 2011.

    Examples:
        >>> problem = jaxeda.problems.get("ellipsoid", 5)
        >>> algorithm = jaxeda.CMAES()
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, target=1e-6)
        >>> bool(result.success)
        True
    """

    step_size: Number = checked(checks.number, 0, above=True, default=1.0)
    separable: bool | None = checked(checks.switch, default=None, static=True)
    active: bool = checked(checks.switch, default=True, static=True)

    suits_lanes: ClassVar[bool] = True

    def default_population(self, dim: int) -> int:
        return max(6, 4 + int(3 * math.log(dim)))  # Equation 48.

    def start(self, key: Array, domain: Domain) -> Search:
        point, sigma = first_point_and_step(key, domain, self.step_size)
        search = self.search_from(key, domain, point, sigma)
        if domain.prior is None:
            return search
        shares = jnp.where(domain.scale > 0, _first_shares(domain) / sigma, 1)
        if search.factor.ndim == 1:
            return search._replace(covariance=shares * shares, factor=shares)
        covariance = prior_correlation(domain) * shares[:, None] * shares[None, :]
        return search._replace(covariance=covariance, factor=linalg.cholesky(covariance))

    def search_from(self, key: Array, domain: Domain, point: Array, sigma: Number) -> Search:
        """Make a first search state. It serves any population size.

        Args:
            key: a random key, as a uint32 array of shape (2,).
            domain: the search space.
            point: the (dim,) mean.
            sigma: the step size, as a factor on `domain.scale`.

        Returns:
            The search state.
        """
        zeros = jnp.zeros(domain.dim, domain.dtype)
        identity = zeros + 1 if _is_separable(self.separable, domain) else jnp.diag(zeros + 1)
        return Search(
            key=key,
            age=jnp.int32(0),
            mean=bounds.unbend(point, domain.lower, domain.upper, bend_margin(domain)),
            sigma=jnp.asarray(sigma, domain.dtype),
            covariance=identity,
            factor=identity,
            path=zeros,
            sigma_path=zeros,
            penalty=zeros[0],
            table=uniform_table(domain)[domain.categorical],
        )

    def propose(self, key: Array, domain: Domain, search: Search) -> Array:
        n, (_, y) = self.population(domain.dim), self._draw_steps(domain, search)
        points = search.mean[:, None] + self._lengths(domain, search)[:, None] * y  # Equation 40.
        points = bounds.bend(points, domain.lower, domain.upper, bend_margin(domain))
        points = points if points.shape[1] == n else barrier_on_cpu(points)[:, :n]
        if search.table.size:
            rows = np.flatnonzero(domain.categorical)
            own_key = random.substream(search.key, _CATEGORY_STREAM)
            levels = discrete.sample_levels(own_key, search.table, n)
            points = points.at[rows].set(levels.astype(domain.dtype))
        if domain.warm:
            points = jnp.where(
                is_first_point(search.age, n)[None, :], domain.start[:, None], points
            )
        return points

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        return self._learn(key, domain, *self._evidence(domain, search, feedback))

    def _evidence(
        self, domain: Domain, search: Search, feedback: Feedback
    ) -> tuple[Search, Evidence]:
        """Selection and recombination: equations 41 and 42, and the sum in 47."""
        cost, penalty = self._cost(domain, search, feedback)
        steps = self._weighted_steps(domain, search, feedback, cost)
        positive, frequencies = jnp.maximum(steps.weights, 0), search.table
        z_mean = linalg.matmul(steps.z, positive)
        if search.table.size:
            levels = domain.to_levels(feedback.points)[np.flatnonzero(domain.categorical)]
            frequencies = discrete.frequencies(levels, positive, domain.levels)
        sums = z_mean, *_moments(search.factor, steps, z_mean), frequencies
        return search._replace(penalty=penalty), Evidence(*sums, steps.total, steps.mu_eff)

    def _no_evidence(self, domain: Domain, search: Search) -> Evidence:
        likes = search.mean, search.mean, search.covariance, search.table, *[search.sigma] * 2
        return Evidence._make(map(jnp.zeros_like, likes))

    def _learn(self, key: Array, domain: Domain, search: Search, evidence: Evidence) -> Search:
        rates, age = self._rates(domain), search.age + 1
        mean = search.mean + self._lengths(domain, search) * evidence.y_mean

        # Step-size control: equations 43 and 44, with one generation's growth limited to e.
        sigma_path = _cumulate(search.sigma_path, evidence.z_mean, rates.c_sigma, evidence.mu_eff)
        length = jnp.sqrt(jnp.sum(sigma_path**2)) / expected_length(domain.dim)
        sigma = search.sigma * jnp.exp(jnp.minimum(rates.c_sigma / rates.d_sigma * (length - 1), 1))

        # Covariance adaptation: equations 45 to 47.
        h_sigma = _is_steady(length, age, rates, domain)
        path = _cumulate(search.path, evidence.y_mean, rates.c_c, evidence.mu_eff, h_sigma)
        covariance = _adapt_covariance(search.covariance, path, h_sigma, evidence, rates)

        table = self._learn_table(domain, search.table, evidence.frequencies)
        learned = mean, sigma, covariance, search.factor, path, sigma_path
        return self._refactor(domain, Search(key, age, *learned, search.penalty, table))

    def _weighted_steps(
        self, domain: Domain, search: Search, feedback: Feedback, cost: Array
    ) -> Steps:
        rates = self._rates(domain)
        z, y = (part[:, : len(cost)] for part in self._draw_steps(domain, search))
        weights = by_rank(cost, jnp.asarray(rates.weights, domain.dtype))
        original, foreign = feedback.original, feedback.foreign
        if original is None or foreign is None:
            return Steps(z, y, weights, rates.total, rates.mu_eff)

        z, y = z[:, original], y[:, original]
        deviates, steps = self._steps_to(domain, search, feedback.points, y)
        z, y = jnp.where(foreign[None, :], deviates, z), jnp.where(foreign[None, :], steps, y)
        # Copies of one point are one sample, and a poor foreign point says nothing of the model.
        positive = jnp.maximum(weights, 0)
        merged = jnp.zeros_like(positive).at[original].add(positive)
        mu_eff = rates.batches / jnp.sum(jnp.square(merged))
        weights = jnp.where(foreign, positive, weights)
        return Steps(z, y, weights, jnp.sum(weights), mu_eff)

    def _cost(self, domain: Domain, search: Search, feedback: Feedback) -> tuple[Array, Array]:
        if feedback.violations is None:
            return feedback.cost, search.penalty
        strict = (search.penalty == jnp.inf) | (self.spread(domain, search) < _STRICT_SPREAD)
        penalty = feasibility.adapt_penalty(search.penalty, feedback.values, feedback.violations)
        smooth = feedback.values + jnp.square(penalty * feedback.violations)
        # Without a value, only its violation ranks a point.
        smooth = jnp.where(feedback.values < jnp.inf, smooth, feedback.cost)
        cost = jnp.where(
            strict | (penalty == 0),
            feasibility.relaxed(feedback.values, feedback.violations),
            smooth,
        )
        return cost, jnp.where(strict, jnp.inf, penalty)

    def _refactor(self, domain: Domain, search: Search) -> Search:
        """Renew the factor, with the numbers kept in range however long the run goes on."""
        separable, limits = search.covariance.ndim == 1, float_limits(domain.dtype)
        variances = _diagonal(search.covariance)
        # Moving the overall size from the covariance into sigma changes no sample.
        size = jnp.maximum(jnp.max(variances), limits.eps)
        ceiling = jnp.min(
            jnp.where(domain.scale > 0, domain.width / 3 / domain.unit, jnp.inf)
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

        # A matrix that learns slowly needs a new factor only now and then.
        if separable or default_rates(domain.dim, self.population(domain.dim), False, True).gap < 2:
            factor = jnp.sqrt(covariance) if separable else linalg.cholesky(covariance)
        else:
            is_due = search.age % jnp.asarray(self._rates(domain).gap, jnp.int32) == 0
            factor = linalg.cholesky_if(is_due, covariance, search.factor / jnp.sqrt(size))
        mean = jnp.clip(search.mean, -limits.max / 8, limits.max / 8)
        return search._replace(
            mean=mean,
            sigma=sigma,
            covariance=covariance,
            factor=factor,
            path=search.path / jnp.sqrt(size),
        )

    def _learn_table(self, domain: Domain, table: Array, seen: Array) -> Array:
        if not table.size:
            return table
        rows = np.flatnonzero(domain.categorical)
        rate = jnp.minimum(
            0.3, 0.5 * (self._rates(domain).mu_eff / (table.size + domain.dim)) ** 0.5
        )
        # About a third of the points keep trying some other category.
        return jnp.maximum(
            (1 - rate) * table + rate * seen,
            uniform_table(domain)[rows] * min(0.3, 0.7 / len(rows)),
        )

    def _draw_steps(self, domain: Domain, search: Search) -> tuple[Array, Array]:
        """Equations 38 and 39: this generation's standard normal deviates z, and its steps y.

        Spare columns fill the last vector register, and change none of the others.
        """
        width = -(-self.population(domain.dim) // _VECTOR) * _VECTOR
        z = random.normal(search.key, (domain.dim, width), domain.dtype)
        if domain.warm:
            z = jnp.where(is_first_point(search.age, width)[None, :], 0, z)
        z, factor = pinned_on_cpu(z), search.factor
        return z, factor[:, None] * z if factor.ndim == 1 else linalg.transform(factor, z)

    def _steps_to(
        self, domain: Domain, search: Search, points: Array, y: Array
    ) -> tuple[Array, Array]:
        """The z and y that lead to these points, cut to a length that a sample might have."""
        lengths, dim = self._lengths(domain, search)[:, None], domain.dim
        points = domain.turned(points, search.mean[:, None])
        offsets = bounds.unbent_offsets(
            points, search.mean, domain.lower, domain.upper, bend_margin(domain)
        )
        # The Gaussian does not place a fixed variable or a category, so their draws stand.
        placed = (lengths > 0) & ~domain.categorical[:, None]
        # Far points are shortened before they are divided, so that nothing overflows.
        reach = jnp.max(jnp.where(placed, jnp.abs(offsets) / domain.unit[:, None], 0), axis=0)
        shrink = jnp.minimum(1, FARTHEST * jnp.max(lengths[:, 0] / domain.unit) / reach)
        steps = jnp.where(placed, offsets * shrink[None, :] / jnp.where(placed, lengths, 1), y)
        if search.factor.ndim == 1:
            deviates = steps / search.factor[:, None]
        else:
            deviates = linalg.solve_lower(search.factor, steps)
        cut = jnp.minimum(1, longest_step(dim) / jnp.sqrt(sum_rows(deviates * deviates)))[None, :]
        return jnp.where(cut > 0, cut * deviates, 0), jnp.where(cut > 0, cut * steps, 0)

    def _lengths(self, domain: Domain, search: Search) -> Array:
        """What one unit of a step is in each coordinate."""
        lengths, integers = search.sigma * domain.scale, domain.of_kind("integer")
        if not integers.any():
            return lengths
        floor = jnp.minimum(0.2, self._rates(domain).mu_eff / domain.dim) / jnp.sqrt(
            _diagonal(search.covariance)
        )
        return jnp.where(integers, jnp.maximum(lengths, floor), lengths)

    def summary(self, domain: Domain, search: Search) -> Summary:
        mean, lengths = mean_in_box(domain, search.mean), search.sigma * domain.scale
        model = {"mean": mean, "std": lengths * jnp.sqrt(_diagonal(search.covariance))}
        if search.table.size:
            rows = np.flatnonzero(domain.categorical)
            model["mean"] = mean.at[rows].set(arg_least(-search.table, 1).astype(domain.dtype))
            model["std"] = model["std"].at[rows].set(0 if len(rows) < domain.dim else 1)
        return (
            model
            if search.factor.ndim == 1
            else model | {"factor": lengths[:, None] * search.factor}
        )

    def spread(self, domain: Domain, search: Search) -> Array:
        return domain.spread(search.mean, self.summary(domain, search)["std"])

    def footprint(self, domain: Domain) -> int:
        covariance_rows = 1 if _is_separable(self.separable, domain) else domain.dim
        return domain.dim * max(self.population(domain.dim), domain.levels, covariance_rows)

    def _rates(self, domain: Domain) -> Rates:
        return self._rates_for(domain, _is_separable(self.separable, domain), self.active)

    def _rates_for(self, domain: Domain, separable: bool, active: bool) -> Rates:
        return default_rates(domain.dim, self.population(domain.dim), separable, active)


def _cumulate(path: Array, step: Array, rate: float, mu_eff: Number, gate: Number = 1) -> Array:
    """An evolution path, scaled to stay standard normal under random selection."""
    variance = rate * (2 - rate) * mu_eff
    length = math.sqrt(variance) if isinstance(variance, float) else jnp.sqrt(variance)
    return (1 - rate) * path + gate * length * step


def expected_length(dim: int) -> float:
    """That of a standard normal vector."""
    return math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))


def _is_steady(length: Array, age: Array, rates: Rates, domain: Domain) -> Array:
    """h_sigma: 0 while the step size grows fast, which keeps the covariance from doing so too."""
    decay = (math if isinstance(rates.c_sigma, float) else jnp).log1p(-rates.c_sigma)
    warmed = -jnp.expm1(2 * decay * age.astype(domain.dtype))
    return (length**2 < (1.4 + 2 / (domain.dim + 1)) ** 2 * warmed).astype(domain.dtype)


def _moments(factor: Array, steps: Steps, z_mean: Array) -> tuple[Array, Array]:
    """The mean step, and the weighted sum of the steps' outer products."""
    z, y, weights, *_ = steps
    # Equation 46: a long, poor step must not take away more than the matrix has.
    scaled = jnp.where(
        weights < 0, weights * len(z) / jnp.maximum(column_sums(z * z), 1e-6), weights
    )
    if factor.ndim == 1:
        return factor * z_mean, jnp.square(factor) * linalg.matmul(z * z, scaled)

    def of_steps() -> tuple[Array, Array]:
        return linalg.matmul(y, jnp.maximum(weights, 0)), _weighted_outer(y, scaled)

    def of_deviates() -> tuple[Array, Array]:
        """An accelerator then need not keep the steps in memory."""
        inner = linalg.transform(factor, linalg.weighted_outer(z, scaled))
        return linalg.matmul(factor, z_mean), linalg.transform(factor, inner.T)

    if len(weights) <= 2 * len(z):
        return of_steps()
    return serial_or_parallel(serial=of_steps, parallel=of_deviates)


def _adapt_covariance(
    covariance: Array, path: Array, h_sigma: Array, evidence: Evidence, rates: Rates
) -> Array:
    rank_one = path * path if covariance.ndim == 1 else path[:, None] * path[None, :]
    lost = (1 - h_sigma) * rates.c_c * (2 - rates.c_c)
    kept = 1 - rates.c_1 * (1 - lost) - rates.c_mu * evidence.total
    return kept * covariance + rates.c_1 * rank_one + rates.c_mu * evidence.rank_mu


def _weighted_outer(y: Array, weights: Array) -> Array:
    product = linalg.transform if len(y) <= _VECTOR else linalg.matmul  # Few rows are spelled out.
    return product(y * weights[None, :], y.T)


def _is_separable(choice: bool | None, domain: Domain) -> bool:
    return domain.dim > LARGEST_FULL if choice is None else choice


def first_point_and_step(key: Array, domain: Domain, step_size: Number) -> tuple[Array, Number]:
    if domain.warm:
        return domain.start, step_size if domain.prior is None else jnp.max(_first_shares(domain))
    return random_start(random.substream(key, _START_STREAM), domain), step_size * _COLD_STEP


def _first_shares(domain: Domain) -> Array:
    """The deviations with which a warm start begins, in units."""
    shares = domain.from_prior("first_std", domain.scale) / domain.unit
    return jnp.maximum(shares, float_limits(domain.dtype).tiny ** 0.5)


def prior_correlation(domain: Domain) -> Array:
    """That of the model from which a warm start begins."""
    root = domain.from_prior("factor", jnp.diag(domain.scale)) / domain.unit[:, None]
    return moments.correlation(linalg.matmul(root, root.T))


def random_start(key: Array, domain: Domain) -> Array:
    """Uniform in the inner four fifths of the box; where it is unbounded, around the start."""
    width = domain.width
    chance = random.uniform(key, (domain.dim,), domain.dtype)
    around = jnp.clip(domain.start + domain.scale * (4 * chance - 2), domain.lower, domain.upper)
    return jnp.where(jnp.isfinite(width), domain.ends[0] + width * (0.1 + 0.8 * chance), around)


def is_first_point(age: Array, n: int) -> Array:
    """Marks the place of x0 in a batch of n points."""
    return (jnp.arange(n) == 0) & (age == 0)


def longest_step(dim: int) -> float:
    """The length to which the step to a foreign point is cut, in standard deviations."""
    return math.sqrt(dim) + 2 * dim / (dim + 2)


def mean_in_box(domain: Domain, mean: Array) -> Array:
    bent = bounds.bend(mean, domain.lower, domain.upper, bend_margin(domain))
    return bounds.clip(bent, domain.lower, domain.upper)


def _diagonal(covariance: Array) -> Array:
    return covariance if covariance.ndim == 1 else jnp.diagonal(covariance)


def bend_margin(domain: Domain) -> Array:
    """Narrow, since a valley that crosses a wide bend makes the covariance learn it twice."""
    return jnp.where(domain.discrete, 0, jnp.minimum(0.005 * domain.width, 0.02 * domain.scale))

"""An evolution strategy for many variables, which learns a few directions of the covariance."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.platforms import float_limits
from ..._backend.reductions import choose, pinned, pinned_on_accelerator
from ..._base import checks
from ..._base.struct import Number, checked
from ..._core.algorithm import Algorithm
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import bounds, linalg, low_rank, random
from ...kernels.selection import arg_least, ranks
from ._cmaes import (
    FARTHEST,
    bend_margin,
    first_point_and_step,
    is_first_point,
    longest_step,
    mean_in_box,
)
from ._cmaes_rates import default_rates

_PROBES = 2  # The first points of a batch, which test the step size.
_SIGNAL_RATE = 0.3
_CAUTION = 0.05  # Taken from the probes' signal, which alone settles on steps that are too long.
_DIAGONAL_SPEED = 3  # As a multiple of separable CMA-ES's.
_FASTEST_DIAGONAL = 0.15  # A higher rate is unstable, in few dimensions or with many points.
_FREE_STRETCH = 10  # Beyond it, the diagonal slows down.
_LONGEST_PATH = 30  # Its squared length, as a multiple of that under random selection.
_DECADES = 6  # Of the step sizes that a start without a scale tries.
_FARTHEST_REACH = 1000
_QUIET_GAP = 16  # Generations from one test for noise to the next, while none shows.
_REACH_RATE, _NOISE_SHARE = 0.2, 0.4  # The second is of the ranks' variance, and is aimed at.


class Search(NamedTuple):
    """Steps are in units of `sigma * diagonal * domain.scale`. The mean is before `bend`."""

    key: Array
    age: Array
    mean: Array
    sigma: Array
    diagonal: Array
    paths: Array  # (rank, dim): averages of the selected steps, over ever longer times.
    heading: Array  # The deviate of the mean's last move, at the length of a sample.
    signal: Array  # Positive while steps ahead beat steps back.
    seeks_scale: Array  # Whether the next batch tries step sizes.
    log_reach: Array  # Under noise, the samples lie this much further out than the mean's steps.


class LowRankES(Algorithm[Search], kw_only=True):
    """An evolution strategy for 100 to 100,000 variables, whose model has a few dozen directions.

    Its covariance is a diagonal, which learns the variables' scales, times stretches along `rank`
    evolution paths, which learn long valleys in any direction. Time and memory grow as `rank`
    times the dimension. Two points of each batch lie ahead of and behind the mean, and set the step
    size within a few generations in any dimension.

    If `x0` comes without a `scale`, as a network's weights do, the first batch tries step sizes
    over six decades and keeps the largest at which the slope still outweighs the curvature.

    Now and then two points of a batch are the same. If noise ranks them apart, the samples spread
    out until the function shows through it, while the mean keeps to short steps.
    `result.model["reach"]` is the ratio of the two.

    Departures from the papers: the diagonal, the search for a first scale and the treatment of
    noise are additions. The two probes replace cumulative step-size adaptation. They are as long as
    a sample and can be selected, but teach neither the paths nor the diagonal. The step size
    follows their difference in rank, damped and with a small bias towards shorter steps. A stretch
    does not shrink the other directions, and the paths' rates and lengths have upper limits. Bounds
    and foreign points are treated as in `CMAES`.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is 6 + 3 ln(D), rounded down.
        rank: the number of directions. The default is 4 + 3 ln(D), rounded down, and at most D.
        step_size: a factor on the initial standard deviation, which is `scale`, or a fifth of the
            box when the start is random.

    References:
        Loshchilov, Glasmachers and Beyer, "Limited-memory matrix adaptation for large scale
        black-box optimization", 2017.

        Hansen, "CMA-ES with two-point step-size adaptation", 2008.

    Examples:
        >>> space = jaxeda.Box(-5, 5, shape=200)
        >>> result = jaxeda.minimize(jnp.linalg.norm, space, jaxeda.LowRankES(), target=0.1)
        >>> bool(result.success)
        True
    """

    rank: int | None = checked(checks.integer, 1, 200, default=None, static=True)
    step_size: Number = checked(checks.number, 0, above=True, default=1.0)

    def default_population(self, dim: int) -> int:
        return _PROBES + 4 + int(3 * math.log(dim))

    def start(self, key: Array, domain: Domain) -> Search:
        point, sigma = first_point_and_step(key, domain, self.step_size)
        search = self.search_from(key, domain, point, sigma)
        search = search._replace(paths=domain.from_prior("directions", search.paths))
        if not domain.is_scale_guessed:
            return search
        return search._replace(diagonal=_relative_sizes(domain), seeks_scale=jnp.ones((), bool))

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
        return Search(
            key=key,
            age=jnp.int32(0),
            mean=bounds.unbend(point, domain.lower, domain.upper, bend_margin(domain)),
            sigma=jnp.asarray(sigma, domain.dtype),
            diagonal=zeros + 1,
            paths=jnp.zeros((self._rank(domain), domain.dim), domain.dtype),
            heading=zeros,
            signal=zeros[0],
            seeks_scale=jnp.zeros((), bool),
            log_reach=zeros[0],
        )

    def propose(self, key: Array, domain: Domain, search: Search) -> Array:
        z = self._deviates(domain, search)
        steps = low_rank.stretch(search.paths, self._gains(domain), z)
        points = search.mean[:, None] + _lengths(domain, search)[:, None] * steps
        points = bounds.bend(points, domain.lower, domain.upper, bend_margin(domain))
        points = domain.repair(key, points, "clip")
        is_x0 = is_first_point(search.age, z.shape[1]) & domain.warm
        return jnp.where(is_x0[None, :], domain.start[:, None], points)

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        dim, n, gains = domain.dim, len(feedback.cost), self._gains(domain)
        z, is_drawn = self._deviates(domain, search), jnp.arange(n) >= _PROBES
        is_own = jnp.ones(n, bool)
        if feedback.original is not None and feedback.foreign is not None:
            is_own = (feedback.original == jnp.arange(n, dtype=jnp.int32)) & ~feedback.foreign
            told = self._deviates_of(domain, search, feedback.points)
            z = jnp.where(feedback.foreign[None, :], told, z[:, feedback.original])
        rates, places = default_rates(dim, n, separable=True, active=True), ranks(feedback.cost)
        weights = jnp.asarray(rates.weights, domain.dtype)[places]
        good, drawn = jnp.maximum(weights, 0), jnp.where(is_drawn & is_own, weights, 0)

        # The probes repeat the last move, so the paths and the diagonal learn from the others.
        fresh = jnp.maximum(drawn, 0)
        norm = pinned_on_accelerator(jnp.sqrt(jnp.maximum(jnp.sum(fresh * fresh), 1e-6)))
        sums = (z, fresh), (z * z - 1, drawn), (z, good)
        news, growth, z_mean = (pinned_on_accelerator(linalg.matmul(*pair)) for pair in sums)
        is_tested = is_own[0] & is_own[1] & jnp.any(search.heading != 0)
        lead = jnp.where(is_tested, places[1] - places[0], 0).astype(domain.dtype) / (n - 1)

        # Were the ranks all noise, the twins' squared distance would be 1 on average.
        apart = (jnp.abs(places[-1] - places[-2]) - 1).astype(domain.dtype) ** 2 * 6 / n**2
        has_twins = _has_twins(search, n) & is_own[-1] & is_own[-2]
        apart = jnp.where(feedback.cost[-1] == feedback.cost[-2], 0, apart)
        wider = jnp.where(has_twins, _REACH_RATE * (apart - _NOISE_SHARE), 0)
        size = jnp.where(jnp.all(is_own), _best_size(feedback.values), 1)

        y_mean = low_rank.stretch(search.paths, gains, z_mean[:, None])[:, 0]
        mean = search.mean + search.sigma * search.diagonal * domain.scale * y_mean

        fading = min(n / dim, 0.5) / 4.0 ** np.arange(len(gains))[:, None]
        kept, added = (a.astype(domain.dtype) for a in (1 - fading, np.sqrt(fading * (2 - fading))))
        paths = kept * search.paths + added * (news / norm)[None, :]
        excess = jnp.sum(paths * paths, axis=1, keepdims=True) / (_LONGEST_PATH * dim)
        shortening = pinned_on_accelerator(1 / jnp.sqrt(jnp.maximum(excess, 1)))

        # A diagonal that went on jittering would lose a narrow valley (Akimoto and Hansen, 2020).
        damping = jnp.maximum(low_rank.greatest_stretch(search.paths, gains) / _FREE_STRETCH, 1)
        rate = jnp.minimum(_DIAGONAL_SPEED * (rates.c_1 + rates.c_mu), _FASTEST_DIAGONAL)
        growth = pinned_on_accelerator(rate / 2 / damping) * growth
        diagonal = search.diagonal * jnp.exp(jnp.clip(growth - jnp.mean(growth), -1, 1))

        signal = search.signal + _SIGNAL_RATE * (lead - _CAUTION - search.signal)
        sigma = search.sigma * jnp.exp(signal / (1 + math.log(dim)))

        # The samples' own size follows the noise alone, whatever the mean's steps do.
        wider += jnp.where(search.log_reach > 0, jnp.log(search.sigma / sigma), 0)

        length = jnp.sqrt(jnp.mean(z_mean * z_mean))
        limits = float_limits(domain.dtype)
        widest = jnp.where(domain.scale > 0, domain.width / 3, jnp.inf)
        ceiling = jnp.minimum(jnp.max(widest / domain.unit / diagonal), float(limits.max) ** 0.3)
        sigma = jnp.clip(sigma, float(limits.tiny) ** 0.6, ceiling)
        diagonal = jnp.minimum(diagonal, 3 * widest / domain.unit / sigma)  # Within the box.
        learned = Search(
            key,
            search.age + 1,
            jnp.clip(mean, -limits.max / 8, limits.max / 8),
            sigma,
            jnp.clip(diagonal, float(limits.tiny) ** 0.25, float(limits.max) ** 0.25),
            paths * shortening,
            jnp.where(length > 0, z_mean / length, 0),
            signal,
            jnp.zeros((), bool),
            jnp.clip(
                search.log_reach + wider, 0, jnp.log(jnp.minimum(ceiling / sigma, _FARTHEST_REACH))
            ),
        )
        scaled = search._replace(
            key=key,
            age=learned.age,
            sigma=search.sigma * size,
            seeks_scale=learned.seeks_scale,
        )
        return choose(search.seeks_scale, scaled, learned)

    def _deviates(self, domain: Domain, search: Search) -> Array:
        """This generation's standard normal columns, with the probes or the trial sizes."""
        n = self.population(domain.dim)
        # The trial sizes come in mirrored pairs, all along one direction for each pair.
        pairs, usual = (n - 1) // 2, np.arange(n, dtype=np.int32)
        tried, sizes = usual.copy(), np.ones(n, domain.dtype)
        tried[1 + pairs : 1 + 2 * pairs] -= pairs
        sizes[1 : 1 + 2 * pairs] = np.outer([1, -1], _trial_sizes(pairs)).ravel()
        columns = usual - (_has_twins(search, n) & (usual == n - 1)).astype(jnp.int32)
        columns, sizes = choose(search.seeks_scale, (tried, sizes), (columns, np.ones_like(sizes)))
        words = random.words_at(
            search.key, jnp.arange(domain.dim)[:, None], jnp.asarray(columns)[None, :]
        )
        z = random.as_normal(words, domain.dtype)

        sides = np.array([1, -1, *[0] * (n - _PROBES)], domain.dtype)
        is_probe = (sides != 0) & pinned_on_accelerator(jnp.any(search.heading != 0))
        z = jnp.where(is_probe[None, :], search.heading[:, None] * sides[None, :], z * sizes[None])
        is_x0 = is_first_point(search.age, n) & domain.warm
        return pinned(jnp.where(is_x0[None, :], 0, z))

    def _deviates_of(self, domain: Domain, search: Search, points: Array) -> Array:
        """Those that lead to the points, cut to a length that a sample might have."""
        lengths, dim = _lengths(domain, search)[:, None], domain.dim
        points = domain.turned(points, search.mean[:, None])
        offsets = bounds.unbent_offsets(
            points, search.mean, domain.lower, domain.upper, bend_margin(domain)
        )
        # Far points are shortened before they are divided, so that nothing overflows.
        reach = jnp.min(jnp.where(lengths > 0, lengths / jnp.abs(offsets), jnp.inf), axis=0)
        offsets = offsets * jnp.minimum(1, FARTHEST * reach)[None, :]
        steps = jnp.where(lengths > 0, offsets / lengths, 0)
        z = low_rank.unstretch(search.paths, self._gains(domain), steps)
        return z * jnp.minimum(1, longest_step(dim) / jnp.sqrt(jnp.sum(z * z, axis=0)))[None, :]

    def summary(self, domain: Domain, search: Search) -> Summary:
        model = {"mean": mean_in_box(domain, search.mean), "std": _lengths(domain, search)}
        return model | {"directions": search.paths, "reach": jnp.exp(search.log_reach)}

    def footprint(self, domain: Domain) -> int:
        return domain.dim * max(self.population(domain.dim), self._rank(domain))

    def _rank(self, domain: Domain) -> int:
        return self.rank or min(domain.dim, 4 + int(3 * math.log(domain.dim)))

    def _gains(self, domain: Domain) -> Array:
        """The paper's c_d, without the shrinking of all directions that sigma would undo."""
        return jnp.asarray(1 / (1.5 ** np.arange(self._rank(domain)) * domain.dim), domain.dtype)


def _lengths(domain: Domain, search: Search) -> Array:
    """Those of the samples."""
    return search.sigma * jnp.exp(search.log_reach) * search.diagonal * domain.scale


def _has_twins(search: Search, n: int) -> Array:
    """Whether the last two points are the same. A very small batch has none to spare."""
    is_due = (search.log_reach > 0) | (search.age % _QUIET_GAP == _QUIET_GAP - 1)
    return is_due & (n >= _PROBES + 4)


def _relative_sizes(domain: Domain) -> Array:
    """The start's own sizes if they span more decades than random weights do, and otherwise 1."""
    counts = (domain.start != 0) & (domain.scale > 0)
    sizes = jnp.where(counts, jnp.minimum(jnp.abs(domain.start) / domain.unit, 1), 1)
    logs = jnp.log(sizes * domain.unit)
    return jnp.where(jnp.std(logs, where=counts) > 2, sizes, 1)


def _trial_sizes(pairs: int) -> np.ndarray:
    return 10.0 ** np.linspace(0, -_DECADES, pairs)[::-1]


def _best_size(values: Array) -> Array:
    """The trial size that best divides those at which the slope prevails from the others."""
    pairs = (len(values) - 1) // 2
    ahead, behind = values[1 : 1 + pairs], values[1 + pairs : 1 + 2 * pairs]
    is_sloped = jnp.abs(ahead + behind - 2 * values[0]) <= 3 * jnp.abs(ahead - behind)
    votes = jnp.cumsum(
        jnp.where(is_sloped & (ahead + behind < jnp.inf), 1, -1).astype(values.dtype)
    )
    size = jnp.asarray(_trial_sizes(pairs), values.dtype)[arg_least(-votes)]
    return jnp.where(values[0] < jnp.inf, size, 1)

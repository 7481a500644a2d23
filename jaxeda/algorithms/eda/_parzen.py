"""The default for a few dozen evaluations on settings, such as those of a model that is tuned."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.gathers import take_columns
from ..._backend.platforms import float_limits
from ..._backend.reductions import column_sums
from ..._base.struct import static
from ..._core.algorithm import Algorithm
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import discrete, random
from ...kernels.selection import arg_least, best_indices

MOST_POINTS = 200
_FIRST_POINTS, _CANDIDATES, _EXPLORE_EVERY = 8, 32, 2
_GOOD_SHARE, _PRIOR = 0.15, 0.15
_WIDEST, _NARROWING = 0.25, 0.5


class Search(NamedTuple):
    """The best points so far, in the order of their costs. All zeros stand for none."""

    points: Array
    cost: Array
    filled: Array


class _Kernels(NamedTuple):
    """A mixture with a kernel at each point, and a last one that is uniform."""

    weights: Array  # (MOST_POINTS + 1,)
    widths: Array  # (dim,): a deviation, or for a category the chance that it is drawn anew.


class Parzen(Algorithm[Search], kw_only=True):
    """Bergstra, Bardenet, Bengio and Kégl, "Algorithms for hyper-parameter optimization", 2011.

    It samples candidates from kernels around the good points, and proposes the one that those make
    likeliest beside kernels around the rest. A variable that a point does not use is uniform in
    that point's kernel. The kernels are joint, and their widths and weights are ours.
    """

    workers: int = static(default=1)

    def default_population(self, dim: int) -> int:
        return self.workers

    def start(self, key: Array, domain: Domain) -> Search:
        points = jnp.zeros((domain.dim, MOST_POINTS), domain.dtype)
        return Search(points, points[0], jnp.int32(0))

    def propose(self, key: Array, domain: Domain, search: Search) -> Array:
        n, (good, rest) = self.population(domain.dim), _mixtures(domain, search)
        turn = search.filled + lax.iota(jnp.int32, n * _CANDIDATES) // _CANDIDATES
        # A branch with many variables looks poor until it has had many points.
        explores = (turn % _EXPLORE_EVERY == 0) & (turn < _FIRST_POINTS * 4) & domain.is_conditional
        explores |= search.filled < _FIRST_POINTS
        candidates = domain.rounded(_sample(key, domain, search, good, explores))
        odds = _log_density(domain, search, good, candidates)
        odds -= _log_density(domain, search, rest, candidates)
        is_old = jnp.all(candidates[:, :, None] == search.points[:, None, :], axis=0)
        is_old = jnp.any(
            is_old & (lax.iota(jnp.int32, MOST_POINTS) < search.filled)[None, :], axis=1
        )
        odds = jnp.where(explores, _novelty(domain, search, candidates), odds)
        best = arg_least(jnp.where(is_old, jnp.inf, -odds).reshape(n, _CANDIDATES), 1)
        return take_columns(candidates, best + _CANDIDATES * lax.iota(jnp.int32, n))

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        is_filled = lax.iota(jnp.int32, MOST_POINTS) < search.filled
        old = jnp.where(is_filled, search.cost, jnp.inf)
        # The run's best point may have come before this search, as one of `initial` does.
        is_missed = feedback.best_cost < jnp.minimum(old[0], jnp.min(feedback.cost))
        new = domain.rounded(jnp.hstack([feedback.points, feedback.best_point[:, None]]))
        counts = jnp.concatenate([is_filled, feedback.mask, is_missed[None]])
        cost = jnp.concatenate([old, feedback.cost, feedback.best_cost[None]])
        cost = jnp.where(counts, jnp.minimum(cost, float_limits(cost.dtype).max), jnp.inf)
        kept = best_indices(cost, MOST_POINTS)
        points = take_columns(jnp.hstack([search.points, new]), kept)
        return Search(points, cost[kept], jnp.sum(cost[kept] < jnp.inf, dtype=jnp.int32))

    def summary(self, domain: Domain, search: Search) -> Summary:
        low, high = _range(domain)
        widths = _mixtures(domain, search)[0].widths
        return {
            "mean": search.points[:, 0],
            "std": jnp.minimum(widths * (high - low), domain.scale),
        }

    def footprint(self, domain: Domain) -> int:
        return domain.dim * self.population(domain.dim) * _CANDIDATES * MOST_POINTS


def _range(domain: Domain) -> tuple[Array, Array]:
    low, high = domain.ends
    reach = 2 * domain.scale
    return (
        jnp.where(jnp.isfinite(low), low, domain.start - reach),
        jnp.where(jnp.isfinite(high), high, domain.start + reach),
    )


def _mixtures(domain: Domain, search: Search) -> tuple[_Kernels, _Kernels]:
    rank, total = lax.iota(domain.dtype, MOST_POINTS), search.filled.astype(domain.dtype)
    good = jnp.where(total < _FIRST_POINTS, 0, jnp.ceil(_GOOD_SHARE * total))
    low, high = _range(domain)
    width = _WIDEST * (_FIRST_POINTS / jnp.maximum(total, _FIRST_POINTS)) ** _NARROWING
    widths = jnp.maximum(width, jnp.where(domain.discrete, 0.5 / (high - low), 0))
    widths = jnp.where(domain.categorical, 2 * width, widths)

    def mixture(weights: Array, prior: Array | float) -> _Kernels:
        weights = weights / jnp.maximum(jnp.sum(weights), 1)
        return _Kernels(jnp.append(weights, jnp.asarray(prior, weights.dtype)), widths)

    is_rest = ((rank >= good) & (rank < total)).astype(domain.dtype)
    return mixture(jnp.maximum(good - rank, 0), _PRIOR), mixture(is_rest, 1 / (1 + total))


def _sample(
    key: Array, domain: Domain, search: Search, kernels: _Kernels, explores: Array
) -> Array:
    n = len(explores)
    low, high = (end[:, None] for end in _range(domain))
    own = discrete.sample_levels(random.substream(key, 0), kernels.weights[None], n)[0]
    centres = take_columns(search.points, jnp.minimum(own, MOST_POINTS - 1))
    place, chance = random.uniform(key, (2, domain.dim, n), domain.dtype)
    noise = random.normal(random.substream(key, 1), centres.shape, domain.dtype)
    widths, is_category = kernels.widths[:, None], domain.categorical[:, None]
    near = jnp.where(is_category, centres, centres + widths * (high - low) * noise)
    is_anew = (explores | (own == MOST_POINTS))[None, :] | ~domain.active(centres)
    is_anew |= is_category & (chance < widths)
    return domain.confine(key, jnp.where(is_anew, low + (high - low) * place, near), "clip")


def _gaps(domain: Domain, search: Search, points: Array) -> Array:
    """As shares of each range. -> (dim, n, MOST_POINTS)."""
    low, high = _range(domain)
    gaps = (points[:, :, None] - search.points[:, None, :]).reshape(domain.dim, -1)
    gaps = domain.turned(gaps, jnp.zeros_like(gaps)) / jnp.where(high > low, high - low, 1)[:, None]
    return gaps.reshape(domain.dim, -1, MOST_POINTS)


def _log_density(domain: Domain, search: Search, kernels: _Kernels, points: Array) -> Array:
    """Relative to the uniform one."""
    gaps, widths = _gaps(domain, search, points), kernels.widths[:, None, None]
    normal = -jnp.square(gaps / widths) / 2 - jnp.log(widths * (2 * jnp.pi) ** 0.5)
    sizes = domain.sizes[:, None, None].astype(domain.dtype)
    table = jnp.log(jnp.where(gaps == 0, (1 - widths) * sizes, 0) + widths)
    both = domain.active(points)[:, :, None] & domain.active(search.points)[:, None, :]
    logs = jnp.where(both, jnp.where(domain.categorical[:, None, None], table, normal), 0)
    logs = jnp.pad(jnp.sum(logs, axis=0), [(0, 0), (0, 1)])
    return jax.nn.logsumexp(logs + jnp.log(kernels.weights)[None, :], axis=1)


def _novelty(domain: Domain, search: Search, points: Array) -> Array:
    """How many of a point's variables have values that have seldom been tried."""
    gaps = jnp.abs(_gaps(domain, search, points))
    is_near = jnp.where(domain.categorical[:, None, None], gaps == 0, gaps < 1 / _FIRST_POINTS)
    is_near &= domain.active(search.points)[:, None, :]
    is_near &= (lax.iota(jnp.int32, MOST_POINTS) < search.filled)[None, None, :]
    repeats, uses = jnp.sum(is_near, axis=2, dtype=domain.dtype), domain.active(points)
    return column_sums(jnp.where(uses, 1 / (1 + repeats), 0))

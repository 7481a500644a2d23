"""Costs that join values and constraint violations into one number."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.bits import on_pairs, same_width_int
from .._backend.platforms import float_limits
from .selection import best_indices, best_mask

_SQUEEZE = 4  # The top sixteenth of the exponents holds every violation, at 4 bits less.


def _edge_bits(dtype: np.dtype) -> np.ndarray:
    limits = np.finfo(dtype)
    edge = np.array(2.0 ** (limits.maxexp - 2 - (2**limits.nexp >> _SQUEEZE)), dtype)
    return edge.view(same_width_int(dtype))


# A TPU's float64 has the range of float32, so there the costs are those of float32.
@on_pairs(lambda sizes: _squeezed(sizes.astype(jnp.float32)).astype(sizes.dtype))
def _squeezed(sizes: Array) -> Array:
    bits = lax.bitcast_convert_type(sizes, same_width_int(sizes.dtype))
    return lax.bitcast_convert_type((bits >> _SQUEEZE) + _edge_bits(sizes.dtype), sizes.dtype)


@on_pairs(lambda cost: _unsqueezed(cost.astype(jnp.float32)).astype(cost.dtype))
def _unsqueezed(cost: Array) -> Array:
    bits = lax.bitcast_convert_type(cost, same_width_int(cost.dtype))
    return lax.bitcast_convert_type((bits - _edge_bits(cost.dtype)) << _SQUEEZE, cost.dtype)


def frontier(dtype: np.dtype) -> Array:
    """The least cost of an infeasible point."""
    return _squeezed(jnp.zeros((), dtype))


def feasible_first(values: Array, violations: Array) -> Array:
    """One float per point, comparable across generations. A NaN violation is worst. S, S -> S."""
    feasible = jnp.where(values < jnp.inf, jnp.minimum(values, frontier(values.dtype) / 2), values)
    return jnp.where(violations == 0, feasible, _squeezed(jnp.abs(violations)))


def as_penalties(cost: Array) -> Array:
    """Costs from `feasible_first` on the objective's scale, for selections that use sizes.

    An infeasible point gets the worst feasible value plus its violation (Deb, 2000). (n,) -> (n,).
    """
    dtype, edge, violations = cost.dtype, frontier(cost.dtype), _unsqueezed(cost)
    worst = jnp.max(jnp.where(cost < edge, cost, -jnp.inf))
    worst = jnp.where(jnp.isfinite(worst), worst, 0)
    margin = jnp.abs(worst) * jnp.finfo(dtype).eps
    return jnp.where((cost >= edge) & (cost < jnp.inf), worst + margin + violations, cost)


def relaxed(values: Array, violations: Array) -> Array:
    """`feasible_first`, with the quarter that violates least taken as feasible. (n,), (n,) -> (n,).

    On a thin feasible set few points are feasible, and the objective would go unseen.
    """
    tolerated = best_mask(violations, max(2, values.shape[0] // 4)) & (violations < jnp.inf)
    tolerated &= values < jnp.inf  # Without a value, only its violation ranks a point.
    return feasible_first(values, jnp.where(tolerated, 0, violations))


def adapt_penalty(weight: Array, values: Array, violations: Array) -> Array:
    """The next weight w in the smooth cost `value + (w violation)^2`; 0 stands for none yet.

    It first makes the two terms alike in size. Then it rises while the points lie far outside
    compared with their own scatter, and falls while they straddle the boundary, so the penalty
    stiffens only as fast as the search narrows. (), (n,), (n,) -> ().
    """
    n = values.shape[0]
    quartiles = np.array([n // 4, n - 1 - n // 4])
    low, high = violations[best_indices(violations, n)[quartiles]]
    better, worse = values[best_indices(values, n)[quartiles]]
    first = jnp.sqrt(worse - better) / high
    first = jnp.where(jnp.isfinite(first), first, 0)
    weight = jnp.where(
        high > 0, weight * jnp.where(low > 0.45 * high, 1.15, 0.95).astype(weight.dtype), weight
    )
    return jnp.minimum(
        jnp.where(weight > 0, weight, first), float(float_limits(weight.dtype).max) ** 0.5
    )


def within_bands(margins: Array, rows: Array, equalities: int) -> Array:
    """Margins for the rows of `Feedback.constraints`, cut to half of an equality's tolerance.

    The two rows of an equality sum to minus twice its tolerance. (M,), (M,) -> (M,).
    """
    if not equalities:
        return margins
    above, below = rows[-2 * equalities : -equalities], rows[-equalities:]
    room = jnp.tile(jnp.maximum(-(above + below) / 4, 0), 2)
    return jnp.concatenate([margins[: -len(room)], jnp.minimum(margins[-len(room) :], room)])


def augmented_terms(rows: Array, multipliers: Array, penalties: Array) -> Array:
    """What an augmented Lagrangian adds to the values (Rockafellar, 1973). (M, n) -> (n,)."""
    floor = jnp.where(penalties > 0, -multipliers / penalties, 0)
    felt = jnp.maximum(rows, floor[:, None])
    return jnp.sum(felt * (multipliers[:, None] + penalties[:, None] / 2 * felt), axis=0)

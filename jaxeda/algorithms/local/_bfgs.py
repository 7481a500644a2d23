"""A descent by BFGS that takes one value and gradient in each step.

There is no line search: every trial teaches the model, and one that fails also shortens the next
step. So all runs of a tile do the same work, and a kink is learned as a sharp curve. Lengths are in
the variables' `unit`, and only ratios of differences of values count.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.platforms import float_limits
from ..._backend.reductions import choose, first_true
from ..._domain.domain import Domain
from ...kernels import bounds

_FIRST_STEP = 0.3
_LEAST = 0.2  # The share of a step that is left after a failure.
_GROWTH = 2  # Of the longest step, and of the model where no curvature shows.
_MOST_SCALING = 2
_ROUNDING = 100  # Errors of a float, in a value.
_WILD = 10  # A rise of so many times the predicted fall says nothing of the curvature nearby.


class Descent(NamedTuple):
    trial: Array
    age: Array  # In trials. At 0, the fields below mean nothing.
    x: Array
    value: Array
    gradient: Array
    inverse: Array  # Of the Hessian.
    radius: Array  # The longest step of any variable.
    fall: Array  # The one that the gradient predicts for the trial.
    is_apart: Array  # (dim,): whether a variable at a bound has left the model of the others.


def begin(x: Array) -> Descent:
    zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
    square = zeros[:, None] * zeros[None, :]
    return Descent(x, jnp.int32(0), x, zero, zeros, square, zero, zero, zeros > 0)


def update(domain: Domain, unit: Array, descent: Descent, value: Array, gradient: Array) -> Descent:
    """With the value and the gradient at the trial."""
    gradient, is_first = gradient * unit, descent.age == 0
    gradient = jnp.where(jnp.isfinite(gradient) & (domain.scale > 0), gradient, 0)
    step, rise = (descent.trial - descent.x) / unit, value - descent.value
    # Where rounding hides the change of value, gradients still show it (Hager and Zhang, 2005).
    is_hidden = jnp.abs(rise) <= _ROUNDING * float(jnp.finfo(unit.dtype).eps) * jnp.abs(value)
    is_hidden &= value < jnp.inf
    rise = jnp.where(is_hidden, (jnp.sum(gradient * step) - descent.fall) / 2, rise)
    takes = is_first | (rise < 0)
    value = jnp.where(is_first, value, jnp.minimum(value, descent.value))
    inverse = _learned(descent, step, gradient, rise)
    first = _FIRST_STEP / jnp.maximum(jnp.max(jnp.abs(gradient)), float_limits(unit.dtype).tiny)
    inverse = jnp.where(is_first, jnp.where(jnp.eye(domain.dim, dtype=bool), first, 0), inverse)

    # After a failure, the step shrinks to the least of a parabola.
    length, share = jnp.max(jnp.abs(step)), descent.fall / (2 * (rise + descent.fall))
    shorter = length * jnp.where(share > _LEAST, jnp.minimum(share, 0.5), _LEAST)
    radius = jnp.where(takes, jnp.maximum(descent.radius, _GROWTH * length), shorter)
    radius = jnp.where(is_first, _GROWTH * _FIRST_STEP, radius)
    here = choose(
        takes, (descent.trial, value, gradient), (descent.x, descent.value, descent.gradient)
    )
    is_at_bound = (here[0] <= domain.lower) | (here[0] >= domain.upper)
    inverse, is_apart = _set_apart(inverse, is_at_bound, is_first | descent.is_apart)
    trial, fall = _aimed(domain, unit, here[0], here[2], inverse, radius, ~takes)
    return Descent(trial, descent.age + 1, *here, inverse, radius, fall, is_apart)


def shortest_step(x: Array, unit: Array) -> Array:
    """Below it, a step is lost in rounding. At 0 it has a floor, so that a search ends."""
    return float(jnp.finfo(x.dtype).eps) * (jnp.abs(x) + 1e-3 * jnp.minimum(unit, 1))


def moves(descent: Descent, unit: Array) -> Array:
    """Whether its next trial differs from its point by more than rounding."""
    return jnp.any(jnp.abs(descent.trial - descent.x) > shortest_step(descent.x, unit))


def _times(matrix: Array, vector: Array) -> Array:
    """For a symmetric matrix, in a form that fuses."""
    return jnp.sum(matrix * vector[:, None], axis=0)


def _learned(descent: Descent, step: Array, gradient: Array, rise: Array) -> Array:
    """The update of BFGS, after scaling up a model whose steps are too short (Al-Baali, 1998)."""
    change = jnp.where(step != 0, gradient - descent.gradient, 0)
    image = _times(descent.inverse, change)
    curve, expected = jnp.sum(step * change), jnp.sum(image * change)
    ratio = curve / expected
    scaling = jnp.where(descent.age == 1, ratio, jnp.clip(ratio, 1, _MOST_SCALING))
    learns = (curve > 0) & (ratio > 0) & (ratio < jnp.inf) & (rise < _WILD * descent.fall)
    other = ((1 + scaling / ratio) / 2 * step - scaling * image) / curve
    other = jnp.where(learns, other, 0)
    scaling = jnp.where(learns, scaling, jnp.where(rise < 0, _GROWTH, jnp.ones_like(rise)))
    outer = step[:, None] * other[None, :] + other[:, None] * step[None, :]
    return scaling * descent.inverse + outer


def _set_apart(inverse: Array, is_at_bound: Array, is_apart: Array) -> tuple[Array, Array]:
    """The model of the others if one more variable stays at its bound: a Schur complement."""
    places, is_due = lax.iota(jnp.int32, len(is_apart)), is_at_bound & ~is_apart
    is_next = is_due & (places == first_true(is_due))
    column = _times(inverse, is_next.astype(inverse.dtype))
    pivot = jnp.sum(jnp.where(is_next, column, 0))
    scaled = jnp.where(pivot > 0, column * lax.rsqrt(pivot), 0)
    across, down = is_next[:, None], is_next[None, :]
    others = jnp.where(across | down, 0, inverse - scaled[:, None] * scaled[None, :])
    return jnp.where(across & down, inverse, others), is_at_bound & (is_apart | is_next)


def _aimed(
    domain: Domain,
    unit: Array,
    x: Array,
    gradient: Array,
    inverse: Array,
    radius: Array,
    is_wary: Array,
) -> tuple[Array, Array]:
    """The next trial and its predicted fall. A variable stays at a bound that it is pushed into.

    A step slides along the bounds that it meets. One that `is_wary` ends at the first of them.
    """
    is_held = jnp.where(gradient > 0, x <= domain.lower, x >= domain.upper) & (gradient != 0)
    step = jnp.where(is_held, 0, _times(inverse, jnp.where(is_held, 0, -gradient)))
    wall = jnp.where(step > 0, domain.upper, domain.lower)
    reach = jnp.where(is_wary & (wall != x) & (step != 0), (wall - x) / (unit * step), jnp.inf)
    share = jnp.minimum(1, jnp.min(jnp.minimum(reach, radius / jnp.abs(step))))
    step = jnp.where(jnp.isfinite(share * step), share * step, 0)
    trial = jnp.where(
        reach <= share, wall, bounds.clip(x + unit * step, domain.lower, domain.upper)
    )
    return trial, jnp.sum(gradient * (x - trial) / unit)

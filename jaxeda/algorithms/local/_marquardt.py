"""A Levenberg-Marquardt descent, which takes one Jacobian of the residuals in each step.

The Jacobian comes from JAX, or from a batch of forward differences around the trial. As in `_bfgs`,
lengths are in the variables' `unit`, and a trial that fails shortens the next step.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.platforms import float_limits
from ..._backend.reductions import choose
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import bounds, regression

_FIRST_RADIUS, _FIRST_DAMPING = 2, 0.1  # The second is a share of the mean curvature.
_GROWTH = 2  # Of the radius, beyond the last step.
_GOOD, _FAIR = 0.6, 0.2  # Gains, as shares of the predicted one.
_EASING, _SLIGHT_EASING = 16, 2  # Of the damping, after each of those.
_STIFFENING = 2  # After a failure, in curvatures along the step.
_WALL = 0.2  # A share of the slope over the room, which slows a variable down ahead of its bound.
_LONGEST = 0.003  # A difference, in units.
_RIDGE = 4  # In rounding errors of the diagonal.


class Descent(NamedTuple):
    trial: Array
    age: Array  # In trials. At 0, the fields below mean nothing.
    x: Array
    value: Array  # The least that it has met, which may be that of a difference.
    own_value: Array  # At x.
    record: Array  # The best value of the run as the descent began.
    gradient: Array
    curvature: Array
    damping: Array
    radius: Array  # The longest step of any variable.
    fall: Array  # The one that the model predicts for the trial.


def begin(x: Array) -> Descent:
    zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
    square = zeros[:, None] * zeros[None, :]
    return Descent(x, jnp.int32(0), x, zero, zero, zero, zeros, square, zero, zero, zero)


def differences(domain: Domain, unit: Array, descent: Descent) -> Array:
    """The trial, and a point beside it along each real variable."""
    x = descent.trial
    # A variable near 0 takes its size from the distance over which it would undo the residuals.
    reach = unit * jnp.sqrt(descent.own_value / jnp.diagonal(descent.curvature))
    small = jnp.minimum(unit, 1)
    size = jnp.abs(x) + jnp.where((descent.age > 0) & (reach < unit), reach + 1e-6 * small, small)
    eps = float(jnp.finfo(x.dtype).eps)
    step = jnp.maximum(jnp.minimum(eps**0.5 * size, _LONGEST * unit), 4 * eps * jnp.abs(x))
    step = jnp.minimum(step, domain.width / 2)
    step = jnp.where(x + step > domain.upper, -step, step)
    is_moved = np.eye(domain.dim, dtype=bool)[:, ~domain.discrete]
    return jnp.concatenate([x[:, None], jnp.where(is_moved, (x + step)[:, None], x[:, None])], 1)


def per_unit_step(domain: Domain, feedback: Feedback) -> Feedback:
    """Turn the derivatives along a batch's differences into those along the coordinates."""
    assert feedback.gradients is not None and feedback.curvature is not None
    column = np.maximum(np.cumsum(~domain.discrete) - 1, 0)
    steps = feedback.points[np.arange(domain.dim), 1 + column] - feedback.points[:, 0]
    inverse = jnp.where(steps != 0, 1 / steps, 0)
    sized = inverse * domain.size_at(feedback.points[:, 0])
    return feedback.replace(
        gradients=feedback.gradients[column] * inverse[:, None],
        curvature=feedback.curvature[column][:, column] * sized[:, None] * sized[None, :],
    )


def update(domain: Domain, unit: Array, descent: Descent, feedback: Feedback) -> Descent:
    """With the value, the gradient and the curvature at the trial."""
    assert feedback.gradients is not None and feedback.curvature is not None
    value, least, is_first = feedback.cost[0], jnp.min(feedback.cost), descent.age == 0
    ratio = unit / domain.size_at(descent.trial)
    parts = feedback.gradients[:, 0] * unit, feedback.curvature * ratio[:, None] * ratio[None, :]
    gradient, curvature = (jnp.where(jnp.isfinite(part), part, 0) for part in parts)
    takes = is_first | (value < descent.own_value)
    first = _FIRST_DAMPING * jnp.sum(regression.diagonal(curvature)) / domain.dim
    damping, radius = _adapted(descent, unit, descent.own_value - value)
    damping = jnp.where(is_first, first, damping)
    radius = jnp.where(is_first, _FIRST_RADIUS, radius)
    x, value, gradient, curvature = choose(
        takes,
        (descent.trial, value, gradient, curvature),
        (descent.x, descent.own_value, descent.gradient, descent.curvature),
    )

    room = jnp.where(gradient > 0, x - domain.lower, domain.upper - x) / unit
    moves = (room > 0) & (domain.scale > 0) & ~domain.discrete
    slope = jnp.where(moves, gradient, 0)
    # So much keeps a step within the radius. More would hold back the least sensitive variables.
    damping = jnp.where(takes, jnp.minimum(damping, jnp.max(jnp.abs(slope)) / radius), damping)
    walls = jnp.where(moves, _WALL * jnp.abs(slope) / room, 0)
    step = _step(slope, curvature, moves, damping + walls)
    step *= jnp.minimum(1, radius / jnp.max(jnp.abs(step)))
    step = jnp.where(jnp.isfinite(step), step, 0)
    trial = bounds.clip(x + unit * step, domain.lower, domain.upper)

    step = (trial - x) / unit
    fall = -jnp.sum(step * (gradient + jnp.sum(curvature * step[:, None], axis=0) / 2))
    trial = jnp.where(jnp.abs(fall) <= float(jnp.finfo(x.dtype).eps) * value, x, trial)
    least, record = choose(
        is_first, (least, feedback.best_cost), (jnp.minimum(least, descent.value), descent.record)
    )
    model = gradient, curvature, damping, radius, fall
    return Descent(trial, descent.age + 1, x, least, value, record, *model)


def _adapted(descent: Descent, unit: Array, gain: Array) -> tuple[Array, Array]:
    """The damping and the radius, once the trial has gained so much."""
    step, damping, fall = (descent.trial - descent.x) / unit, descent.damping, descent.fall
    length = jnp.max(jnp.abs(step))
    eased = jnp.where(gain > _FAIR * fall, damping / _SLIGHT_EASING, damping)
    eased = jnp.where(gain > _GOOD * fall, damping / _EASING, eased)
    # A multiple of the old damping alone might take many failures to make a difference.
    more = jnp.maximum(damping, _STIFFENING * jnp.abs(fall) / jnp.sum(step * step))
    return choose(
        gain > 0,
        (eased, jnp.maximum(descent.radius, _GROWTH * length)),
        (damping + jnp.where(length > 0, more, 0), length / _GROWTH),
    )


def _step(slope: Array, curvature: Array, moves: Array, damping: Array) -> Array:
    limits, is_diagonal = float_limits(slope.dtype), jnp.eye(len(slope), dtype=bool)
    raised = curvature * (1 + _RIDGE * float(limits.eps)) + jnp.maximum(damping, limits.tiny)[None]
    others = jnp.where(moves[:, None] & moves[None, :], curvature, 0)
    return regression.solve_definite(jnp.where(is_diagonal, raised, others), -slope)

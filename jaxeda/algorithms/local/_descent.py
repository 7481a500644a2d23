"""One quasi-Newton descent to a local optimum, from values alone.

The model is a Gaussian whose covariance, `factor @ factor.T`, estimates the inverse Hessian of the
Lagrangian. Differences are taken along the factor's columns, in which the problem looks round.
"Values" and "slopes" have a first row for the objective, and then one for each constraint.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.reductions import choose, fusion_barrier
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import bounds, differences, feasibility
from ...kernels.linalg import matmul
from ...kernels.quadratic import constrained_step
from . import _line_search
from ._line_search import Line

# The stages. Central differences, which also measure curvature, take two batches.
LINE, FORWARD, CENTRAL_AHEAD, CENTRAL_BEHIND = range(4)

_RESIZE = 300  # The factor by which a difference step of the wrong size changes.
_REACH, _LONGEST_TRIAL = 2, 4  # In units: a step where no curvature shows, and any first trial.
_MOST_FAILURES, _MOST_STALLS = 4, 3
_RIPPLE = 0.08  # In units, the length within which the slope of a ripple turns around.


class Descent(NamedTuple):
    stage: Array
    x: Array
    values: Array  # (1 + constraints,)
    slopes: Array  # (1 + constraints, dim)
    factor: Array
    inverse: Array
    unit: Array  # (dim,): each variable's typical size.
    steps: Array  # (dim,): the difference step along each column.
    noise: Array  # The least difference between the objective's values that means anything.
    multipliers: Array
    weights: Array  # Of the violations, in the merit.
    margins: Array  # By which it aims inside each constraint.
    direction: Array
    length: Array  # Of the direction, in the factor's columns.
    line: Line
    is_guessed: Array  # Whether `unit` may be far off.
    resizes: Array  # The tries that are left to find difference steps of the right size.
    iterations: Array  # Since the last central differences.
    stalls: Array
    failures: Array
    failed_at: Array  # The merit at the last failure.
    is_rugged: Array  # Whether the last central differences met a plateau, or ripples.
    has_ended: Array


def relative_step(domain: Domain) -> float:
    """That of the first differences."""
    return max(1e-4, 10 * math.sqrt(jnp.finfo(domain.dtype).eps))


def first_unit(domain: Domain, is_guessed: Array) -> Array:
    """Without a scale from the user, a small start suggests a small variable."""
    size = jnp.abs(domain.start)
    return jnp.where(is_guessed & (size > 0), jnp.minimum(size, domain.scale), domain.scale)


def begin(domain: Domain, x: Array, unit: Array, is_guessed: Array) -> Descent:
    zeros, count = jnp.zeros(domain.dim, domain.dtype), jnp.int32(0)
    values, zero = jnp.zeros(1 + domain.constraint_rows, domain.dtype), zeros[0]
    factor, inverse = _axes(domain, relative_step(domain) * _size(domain, x, unit, False))
    return Descent(
        stage=jnp.int32(CENTRAL_AHEAD),
        x=x,
        values=values,
        slopes=jnp.zeros((len(values), domain.dim), domain.dtype),
        factor=factor,
        inverse=inverse,
        unit=unit,
        steps=zeros + 1,
        noise=zero,
        multipliers=values[1:],
        weights=values[1:],
        margins=values[1:],
        direction=zeros,
        length=zero,
        line=_line_search.begin(zero, zero, zero, zero),
        is_guessed=is_guessed,
        resizes=jnp.where(is_guessed, count + 3, count + 1),
        iterations=count,
        stalls=count,
        failures=count,
        failed_at=zero + jnp.inf,
        is_rugged=count > 0,
        has_ended=count > 0,
    )


def _axes(domain: Domain, steps: Array) -> tuple[Array, Array]:
    steps = jnp.minimum(steps, domain.width / 8)
    return jnp.diag(steps), jnp.diag(jnp.where(steps > 0, 1 / steps, 0))


def _size(domain: Domain, x: Array, unit: Array, is_guessed: Array | bool) -> Array:
    """The units at x, which are large enough for a difference step to show in it."""
    least = 30 * float(jnp.finfo(domain.dtype).eps) / relative_step(domain)
    size = jnp.maximum(unit, jnp.where(is_guessed, jnp.abs(x), least * jnp.abs(x)))
    return jnp.minimum(size, domain.width)


def _in_units(domain: Domain, descent: Descent, columns: Array) -> Array:
    """The largest entry of each column, in units."""
    size = _size(domain, descent.x, descent.unit, descent.is_guessed)
    return jnp.max(jnp.abs(columns) * jnp.where(size > 0, 1 / size, 0)[:, None], axis=0)


def line_points(domain: Domain, descent: Descent, n: int) -> Array:
    lengths = _line_search.trials(descent.line, n)
    points = descent.x[:, None] + descent.direction[:, None] * lengths[None, :]
    return bounds.clip(points, domain.lower, domain.upper)


def _centre(domain: Domain, descent: Descent) -> Array:
    """The point at which the differences are wanted."""
    moved = line_points(domain, descent, 1)[:, 0]
    return jnp.where(descent.stage == FORWARD, moved, descent.x)


def difference_points(domain: Domain, descent: Descent) -> Array:
    """A base point and a step from it along each column. Near a bound the base moves inward."""
    steps = jnp.where(descent.stage == CENTRAL_BEHIND, -descent.steps, descent.steps)
    centre, moves = _centre(domain, descent), descent.factor * steps[None, :]
    room = jnp.max(jnp.abs(moves), axis=1)
    base = jnp.clip(centre, domain.lower + room, domain.upper - room)
    first = jnp.where(descent.stage == CENTRAL_AHEAD, centre, base)  # So that x0 comes first.
    points = jnp.concatenate([first[:, None], base[:, None] + moves], axis=1)
    return bounds.clip(points, domain.lower, domain.upper)


def _values(domain: Domain, feedback: Feedback) -> Array:
    rows = feedback.constraints
    if rows is None:
        rows = jnp.full((domain.constraint_rows, len(feedback.values)), -1, domain.dtype)
    return jnp.concatenate([feedback.values[None], rows])


def merit(descent: Descent, values: Array) -> Array:
    """The objective plus the weighted violations (Powell, 1978). (1 + constraints, n) -> (n,)."""
    violations = jnp.maximum(values[1:] + descent.margins[:, None] / 2, 0)
    total = values[0] + jnp.sum(descent.weights[:, None] * violations, axis=0)
    return jnp.where(jnp.isnan(total), jnp.inf, total)


def after_line(domain: Domain, descent: Descent, feedback: Feedback) -> Descent:
    merits, is_cornered = merit(descent, _values(domain, feedback)), _is_cornered(descent)
    line, has_ended = _line_search.update(descent.line, merits, is_cornered, descent.noise)
    descent = descent._replace(line=line, stage=jnp.where(has_ended, FORWARD, descent.stage))

    length = descent.length * jnp.minimum(line.trial, 1)
    rounding = _rounding(domain, descent)
    step = jnp.maximum(2 * jnp.sqrt(descent.noise + length * rounding), 4 * rounding)
    step = jnp.maximum(step, relative_step(domain) * length)
    # The factor says nothing of how the constraints curve, so those get the usual short step.
    longest = 7 * math.sqrt(jnp.finfo(domain.dtype).eps) if domain.constraint_rows else 1e-2
    descent = descent._replace(steps=_at_most(domain, descent, step, longest))
    return _fail_if(has_ended & (line.lengths[1] == 0), domain, descent)


def _is_cornered(descent: Descent) -> Array:
    return jnp.any(descent.multipliers > 0)


def _rounding(domain: Domain, descent: Descent) -> Array:
    """How far rounding moves x, in the factor's columns."""
    moves = descent.inverse * (float(jnp.finfo(domain.dtype).eps) * descent.x)[None, :]
    return jnp.sqrt(jnp.sum(moves * moves))


def _at_most(domain: Domain, descent: Descent, step: Array, units: float) -> Array:
    return jnp.minimum(step, units / _in_units(domain, descent, descent.factor))


def _fail_if(failed: Array, domain: Domain, descent: Descent) -> Descent:
    """Measure the curvature anew, or end if that has not helped."""
    now = merit(descent, descent.values[:, None])[0]
    ends = (descent.iterations == 0) | (descent.failures >= _MOST_FAILURES)
    if domain.constraint_rows:  # A Lagrangian that curves downward may have ruined the factor.
        size = _size(domain, descent.x, descent.unit, False)
        factor, inverse = _axes(domain, relative_step(domain) * size)
        zeros, ends = jnp.zeros_like(descent.weights), ends | (descent.iterations == 1)
        again = descent._replace(
            factor=factor, inverse=inverse, steps=jnp.ones_like(size), weights=zeros
        )
    else:
        step = jnp.maximum(30 * jnp.sqrt(descent.noise), 100 * _rounding(domain, descent))
        again = descent._replace(steps=_at_most(domain, descent, step, 1e-2))
        ends |= descent.failed_at - now <= 10 * descent.noise
    again = again._replace(
        stage=jnp.int32(CENTRAL_AHEAD),
        resizes=jnp.int32(0),
        failures=descent.failures + 1,
        failed_at=now,
        has_ended=descent.has_ended | ends,
    )
    return choose(failed, again, descent)


def after_differences(domain: Domain, descent: Descent, feedback: Feedback) -> Descent:
    values, stage = _values(domain, feedback), descent.stage
    ahead = descent._replace(
        stage=jnp.int32(CENTRAL_BEHIND), values=values[:, 0], slopes=values[:, 1:]
    )
    forward, failed = _after_forward(domain, descent, values, feedback.points[:, 0])
    central = choose(stage == CENTRAL_AHEAD, ahead, _after_central(domain, descent, values))
    descent = fusion_barrier(choose(stage == FORWARD, forward, central))
    aimed = _aim(domain, descent)
    is_level = (descent.stage == LINE) & ~(aimed.line.slope < -2 * descent.noise)
    descent = choose(descent.stage == LINE, aimed, descent)
    return _fail_if((failed & (stage == FORWARD)) | is_level, domain, descent)


def _after_central(domain: Domain, descent: Descent, values: Array) -> Descent:
    """Scale each column to a curvature of 1 (Coope, 1989), once the steps have the right size."""
    base = values[:, :1]
    ahead, behind = descent.slopes - base, values[:, 1:] - base
    noise = differences.resolution(jnp.concatenate([ahead[0], behind[0]]))
    is_wild = ~jnp.all(jnp.isfinite(ahead + behind), axis=0)
    rises = jnp.where(is_wild[None, :], 0, (ahead - behind) / 2)
    bends = jnp.where(is_wild[None, :], 0, jnp.abs(ahead + behind))
    slope, bend = jnp.abs(rises[0]), bends[0]

    is_straight = bend <= 8 * noise
    is_felt = jnp.any(rises[1:] != 0, axis=0)
    is_flat = is_straight & (descent.is_guessed | (slope <= 30 * noise)) & ~is_felt
    is_coarse = descent.is_guessed & (bend > slope) & (bend > 30 * _RESIZE**2 * noise)
    steps = jnp.diagonal(descent.factor)
    wanted = jnp.where(
        is_wild | is_coarse, steps / _RESIZE, jnp.where(is_flat, steps * _RESIZE, steps)
    )
    factor, inverse = _axes(domain, wanted)
    wanted = jnp.diagonal(factor)
    resized = descent._replace(
        stage=jnp.int32(CENTRAL_AHEAD),
        factor=factor,
        inverse=inverse,
        unit=jnp.where(
            descent.is_guessed & (wanted != steps),
            jnp.minimum(wanted / relative_step(domain), domain.width),
            descent.unit,
        ),
        resizes=descent.resizes - 1,
        is_rugged=jnp.all(slope <= 30 * noise),
    )

    # Where no curvature shows, or that of the constraints is unknown, a step goes a few units.
    steepest = jnp.max(slope)
    floor = steepest if domain.constraint_rows else jnp.where(is_straight, 1e-3 * steepest, 0)
    reach = _in_units(domain, descent, descent.factor) * descent.steps / _REACH
    bend = jnp.maximum(jnp.maximum(bend, 4 * noise), jnp.maximum(slope, floor) * reach)
    root = jnp.sqrt(jnp.where(bend > 0, bend, jnp.where(reach > 0, reach, 1)))
    # Ripples curve both ways, and turn the slope around within a small part of a unit.
    is_wavy = jnp.abs(jnp.sum(ahead[0] + behind[0])) < 0.75 * jnp.sum(bends[0])
    is_short = jnp.sum(slope * reach) * _REACH < _RIPPLE * jnp.sum(bends[0])
    scaled = descent._replace(
        is_rugged=(is_wavy & is_short) | (descent.is_rugged & (descent.resizes == 0)),
        stage=jnp.int32(LINE),
        slopes=rises / root[None, :],
        factor=descent.factor * (descent.steps / root)[None, :],
        inverse=descent.inverse * (root / descent.steps)[:, None],
        noise=noise,
        iterations=jnp.int32(0),
        stalls=jnp.int32(0),
    )
    descent = choose((descent.resizes > 0) & jnp.any(wanted != steps), resized, scaled)
    return descent._replace(has_ended=descent.has_ended | ~jnp.all(jnp.isfinite(base)))


def _after_forward(
    domain: Domain, descent: Descent, values: Array, base: Array
) -> tuple[Descent, Array]:
    """Move to the line's end and learn from the change of gradient. Also whether that failed."""
    line, x = descent.line, _centre(domain, descent)
    rises = values[:, 1:] - values[:, :1]
    slopes, noise = rises / descent.steps[None, :], differences.resolution(rises[0])
    reached = values[:, 0] + matmul(slopes, matmul(descent.inverse, x - base))
    gain = line.merit - merit(descent, reached[:, None])[0]
    if not domain.constraint_rows:  # With a curvature of 1, a forward difference is off by this.
        is_sure = (descent.steps == jnp.max(descent.steps)) & jnp.any(descent.factor != 0, axis=0)
        slopes = slopes - jnp.where(is_sure, descent.steps / 2, 0)[None, :]

    changes = slopes - descent.slopes
    y = changes[0] + jnp.sum(descent.multipliers[:, None] * changes[1:], axis=0)
    damping = jnp.where(_is_cornered(descent), 0.2, jnp.asarray(1e-3, domain.dtype))
    factor, inverse, slopes = differences.bfgs_update(
        descent.factor, descent.inverse, slopes, matmul(descent.inverse, x - descent.x), y, damping
    )
    moved = descent._replace(
        stage=jnp.int32(LINE),
        x=x,
        values=reached,
        slopes=slopes,
        factor=factor,
        inverse=inverse,
        noise=noise,
        iterations=descent.iterations + 1,
        stalls=jnp.where(gain > 4 * noise, 0, descent.stalls + 1),
    )

    # The line's end was only predicted. If it disappoints, the best point on the line replaces it.
    retreats = ~(gain > 0.3 * (line.merit - line.merits[1])) & (line.trial != line.lengths[1])
    is_finite = jnp.all(jnp.isfinite(rises))
    stayed = descent._replace(line=line._replace(trial=line.lengths[1]))
    failed = ~retreats & (~is_finite | (moved.stalls >= _MOST_STALLS))
    return choose(retreats | ~is_finite, stayed, moved), failed


def _aim(domain: Domain, descent: Descent) -> Descent:
    """The step that is best for the model, within the box and the linearized constraints."""
    x, values, slopes, factor = descent.x, descent.values, descent.slopes, descent.factor
    if domain.constraint_rows:  # Rounding would leave a point on a constraint infeasible.
        sizes = matmul(jnp.abs(matmul(slopes[1:], descent.inverse)), jnp.abs(x))
        wanted = float(jnp.finfo(domain.dtype).eps) ** 0.75 * (sizes + jnp.abs(values[1:]))
        descent = descent._replace(
            margins=feasibility.within_bands(wanted, values[1:], domain.equalities)
        )
    offsets = jnp.concatenate([values[1:] + descent.margins, x - domain.upper, domain.lower - x])
    step, multipliers = constrained_step(
        slopes[0],
        jnp.concatenate([slopes[1:], factor, -factor]),
        jnp.where(descent.stage == LINE, offsets, -jnp.inf),
    )
    multipliers, direction = multipliers[: domain.constraint_rows], matmul(factor, step)
    weights = jnp.maximum(1.1 * multipliers, (descent.weights + multipliers) / 2)
    descent = descent._replace(multipliers=multipliers, weights=weights)

    now, predicted = merit(descent, jnp.stack([values, values + matmul(slopes, step)], axis=1))
    slope = predicted - now if domain.constraint_rows else jnp.sum(slopes[0] * step)
    room = jnp.where(direction > 0, domain.upper - x, x - domain.lower)
    longest = jnp.min(jnp.where(direction != 0, room / jnp.abs(direction), jnp.inf))
    first = jnp.minimum(1, _LONGEST_TRIAL / _in_units(domain, descent, direction[:, None])[0])
    is_finite = jnp.all(jnp.isfinite(direction))
    return descent._replace(
        direction=jnp.where(is_finite, direction, 0),
        length=jnp.where(is_finite, jnp.sqrt(jnp.sum(step * step)), 0),
        line=_line_search.begin(
            now, jnp.where(is_finite, slope, 0), first, jnp.maximum(longest, 1)
        ),
    )


def deviations(descent: Descent) -> Array:
    """Those of the model's Gaussian, at the size of its last step."""
    spread = descent.length * jnp.sqrt(jnp.sum(descent.factor * descent.factor, axis=1))
    return jnp.where((spread < jnp.inf) & (descent.length > 0), spread, descent.unit)

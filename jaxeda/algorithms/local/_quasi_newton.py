"""A quasi-Newton descent as an algorithm, with gradients from JAX or from differences."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.reductions import choose
from ..._base import checks
from ..._base.struct import checked
from ..._core.algorithm import Algorithm
from ..._core.phase import Phase, widest
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import feasibility, random
from ..strategies._cmaes import random_start
from . import _bfgs, _descent
from ._descent import Descent

LINE_PHASE, DIFFERENCE_PHASE, GRADIENT_PHASE = range(3)
_LARGEST = 4000
_PATIENCE = 18  # Steps by gradients in a row that gain nothing. At 20, a run would count as flat.
_STEPS_PER_VARIABLE = 100  # A wrong gradient may gain a little for ever.
_START_STREAM = 1


class Approach(NamedTuple):
    """A descent by gradients, from whose end the differences go on. All zeros stand for its end."""

    descent: _bfgs.Descent
    idle: Array
    is_active: Array


class Search(NamedTuple):
    descent: Descent
    has_converged: Array  # Whether the last batch ended a descent at a feasible optimum.
    mean: Array
    std: Array
    approach: Approach | None = None


class QuasiNewton(Algorithm[Search], kw_only=True):
    """A local search that needs few evaluations on smooth problems, with or without constraints.

    If JAX can differentiate the objective, and that has no constraints or callbacks, `minimize`
    first descends by BFGS with one value and gradient in each step. Values alone then confirm the
    end, or go on from it, so a zero, NaN or wrong gradient costs only a few evaluations.

    By values, it keeps a Gaussian whose covariance estimates the inverse Hessian. A generation
    tries a few points along the Newton step, and then one batch of finite differences along the
    covariance's own axes, from which BFGS learns. So neither the variables' units nor their
    correlation slow it down for long. The step keeps the bounds, and each constraint has a
    multiplier and a weight of its own, as in sequential quadratic programming.

    If `x0` comes without a `scale`, it finds each variable's scale itself. With `tol=0` it starts
    again from a random point after each local optimum. It is for real variables, up to 4000, and
    for objectives without noise. `tell` needs every point that was asked.

    Args:
        population_size: the number of points in each batch along the step, at least 4 if it is
            given. The default, 1, needs the fewest evaluations. In D dimensions a batch of
            differences has D + 1.
        gradients: False keeps it to values. So does a combinator such as `Restarts`, and a sweep
            unless this is True.

    References:
        Coope, "A conjugate direction implementation of the BFGS algorithm with automatic scaling",
        1989.

        Powell, "A fast algorithm for nonlinearly constrained optimization calculations", 1978.

    Examples:
        >>> problem = jaxeda.problems.get("rosenbrock", 3)
        >>> result = jaxeda.minimize(problem, problem.space, jaxeda.QuasiNewton(), target=1e-6)
        >>> bool(result.success), bool(result.nfev < 600)
        (True, True)
    """

    gradients: bool | None = checked(checks.switch, default=None, static=True)

    separates_constraints: ClassVar[bool] = True

    def _takes_gradients(self, domain: Domain) -> bool:
        return domain.has_gradients and self.gradients is not False

    def default_population(self, dim: int) -> int:
        return 1

    def validate(self, domain: Domain) -> None:
        if domain.discrete.any():
            raise TypeError(
                "QuasiNewton needs differences, so it is for real variables; with discrete ones "
                "use Auto"
            )
        if domain.shares_key:
            raise ValueError(
                "QuasiNewton compares values across generations, which shared_key makes "
                "meaningless; use CMAES or the default"
            )
        if domain.dim > _LARGEST:
            raise MemoryError(
                f"QuasiNewton needs about {domain.dim**2:,} numbers for each of its matrices, and "
                f"takes up to {_LARGEST} variables; use LowRankES or UMDAc"
            )

    def start(self, key: Array, domain: Domain) -> Search:
        x = domain.start if domain.warm else random_start(_start_key(key), domain)
        is_guessed = jnp.asarray(domain.is_scale_guessed)
        descent = _descent.begin(domain, x, _descent.first_unit(domain, is_guessed), is_guessed)
        approach = _approach_from(x) if self._takes_gradients(domain) else None
        return Search(descent, jnp.zeros((), bool), x, domain.scale, approach)

    def propose(self, key: Array, domain: Domain, search: Search, phase: int = 0) -> Array:
        if search.approach is not None and phase == GRADIENT_PHASE:
            return search.approach.descent.trial[:, None]
        return propose(key, domain, search.descent, phase, self.population(domain.dim))

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        if feedback.violations is not None and feedback.constraints is None:
            raise ValueError(
                "QuasiNewton needs each constraint's own value; give init their numbers, as in "
                "init(key, space, inequalities=2)"
            )
        if feedback.phase == GRADIENT_PHASE:
            return _after_gradient(domain, search, feedback)
        descent = update(domain, search.descent, feedback)
        if feedback.phase == LINE_PHASE:
            return search._replace(descent=descent, has_converged=jnp.zeros((), bool))
        # An end in a flat or undefined region, or outside the constraints, is no optimum.
        is_optimum = (descent.noise > 0) & (feedback.best_cost < jnp.inf)
        if feedback.violations is not None:
            is_optimum &= feedback.best_cost < feasibility.frontier(domain.dtype)
        anywhere = random_start(_start_key(key), domain.replace(scale=descent.unit))
        fresh = _descent.begin(domain, anywhere, descent.unit, descent.is_guessed)
        return Search(
            choose(descent.has_ended, fresh, descent),
            descent.has_ended & is_optimum,
            feedback.best_point,
            _descent.deviations(descent),
            search.approach
            and choose(descent.has_ended, _approach_from(anywhere), search.approach),
        )

    def summary(self, domain: Domain, search: Search) -> Summary:
        return {"mean": search.mean, "std": search.std}

    def spread(self, domain: Domain, search: Search) -> Array:
        descent = search.descent
        spread = jnp.max(jnp.where(descent.unit > 0, search.std / descent.unit, 0))
        # A short step shows convergence only at a feasible point, and if it is being taken.
        is_telling = (descent.stage <= _descent.FORWARD) & jnp.all(descent.values[1:] <= 0)
        return jnp.where(search.has_converged, 0, jnp.where(is_telling, spread, 1))

    def footprint(self, domain: Domain) -> int:
        return (2 * domain.dim + domain.constraint_rows) * widest(self.batch_plan(domain))

    def batch_plan(self, domain: Domain) -> Sequence[Phase]:
        stage = int(self._takes_gradients(domain))
        line = Phase(self.population(domain.dim), False, is_design=True, stage=stage)
        differences = Phase(domain.dim + 1, is_design=True, stage=stage)
        return [line, differences] + [Phase(1, takes_gradients=True)] * stage

    def phase(self, domain: Domain, search: Search) -> Array:
        if search.approach is None:
            return phase_of(search.descent)
        return jnp.where(search.approach.is_active, GRADIENT_PHASE, phase_of(search.descent))


def _approach_from(x: Array) -> Approach:
    return Approach(_bfgs.begin(x), jnp.int32(0), jnp.ones((), bool))


def _after_gradient(domain: Domain, search: Search, feedback: Feedback) -> Search:
    assert search.approach is not None and feedback.gradients is not None
    (old, idle, _), waiting = search.approach, search.descent
    unit = jnp.where(waiting.unit > 0, waiting.unit, 1)
    new = _bfgs.update(domain, unit, old, feedback.cost[0], feedback.gradients[:, 0])
    idle = jnp.where((old.age == 0) | (new.value < old.value), 0, idle + 1)
    goes_on = (idle < _PATIENCE) & (new.age < _STEPS_PER_VARIABLE * domain.dim)
    return Search(
        _descent.begin(domain, new.x, waiting.unit, waiting.is_guessed),
        jnp.zeros((), bool),
        feedback.best_point,
        jnp.where(old.age == 0, domain.scale, jnp.abs(old.trial - old.x)),
        Approach(new, idle, goes_on & _bfgs.moves(new, unit)),
    )


def _start_key(key: Array) -> Array:
    return random.substream(key, _START_STREAM)


def phase_of(descent: Descent) -> Array:
    return (descent.stage != _descent.LINE).astype(jnp.int32)


def propose(key: Array, domain: Domain, descent: Descent, phase: int, line_width: int) -> Array:
    if phase == LINE_PHASE:
        points = _descent.line_points(domain, descent, line_width)
    else:
        points = _descent.difference_points(domain, descent)
    return domain.confine(key, jnp.where(jnp.isnan(points), descent.x[:, None], points), "clip")


def update(domain: Domain, descent: Descent, feedback: Feedback) -> Descent:
    """An end that comes in a batch along the line is to be acted on after the next batch."""
    after = _descent.after_line if feedback.phase == LINE_PHASE else _descent.after_differences
    return after(domain, descent, feedback)

"""Refine each run's best point by gradients, inside the bounds and the budget."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.masking import only_where
from .._backend.reductions import choose
from .._backend.tracing import Traced
from .._base.numeric import full_precision_products
from .._base.struct import PyTree, of_run
from .._constraints import summed
from .._core.best import feasible_value
from .._core.convergence import Convergence
from .._core.state import has_started
from .._core.tracker import Record
from .._domain.domain import Domain
from .._driver.job import Job
from .._driver.run_queue import RunQueue
from .._objective.objective import UserProblem
from .._result import History, Status
from ..kernels.feasibility import feasible_first
from ..kernels.selection import arg_least

_PATIENCE = 30  # Steps without a new best; an optimizer with momentum overshoots for a while.


class _Descent(NamedTuple):
    point: Array
    optimizer: Any
    record: Record
    stalled: Array
    convergence: Convergence


@functools.cache
def _lbfgs() -> Any:
    import optax

    return optax.lbfgs()


def checked_optimizer(polish: Any, problem: UserProblem, on_host: bool) -> Any:
    if polish is None or polish is False:
        return None
    if on_host or problem.noisy:
        raise ValueError(
            "polish needs gradients, so the objective must be in JAX and free of noise"
        )
    if polish is not True and not (hasattr(polish, "init") and hasattr(polish, "update")):
        raise TypeError(
            f"polish must be True or an optax optimizer such as optax.lbfgs(), got {polish!r}"
        )
    return _lbfgs() if polish is True else polish


def version_of(optimizer: Any, domain: Domain) -> Hashable:
    """Trace a user's optimizer, as `own_code` does their algorithm."""
    if optimizer is None or optimizer is _lbfgs():
        return None
    import optax

    def step(_: None, point: Array, value: Array) -> Any:
        own, extras = optax.with_extra_args_support(optimizer), {"value_fn": jnp.sum}
        return own.update(point, own.init(point), point, value=value, grad=point, **extras)

    shapes = [jax.ShapeDtypeStruct(shape, domain.dtype) for shape in [(domain.dim,), ()]]
    return Traced.of(step, None, shapes, reusable=True).key()


def polish(job: Job, queue: RunQueue) -> RunQueue:
    runs = job.run_at(jnp.arange(job.tiling.rows, dtype=jnp.int32), queue.device[0])

    def one(item: tuple[Array, Record]) -> Record:
        if not job.spares_calls:
            return _polish_run(job, *item)
        # A run that never met the guards has no point at which its objective may be called.
        allowed = has_started(item[1]) & (item[1].fun < jnp.inf)
        return choose(allowed, only_where(allowed, _polish_run, job, *item), item[1])

    with full_precision_products():
        records = lax.map(
            one, (runs, queue.records), batch_size=job.tiling.tile if job.tiling.tile > 1 else None
        )
    if queue.history is None:
        return queue._replace(records=records)
    last = (
        jnp.arange(job.tiling.rows),
        jnp.maximum(records.nit - 1, 0) if job.recorders.every_generation else -1,
    )
    spread = jnp.take_along_axis(
        queue.history.spread, arg_least(-queue.history.nfev.astype(jnp.float32), 1)[:, None], 1
    )[:, 0]
    final = History(records.fun, records.nfev, spread)
    history = jax.tree.map(lambda column, now: column.at[last].set(now), queue.history, final)
    return queue._replace(records=records, history=history)


@jax.custom_jvp
def _differentiable(value_and_gradient: Traced, x: list[Array]) -> Array:
    """The objective, whose derivative comes from the gradient that was traced with it."""
    return value_and_gradient(x)[0]


@_differentiable.defjvp
def _along_gradient(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    value, slopes = primals[0](primals[1])
    terms = [
        jnp.sum(slope.astype(value.dtype) * tangent.astype(value.dtype))
        for slope, tangent in zip(slopes, tangents[1], strict=True)
        if slope is not None
    ]
    return value, sum(terms, jnp.zeros_like(value))


def _polish_run(job: Job, run: Array, record: Record) -> Record:
    import optax

    objective, domain, limits = of_run((job.objective, job.domain, job.limits), run)
    optimizer = optax.with_extra_args_support(job.polish)
    budget = jnp.minimum(limits.max_evals, record.nfev) + limits.final_evals

    # The user's own optimizer has its rates in the user's units.
    unit = domain.unit if job.polish is _lbfgs() else jnp.ones_like(domain.unit)

    def inside(point: Array) -> Array:
        return jnp.where(
            point < domain.lower, domain.lower, jnp.where(point > domain.upper, domain.upper, point)
        )

    known_to_be_allowed = jax.tree.leaves(record.x)

    def evaluate(point: Array) -> tuple[Array, Array]:
        x = jax.tree.leaves(domain.decode_one(inside(point)))
        each, allowed = objective.measure(lax.stop_gradient(x))
        if any(objective.readers):
            each = objective.one(lax.stop_gradient(x), None)[1]
        if allowed is None:
            value = _differentiable(objective.gradient, x)
        else:
            value = _differentiable(objective.gradient, choose(allowed, x, known_to_be_allowed))
            value = jnp.where(allowed, value, jnp.inf)
        return value, summed(each) if each else jnp.zeros_like(value)

    def reached(record: Record) -> Array:
        return (record.fun <= limits.target) & (record.violation == 0)

    def goes_on(descent: _Descent) -> Array:
        record = descent.record
        return (
            (record.nfev < budget)
            & (descent.stalled < _PATIENCE)
            & ~reached(record)
            & (record.fun < jnp.inf)
            & has_started(record)
        )

    def step(descent: _Descent) -> _Descent:
        point, state, record, stalled, convergence = descent
        (value, violation), gradient = jax.value_and_grad(evaluate, has_aux=True)(point)
        better = feasible_first(value, violation) < feasible_first(record.fun, record.violation)
        record = choose(
            better,
            record._replace(
                point=point, x=domain.decode_one(point), fun=value, violation=violation
            ),
            record,
        )

        blocked = ((point <= domain.lower) & (gradient > 0)) | (
            (point >= domain.upper) & (gradient < 0)
        )
        gradient = jnp.where(blocked | ~jnp.isfinite(gradient), 0, gradient)
        update, new_state = optimizer.update(
            gradient * unit,
            state,
            point / unit,
            value=value,
            grad=gradient * unit,
            value_fn=lambda scaled: evaluate(scaled * unit)[0],
        )
        update *= unit
        new_state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new_state, state)
        searched = sum(
            steps
            for _, steps in optax.tree_utils.tree_get_all_with_path(
                new_state, "num_linesearch_steps"
            )
        )
        # A line search that would pass the budget ends the descent; its outcome is never used.
        nfev = jnp.minimum(record.nfev + 1 + jnp.asarray(searched, jnp.int32), budget)
        moved = inside(point + jnp.where(jnp.isfinite(update), update, 0).astype(domain.dtype))
        stalled = jnp.where(
            jnp.all(moved == point) & jnp.all(gradient == 0),
            _PATIENCE,
            jnp.where(better, 0, stalled + 1),
        )
        best = record.point, feasible_value(record.fun, record.violation)
        found = point, feasible_value(value, violation)
        convergence = convergence.followed(domain, best, found, domain.dim + 1, nfev)
        return _Descent(moved, new_state, record._replace(nfev=nfev), stalled, convergence)

    best = record.point, feasible_value(record.fun, record.violation)
    first = Convergence.at(domain, *best, record.has_converged)
    state = jax.tree.map(jnp.asarray, optimizer.init(record.point / unit))
    end = lax.while_loop(goes_on, step, _Descent(record.point, state, record, jnp.int32(0), first))
    best = end.record.point, feasible_value(end.record.fun, end.record.violation)
    has_converged = end.convergence.holds(domain, *best)
    has_gained = end.record.fun < record.fun
    if objective.constraints is None:  # A constraint, like a plateau, stalls a descent anywhere.
        has_converged |= has_gained & (end.stalled >= _PATIENCE) & (end.convergence.batches > 0)
    has_converged = jnp.where(has_gained, has_converged, record.has_converged)
    has_gained |= record.has_gained
    record = end.record._replace(has_converged=has_converged, has_gained=has_gained)
    if record.aux is not None:
        record = record._replace(aux=objective.one(record.x, None)[3])
    status = jnp.where(
        (record.status == int(Status.INFEASIBLE)) & (record.violation == 0),
        int(Status.CONVERGED),
        record.status,
    )
    return record._replace(status=jnp.where(reached(record), int(Status.TARGET), status))

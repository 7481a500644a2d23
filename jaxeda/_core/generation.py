"""One generation of one run, which every entry point of the library goes through.

    batch = ask(plan, state)                     propose, confine, and cut to the budget
    state = tell(plan, state, batch, evaluated)  keep the best, update each tracker and the search

What evaluates the batch in between is up to the caller: the same program, another program, Python,
or the user's own loop. All of this is traced, and `vmap` makes many runs of it.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._backend.gathers import take_column
from .._backend.layouts import runs_in_lanes
from .._backend.reductions import (
    barrier_on_cpu,
    choose,
    count,
    first_true,
    pinned_on_accelerator,
    running_count,
    where_changed,
)
from .._base import checks, streams
from .._base.numeric import full_precision_products
from .._base.struct import PyTree, Struct, static
from .._domain.domain import Domain
from .._objective.noise import Noise
from .._objective.objective import Evaluated
from ..kernels import random
from ..kernels.selection import best_index
from .best import blank, keep_best, keep_last
from .limits import Limits
from .protocol import AlgorithmProtocol, checked_proposal, checked_summary
from .state import Candidates, Feedback, State, has_started, is_noisy
from .tracker import Record, Step, Tracker

_T = TypeVar("_T")


class Plan(Struct, eq=False):
    """What stays the same throughout a run. Its numbers are leaves."""

    algorithm: AlgorithmProtocol
    trackers: tuple[Tracker, ...] = ()
    limits: Limits | None = None  # None in a user's own loop.
    noise: Noise = static(default=Noise())
    # The structure of the objective's aux, and the shape and dtype of each leaf.
    aux: PyTree = static(default=None)
    # Whether only the last batch counts, since points that share a key compare only among them.
    forgets: bool = static(default=False)
    # Whether a constraint, a cache or a known value may spare some calls of the objective.
    spares_calls: bool = static(default=False)
    # Whether the algorithm `stores_batch`, and a run never goes on after an incomplete one. Its
    # points then need no pass through memory to be confined, or to be kept as they were.
    renews_batch: bool = static(default=False)


def init(plan: Plan, key: Array, domain: Domain) -> State:
    """Make the state before any evaluation."""
    state = _first_state(plan.algorithm, key, domain)
    if plan.aux is not None:
        structure, shapes = plan.aux
        blanks = (jnp.full(shape, blank(dtype), dtype) for shape, dtype in shapes)
        state = state.replace(best_aux=structure.unflatten(blanks))
    return state.replace(tracked={tracker.name: tracker.init(state) for tracker in plan.trackers})


def ask(plan: Plan, state: State, phase: int, is_due: Array | bool = True) -> Candidates:
    """Propose the run's next points. If it is not due, their mask is all false."""
    domain, algorithm = state.domain, plan.algorithm
    # The update before this had the run's key itself, and may have drawn from it.
    key = random.substream(state.key, streams.PROPOSAL)
    with full_precision_products():
        points, mask, is_dense = checked_proposal(algorithm, key, domain, state.search, phase)
    if domain.warm and not algorithm.batch_plan(domain)[phase].is_given:
        is_x0 = (lax.iota(jnp.int32, len(mask)) == first_true(mask)) & ~has_started(state)
        points = jnp.where(is_x0[None, :], domain.start[:, None], points)
    if not plan.renews_batch:
        points = pinned_on_accelerator(domain.confine(key, points, "clip"))
    points = runs_in_lanes(points)
    keys = plan.noise.keys(state, len(mask)) if plan.noise.has_keys else None
    batch = Candidates(points, mask & is_due, is_due, keys)
    if plan.spares_calls:  # Only the evaluation shows where the budget ends.
        return batch
    return _within_budget(plan, state, batch, batch.mask, is_dense)


def tell(
    plan: Plan, state: State, batch: Candidates, evaluated: Evaluated, phase: int
) -> tuple[State, Step]:
    """Keep what the run wants of an evaluated batch, and learn from it.

    A batch that is not complete, since the budget cut it short or the run is not due, leaves the
    search as it was. If it holds any point, it counts as the run's last generation.
    """
    if plan.spares_calls:
        batch = _within_budget(plan, state, batch, evaluated.counted(batch.mask))
    step = track(plan, state, batch, evaluated)
    feedback = step.feedback.replace(phase=phase)
    state = learn(plan, step.after, feedback, step.best.flat, batch.complete)
    cut_short = ~jnp.asarray(batch.complete) & (count(batch.mask) > 0)
    return state.replace(nit=state.nit + cut_short.astype(jnp.int32)), step


def track(plan: Plan, state: State, batch: Candidates, evaluated: Evaluated) -> Step:
    """Update the best point, the counts and each tracker. This is the first half of `tell`."""
    after, feedback, best = (keep_last if plan.forgets else keep_best)(state, batch, evaluated)
    step = Step(state, after, batch, evaluated, feedback, best)
    for tracker in plan.trackers:
        old = state.tracked[tracker.name]
        new, feedback = tracker.update(old, step)
        new = choose(batch.complete, new, old) if tracker.needs_whole_batches else new
        step = step._replace(after=step.after.with_entry(tracker.name, new), feedback=feedback)
    return step


def learn(
    plan: Plan, state: State, feedback: Feedback, flat: Array, enabled: Array | bool
) -> State:
    """Update the search, if `enabled`. This is the second half of `tell`."""
    algorithm, key = plan.algorithm, random.advance(state.key)
    feedback = _across_seams(state.domain, feedback)
    with full_precision_products():  # For a user's own model.
        search = algorithm.update(key, state.domain, state.search, feedback)
    _check_unchanged_types(state.search, search)
    nit = state.nit + int(algorithm.batch_plan(state.domain)[feedback.phase].ends_generation)
    search = where_changed(runs_in_lanes, search, state.search)
    old = state.search._replace(points=search.points) if plan.renews_batch else state.search
    key, search, nit, flat_batches = choose(
        jnp.asarray(enabled),
        (key, search, nit, jnp.where(flat, state.flat_batches + 1, 0)),
        (state.key, old, state.nit, state.flat_batches),
    )
    return state.replace(key=key, search=search, nit=nit, flat_batches=flat_batches)


def record_of(plan: Plan, state: State) -> Record:
    """Sum a run up, with the result of each tracker."""
    assert plan.limits is not None
    algorithm, domain, yes = plan.algorithm, state.domain, jnp.ones((), bool)
    model = checked_summary(algorithm, domain, state.search)
    record = Record(
        point=state.best_point,
        x=domain.decode_one(state.best_point),
        fun=state.best_fun,
        violation=state.best_violation,
        nfev=state.nfev,
        nit=state.nit,
        status=plan.limits.status(algorithm, state),
        mean=domain.decode_centre(model["mean"]),
        model=model,
        aux=state.best_aux,
        is_noisy=jnp.asarray(is_noisy(state)),
        has_converged=~yes,
        has_gained=yes,
        failures=jnp.zeros_like(state.nfev),
        tracked={},
    )
    for tracker in plan.trackers:
        record = tracker.result(algorithm, state, record)
    return record


def in_phase(algorithm: AlgorithmProtocol, state: State, act: Callable[[int], _T]) -> _T:
    """Call `act(phase)` for the phase that the run is in."""
    phases = range(len(algorithm.batch_plan(state.domain)))
    if len(phases) == 1:
        return act(0)
    phase = algorithm.phase(state.domain, state.search)
    if not checks.is_traced(phase):
        return act(int(phase))
    return lax.switch(phase, [functools.partial(act, index) for index in phases])


def with_summary(algorithm: AlgorithmProtocol, state: State) -> State:
    """Add the model, which a state shows in the user's hands."""
    summary = checked_summary(algorithm, state.domain, state.search)
    return state.replace(summary=jax.tree.map(_strongly_typed, summary))


@jax.jit  # So that it is traced once for all programs of a call.
def _first_state(algorithm: AlgorithmProtocol, key: Array, domain: Domain) -> State:
    with full_precision_products():
        search = jax.tree.map(_strongly_typed, algorithm.start(key, domain))
    domain = domain.replace(is_scale_guessed=False, prior=None)  # All states have one structure.
    worst, none = jnp.full((), jnp.inf, domain.dtype), jnp.zeros((), domain.dtype)
    zero = jnp.zeros((), jnp.int32)
    return State(key, domain, search, domain.start, worst, none, zero, zero, zero)


def _within_budget(
    plan: Plan, state: State, batch: Candidates, counts: Array, is_dense: bool = False
) -> Candidates:
    """Cut the batch before the first point that `counts` and that the budget does not allow.

    `is_dense` says that the mask is all true or all false, which spares a running sum.
    """
    if plan.limits is None:
        return batch
    left = plan.limits.evaluations_left(state)
    calls = lax.iota(jnp.int32, len(counts)) + 1 if is_dense else running_count(counts)
    complete = barrier_on_cpu(batch.complete & (count(counts) <= left))
    return batch._replace(mask=batch.mask & (calls <= left), complete=complete)


def _across_seams(domain: Domain, feedback: Feedback) -> Feedback:
    """Points on both sides of a periodic variable's seam become neighbours of the batch's best."""
    if not domain.periodic.any():
        return feedback
    centre = take_column(feedback.points, best_index(feedback.cost))[:, None]
    best = domain.turned(feedback.best_point[:, None], centre)[:, 0]
    return feedback.replace(points=domain.turned(feedback.points, centre), best_point=best)


def _check_unchanged_types(old: PyTree, new: PyTree) -> None:
    structure: Any = jax.tree.structure(old)
    if structure != jax.tree.structure(new):
        raise TypeError(
            f"a generation changed the search from {structure} to {jax.tree.structure(new)}"
        )
    for (path, before), after in zip(
        jax.tree.leaves_with_path(old), jax.tree.leaves(new), strict=True
    ):
        if (before.shape, before.dtype) != (jnp.shape(after), jnp.result_type(after)):
            raise TypeError(
                f"a generation changed {jax.tree_util.keystr(path)} from "
                f"{before.dtype}{list(before.shape)} to "
                f"{jnp.result_type(after)}{list(jnp.shape(after))}"
            )


def _strongly_typed(leaf: ArrayLike) -> Array:
    """A weakly typed leaf would make the second step compile again."""
    return lax.convert_element_type(leaf, jnp.result_type(leaf))

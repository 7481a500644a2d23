"""What the library does around an algorithm's `start`, `propose` and `update`, for one run."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base import checks, streams
from .._base.numeric import cast, full_precision_products
from .._domain.domain import Domain
from .._objective.objective import Evaluated
from ..kernels import random
from ..kernels.layouts import runs_in_lanes
from ..kernels.reductions import choose, count, first_true, where_changed
from ..kernels.selection import best_index, take_column
from .archive import Archive, Best, Offer, Outcome, WithFront
from .protocol import AlgorithmProtocol, checked_proposal, checked_summary
from .state import Feedback, Info, State, has_started

_T = TypeVar("_T")


def new_state(algorithm: AlgorithmProtocol, key: Array, domain: Domain) -> State:
    zero = jnp.zeros((), jnp.int32)
    with full_precision_products():
        search = algorithm.start(key, domain)
    search = jax.tree.map(_strongly_typed, search)
    domain = domain.replace(
        is_scale_guessed=False, prior=None
    )  # So that all states have one structure.
    worst, none = jnp.full((), jnp.inf, domain.dtype), jnp.zeros((), domain.dtype)
    state = State(key, domain, search, domain.start, worst, none, zero, zero, zero)
    return state.replace(njev=zero) if domain.has_gradients else state


first_state = jax.jit(new_state)


def in_phase(algorithm: AlgorithmProtocol, state: State, act: Callable[[int], _T]) -> _T:
    """`act(phase)` for the phase that the run is in."""
    phases = range(len(algorithm.batch_plan(state.domain)))
    if len(phases) == 1:
        return act(0)
    phase = algorithm.phase(state.domain, state.search)
    if not checks.is_traced(phase):
        return act(int(phase))
    return lax.switch(phase, [functools.partial(act, index) for index in phases])


def propose(algorithm: AlgorithmProtocol, state: State, phase: int) -> Offer:
    """The run's next points, inside the space."""
    domain = state.domain
    # The update before this had the run's key itself, and may have drawn from it.
    key = random.substream(state.key, streams.PROPOSAL)
    with full_precision_products():
        points, mask, is_dense = checked_proposal(algorithm, key, domain, state.search, phase)
    if domain.warm and not algorithm.batch_plan(domain)[phase].is_given:
        is_x0 = (lax.iota(jnp.int32, len(mask)) == first_true(mask)) & ~has_started(state)
        points = jnp.where(is_x0[None, :], domain.start[:, None], points)
    return Offer(runs_in_lanes(domain.confine(key, points, "clip")), mask, True, is_dense)


def learn(
    algorithm: AlgorithmProtocol, state: State, feedback: Feedback, flat: Array, enabled: Any
) -> State:
    """Update the search, if `enabled`."""
    key, feedback = random.advance(state.key), _across_seams(state.domain, feedback)
    with full_precision_products():  # For a user's own model.
        search = algorithm.update(key, state.domain, state.search, feedback)
    _check_unchanged_types(state.search, search)
    nit = state.nit + int(algorithm.batch_plan(state.domain)[feedback.phase].ends_generation)
    search = where_changed(runs_in_lanes, search, state.search)
    key, search, nit, flat_batches = choose(
        jnp.asarray(enabled),
        (key, search, nit, jnp.where(flat, state.flat_batches + 1, 0)),
        (state.key, state.search, state.nit, state.flat_batches),
    )
    return state.replace(key=key, search=search, nit=nit, flat_batches=flat_batches)


def _across_seams(domain: Domain, feedback: Feedback) -> Feedback:
    """Points on both sides of a periodic variable's seam become neighbours of the batch's best."""
    if not domain.periodic.any():
        return feedback
    centre = take_column(feedback.points, best_index(feedback.cost))[:, None]
    best = domain.turned(feedback.best_point[:, None], centre)[:, 0]
    return feedback.replace(points=domain.turned(feedback.points, centre), best_point=best)


def absorb(
    algorithm: AlgorithmProtocol,
    archive: Archive,
    state: State,
    offer: Offer,
    evaluated: Evaluated,
    phase: int,
) -> tuple[State, Outcome]:
    """Keep what the archive wants of a batch, and learn from it.

    A batch that is not complete, since the budget cut it short or the run has stopped, leaves the
    search as it was. If it holds any point, it counts as the run's last generation.
    """
    state, feedback, outcome = archive.add(state, offer, evaluated)
    state = learn(algorithm, state, feedback.replace(phase=phase), outcome.flat, offer.complete)
    cut_short = ~jnp.asarray(offer.complete) & (count(offer.mask) > 0)
    return state.replace(nit=state.nit + cut_short.astype(jnp.int32)), outcome


def _check_unchanged_types(old: Any, new: Any) -> None:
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


@functools.partial(jax.jit, static_argnums=2)
def offer(
    algorithm: AlgorithmProtocol, state: State, phase: int
) -> tuple[Array, Array, list[Array]]:
    """The next points, their mask, and the points as leaves with a leading axis of rows."""
    algorithm = cast(algorithm, state.domain.dtype)
    batch = propose(algorithm, state, phase)
    return batch.points, batch.mask, jax.tree.leaves(state.domain.decode(batch.points))


@functools.partial(jax.jit, static_argnums=5)
def finish(
    algorithm: AlgorithmProtocol,
    state: State,
    points: Array,
    mask: Array,
    evaluated: Evaluated,
    phase: int,
) -> tuple[State, Info]:
    """`absorb`, with a report."""
    algorithm = cast(algorithm, state.domain.dtype)
    archive = Best() if state.front is None else WithFront(Best(), len(state.front.ranks))
    state, outcome = absorb(algorithm, archive, state, Offer(points, mask), evaluated, phase)
    spread = algorithm.spread(state.domain, state.search)
    return with_summary(algorithm, state), Info(outcome.fun, state.best_fun, state.nfev, spread)


def with_summary(algorithm: AlgorithmProtocol, state: State) -> State:
    """A state in the user's hands shows its model."""
    summary = checked_summary(algorithm, state.domain, state.search)
    return state.replace(summary=jax.tree.map(_strongly_typed, summary))


def _strongly_typed(leaf: Any) -> Array:
    """A weakly typed leaf would make the second step compile again."""
    return lax.convert_element_type(leaf, jnp.result_type(leaf))


def step(
    algorithm: AlgorithmProtocol, state: State, evaluate: Callable[..., Evaluated], noisy: bool
) -> tuple[State, Info]:
    """`evaluate` takes the state and what `offer` gives."""
    state = state.replace(domain=state.domain.replace(noisy=noisy))

    def take_turn(phase: int) -> tuple[State, Info]:
        points, mask, x = offer(algorithm, state, phase)
        return finish(algorithm, state, points, mask, evaluate(state, points, mask, x), phase)

    after, info = in_phase(algorithm, state, take_turn)
    return after.replace(domain=after.domain.replace(noisy=False)), info

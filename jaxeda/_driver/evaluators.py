"""How a run's points get their values from a JAX objective.

An evaluator takes (dim, n) points and their (2, n) keys, and gives an `Evaluated`. Each concern is
a function that wraps one.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.struct import of_run
from .._core.archive import blank
from .._core.state import State
from .._objective.objective import Evaluated
from .initial import Known
from .job import Job
from .sharing import among_devices, in_pieces, joined

_LONG_BATCH = 10**9  # Operations, from which even equal shares may end many seconds apart.

Evaluator = Callable[[Array, Array | None], Evaluated]


def evaluate(job: Job, run: Array, state: State, points: Array, phase: int) -> Evaluated:
    objective = of_run(job.objective, run)
    width, sharers, chunk = points.shape[1], job.tiling.sharers, job.tiling.chunk
    in_tile = job.tiling.in_lanes
    evaluator: Evaluator = functools.partial(objective.batch, state.domain, in_tile=in_tile)
    if job.phases[phase].takes_gradients:
        evaluator = lambda points, _: objective.with_gradients(state.domain, points, in_tile)  # noqa: E731
    if chunk:
        evaluator = _in_chunks(evaluator, chunk)
    if sharers > 1 and width > 1:
        may_lag = objective.is_uneven() or objective.operations() * width > _LONG_BATCH
        evaluator = among_devices(evaluator, sharers, may_lag)
    if job.known is not None:
        evaluator = _with_known(evaluator, job.known, state)
    if job.guarded:
        evaluator = _without_stray_aux(evaluator)
    return evaluator(points, job.noise.keys(state, width).T if objective.noisy else None)


def _with_known(evaluator: Evaluator, known: Known, state: State) -> Evaluator:
    """A batch is computed as a whole, so a known value only replaces the one that was found."""

    def sparing(points: Array, keys: Array | None) -> Evaluated:
        found, values = evaluator(points, keys), known.values_at(state, points)
        rows, values = (values.T, jnp.max(values, axis=1)) if values.ndim == 2 else (None, values)
        is_known = found.counted(~jnp.isnan(values))
        if rows is not None:
            if len(rows) != len(found.objectives):
                raise ValueError(
                    f"initial_values has {len(rows)} values for each point, but the objective "
                    f"returns {len(found.objectives)}"
                )
            found = found._replace(objectives=jnp.where(is_known[None, :], rows, found.objectives))
        values, called = jnp.where(is_known, values, found.values), found.counted(jnp.isnan(values))
        return found._replace(values=values, called=called)

    return sparing


def _without_stray_aux(evaluator: Evaluator) -> Evaluator:
    def blanking(points: Array, keys: Array | None) -> Evaluated:
        found = evaluator(points, keys)

        def blanked(leaf: Array) -> Array:
            nothing = jnp.asarray(blank(leaf.dtype), leaf.dtype)
            return jnp.where(jnp.broadcast_to(found.called, leaf.shape), leaf, nothing)

        return found._replace(aux=jax.tree.map(blanked, found.aux))

    return blanking


def _in_chunks(evaluator: Evaluator, size: int) -> Evaluator:
    def chunked(points: Array, keys: Array | None) -> Evaluated:
        n = points.shape[1]
        if n <= size:
            return evaluator(points, keys)
        return joined(
            lax.map(
                lambda part: evaluator(*part), in_pieces((points, keys), -(-n // -(-n // size)))
            ),
            n,
        )

    return chunked

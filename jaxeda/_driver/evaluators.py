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
from .._core.best import blank
from .._core.state import Candidates
from .._domain.domain import Domain
from .._objective.objective import Evaluated
from .job import Job
from .sharing import among_devices, in_pieces, joined

_LONG_BATCH = 10**9  # Operations, from which even equal shares may end many seconds apart.

Evaluator = Callable[[Array, Array | None], Evaluated]


def evaluate(job: Job, run: Array, domain: Domain, batch: Candidates, phase: int) -> Evaluated:
    objective, points = of_run(job.objective, run), batch.points
    width, devices_per_run, chunk = points.shape[1], job.tiling.devices_per_run, job.tiling.chunk
    in_tile = job.tiling.in_lanes
    evaluator: Evaluator = functools.partial(objective.batch, domain, in_tile=in_tile)
    if job.phases[phase].takes_gradients:
        evaluator = lambda points, _: objective.with_gradients(domain, points, in_tile)  # noqa: E731
        chunk = devices_per_run = 0  # Differences are taken within the batch.
    if chunk:
        evaluator = _in_chunks(evaluator, chunk)
    if devices_per_run > 1 and width > 1:
        may_lag = objective.is_uneven() or objective.operations() * width > _LONG_BATCH
        evaluator = among_devices(evaluator, devices_per_run, may_lag)
    if batch.known is not None:
        evaluator = _with_known(evaluator, batch.known)
    if job.spares_calls:
        evaluator = _without_stray_aux(evaluator)
    return evaluator(points, None if batch.keys is None else batch.keys.T)


def _with_known(evaluator: Evaluator, known: Array) -> Evaluator:
    """A batch is computed as a whole, so a known value only replaces the one that was found."""

    def sparing(points: Array, keys: Array | None) -> Evaluated:
        found, values = evaluator(points, keys), known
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

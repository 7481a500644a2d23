"""What `least_squares` adds to a job: a last pass for each run's errors."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.masking import if_any
from .._backend.reductions import choose
from .._base import streams
from .._base.numeric import full_precision_products
from .._base.struct import of_run, per_run_parts
from .._core.state import Candidates
from .._core.tracker import Record
from .._domain.domain import Domain
from .._driver.job import Job
from .._driver.run_queue import RunQueue, as_in_slots, as_rows, each, logged
from .._driver.runner import Runner
from .._objective import jacobians
from .._objective.objective import Evaluated, Objective
from .._objective.residuals import flattened
from ..kernels import random
from ..kernels.regression import lengths
from .reevaluation import Measure
from .uncertainty import Fit, Linearization, fit_of


def add_errors(job: Job, runner: Runner) -> None:
    """From Python, differences compile only if a run needs them."""
    if job.objective is None:
        return runner.finish(functools.partial(_on_host, job.context.problem.loss))
    runner.finish(_with_errors)
    if np.any(np.asarray(runner.current_queue().records.tracked["fit"].lacks_derivatives)):
        runner.finish(_with_mended_errors)


def with_traced_errors(job: Job, queue: RunQueue) -> RunQueue:
    queue = _with_errors(job, queue)
    if not _has_jacobian(job):
        return queue

    def mended(records: Record) -> Record:
        return _with_mended_errors(job, queue._replace(records=records)).records

    is_needed = jnp.any(queue.records.tracked["fit"].lacks_derivatives)
    return queue._replace(records=if_any(is_needed, mended, queue.records))


def _has_jacobian(job: Job) -> bool:
    """The constraints' own derivatives always come from differences."""
    assert job.objective is not None
    return job.objective.has_true_derivative() and job.objective.constraints is None


def _with_errors(job: Job, queue: RunQueue, by_differences: bool = False) -> RunQueue:
    def one(own: list[Any], key: Array, record: Record) -> Fit:
        alone = job.with_own(own)
        objective, domain, linear = alone.objective, alone.measured_domain, None
        assert objective is not None
        if objective.has_true_derivative():
            linear = _by_jax(objective, domain, record)
        if by_differences or not _has_jacobian(job):
            rough = _by_differences(objective, domain, record.point, key)
            linear = rough if linear is None else _merged(linear, rough)
        assert linear is not None
        return fit_of(domain, record, linear, job.absolute_sigma)

    def in_tile(rows: Array) -> Fit:
        runs = job.run_at(rows, queue.device[0])
        keys = jax.vmap(functools.partial(_key, job))(runs)
        records = jax.tree.map(lambda leaf: leaf[rows], queue.records)
        inputs = as_in_slots(job, (of_run(per_run_parts(job), runs), keys, records))
        return as_rows(job, each(job, one)(*inputs))

    rows, tile = job.tiling.rows, job.tiling.tile
    places = jnp.minimum(jnp.arange(-(-rows // tile) * tile, dtype=jnp.int32), rows - 1)
    with full_precision_products():
        fits = lax.map(in_tile, places.reshape(-1, tile))
    fits = jax.tree.map(lambda a: a.reshape(len(places), *a.shape[2:])[:rows], fits)
    return queue._replace(records=queue.records.with_entry("fit", fits))


def _with_mended_errors(job: Job, queue: RunQueue) -> RunQueue:
    """Only the runs that need it change, so that none depends on another."""
    old = queue.records.tracked["fit"]
    new = _with_errors(job, queue, by_differences=True).records.tracked["fit"]
    fits = jax.vmap(choose)(old.lacks_derivatives, new, old)
    return queue._replace(records=queue.records.with_entry("fit", fits))


def _key(job: Job, run: Array) -> Array:
    """All points meet the same one, so that their differences show no noise."""
    return random.substream(job.key_of(run), streams.FIT_ERRORS)


def _by_jax(objective: Objective, domain: Domain, record: Record) -> Linearization:
    terms, jacobian = objective.linearized(domain, record.point)
    exact, sizes = jnp.zeros_like(record.point), (len(terms.flat), lengths(terms.flat))
    return Linearization(terms.tree, *sizes, jacobian, terms.weights, exact)


def _merged(exact: Linearization, rough: Linearization) -> Linearization:
    is_finite = jnp.isfinite(exact.jacobian)
    return rough._replace(
        jacobian=jnp.where(is_finite, exact.jacobian, rough.jacobian),
        noise=jnp.where(jnp.all(is_finite, axis=1), 0, rough.noise),
    )


def _by_differences(objective: Objective, domain: Domain, x: Array, key: Array) -> Linearization:
    probed = jacobians.probes(domain, x)
    terms, first = objective.residuals_at(domain, probed, key)
    terms = jax.tree.map(lambda leaf: leaf[..., 0], terms)
    points = jacobians.stencil(domain, probed, first[: len(terms.flat)])
    values = objective.residuals_at(domain, points, key)[1]
    linear = _linearization(x, points, first[:, 0], values, len(terms.flat))
    return linear._replace(residuals=terms.tree, weights=terms.weights)


def _linearization(x: Array, points: Array, centre: Array, values: Array, m: int) -> Linearization:
    found, noise = jacobians.jacobian(x, points, centre, values, m)
    linear = Linearization(None, m, lengths(centre[:m]), found[:, :m], None, noise)
    return (
        linear._replace(constraints=centre[m:], normals=found[:, m:]) if centre[m:].size else linear
    )


def _on_host(loss: Any, job: Job, queue: RunQueue, measure: Measure) -> RunQueue:
    """The same steps as `_by_differences`, for all runs at once. The calls count and are logged."""
    runs = np.minimum(np.arange(job.tiling.rows, dtype=np.int32), job.runs - 1)
    is_due = (np.arange(len(runs)) < job.runs) & (queue.records.fun < np.inf)

    def evaluated(points: Array, first: int) -> Evaluated:
        nonlocal queue
        batch = _batches(job, runs, queue.records.point, is_due, points, first)
        found = measure(runs, batch, queue.records.nfev)
        queue = _counted(job, runs, queue, batch, found._replace(residuals=None))
        return found

    probed = _probes(job, runs, queue.records.point)
    first = evaluated(probed, 1)
    with np.errstate(all="ignore"):
        terms = [
            None if tree is None else of_run(loss, run)(tree, np)[1]
            for run, tree in zip(runs.tolist(), first.residuals[:, 0], strict=True)
        ]
    counts = np.array([0 if own is None else len(own.flat) for own in terms], np.int32)
    weights = np.zeros((len(runs), max(1, counts.max())), job.domain.dtype)
    for row, own in enumerate(terms):
        if own is not None:
            weights[row, : counts[row]] = 1 if own.weights is None else own.weights
    values = _table(first, counts, weights)
    points = _stencils(job, runs, probed, values[:, : weights.shape[1]])
    around = _table(evaluated(points, 0), counts, weights)
    fits = _fits(job, runs, queue.records, points, values[..., 0], around, weights, counts)
    fits = fits._replace(residuals=first.residuals[:, 0])
    return queue._replace(records=queue.records.with_entry("fit", fits))


def _table(found: Evaluated, counts: np.ndarray, like: np.ndarray) -> np.ndarray:
    """(runs, rows, points). A run may have fewer residuals than another, and then has zeros."""
    table = np.zeros((*like.shape, found.residuals.shape[1]), like.dtype)
    for (run, point), tree in np.ndenumerate(found.residuals):
        flat = () if tree is None else flattened(tree, np)
        table[run, : counts[run], point] = flat if len(flat) == counts[run] else np.nan
    return table if found.constraints is None else np.concatenate([table, found.constraints], 1)


def _for_each_run(function: Callable[..., Any]) -> jax.stages.Wrapped:
    """`function(job, domain, ...)` of one run, compiled for arrays with a row for each."""

    def one(job: Job, run: Array, *rows: Any) -> Any:
        return function(job, of_run(job.measured_domain, run), *rows)

    return jax.jit(lambda job, *rows: jax.vmap(functools.partial(one, job))(*rows))


_probes = _for_each_run(lambda _, domain, x: jacobians.probes(domain, x))
_stencils = _for_each_run(lambda _, domain, *found: jacobians.stencil(domain, *found))


@_for_each_run
def _fits(job: Job, domain: Domain, record: Record, *found: Array) -> Fit:
    points, centre, values, weights, count = found
    # Noise that a function draws for itself cannot be held still, and would swamp its differences.
    weights = jnp.where(record.is_noisy & (not job.noise.has_keys), jnp.nan, weights)
    linear = _linearization(record.point, points, centre, values, len(weights))
    return fit_of(domain, record, linear._replace(size=count, weights=weights), job.absolute_sigma)


@functools.partial(jax.jit, static_argnums=5)
def _batches(
    job: Job, runs: Array, x: Array, is_due: Array, points: Array, first: int
) -> Candidates:
    """After so many `first` points, one that has not moved needs no call."""
    is_first = jnp.arange(points.shape[2], dtype=jnp.int32)[None, :] < first
    mask = is_due[:, None] & (is_first | jnp.any(points != x[:, :, None], axis=1))
    keys = jax.vmap(functools.partial(_key, job))(runs)
    return Candidates(points, mask, keys=jnp.broadcast_to(keys[:, None], (*mask.shape, 2)))


@jax.jit
def _counted(
    job: Job, runs: Array, queue: RunQueue, batch: Candidates, found: Evaluated
) -> RunQueue:
    log = logged(job, queue.log, runs, queue.records.nfev, batch, found)
    nfev = queue.records.nfev + jnp.sum(found.counted(batch.mask), axis=1, dtype=jnp.int32)
    return queue._replace(records=queue.records._replace(nfev=nfev), log=log)

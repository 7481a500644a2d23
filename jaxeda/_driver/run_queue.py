"""What one device holds of a job: a queue of runs, a tile of slots, and the runs' records."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.numeric import float_dtype
from .._base.struct import of_run
from .._core import own_code
from .._core.archive import best_of
from .._core.protocol import checked_summary
from .._core.state import State, has_started, is_noisy
from .._objective.tiles import over_runs
from .._result import Evaluations, FrontHistory, History
from ..algorithms.optima._basins import Points
from ..algorithms.optima._hill_valley import HillValley
from ..kernels.feasibility import feasible_first
from ..kernels.reductions import choose, count
from .job import Job, abstract_job


class Record(NamedTuple):
    """What is kept of a run."""

    point: Array
    x: Any
    fun: Array
    violation: Array
    nfev: Array
    nit: Array
    status: Array
    mean: Any
    model: dict[str, Array]
    aux: Any
    front: Any  # With the user's points, and the rows on the first axis.
    has_converged: Array
    has_gained: Array  # Whether its points have differed in cost, and under noise by their means.
    is_noisy: Array
    finalists: Any  # Under noise: (dim, k) points, and how many of them count.
    error: Any  # Likewise. It is NaN until they have been evaluated.
    failures: Array  # Among those evaluations.
    hits: Any
    minima: Any  # Those of `optima`: the user's points, and their values.
    njev: Any


class Tally(NamedTuple):
    """The fields of a state that a batch cut short changes."""

    best_point: Any
    best_fun: Any
    best_violation: Any
    nfev: Any
    nit: Any
    best_aux: Any
    front: Any
    hits: Any

    @classmethod
    def of(cls, state: State) -> "Tally":
        return cls._make(getattr(state, name) for name in cls._fields)


class Saved(NamedTuple):
    """A run as a checkpoint holds it."""

    state: State
    whole: Tally  # As of the last whole batch, from which a larger budget goes on.


class Slot(NamedTuple):
    """A run under way."""

    row: Array  # In its queue.
    run: Array
    running: Array
    state: State
    whole: Any  # A Tally, if the states are saved.
    waited: Array  # The turns since its last one, if a stage has several phases.


class RunQueue(NamedTuple):
    """Every leaf has a leading axis, along which the devices' queues are joined."""

    device: Array  # (1,)
    taken: Array  # (1,): the rows that have left the queue.
    slots: Slot  # (tile, ...), or in lanes (..., tile)
    records: Any  # A Record of (rows, ...). Loops that do not need it carry None.
    history: History | None  # (rows, entries)
    saved: Any  # A Saved of (rows, ...), for a checkpoint.
    log: Evaluations | None  # (rows, evaluations, ...), with `record`.


def each(job: Job, function: Callable[..., Any]) -> Callable[..., Any]:
    """`vmap` over the slots. One slot goes without, which keeps its slices and branches cheap."""
    if job.tiling.in_lanes:
        return functools.partial(over_runs, function)
    if job.tiling.tile > 1:
        return jax.vmap(function)

    def alone(*args: Any) -> Any:
        inputs = jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]), args)
        return jax.tree.map(lambda leaf: lax.expand_dims(leaf, [0]), function(*inputs))

    return alone


def as_in_slots(job: Job, tree: Any) -> Any:
    """Leaves with a leading axis of slots, as `each` takes them."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), tree) if job.tiling.in_lanes else tree


def as_rows(job: Job, tree: Any) -> Any:
    """The inverse of `as_in_slots`."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), tree) if job.tiling.in_lanes else tree


def queue_shapes(job: Job) -> RunQueue:
    """The shapes of one device's queue."""
    plain = job.replace(objective=None, polish=None, tiling=job.tiling._replace(stage=None))
    return _queue_shapes(plain.signature(), float_dtype(None))


@functools.lru_cache(maxsize=256)
def _queue_shapes(signature: Hashable, default_dtype: np.dtype) -> RunQueue:
    """`default_dtype` is only part of the cache's key."""
    job = abstract_job(signature)

    def index(shape: tuple[int, ...], dtype: Any = jnp.int32) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    def stacked(tree: Any, *sizes: int) -> Any:
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct((*sizes, *a.shape), a.dtype), tree)

    def in_lanes(tree: Any, size: int) -> Any:
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct((*a.shape, size), a.dtype), tree)

    with own_code.scope(job.code):
        state = jax.eval_shape(Job.start, job, index(()))
        record = jax.eval_shape(record_of, job, index(()), state)
    values = index((job.domain.objectives,), record.fun.dtype) if job.front else record.fun
    (history, log, saves), rows, tally = job.recorders, job.tiling.rows, Tally.of(state)
    slot = Slot(index(()), index(()), index((), bool), state, tally if saves else None, index(()))
    logged = Evaluations(record.x, values, record.violation, record.aux)
    entry: Any = History(values, record.nfev, record.fun)
    entry = FrontHistory._make([*entry, record.fun]) if history and history.reference else entry
    return RunQueue(
        index((1,)),
        index((1,)),
        (in_lanes if job.tiling.in_lanes else stacked)(slot, job.tiling.tile),
        stacked(record, rows),
        history and stacked(entry, rows, history.length),
        stacked(Saved(state, tally), rows) if saves else None,
        log and stacked(logged, rows, log.length),
    )


def record_of(job: Job, run: Array, state: State) -> Record:
    domain = state.domain
    model = checked_summary(of_run(job.algorithm, run), domain, state.search)
    mean = domain.decode_centre(model["mean"])
    best = domain.decode_one(state.best_point), state.best_fun, state.best_violation
    counts = state.nfev, state.nit, job.status(run, state)
    front = state.front and jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, -1, 0),
        state.front._replace(points=domain.decode(state.front.points, axis=-1)),
    )
    rest: Any = (
        state.best_aux,
        front,
        *_progress(of_run(job.algorithm, run), state),
        jnp.asarray(is_noisy(state)),
        *(_finalists(state, model) if job.noise.reevaluates else [None] * 2),
        jnp.zeros_like(state.nfev),
        state.hits and state.hits.numbers,
        _minima(of_run(job.algorithm, run), state),
        state.njev,
    )
    return Record._make([state.best_point, *best, *counts, mean, model, *rest])


def _progress(algorithm: Any, state: State) -> tuple[Array, Array]:
    """Whether the run has converged, and whether it has gained anything."""
    own, recent, yes = state.convergence, state.recent, jnp.ones((), bool)
    assert own is not None
    if isinstance(algorithm, HillValley):
        return algorithm.has_found_all(state.search), yes
    if state.front is not None:
        return own.holds_for_front(state.nfev), yes
    plain = own.holds(state.domain, *best_of(state)), own.has_varied | (own.since == 0)
    if recent is None:
        return plain
    return choose(is_noisy(state), (recent.has_levelled_off(state.nfev), recent.has_gained), plain)


def _minima(algorithm: Any, state: State) -> Any:
    if not isinstance(algorithm, HillValley):
        return None
    domain, cost = state.domain, feasible_first(state.best_fun, state.best_violation)
    best = Points(
        state.best_point, cost if domain.constraint_rows else state.best_fun, state.best_fun
    )
    assert state.convergence is not None
    found = algorithm.found(
        domain, state.search, best, state.convergence.holds(domain, *best_of(state))
    )
    return domain.decode(found.points), found.values


def _finalists(state: State, model: dict[str, Array]) -> tuple[Any, Array]:
    if state.front is not None:
        unknown = jnp.full_like(state.front.objectives.T, jnp.nan)
        return (state.front.points, count(state.front.ranks < jnp.inf)), unknown
    assert state.recent is not None
    third = jnp.where(state.recent.feasible > 0, state.recent.inside, state.recent.point)
    points = jnp.stack([model["mean"], state.best_point, third], axis=1)
    return (points, jnp.int32(3)), jnp.full_like(state.best_fun, jnp.nan)


@jax.jit
def records_of_saved(job: Job, queue: RunQueue) -> Record:
    """The records of the saved runs of all devices."""
    place = jnp.arange(job.tiling.rows * job.tiling.queues, dtype=jnp.int32)
    run = job.run_at(place % job.tiling.rows, place // job.tiling.rows)
    records = jax.vmap(functools.partial(record_of, job))(run, queue.saved.state)
    return jax.vmap(choose)(has_started(queue.saved.state), records, queue.records)

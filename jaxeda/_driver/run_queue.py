"""What one device holds of a job: a queue of runs, a tile of slots, and the runs' records."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .._backend.reductions import choose
from .._backend.tiles import over_runs
from .._base.numeric import arrays_for, float_dtype
from .._base.struct import PyTree, of_run
from .._core import own_code
from .._core.state import Candidates, State, has_started
from .._core.tracker import Record
from .._objective.objective import Evaluated
from .._result import Evaluations, FrontHistory, History
from .job import Job, Signature, abstract_job
from .recorders import Note, written


class Totals(NamedTuple):
    """The parts of a state that a batch changes even if the budget has cut it short."""

    best_point: Array
    best_fun: Array
    best_violation: Array
    nfev: Array
    nit: Array
    best_aux: PyTree
    tracked: dict[str, Any]

    @classmethod
    def of(cls, job: Job, state: State) -> "Totals":
        names = (tracker.name for tracker in job.trackers if not tracker.needs_whole_batches)
        own = cls._make(getattr(state, name) for name in cls._fields)
        return own._replace(tracked={name: state.tracked[name] for name in names})

    def put_into(self, state: State) -> State:
        return state.replace(**self._asdict() | {"tracked": state.tracked | self.tracked})


class Saved(NamedTuple):
    """A run as a checkpoint holds it."""

    state: State
    whole: Totals  # As of the last whole batch, from which a larger budget goes on.


class Slot(NamedTuple):
    """A run under way."""

    row: Array  # In its queue.
    run: Array
    running: Array
    state: State
    whole: Any  # A Totals, if the states are saved.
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


def as_in_slots(job: Job, tree: PyTree) -> Any:
    """Leaves with a leading axis of slots, as `each` takes them."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), tree) if job.tiling.in_lanes else tree


def as_rows(job: Job, tree: PyTree) -> Any:
    """The inverse of `as_in_slots`."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), tree) if job.tiling.in_lanes else tree


def in_run_order(job: Job, tree: PyTree) -> Any:
    """Leaves with the devices' rows one after another, as leaves with one row per run."""
    xp = arrays_for(tree)

    def reorder(leaf: Any) -> Any:
        # A copy, since the next call donates the queue's buffers.
        by_device = xp.array(leaf).reshape(job.tiling.queues, job.tiling.rows, *leaf.shape[1:])
        return by_device.swapaxes(0, 1).reshape(leaf.shape)[: job.runs]

    return jax.tree.map(reorder, tree)


def logged(
    job: Job, log: Evaluations | None, runs: Array, nfev: Array, batch: Candidates, found: Evaluated
) -> Evaluations | None:
    """Add a batch from outside the search to each row of the log, after that row's `nfev`."""
    if (recorder := job.recorders.log) is None:
        return None

    def note(run: Array, nfev: Array, points: Array, mask: Array, found: Evaluated) -> Note:
        return recorder.note(of_run(job.domain, run), nfev, Candidates(points, mask), found)

    notes = jax.vmap(note)(runs, nfev, batch.points, batch.mask, found)
    return written(log, lax.iota(jnp.int32, len(runs)), notes)


def queue_shapes(job: Job) -> RunQueue:
    """The shapes of one device's queue."""
    plain = job.replace(objective=None, polish=None, tiling=job.tiling._replace(stage=None))
    return _queue_shapes(plain.padded().signature(), float_dtype(None))


@functools.lru_cache(maxsize=256)
def _queue_shapes(signature: Signature, default_dtype: np.dtype) -> RunQueue:
    """`default_dtype` is only part of the cache's key."""
    job = abstract_job(signature)

    def index(shape: tuple[int, ...], dtype: DTypeLike = jnp.int32) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    def stacked(tree: PyTree, *sizes: int) -> Any:
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct((*sizes, *a.shape), a.dtype), tree)

    def in_lanes(tree: PyTree, size: int) -> PyTree:
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct((*a.shape, size), a.dtype), tree)

    with own_code.scope(job.code):
        state = jax.eval_shape(Job.start, job, index(()))
        record = jax.eval_shape(Job.record, job, index(()), state)
    values = index((job.domain.objectives,), record.fun.dtype) if job.front else record.fun
    (history, log, saves), rows, totals = job.recorders, job.tiling.rows, Totals.of(job, state)
    slot = Slot(index(()), index(()), index((), bool), state, totals if saves else None, index(()))
    logged = Evaluations(record.x, values, record.violation, record.aux)
    entry: Any = History(values, record.nfev, record.fun)
    entry = FrontHistory._make([*entry, record.fun]) if history and history.reference else entry
    return RunQueue(
        index((1,)),
        index((1,)),
        (in_lanes if job.tiling.in_lanes else stacked)(slot, job.tiling.tile),
        stacked(record, rows),
        history and stacked(entry, rows, history.length),
        stacked(Saved(state, totals), rows) if saves else None,
        log and stacked(logged, rows, log.length),
    )


@jax.jit
def records_of_saved(job: Job, queue: RunQueue) -> Record:
    """The records of the saved runs of all devices."""
    place = jnp.arange(job.tiling.rows * job.tiling.queues, dtype=jnp.int32)
    run = job.run_at(place % job.tiling.rows, place // job.tiling.rows)
    records = jax.vmap(job.record)(run, queue.saved.state)
    return jax.vmap(choose)(has_started(queue.saved.state), records, queue.records)

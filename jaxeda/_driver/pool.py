"""What one device holds of a job: a queue of runs, a tile of slots, and the runs' records."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.numeric import float_dtype
from .._core.state import State
from .._core.struct import of_run
from .._result import History
from ..kernels.reductions import choose
from .job import Job, Outline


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


class Tally(NamedTuple):
    """The fields of a state that a batch cut short changes."""

    best_point: Any
    best_fun: Any
    best_violation: Any
    nfev: Any
    nit: Any

    @classmethod
    def of(cls, state: State) -> "Tally":
        return cls._make(getattr(state, name) for name in cls._fields)


class Parked(NamedTuple):
    state: State
    whole: Tally  # As of the last whole batch, from which a larger budget goes on.


class Pool(NamedTuple):
    """Every leaf has a leading axis, along which the devices' pools are joined."""

    device: Array  # (1,)
    taken: Array  # (1,): the rows that have left the queue.
    row: Array  # (tile,): each slot's row.
    running: Array  # (tile,)
    states: State  # (tile, ...)
    records: Any  # A Record of (rows, ...). Loops that do not need it carry None.
    history: History | None  # (rows, entries)
    whole: Any  # A Tally of (tile, ...), if the plan keeps states.
    parked: Any  # Likewise a Parked of (rows, ...).


def blank(job: Job) -> Pool:
    """The shapes of one device's pool."""
    return _blank(job.replace(objective=None, polish=None).outline(), float_dtype(None))


@functools.lru_cache(maxsize=256)
def _blank(outline: Outline, default_dtype: np.dtype) -> Pool:
    job = outline.job()
    plan = job.plan

    def index(shape: tuple[int, ...], dtype: Any = jnp.int32) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    def stacked(tree: Any, *sizes: int) -> Any:
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct((*sizes, *a.shape), a.dtype), tree)

    state = jax.eval_shape(Job.start, job, index(()))
    record = jax.eval_shape(record_of, job, index(()), state)
    history = stacked(History(record.fun, record.nfev, record.fun), plan.rows, plan.history)
    running = index((plan.tile,), bool)
    slots = index((plan.tile,)), running, stacked(state, plan.tile)
    return Pool(
        index((1,)),
        index((1,)),
        *slots,
        stacked(record, plan.rows),
        history if plan.history else None,
        stacked(Tally.of(state), plan.tile) if plan.keeps_states else None,
        stacked(Parked(state, Tally.of(state)), plan.rows) if plan.keeps_states else None,
    )


def record_of(job: Job, run: Array, state: State) -> Record:
    domain = state.domain
    model = of_run(job.algorithm, run)._model(domain, state.search)
    mean = domain.decode_one(jnp.clip(model["mean"], domain.lower, domain.upper))
    best = domain.decode_one(state.best_point), state.best_fun, state.best_violation
    return Record(
        state.best_point, *best, state.nfev, state.nit, job.status(run, state), mean, model
    )


@jax.jit
def records_of_parked(job: Job, pool: Pool) -> Record:
    """The records of the parked states of all devices."""
    place = jnp.arange(job.plan.rows * job.plan.devices, dtype=jnp.int32)
    run = job.run_at(place % job.plan.rows, place // job.plan.rows)
    records = jax.vmap(functools.partial(record_of, job))(run, pool.parked.state)
    return jax.vmap(choose)(pool.parked.state._started, records, pool.records)

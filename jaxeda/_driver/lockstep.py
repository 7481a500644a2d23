"""The turn of an algorithm with several phases, in which no run of a tile waits for another.

Whatever its phase, each run gives the objective one piece of its batch. A phase's `propose` and
`update` are skipped in the turns in which no run needs them.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from .._base.struct import of_run
from .._core.phase import possible
from .._core.state import State
from ..kernels.masking import any_in_batch, if_any, only_active
from ..kernels.reductions import choose
from .evaluators import evaluate
from .gathering import Gathering
from .job import Job
from .recorders import Note
from .run_queue import Slot
from .turn import Report, accept, noted, phase_of, propose, settle

_T = TypeVar("_T")
_RARE = 4  # Turns. Of a tile's runs, few are at the end of so long a batch at once.


def turn_in_phases(job: Job, slot: Slot) -> tuple[Slot, Report]:
    run, state, batch = slot.run, slot.state, slot.gathering
    assert batch is not None
    phase = phase_of(job, run, state)

    begins = slot.running & batch.is_through
    for number in possible(job.phases):
        batch = _if_due(job, number, begins & (phase == number), _begin, batch, run, state)

    batch, log = _gather(job, slot, batch)

    ends = slot.running & batch.is_through
    for number in possible(job.phases):
        state = _if_due(job, number, ends & (phase == number), _end, state, run, batch)

    has_points, complete = ends & jnp.any(batch.seen), ends & batch.complete
    return settle(job, slot._replace(gathering=batch), state, phase, has_points, complete, log)


def _gather(job: Job, slot: Slot, batch: Gathering) -> tuple[Gathering, Note | None]:
    """Evaluate pieces until some run of the tile has its whole batch. A log takes one at a time."""
    # With guards, points past the last call may still need none.
    left = of_run(job.limits, slot.run).max_evals - slot.state.nfev + int(job.guarded)

    def with_piece(batch: Gathering) -> tuple[Gathering, Note | None]:
        state = slot.state
        spent, (piece, first) = state.nfev + batch.spent, batch.next_piece(state.best_point)
        piece, evaluated = evaluate(job, slot.run, state, piece, spent, first)
        return batch.with_piece(piece, evaluated, left), noted(job, state, piece, evaluated, spent)

    def again(carry: tuple[Array, Gathering]) -> tuple[Array, Gathering]:
        batch = with_piece(carry[1])[0]
        is_waiting = ~batch.is_through
        return any_in_batch(is_waiting) & ~any_in_batch(slot.running & ~is_waiting), batch

    if job.recorders.log is not None or len(batch.waiting) == 1:
        return with_piece(batch)
    return lax.while_loop(lambda carry: carry[0], again, (jnp.ones((), bool), batch))[1], None


def _begin(
    phase: int, job: Job, is_due: Array, batch: Gathering, run: Array, state: State
) -> Gathering:
    return batch.begun(propose(job, run, state, is_due, phase))


def _end(phase: int, job: Job, is_due: Array, state: State, run: Array, batch: Gathering) -> State:
    return accept(job, run, state, *batch.whole(job.phases[phase].width, is_due), phase)


def _if_due(
    job: Job, phase: int, is_due: Array, act: Callable[..., _T], value: _T, *inputs: Any
) -> _T:
    """`act` changes the value only if it `is_due`, so a tile may skip it, or all but a few runs."""
    act = functools.partial(act, phase)
    if job.phases[phase].width < _RARE * job.tiling.width:
        return if_any(is_due, lambda value: act(job, is_due, value, *inputs), value)

    def for_a_few(value: _T) -> _T:
        found = only_active(is_due, act, job.replace(objective=None), is_due, value, *inputs)
        return choose(is_due, found, value)

    return if_any(is_due, for_a_few, value)

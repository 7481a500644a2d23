"""Evaluations that a journal holds, for runs that would not ask for those points again.

A run that goes on with another method than it began with counts them as one last batch of the old.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.reductions import choose
from .._core import generation
from .._core.state import Candidates, State, has_started
from .._driver.job import Job
from .._driver.recorders import written
from .._objective.answers import SEEN, Answers, Asked
from .._objective.host_batches import HostObjective
from .._objective.ledger import Entry, Ledger
from .._objective.objective import Evaluated
from .._result import Evaluations


def with_paid_evaluations(
    job: Job, ledger: Ledger, states: State, log: Evaluations | None
) -> tuple[State, Evaluations | None]:
    """The states and the log have a row for each run."""
    runs, problem = np.arange(len(states.nfev), dtype=np.int32), job.context.problem
    room = np.asarray(jax.tree.leaves(job.limits.max_evals)[0]) - states.nfev
    paid = [ledger.renumbered(run, int(states.nfev[run]))[: room[run]] for run in runs.tolist()]
    if not any(paid):
        return states, log
    width, filler = max(map(len, paid)), next(filter(None, paid))[0]
    mask = np.arange(width)[None, :] < np.array(list(map(len, paid)))[:, None]
    x, keys = points_of(job, [own + [filler] * (width - len(own)) for own in paid])
    answers = Answers(Asked(x, keys, mask, runs, states.nfev, best=states.best_aux), job.domain)
    with contextlib.closing(HostObjective(problem, job.users_domain, ledger)) as objective:
        objective.begin(answers, runs.tolist())  # The ledger answers them all.
    evaluated = answers.evaluated(problem, job.spares_calls)

    def keep(run: Array, state: State, x: list[Array], mask: Array, evaluated: Evaluated) -> Any:
        state = choose(has_started(state), state, job.start(run))  # Others are stored as zeros.
        batch = Candidates(state.domain.encode(state.domain.columns(x))[0], mask)
        recorder = job.recorders.log
        note = recorder and recorder.note(state.domain, state.nfev, batch, evaluated)
        return generation.track(job.plan(run), state, batch, evaluated).after, note

    states, notes = jax.jit(jax.vmap(keep))(runs, states, x, answers.by_slot[SEEN] > 0, evaluated)
    return jax.device_get((states, written(jax.tree.map(jnp.asarray, log), runs, notes)))


def points_of(job: Job, entries: list[list[Entry]]) -> tuple[list[np.ndarray], np.ndarray | None]:
    """An entry's point is the bytes of its leaves, followed by those of its key if it has one."""
    domain, shapes = job.users_domain, job.domain.leaf_shapes()
    like = domain.as_numbers([np.zeros(leaf.shape, leaf.dtype) for leaf in shapes])
    parts: list[Any] = [("", np.add(leaf, 0).dtype, np.shape(leaf)) for leaf in like]
    parts += [("", np.uint32, (2,))] * job.context.problem.noisy
    rows = np.frombuffer(b"".join(entry.point for own in entries for entry in own), parts)
    found = [rows.reshape(len(entries), -1)[name].copy() for name in rows.dtype.names or ()]
    pairs = zip(domain.from_numbers(found[: len(shapes)]), shapes, strict=True)
    keys = found[-1] if job.context.problem.noisy else None
    return [x.astype(leaf.dtype) for x, leaf in pairs], keys

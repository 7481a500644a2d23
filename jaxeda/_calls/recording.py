"""What `history` and `record` make of a call: the room that they take, and their checks."""

import math

import jax
import numpy as np

from .._base import checks
from .._core import memory
from .._core.limits import idle_generations
from .._driver.job import Job
from .._driver.recorders import HistoryRecorder, LogRecorder, Recorders
from .._driver.sizing import Runs, capacity_for
from .._finish.reevaluation import most_evaluations
from .call import Keeping

_SHORTEST_HISTORY, _MOST_SLICES = 64, 4_000_000
_USUAL_HISTORY, _SPARE_ENTRIES = 2**16, 2**21  # For each run, and for all runs together.
_BYTES_PER_ENTRY = 500  # Of a cache, beside its point.
_MOST_BATCHES = 10  # Of one phase in a generation.


def _most_generations(job: Job, requested: Runs) -> int:
    """Make room for every generation, and for more if that is cheap, to serve other budgets too."""
    evals, generations = job.limits.largest(
        "history=True needs a budget that is not traced; give a length: history=100"
    )
    most = -(-evals // job.algorithm.fewest_evaluations(job.domain))
    most += job.phases[0].is_given
    most = min(generations, evals + idle_generations(job.domain) if job.spares_calls else most)
    spare = min(_USUAL_HISTORY, _SPARE_ENTRIES >> (capacity_for(job, requested) - 1).bit_length())
    return max(_SHORTEST_HISTORY, 0 if requested.traced else spare, 2 ** math.ceil(math.log2(most)))


def with_recorders(job: Job, keeping: Keeping, requested: Runs) -> Job:
    """It also checks that a host objective's cache will fit."""
    history, record, reference = keeping.history, keeping.record, keeping.reference
    if history is True:
        length = _most_generations(job, requested)
    else:
        length = 0 if history is False or history is None else checks.integer("history", history, 0)
    if length and reference and job.front ** (len(reference) - 1) > _MOST_SLICES:
        raise ValueError(
            f"the hypervolume of {job.front} points in {len(reference)} objectives is too costly "
            "for a history; lower size, or leave out reference and call result.hypervolume"
        )
    if reference and job.objective is not None and (len(reference),) != job.objective.value_shape:
        raise ValueError(
            f"reference has {len(reference)} values, but the objective returns "
            f"{job.objective.value_shape[0]}"
        )
    recorders = Recorders(
        HistoryRecorder(length, history is True, reference) if length else None,
        None,
        keeping.states,
    )
    caches, widths = job.context.problem.caches, [phase.width for phase in job.phases]
    if not (record or caches):
        return job.replace(recorders=recorders)
    evals, generations = job.limits.largest("record=True needs a budget that is not traced")
    # A generation with several phases has no fixed number of batches.
    is_plain = all(phase.ends_generation for phase in job.phases)
    most = min(evals, generations * (max(widths) if is_plain else _MOST_BATCHES * sum(widths)))
    most = int(min(most, job.limits.point_count or most))
    needed = int(job.count) * most * (_BYTES_PER_ENTRY + 8 * job.domain.dim) if caches else 0
    if needed > memory.host_bytes():
        raise MemoryError(
            f"a cache of {int(job.count) * most:,} evaluations needs about "
            f"{memory.format_bytes(needed)}, and there is "
            f"{memory.format_bytes(memory.host_bytes())}; lower max_evals or runs"
        )
    if record and not is_plain:  # The record must hold every evaluation, so it limits them.
        limit = jax.tree.map(lambda own: np.minimum(own, np.int32(most)), job.limits.max_evals)
        job = job.replace(limits=job.limits._replace(max_evals=limit))
    length = min(evals, most + most_evaluations(job, most))
    final = int(np.max(jax.tree.leaves(job.limits.final_evals)))
    log = LogRecorder(length + final) if record else None
    return job.replace(recorders=recorders._replace(log=log))

"""The one width in which a compiled turn evaluates the batches of all phases."""

import math
from collections.abc import Sequence

from .._core.phase import Phase, possible, widest
from .._objective.objective import Objective
from .job import Job

_MOST_PADDED = 1.5
_CHEAP, _COSTLY = 5000, 500_000  # Operations for each point.
_MOST_PIECES = 16  # Of a usual batch. With more, even a costly objective is better off padded.


def padding_for(objective: Objective) -> float:
    """An objective that is costly, or whose calls can be seen, should get no spare points."""
    return 1 if objective.has_effects() or objective.operations() >= _COSTLY else _MOST_PADDED


def needs_pieces(job: Job, is_alone: bool) -> bool:
    """Pieces keep a tile in step, and spare the compiler a copy of the objective for each phase.

    Neither helps many cheap runs that a CPU takes one at a time, which are twice as fast without.
    """
    objective = job.objective
    if objective is None or len(job.phases) == 1 or job.stages:
        return False
    is_cheap = objective.operations() <= _CHEAP and not objective.has_effects()
    return not (is_alone and is_cheap and job.tiling.runs > 1 and job.recorders.log is None)


def piece_width(job: Job) -> int:
    """The widest into which every generation divides without much padding."""
    if job.objective is None or len(job.phases) == 1 or job.stages:
        return widest(job.phases)
    phases = list(possible(job.phases).values())
    if job.objective.has_effects():
        return math.gcd(*(phase.width for phase in phases))
    generations = _generations([phase for phase in phases if not phase.is_given])
    exact = math.gcd(*(width for own in generations for width in own))
    usual = max(min(generations, key=sum))
    if job.domain.padding == 1 and usual <= _MOST_PIECES * exact:
        return exact

    def suits(width: int) -> bool:
        computed = (sum(n + -n % width for n in own) / sum(own) for own in generations)
        return max(computed) <= _MOST_PADDED

    return next(filter(suits, (-(-usual // pieces) for pieces in range(1, usual + 1))))


def _generations(phases: Sequence[Phase]) -> list[list[int]]:
    """The widths of the batches in each kind of generation."""
    found: list[list[int]] = [[]]
    for phase in phases:
        found[-1].append(phase.width)
        found += [[]] if phase.ends_generation else []
    return list(filter(None, found))

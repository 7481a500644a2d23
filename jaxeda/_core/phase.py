"""The kinds of batch that an algorithm proposes."""

from collections.abc import Sequence
from typing import NamedTuple


class Phase(NamedTuple):
    """One kind of batch. `Algorithm.batch_plan` lists an algorithm's.

    Attributes:
        width: the number of points.
        ends_generation: whether such a batch adds one to `nit`.
        is_design: whether `tell` must get exactly the points that were proposed.
        is_possible: whether a run can reach it. `minimize` compiles only those that it can.
        is_uneven: whether its update takes much longer in some runs than in others. A CPU then
            advances large runs one at a time.
        is_given: whether it holds the user's own points. It then comes once, and without `x0`.
        is_mirrored: whether the points come in pairs of neighbouring columns, whose difference
            matters. A noisy objective then gets one key for each pair.
        stage: phases with the same number share a program, which `minimize` compiles when a run
            first needs it. Runs should stay in a stage for many batches, and begin in the lowest.
        takes_gradients: whether `Feedback.gradients` is wanted. That needs a domain that
            `has_gradients`.

    Examples:
        >>> domain = jaxeda.UMDAc().init(0, jaxeda.Box(-5, 5, shape=4)).domain
        >>> [phase.width for phase in jaxeda.ScreeningEDA(20).batch_plan(domain)]
        [20, 24]
    """

    width: int
    ends_generation: bool = True
    is_design: bool = False
    is_possible: bool = True
    is_uneven: bool = False
    is_given: bool = False
    is_mirrored: bool = False
    stage: int = 0
    takes_gradients: bool = False


def possible(phases: Sequence[Phase]) -> dict[int, Phase]:
    """Those that a run can reach, by their numbers."""
    return {number: phase for number, phase in enumerate(phases) if phase.is_possible}


def stages_of(phases: Sequence[Phase]) -> tuple[tuple[int, ...], ...]:
    """The numbers of the possible phases, grouped by stage."""
    own = {number: phase.stage for number, phase in possible(phases).items()}
    return tuple(tuple(n for n in own if own[n] == stage) for stage in sorted(set(own.values())))


def widest(phases: Sequence[Phase]) -> int:
    return max(phase.width for phase in phases)


def usual_width(phases: Sequence[Phase]) -> int:
    """The narrowest of the algorithm's own batches that completes a generation."""
    return min(phase.width for phase in phases if phase.ends_generation and not phase.is_given)


def width_by_values(phases: Sequence[Phase]) -> int:
    """`usual_width` without the phases that take gradients, which have a single point."""
    plain = [phase for phase in phases if not (phase.takes_gradients or phase.is_given)]
    return usual_width(plain if any(phase.ends_generation for phase in plain) else phases)


def come_in_pairs(phases: Sequence[Phase]) -> bool:
    return all(phase.is_mirrored for phase in phases if not phase.is_given)

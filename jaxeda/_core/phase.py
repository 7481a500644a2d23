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
        is_stage: whether a run stays in it for many batches in a row. If any phase says so, the
            runs of a tile take one phase at a time together, and `minimize` compiles each when it
            is first reached.
        takes_gradients: whether `Feedback.gradients` is wanted. That needs `is_stage`, and a domain
            that `has_gradients`.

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
    is_stage: bool = False
    takes_gradients: bool = False


def possible(phases: Sequence[Phase]) -> dict[int, Phase]:
    """By their numbers."""
    return {number: phase for number, phase in enumerate(phases) if phase.is_possible}


def widest(phases: Sequence[Phase]) -> int:
    return max(phase.width for phase in phases)


def usual_width(phases: Sequence[Phase]) -> int:
    """The narrowest of the algorithm's own batches that completes a generation."""
    return min(phase.width for phase in phases if phase.ends_generation and not phase.is_given)


def come_in_pairs(phases: Sequence[Phase]) -> bool:
    return all(phase.is_mirrored for phase in phases if not phase.is_given)

"""Whose turn it is among the default's members.

Members share the evaluations in fixed proportions, and each goes on from where it paused. One with
a `claim` has no share, and takes over whenever that holds.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.reductions import count
from ..._core.algorithm import Algorithm
from ..._core.state import Feedback
from ...kernels.selection import arg_least

_OVERSHOOT = 1.5  # A turn ends once its member is this far ahead of its share.


class Turns(NamedTuple):
    """All zeros stand for the start."""

    holder: Array  # The member that has the turn, unless another claims it.
    spent: Array  # The evaluations of each.
    leader: Array  # The one that found the best point.
    nfev: Array


class Member(NamedTuple):
    """Those with a share come first."""

    algorithm: Algorithm
    share: float = 1
    opening: int = 0  # The least evaluations of its first turn.
    claim: Callable[[Turns, Sequence[Any]], Array] | None = None  # Given all members' searches.


def first(members: Sequence[Member]) -> Turns:
    zero = jnp.int32(0)
    return Turns(zero, jnp.zeros(len(members), jnp.int32), zero, zero)


def sharing(members: Sequence[Member]) -> list[Member]:
    return [member for member in members if member.claim is None]


def active(members: Sequence[Member], turns: Turns, searches: Sequence[Any]) -> Array:
    chosen = turns.holder
    for index, member in enumerate(members):
        if member.claim is not None:
            chosen = jnp.where(member.claim(turns, searches), index, chosen)
    return chosen


def after(members: Sequence[Member], turns: Turns, index: int, feedback: Feedback) -> Turns:
    """After a batch of this member."""
    used, own = count(feedback.mask), sharing(members)
    spent, holder = turns.spent.at[index].add(used), turns.holder
    if len(own) > 1 and index < len(own):
        ahead = spent[: len(own)].astype(jnp.float32) / np.array([item.share for item in own], "f4")
        ends = (ahead[index] > _OVERSHOOT * jnp.min(ahead)) & (spent[index] >= own[index].opening)
        holder = jnp.where(ends, arg_least(ahead), holder)
    leader = jnp.where(feedback.improved, index, turns.leader)
    return Turns(holder, spent, leader, turns.nfev + used)

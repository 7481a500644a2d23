"""Moves that redraw, all at once, the variables that matter least at a local optimum.

A climb ends by measuring what each single move loses. The variables that lose least are the
likeliest to be wrong, or are free until some others are right, as along a chain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.reductions import count
from ..._domain.domain import Domain
from ...kernels import random
from ...kernels.discrete import whole_below
from ...kernels.selection import count_worse

_MOST_COSTLY = 8  # Variables that a move redraws beside those that lose nothing.
_ONLY_FREE = 4  # The odds of a move with none of those, against each other number.
_FIRST_PATIENCE, _PATIENCE = 3, 20  # Trials for each variable, before and after one has gained.


class Loosening(NamedTuple):
    """All zeros stand for a search that makes no such moves any more."""

    losses: Array  # (dim,): of the last single move of each variable.
    places: Array  # (dim,): how many variables lose less, as of the last whole sweep.
    has_gained: Array
    is_on: Array


def first(domain: Domain) -> Loosening:
    zeros, no = jnp.zeros(domain.dim, domain.dtype), jnp.zeros((), bool)
    return Loosening(zeros, zeros.astype(jnp.int32), no, ~no)


def measured(own: Loosening, changes: Array, losses: Array) -> Loosening:
    """After a batch whose points differ from the solution in (dim, n) `changes`."""
    is_single = changes & (jnp.sum(changes, axis=0, dtype=jnp.int32) == 1)[None, :]
    least = jnp.min(jnp.where(is_single, losses[None, :], jnp.inf), axis=1)
    return own._replace(losses=jnp.where(jnp.any(is_single, axis=1), least, own.losses))


def ranked(own: Loosening) -> Loosening:
    return own._replace(places=count_worse(-own.losses))


def patience(own: Loosening) -> Array:
    """The trials that follow a sweep without gain."""
    each = jnp.where(own.has_gained, _PATIENCE, _FIRST_PATIENCE)
    return jnp.where(own.is_on, each * len(own.losses), 0).astype(jnp.int32)


def moved(key: Array, domain: Domain, own: Loosening, x: Array, n: int) -> Array:
    chances = random.uniform(key, (domain.dim + 1, n), jnp.float32)
    costly = (whole_below(chances[0], _MOST_COSTLY + _ONLY_FREE) + 1 - _ONLY_FREE).clip(0)
    number = jnp.maximum(count(own.losses == 0) + costly, 1)
    drawn = whole_below(chances[1:], domain.sizes[:, None])
    return jnp.where(own.places[:, None] < number[None, :], drawn, x[:, None])

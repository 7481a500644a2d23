"""What `init`, `ask`, `tell` and `step` pass around."""

from typing import Any, NamedTuple

import jax
from jax import Array

from .domain import Domain
from .numeric import precision
from .struct import Struct


class Rows(NamedTuple):
    """Points that were told, along the last axis. All zeros make an empty set."""

    columns: Array  # (dim, n), in the user's units.
    mask: Array
    values: Array
    violations: Array


class Waiting(NamedTuple):
    """Rows that `tell` keeps until there are enough for a generation."""

    rows: Rows
    improved: Array  # Whether one of them is a new best.


class State(Struct, eq=False):
    """All that one run needs to go on. Its shapes and dtypes never change.

    `best_x`, `best_fun`, `best_violation`, `nfev` and `nit` are public; the other fields belong
    to the algorithm.
    """

    key: Array
    domain: Domain
    search: Any
    best_point: Array
    best_fun: Array
    best_violation: Array
    nfev: Array
    nit: Array
    flat_batches: Array  # Batches in a row in which every point had the same value.
    waiting: Waiting | None = None  # None in the runs of `minimize`, whose batches are whole.

    @property
    def best_x(self) -> Any:
        """The best point so far, in the structure of the space."""
        decode = Domain.decode_one
        for _ in range(self.best_point.ndim - 1):
            decode = jax.vmap(decode)
        with precision(self.domain.dtype):
            return self.domain.point_of(jax.tree.leaves(decode(self.domain, self.best_point)))

    @property
    def _started(self) -> Array:
        """Whether any point has been tried. One that a guard kept from the objective counts."""
        return (self.nfev > 0) | (self.nit > 0)


class Batch(Struct, eq=False):
    """Points to evaluate: `x` has a leading axis of rows, and `mask` marks those that count.

    For `tell` you may build one yourself; without a `mask`, every row counts.
    """

    x: Any
    mask: Any = None


class Info(NamedTuple):
    """A report on one `step`."""

    fun: Array  # The best value of this step.
    best_fun: Array
    nfev: Array
    spread: Array


class Evaluated(NamedTuple):
    """What the objective and the constraints gave for n points."""

    values: Any
    violations: Any  # None without constraints.
    called: Any = None  # With guards, where the objective was called; elsewhere the value is +inf.


class Feedback(NamedTuple):
    """An evaluated batch, as an algorithm learns from it."""

    points: Array  # (dim, n)
    mask: Array  # (n,): the points that were evaluated.
    cost: Array  # (n,): less is better; +inf for NaN and outside the mask.
    values: Array  # (n,): the objective alone, likewise.
    violations: Array | None  # (n,), if there are constraints.
    generation: Array  # The number of generations before this one.
    best_point: Array  # The run's best, this batch included.
    best_cost: Array
    improved: Array  # Whether this batch holds a new best.
    # Only `tell` sets these two. It fills a batch that is short with copies of its rows.
    original: Array | None = None  # (n,): the column that each one copies, or its own index.
    foreign: Array | None = None  # (n,): the points that are not this generation's proposals.

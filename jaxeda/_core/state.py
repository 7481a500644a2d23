"""What `init`, `ask`, `tell` and `step` pass around."""

from typing import Any, Generic, NamedTuple, TypeVar

import jax
from jax import Array

from .._base.numeric import precision
from .._base.struct import Struct, static
from .._domain.domain import Domain

Search = TypeVar("Search")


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


class State(Struct, Generic[Search], eq=False):
    """All that one run needs to go on. Its shapes and dtypes never change.

    `best_x`, `best_fun`, `best_violation`, `nfev` and `nit` are public; the other fields belong
    to the algorithm.
    """

    key: Array
    domain: Domain
    search: Search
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


def has_started(state: State) -> Array:
    """Whether any point has been tried. One that `keep_feasible` kept from the objective counts."""
    return (state.nfev > 0) | (state.nit > 0)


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


class Feedback(Struct, eq=False):
    """An evaluated batch, as an algorithm learns from it.

    Attributes:
        points: the (dim, n) points that were evaluated. Learn from these, since the library or
            the user may have changed those that you proposed.
        mask: (n,) booleans that mark the points which were evaluated.
        cost: (n,) numbers that rank the points, and less is better. They are the values, negated
            for `maximize`. An infeasible point costs more than any feasible one, and NaN or a
            point outside the mask costs +inf.
        values: (n,) values of the objective alone, with the same sign and the same +inf.
        violations: (n,) summed violations, or None if there are no constraints.
        generation: the number of generations before this one.
        best_point: the run's best point, this batch included.
        best_cost: its cost.
        improved: whether this batch holds a new best point.
        phase: which of `batch_widths` this batch has, as a Python integer.
        original: None, unless the batch came through `tell`, which fills a short batch with
            copies. Then it gives, for each column, the column that it copies or its own index.
        foreign: None likewise, or (n,) booleans that mark the points which were not proposed.
    """

    points: Array
    mask: Array
    cost: Array
    values: Array
    violations: Array | None
    generation: Array
    best_point: Array
    best_cost: Array
    improved: Array
    phase: int = static(default=0)
    original: Array | None = None
    foreign: Array | None = None

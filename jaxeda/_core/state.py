"""What `init`, `ask`, `tell` and `step` pass around."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import is_traced
from .._base.numeric import precision
from .._base.struct import PyTree, Struct, static
from .._domain.domain import Domain
from .convergence import Convergence
from .front import Front
from .recent import Recent, Repeats

Search = TypeVar("Search")


class Rows(NamedTuple):
    """Points that were given to `tell`, along the last axis. All zeros make an empty set."""

    columns: Array  # (dim, n), in the user's units.
    mask: Array
    values: Array
    violations: Array
    constraints: Array | None = None  # (rows of constraints, n), if the domain has room for any.
    objectives: Array | None = None  # (m, n), for a front.


class Waiting(NamedTuple):
    """Rows that `tell` keeps until there are enough for a generation."""

    rows: Rows
    improved: Array  # Whether one of them is a new best.


class Candidates(NamedTuple):
    """A batch that an algorithm has proposed, in the coordinates of the search."""

    points: Array  # (dim, n)
    mask: Array
    complete: Array | bool = True  # Whether the mask holds every point that was asked for.
    keys: Array | None = None  # (n, 2), for an objective that takes one.
    known: Array | None = None  # The values that `initial_values` gives, and NaN elsewhere.


class State(Struct, Generic[Search], eq=False):
    """Everything that one run needs in order to continue. Its shapes and dtypes never change.

    `Algorithm.init` makes one. The fields that are not listed here are private.

    Attributes:
        best_x: the best point so far, in the structure of the space.
        best_fun: its value. With several objectives, these two are of the least worst value.
        mean: the centre of the model, in the structure of the space, as in `Result`.
        std: the model's standard deviations, likewise. For a variable with `log=True` they are
            those of its logarithm.
        model: the arrays of the model, by name, as in `Result`.
        best_violation: its summed constraint violation.
        nfev: the number of evaluations so far.
        nit: the number of generations so far.

    Examples:
        >>> state = jaxeda.UMDAc(32).init(0, jaxeda.Box(-5, 5, shape=2))
        >>> int(state.nfev), float(state.best_fun)
        (0, inf)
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
    best_aux: PyTree = None  # With `has_aux`. For a host objective, the number of that evaluation.
    summary: dict[str, Array] | None = None  # None in the runs of `minimize`.
    tracked: dict[str, Any] = dataclasses.field(default_factory=dict)  # Each tracker's own state.

    def with_entry(self, name: str, entry: Any) -> Self:
        return self.replace(tracked=self.tracked | {name: entry})

    @property
    def front(self) -> Front | None:
        return self.tracked.get("front")

    @property
    def convergence(self) -> Convergence | None:
        return self.tracked.get("convergence")

    @property
    def recent(self) -> Recent | None:
        return self.tracked.get("recent")

    @property
    def repeats(self) -> Repeats | None:
        return self.tracked.get("repeats")

    @property
    def best_x(self) -> PyTree:
        """The best point so far, in the structure of the space."""
        return self.domain.point_of(self._leaves(Domain.decode_one, self.best_point))

    @property
    def model(self) -> dict[str, Array]:
        """The arrays of the model, by name."""
        summary = self.summary or {}
        if not summary or (not is_traced(summary) and np.any(np.less(summary["std"], 0))):
            raise ValueError("this state was saved without its model, which its next step will add")
        return dict(summary)

    @property
    def mean(self) -> PyTree:
        """The centre of the model, in the structure of the space."""
        return self.domain.point_of(self._leaves(Domain.decode_centre, self.model["mean"]))

    @property
    def std(self) -> PyTree:
        """The model's standard deviations, in the structure of the searched variables."""
        return self.domain.structure.unflatten(self._leaves(Domain.split, self.model["std"]))

    def pareto_front(self) -> tuple[Any, np.ndarray]:
        """Take the feasible points that no other dominates, if `init` had `objectives`.

        Their number varies, so this is for one run, and cannot be under `jit`.

        Returns:
            The points, with a leading axis of rows, and their values.
        """
        if self.front is None or self.front.ranks.ndim != 1:
            raise ValueError("a front needs the state of one run, from init(..., objectives=m)")
        front = jax.device_get(self.front)
        rows = np.flatnonzero((front.ranks < 1) & (front.violations == 0))
        rows = rows[np.argsort(front.objectives[0, rows])]
        with precision(self.domain.dtype):
            leaves = jax.device_get(jax.tree.leaves(self.domain.decode(self.front.points)))
        x = self.domain.point_of([leaf[rows] for leaf in leaves], rows.shape)
        return x, front.objectives.T[rows]

    def _leaves(self, of_one_run: Callable[..., Any], vectors: Array) -> list[Array]:
        for _ in range(vectors.ndim - 1):
            of_one_run = jax.vmap(of_one_run)
        with precision(self.domain.dtype):
            return jax.tree.leaves(of_one_run(self.domain, vectors))


def has_started(state: Any) -> Array:
    """Whether any point has been tried. One that `keep_feasible` kept from the objective counts."""
    return (state.nfev > 0) | (state.nit > 0)


def is_noisy(state: State) -> Any:
    """Whether the run's values are known to be noisy."""
    return np.bool_(state.domain.noisy) if state.repeats is None else state.repeats.differ


def assured_value(state: State) -> Array:
    """The value by which a target is judged. Under noise, luck must not reach it."""
    if state.recent is None:
        return state.best_fun
    return jnp.where(is_noisy(state), state.recent.bound, state.best_fun)


class Batch(Struct, eq=False):
    """Points to evaluate. `ask` returns one, and you may build your own for `tell`.

    Args:
        x: the points, in the structure of the space with a leading axis of rows.
        mask: booleans that mark the rows that count. With None, every row counts.

    Examples:
        >>> algorithm = jaxeda.UMDAc(32)
        >>> batch, state = algorithm.ask(algorithm.init(0, jaxeda.Box(-5, 5, shape=2)))
        >>> batch.x.shape, batch.mask.shape
        ((32, 2), (32,))
    """

    x: PyTree
    mask: Any = None


class Info(NamedTuple):
    """A report on one call of `Algorithm.step`.

    Attributes:
        fun: the best value of this step.
        best_fun: the best value so far.
        nfev: the number of evaluations so far.
        spread: the model's largest standard deviation, as a fraction of its initial value.

    Examples:
        >>> algorithm = jaxeda.UMDAc(32)
        >>> state = algorithm.init(0, jaxeda.Box(-5, 5, shape=2))
        >>> state, info = jax.jit(lambda state: algorithm.step(state, jnp.linalg.norm))(state)
        >>> int(info.nfev)
        32
    """

    fun: Array  # The best value of this step.
    best_fun: Array
    nfev: Array
    spread: Array


class Feedback(Struct, eq=False):
    """An evaluated batch, as `Algorithm.update` receives it.

    Attributes:
        points: the (dim, n) points that were evaluated. Learn from these, since the library or the
            user may have changed those that you proposed.
        mask: (n,) booleans that mark the points that were evaluated.
        cost: (n,) numbers that rank the points, where less is better. They are the values, negated
            for `maximize`. An infeasible point costs more than any feasible one, and NaN or a point
            outside the mask costs +inf.
        values: (n,) values of the objective alone, with the same sign and the same +inf.
        violations: (n,) summed constraint violations, or None if there are no constraints.
        generation: the number of generations before this one.
        best_point: the best point of the run, including this batch.
        best_cost: its cost.
        improved: whether this batch holds a new best point.
        phase: which of `batch_plan` this batch is, as a Python integer.
        original: None, unless the batch came through `tell`, which fills a short batch with copies.
            Then it gives, for each column, the column that it copies or its own index.
        foreign: None, unless the batch came through `tell`. Then it holds (n,) booleans that mark
            the points that were not proposed.
        constraints: None, unless the algorithm `separates_constraints` and their values are known.
            Then it has a column for each point, and is at most 0 where a constraint holds. The rows
            are the inequalities g, then h - tol for the equalities, and then -h - tol for them.
        objectives: None, except under `pareto`. Then it holds the (m, n) values, and `cost` and
            `values` are the points' ranks as in `Front`, which take in the constraints. They hold
            for this batch alone. With a host objective, constant rows follow the objectives.
        front: None, except under `pareto`. Then it is the `Front`, including this batch.
        gradients: None, unless the phase `takes_gradients`. Then it holds the (dim, n) gradients of
            `values`, which may be NaN.
        curvature: for the library alone.

    Examples:
        An algorithm that learns from the logarithms of positive costs:

        >>> class Logarithmic(jaxeda.extend.Wrapper):
        ...     algorithm: jaxeda.Algorithm = jaxeda.UMDAc(32)
        ...
        ...     def update(self, key, domain, search, feedback):
        ...         feedback = feedback.replace(cost=jnp.log(feedback.cost))
        ...         return super().update(key, domain, search, feedback)
        >>> algorithm = Logarithmic()
        >>> state = algorithm.init(0, jaxeda.Box(-5, 5, shape=2))
        >>> state, info = jax.jit(lambda state: algorithm.step(state, jnp.linalg.norm))(state)
        >>> int(state.nit)
        1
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
    constraints: Array | None = None
    objectives: Array | None = None
    front: Front | None = None
    gradients: Array | None = None
    curvature: Array | None = None  # As in `Evaluated`.


def first_columns(feedback: Feedback, n: int) -> Feedback:
    """The feedback on the first n points."""
    names = "points", "mask", "cost", "values", "violations", "constraints", "objectives"
    parts = {name: getattr(feedback, name) for name in names}
    return feedback.replace(**jax.tree.map(lambda part: part[..., :n], parts))

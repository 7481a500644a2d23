"""A call, checked and sized: all that its runs need."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._base.checks import is_traced
from .._base.numeric import is_key
from .._base.struct import PerRun, is_per_run, of_run, python_only, static
from .._core import generation
from .._core.algorithm import Algorithm
from .._core.limits import Limits
from .._core.phase import Phase, stages_of
from .._core.state import State
from .._core.tracker import Record, Tracker
from .._core.trackers import FrontTracker, HitsTracker
from .._domain.domain import Domain
from .._domain.held import Held
from .._domain.labels import Labels
from .._objective.objective import Objective, UserProblem
from ..kernels import random
from .known import Known
from .recorders import Recorders

Signature = tuple[Any, tuple[tuple[tuple[int, ...], np.dtype], ...]]  # A structure, and shapes.
_T = TypeVar("_T", bound=Tracker)


class Tiling(NamedTuple):
    """How the runs and their points lie on the devices."""

    capacity: int  # The runs that there is room for.
    queues: int = 1  # Row r of queue q is run r * queues + q.
    tile: int = 1  # The runs that a queue steps together.
    width: int = 0  # The most points of each run that a turn evaluates.
    devices_per_run: int = 1  # They share those points.
    chunk: int = 0  # The most of them that are evaluated at once, or 0 for all.
    turns: int = 1  # Between two tests of whether any run goes on.
    cycles: bool = False  # Whether the phases take their turns in order, without a test.
    in_lanes: bool = False  # Whether the slots keep the runs on the last axis.
    stage: int | None = None  # The only one that the program holds, or None for all.
    is_short: bool = False  # Whether a JAX objective is compiled apart from the search.

    @property
    def rows(self) -> int:
        """The runs in each queue."""
        return -(-self.capacity // self.queues)

    def repeated(self, turn: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """The turn, as often as it comes between two tests."""
        if self.turns == 1:
            return turn
        return lambda carry: jax.lax.fori_loop(0, self.turns, lambda _, own: turn(own), carry)

    def evenly(self, tile: int) -> int:
        """A tile of at most this size, such that the last is not mostly empty."""
        return -(-self.rows // -(-self.rows // tile))


class Context(NamedTuple):
    """What only Python needs to know of the call."""

    problem: UserProblem
    algorithm: Algorithm  # Before it was adapted to the call.
    held: Held | Labels | None  # That of the domain.
    devices: tuple[Any, ...]
    batched: bool  # Whether the result has a leading axis of runs.
    is_x64: bool  # The caller's setting, under which a host objective runs.
    warm_starts: Any = 0  # As in `Result`.
    mesh: Mesh | None = None  # The user's, if the objective spreads its data.


class Job(generation.Plan, eq=False, kw_only=True):
    """Its numbers are leaves, so new ones compile nothing. Its static fields fix the program."""

    algorithm: Algorithm
    domain: Domain
    objective: Objective | None  # None if Python evaluates it.
    known: Known | None  # The points of `initial`, and their values.
    limits: Limits
    key: Any
    count: Any  # The number of runs to do.

    tiling: Tiling = static()
    recorders: Recorders = static(default=Recorders())
    absolute_sigma: bool = static(default=False)
    polish: Any = static()  # An optax optimizer, or None.
    code: Hashable = static()  # The version of the user's own parts of the algorithm.

    context: Context = python_only()

    @functools.cached_property
    def phases(self) -> tuple[Phase, ...]:
        return tuple(self.algorithm.batch_plan(self.domain))

    @property
    def stages(self) -> tuple[tuple[int, ...], ...]:
        """The numbers of the phases in each."""
        return stages_of(self.phases)

    def in_stage(self, stage: int) -> "Job":
        """For the program that Python calls."""
        return self.replace(tiling=self.tiling._replace(stage=stage))

    @property
    def front(self) -> int:
        """The points that each run of `pareto` keeps."""
        own = self.tracker(FrontTracker)
        return 0 if own is None else own.size

    @property
    def targets(self) -> Any:
        own = self.tracker(HitsTracker)
        return None if own is None else own.targets

    @property
    def runs(self) -> int:
        """The number of runs to do. In the caller's program, they fill all the room."""
        return self.tiling.capacity if is_traced(self.count) else int(self.count)

    def tracker(self, kind: type[_T]) -> _T | None:
        return next((tracker for tracker in self.trackers if isinstance(tracker, kind)), None)

    def with_trackers(self, *trackers: Tracker) -> Self:
        return self.replace(trackers=(*self.trackers, *trackers))

    def with_own(self, parts: list[Any]) -> Self:
        """As one run sees it, given that run's entry of each of its `per_run_parts`."""
        own = iter(parts)
        return jax.tree.map(lambda a: next(own) if is_per_run(a) else a, self, is_leaf=is_per_run)

    def padded(self) -> Self:
        """Repeat the last run's numbers to fill the room, so that their shapes fix no program."""

        def filled(values: Any) -> Any:
            if len(values) == self.tiling.capacity:
                return values
            rows = np.minimum(np.arange(self.tiling.capacity), len(values) - 1)
            return (values if is_key(values) else np.asarray(values))[rows]

        def padded(part: object) -> Any:
            return jax.tree.map(filled, part) if is_per_run(part) else part

        return jax.tree.map(padded, self, is_leaf=is_per_run).replace(context=self.context)

    @property
    def users_domain(self) -> Domain:
        """The domain with the fixed leaves of the start, which no compiled program carries."""
        return self.domain.replace(held=self.context.held)

    @property
    def measured_domain(self) -> Domain:
        """The domain with room for each constraint's own value, for the last evaluations."""
        inequalities, equalities = self.noise.constraint_entries
        return self.domain.replace(inequalities=inequalities, equalities=equalities)

    def signature(self) -> Signature:
        """All that a compiled program depends on. `abstract_job` makes a job of it again."""
        leaves, structure = jax.tree.flatten(self)
        arrays = (leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves)
        return structure, tuple((array.shape, array.dtype) for array in arrays)

    def run_at(self, row: Array, queue: Array) -> Array:
        """The run in a queue's row; past the last run, that one again."""
        return jax.numpy.minimum(row * self.tiling.queues + queue, self.count - 1)

    def key_of(self, run: Array) -> Array:
        key = of_run(self.key, run)
        return key if isinstance(self.key, PerRun) else random.fold_in(key, run)

    def plan(self, run: Array) -> generation.Plan:
        """Give the plan as one run sees it."""
        names = (field.name for field in dataclasses.fields(generation.Plan))
        return of_run(generation.Plan(*(getattr(self, name) for name in names)), run)

    def start(self, run: Array) -> State:
        return generation.init(self.plan(run), self.key_of(run), of_run(self.domain, run))

    def record(self, run: Array, state: State) -> Record:
        return generation.record_of(self.plan(run), state)

    def status(self, run: Array, state: State) -> Array:
        algorithm, limits = of_run((self.algorithm, self.limits), run)
        return limits.status(algorithm, state)


def abstract_job(signature: Signature) -> Job:
    """A job with shapes in place of its arrays."""
    structure, shapes = signature
    return structure.unflatten(jax.ShapeDtypeStruct(*shape) for shape in shapes)

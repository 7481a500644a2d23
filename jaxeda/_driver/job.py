"""A call, checked and sized: all that its runs need."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._base.struct import PerRun, Struct, of_run, python_only, static
from .._core.algorithm import Algorithm
from .._core.archive import Archive, front_size
from .._core.generation import first_state
from .._core.hits import no_hits
from .._core.phase import Phase, stages_of
from .._core.state import State
from .._domain.domain import Domain
from .._domain.held import Held
from .._domain.labels import Labels
from .._objective.noise import Noise
from .._objective.objective import Objective, Statement
from ..kernels import random
from .initial import Known
from .limits import Limits
from .recorders import Recorders


class Tiling(NamedTuple):
    """How the runs and their points lie on the devices."""

    runs: int
    queues: int = 1  # Each on one device, or on `sharers`. Row r of queue q is run r * queues + q.
    tile: int = 1  # The runs that a queue steps together.
    width: int = 0  # The most points of each run that a turn evaluates.
    sharers: int = 1  # The devices that share those points.
    chunk: int = 0  # The most of them that are evaluated at once, or 0 for all.
    turns: int = 1  # Between two tests of whether any run goes on.
    in_lanes: bool = False  # Whether the slots keep the runs on the last axis.
    stage: int | None = None  # The only one that the program holds, or None for all.

    @property
    def rows(self) -> int:
        """The runs in each queue."""
        return -(-self.runs // self.queues)

    def repeated(self, turn: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """The turn, as often as it comes between two tests."""
        if self.turns == 1:
            return turn
        return lambda carry: jax.lax.fori_loop(0, self.turns, lambda _, own: turn(own), carry)

    def evenly(self, tile: int) -> int:
        """A tile of at most this size, such that the last is not mostly empty."""
        return -(-self.rows // -(-self.rows // tile))


class Origin(NamedTuple):
    """What only Python needs to know of the call."""

    statement: Statement
    algorithm: Algorithm  # Before it was adapted to the call.
    held: Held | Labels | None  # That of the domain.
    devices: tuple[Any, ...]
    batched: bool  # Whether the result has a leading axis of runs.
    is_x64: bool  # The caller's setting, under which a host objective runs.
    mesh: Any = (
        None  # The user's, if the objective spreads its data. The job is whole on each device.
    )


class Job(Struct, eq=False, kw_only=True):
    """Its numbers are leaves, so new ones compile nothing. Its static fields fix the program."""

    algorithm: Algorithm
    domain: Domain
    objective: Objective | None  # None if Python evaluates it.
    known: Known | None  # The points of `initial`, and their values.
    limits: Limits
    targets: Any = None
    key: Any
    count: Any  # The number of runs to do. A sweep's last part has fewer than there is room for.

    tiling: Tiling = static()
    archive: Archive = static()
    recorders: Recorders = static(default=Recorders())
    guarded: bool = static()  # Whether a constraint, a cache or `known` may spare some calls.
    polish: Any = static()  # An optax optimizer, or None.
    noise: Noise = static(default=Noise())
    code: Hashable = static()  # The version of the user's own parts of the algorithm.

    origin: Origin = python_only()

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
        return front_size(self.archive)

    @property
    def users_domain(self) -> Domain:
        """The domain with the fixed leaves of the start, which no compiled program carries."""
        return self.domain.replace(held=self.origin.held)

    def signature(self) -> Hashable:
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

    def start(self, run: Array) -> State:
        algorithm, domain, targets = of_run((self.algorithm, self.domain, self.targets), run)
        state = self.archive.start(first_state(algorithm, self.key_of(run), domain))
        return state if targets is None else state.replace(hits=no_hits(targets))

    def status(self, run: Array, state: State) -> Array:
        algorithm, limits = of_run((self.algorithm, self.limits), run)
        return limits.status(algorithm, state)


def abstract_job(signature: Any) -> Job:
    """A job with shapes in place of its arrays."""
    structure, shapes = signature
    return structure.unflatten(jax.ShapeDtypeStruct(*shape) for shape in shapes)

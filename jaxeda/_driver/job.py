"""One call of `minimize` as a pytree: the numbers are leaves, so new ones compile nothing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.algorithm import Algorithm
from .._core.domain import Domain
from .._core.generation import first_state
from .._core.state import State
from .._core.struct import PerRun, Struct, of_run, static
from .._objective.objective import Objective
from .._result import Status
from ..kernels import random

_FLAT_BATCHES = 20
_FAILED_BATCHES = 100  # Longer, since a small valid region takes a while to hit.


class Limits(NamedTuple):
    max_evals: Any
    max_generations: Any
    target: Any  # Signed so that less is better; NaN if there is none.
    tol: Any
    polish_evals: Any  # Set aside for polishing, beyond `max_evals`.


class Plan(NamedTuple):
    """The shapes of a job."""

    runs: int
    devices: int
    tile: int  # Runs that a device steps together.
    history: int  # Entries kept for each run.
    every_generation: bool  # Whether history has an entry a generation, or equal shares of budget.
    guarded: bool  # Whether a constraint may keep points from the objective.
    keeps_states: bool = False  # Whether every run's state is kept, for a checkpoint.

    @property
    def rows(self) -> int:
        """Runs a device: row r of device d is run `r * devices + d`."""
        return -(-self.runs // self.devices)


def idle_generations(domain: Domain) -> int:
    """How far generations may outnumber evaluations, when guards bar all the points of many."""
    return 1000 + 100 * domain.dim


def _as_array(leaf: Any) -> Any:
    return leaf if hasattr(leaf, "dtype") else np.asarray(leaf)


class Outline(NamedTuple):
    """All of a job but its numbers, as a key for caches."""

    structure: Any
    shapes: tuple[Any, ...]

    def job(self) -> "Job":
        return self.structure.unflatten(jax.ShapeDtypeStruct(*shape) for shape in self.shapes)


class Job(Struct, eq=False):
    algorithm: Algorithm
    domain: Domain
    objective: Objective | None  # None while Python evaluates it.
    limits: Limits
    key: Any
    count: Any  # The runs to do: the first so many of `plan.runs`.
    plan: Plan = static()
    polish: Any = static()  # An optax optimizer, or None.

    def outline(self) -> Outline:
        leaves, structure = jax.tree.flatten(self)
        return Outline(structure, tuple((a.shape, a.dtype) for a in map(_as_array, leaves)))

    def run_at(self, row: Array, device: Array) -> Array:
        """The run in a device's row; past the last run, that one again."""
        return jnp.minimum(row * self.plan.devices + device, self.count - 1)

    def start(self, run: Array) -> State:
        algorithm, domain, key = of_run((self.algorithm, self.domain, self.key), run)
        return first_state(
            algorithm, key if isinstance(self.key, PerRun) else random.fold_in(key, run), domain
        )

    def status(self, run: Array, state: State) -> Array:
        algorithm, limits = of_run((self.algorithm, self.limits), run)
        started, failed = state._started, ~(state.best_fun < jnp.inf)
        infeasible, may_collapse = state.best_violation != 0, started & (limits.tol > 0)
        patience = jnp.where(
            failed | ~(state.best_violation < jnp.inf), _FAILED_BATCHES, _FLAT_BATCHES
        )
        too_long = state.nit >= limits.max_generations
        if self.plan.guarded:
            too_long |= state.nit - state.nfev >= idle_generations(state.domain)
        reasons = {
            Status.TARGET: started & ~infeasible & (state.best_fun <= limits.target),
            Status.MAX_EVALS: state.nfev >= limits.max_evals,
            Status.MAX_GENERATIONS: too_long,
            Status.FLAT: may_collapse & (state.flat_batches >= patience),
            Status.CONVERGED: may_collapse
            & (algorithm._spread(state.domain, state.search) < limits.tol),
        }
        status = jnp.int32(Status.RUNNING)
        for reason, holds in reversed(reasons.items()):
            status = jnp.where(holds, int(reason), status)
        stopped = status != int(Status.RUNNING)
        status = jnp.where(stopped & failed, int(Status.NO_FINITE_VALUE), status)
        return jnp.where(stopped & infeasible, int(Status.INFEASIBLE), status)

    def share_spent(self, run: Array, state: State) -> Array:
        """How far the run is through its budget, from 0 to 1."""
        limits = of_run(self.limits, run)
        used = jnp.stack([state.nfev, state.nit]).astype(jnp.float32)
        return jnp.max(
            used / jnp.stack([limits.max_evals, limits.max_generations]).astype(jnp.float32)
        )

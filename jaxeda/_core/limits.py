"""When a run stops."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import checks
from .._base.struct import AnyArray
from .._domain.domain import Domain
from .._result import Status
from .protocol import AlgorithmProtocol
from .state import State, assured_value, has_started, is_noisy

_FLAT_BATCHES = 20
_FAILED_BATCHES = 100  # Longer, since a small valid region takes a while to hit.


class Limits(NamedTuple):
    max_evals: Any
    max_generations: AnyArray
    target: AnyArray  # Signed so that less is better; NaN if there is none.
    tol: AnyArray
    final_evals: Any  # Set aside beyond `max_evals`, for polishing or for the errors of a fit.
    point_count: Any = None  # With a cache, the `nfev` at which every point has been evaluated.
    fresh_evals: Any = None  # Set aside within `max_evals`, if the run's values are noisy.
    may_settle: Any = None  # Whether a search that `has_settled` stops.

    def largest(self, refusal: str) -> tuple[int, int]:
        """The most evaluations and generations of any run. Traced ones raise the `refusal`."""
        if checks.is_traced(self[:2]):
            raise TypeError(refusal)
        evals, generations = (int(np.max(leaf)) for leaf in jax.tree.leaves(self[:2]))
        return evals, generations

    def evaluations_left(self, state: State) -> Array:
        """For the search."""
        left = self.max_evals - state.nfev
        if self.fresh_evals is None:
            return left
        return left - jnp.where(is_noisy(state), self.fresh_evals, 0)

    def status(self, algorithm: AlgorithmProtocol, state: State) -> Array:
        started, failed = has_started(state), ~(state.best_fun < jnp.inf)
        infeasible, may_collapse = state.best_violation != 0, started & (self.tol > 0)
        patience = jnp.where(
            failed | ~(state.best_violation < jnp.inf), _FAILED_BATCHES, _FLAT_BATCHES
        )
        too_long = state.nit >= self.max_generations
        too_long |= state.nit - state.nfev >= idle_generations(state.domain)
        spread = algorithm.spread(state.domain, state.search)
        has_converged = may_collapse & (spread < self.tol)
        is_flat = may_collapse & (state.flat_batches >= patience)
        if (has_settled := algorithm.has_settled(state.domain, state.search)) is not False:
            assert state.convergence is not None
            has_settled &= state.convergence.has_searched(state.domain)
            has_converged |= has_settled & self.may_settle & ~infeasible & ~is_noisy(state)
        reasons = {
            Status.TARGET: started & ~infeasible & (assured_value(state) <= self.target),
            Status.EXHAUSTED: self.point_count is not None and state.nfev >= self.point_count,
            Status.MAX_EVALS: self.evaluations_left(state) <= 0,
            Status.MAX_GENERATIONS: too_long,
            Status.FLAT: is_flat,
            Status.CONVERGED: has_converged,
        }
        status = jnp.int32(Status.RUNNING)
        for reason, holds in reversed(reasons.items()):
            status = jnp.where(holds, int(reason), status)
        stopped = status != int(Status.RUNNING)
        status = jnp.where(stopped & failed, int(Status.NO_FINITE_VALUE), status)
        return jnp.where(stopped & infeasible, int(Status.INFEASIBLE), status)

    def share_spent(self, state: State) -> Array:
        """How far the run is through its budget, from 0 to 1."""
        used = jnp.stack([state.nfev, state.nit]).astype(jnp.float32)
        total = jnp.stack([state.nfev + self.evaluations_left(state), self.max_generations])
        return jnp.max(used / total.astype(jnp.float32))


def idle_generations(domain: Domain) -> int:
    """How far a run's generations may outnumber its evaluations, if many evaluate no point."""
    return 1000 + 100 * domain.dim

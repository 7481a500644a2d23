"""When a run stops."""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import checks
from .._base.numeric import arrays_for
from .._base.struct import PerRun
from .._core.algorithm import Algorithm
from .._core.state import State, assured_value, has_started, is_noisy
from .._domain.domain import Domain
from .._result import Status
from .call import Ending

_FLAT_BATCHES = 20
_FAILED_BATCHES = 100  # Longer, since a small valid region takes a while to hit.


class Limits(NamedTuple):
    max_evals: Any
    max_generations: Any
    target: Any  # Signed so that less is better; NaN if there is none.
    tol: Any
    polish_evals: Any  # Set aside for polishing, beyond `max_evals`.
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

    def status(self, algorithm: Algorithm, state: State) -> Array:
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
        whole = jnp.stack([state.nfev + self.evaluations_left(state), self.max_generations])
        return jnp.max(used / whole.astype(jnp.float32))


def idle_generations(domain: Domain) -> int:
    """How far a run's generations may outnumber its evaluations, if many evaluate no point."""
    return 1000 + 100 * domain.dim


def default_budget(dim: int, max_generations: Any) -> int:
    return (
        min(max(10_000 * dim, 20_000), 1_000_000) if max_generations is None else checks.MAX_COUNT
    )


def checked_limits(ending: Ending, algorithm: Algorithm, domain: Domain, maximize: bool) -> Limits:
    (max_evals, max_generations, target, tol), dtype = ending[:4], domain.dtype
    if max_evals is None:
        max_evals = default_budget(domain.dim, max_generations)
    if tol is None:
        tol = 0.0 if algorithm.restarts_itself else 1e-15 if dtype == np.float64 else 1e-10
    if target is not None:
        target = jax.tree.map(
            lambda leaf: -leaf if maximize else leaf, checks.number("target", target)
        )
    counts = (
        checks.counter("max_evals", max_evals),
        checks.counter(
            "max_generations", checks.MAX_COUNT if max_generations is None else max_generations
        ),
    )
    reals = np.nan if target is None else reachable(target, dtype), checks.number("tol", tol, 0)
    numbers = [*_as(counts, np.dtype(np.int32)), *_as(reals, dtype), np.zeros((), np.int32)]
    limits = Limits(*numbers)
    for name, value in limits._asdict().items():
        if not isinstance(value, PerRun | None) and value.ndim:
            raise ValueError(
                f"{name} has shape {value.shape}; for one value per run, wrap it in jaxeda.per_run"
            )
    return limits


def with_settling(limits: Limits, ending: Ending, descends: bool) -> Limits:
    """A run that was given no end of any kind finds its own.

    So does one with a `tol` that `descends` by gradients, where one short step shows nothing.
    """
    ends = ending.max_evals, ending.max_generations, ending.target, ending.tol
    is_open = all(end is None for end in ends) and not ending.has_deadline
    if not descends:
        return limits._replace(may_settle=np.asarray(is_open))
    may_settle = jax.tree.map(lambda tol: arrays_for(tol).asarray((tol > 0) | is_open), limits.tol)
    return limits._replace(may_settle=may_settle, tol=_as(0, jax.tree.leaves(limits.tol)[0].dtype))


def reachable(target: Any, dtype: np.dtype) -> Any:
    """A whole number that `dtype` lacks is rounded down, so that no worse value meets it."""

    def rounded(leaf: Any) -> Any:
        if checks.is_traced(leaf):
            return leaf
        near = _as(leaf, dtype)
        is_lenient = (near > np.float64(leaf)) & (np.floor(leaf) == leaf) & (np.abs(leaf) < 2.0**53)
        return np.where(is_lenient, np.nextafter(near, dtype.type(-np.inf)), near)

    return jax.tree.map(rounded, target)


def with_polish(limits: Limits) -> Limits:
    aside = jax.tree.map(
        lambda budget: arrays_for(budget).minimum(budget // 5, 1000), limits.max_evals
    )
    return limits._replace(
        max_evals=jax.tree.map(operator.sub, limits.max_evals, aside), polish_evals=aside
    )


def _as(tree: Any, dtype: np.dtype) -> Any:
    with np.errstate(over="ignore"):
        return jax.tree.map(
            lambda a: (a if checks.is_traced(a) else np.asarray(a)).astype(dtype), tree
        )

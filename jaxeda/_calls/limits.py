"""From the keywords that end a run to its `Limits`."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._base import checks
from .._base.numeric import arrays_for
from .._base.struct import AnyArray, NumberLike, PerRun, PyTree
from .._core.algorithm import Algorithm
from .._core.limits import Limits
from .._domain.domain import Domain
from .call import Ending

_LARGEST_FIT = 1000  # Variables.


def default_budget(dim: int, max_generations: NumberLike | None) -> int:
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


def reachable(target: NumberLike | PerRun, dtype: np.dtype) -> Any:
    """A whole number that `dtype` lacks is rounded down, so that no worse value meets it."""

    def rounded(leaf: Any) -> AnyArray:
        if checks.is_traced(leaf):
            return leaf
        near = _as(leaf, dtype)
        is_lenient = (near > np.float64(leaf)) & (np.floor(leaf) == leaf) & (np.abs(leaf) < 2.0**53)
        return np.where(is_lenient, np.nextafter(near, dtype.type(-np.inf)), near)

    return jax.tree.map(rounded, target)


def with_polish(limits: Limits) -> Limits:
    return _with_final_evals(limits, lambda budget: arrays_for(budget).minimum(budget // 5, 1000))


def fitting_limits(limits: Limits, domain: Domain, on_host: bool) -> Limits:
    """Check the size of a fit, and set aside the calls that a host function's errors take."""
    if domain.dim > _LARGEST_FIT:
        raise ValueError(
            f"least_squares takes up to {_LARGEST_FIT:,} variables, since it keeps their "
            f"covariance, got {domain.dim:,}; give minimize the sum of squares"
        )
    if not on_host:
        return limits
    calls = 3 * int(np.sum(~domain.discrete)) + 1
    budget = np.min(jax.tree.leaves(limits.max_evals))
    if budget <= calls:
        raise ValueError(
            f"max_evals is {budget}, but the errors of this fit alone take {calls} evaluations"
        )
    return _with_final_evals(limits, lambda budget: np.full_like(budget, calls))


def _with_final_evals(limits: Limits, of_budget: Callable[[Any], Any]) -> Limits:
    aside = jax.tree.map(of_budget, limits.max_evals)
    return limits._replace(
        max_evals=jax.tree.map(operator.sub, limits.max_evals, aside), final_evals=aside
    )


def _as(tree: PyTree, dtype: np.dtype) -> Any:
    with np.errstate(over="ignore"):
        return jax.tree.map(
            lambda a: (a if checks.is_traced(a) else np.asarray(a)).astype(dtype), tree
        )

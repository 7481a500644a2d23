"""Which constraint an infeasible result misses most."""

from types import ModuleType
from typing import Any

import jax
import numpy as np

from .._base.numeric import precision
from .._base.struct import PyTree, of_run
from .._constraints import Measured
from .._driver.job import Job
from .._objective.objective import Objective
from .._result import Result, Status


def with_worst_constraints(job: Job, result: Result) -> Result:
    """States keep only the summed violation, so this evaluates the constraints once more."""
    if result.fun.shape != result.nfev.shape:
        return result
    was_evaluated = result.fun * (1 - 2 * result.maximized) < np.inf
    has_failed = np.isnan(result.fun) & (result.violation == np.inf)
    can_measure = (was_evaluated | (not any(job.context.problem.readers))) & ~has_failed
    runs = np.flatnonzero((result.status == Status.INFEASIBLE) & can_measure)
    if not len(runs):
        return result
    leaves = [
        (leaf if job.context.batched else leaf[None])[runs] for leaf in jax.tree.leaves(result.x)
    ]

    def aux_of(index: int | np.ndarray) -> Any:
        if job.context.batched:
            return jax.tree.map(lambda leaf: leaf[index], result.aux)
        return jax.tree.map(lambda leaf: leaf[None], result.aux) if np.ndim(index) else result.aux

    if job.objective is None:
        points = ([np.copy(leaf[row]) for leaf in leaves] for row in range(len(runs)))
        found = [_on_host(job, i, x, aux_of(i)) for i, x in zip(runs.tolist(), points, strict=True)]
    else:
        with precision(job.domain.dtype):
            inputs = runs.astype(np.int32), leaves, aux_of(runs)
            found = np.asarray(_in_jax(job.objective, *inputs)).tolist()
    worst = np.full((np.size(result.status), 2), -1, np.int32)
    worst[runs] = found
    constraint, entry = worst.T.reshape(2, *np.shape(result.status))
    return result.replace(worst_constraint=constraint, worst_entry=entry)


def _on_host(job: Job, run: int, leaves: list[np.ndarray], aux: PyTree) -> Any:
    x = job.users_domain.point_of(leaves)
    constraints = of_run(job.context.problem.constraints, run)
    places = range(len(constraints))
    return _worst(
        [job.context.problem.measure(i, constraints, x, aux, np, float) for i in places], np
    )


@jax.jit
def _in_jax(
    objective: Objective, runs: jax.Array, leaves: list[jax.Array], aux: PyTree
) -> jax.Array:
    def one(run: jax.Array, x: list[jax.Array], aux: PyTree) -> jax.Array:
        return _worst(of_run(objective, run).measure(x, aux)[0], jax.numpy)

    return jax.vmap(one)(runs, leaves, aux)


def _worst(each: list[Measured], xp: ModuleType) -> Any:
    """A constraint's place and an entry's. NaN counts as the worst miss."""
    misses = [item.excess.max(axis=0) for item in each]
    places = [(place, entry) for place, own in enumerate(misses) for entry in range(len(own))]
    return xp.asarray(places, np.int32)[xp.argmax(xp.concatenate(misses))]

"""Which constraint an infeasible result misses most."""

from typing import Any

import jax
import numpy as np

from .._base.numeric import precision
from .._base.struct import of_run
from .._constraints import Measured, measure
from .._objective.objective import Objective
from .._result import Result, Status
from .job import Job


def with_worst_constraints(job: Job, result: Result) -> Result:
    """States keep only the summed violation, so this evaluates the constraints once more."""
    runs = np.flatnonzero(result.status == Status.INFEASIBLE)
    if not len(runs):
        return result
    leaves = [(leaf if job.batched else leaf[None])[runs] for leaf in jax.tree.leaves(result.x)]
    if job.objective is None:
        points = ([np.copy(leaf[row]) for leaf in leaves] for row in range(len(runs)))
        found = [_on_host(job, run, x) for run, x in zip(runs.tolist(), points, strict=True)]
    else:
        with precision(job.domain.dtype):
            found = np.asarray(_in_jax(job.objective, runs.astype(np.int32), leaves)).tolist()
    worst = np.full((np.size(result.status), 2), -1, np.int32)
    worst[runs] = found
    constraint, entry = worst.T.reshape(2, *np.shape(result.status))
    return result.replace(worst_constraint=constraint, worst_entry=entry)


def _on_host(job: Job, run: int, leaves: list[np.ndarray]) -> Any:
    x, constraints = job.users_domain.point_of(leaves), of_run(job.statement.constraints, run)
    return _worst([measure(item, x, np, np.float64) for item in constraints], np)


@jax.jit
def _in_jax(objective: Objective, runs: jax.Array, leaves: list[jax.Array]) -> jax.Array:
    def one(run: jax.Array, x: list[jax.Array]) -> jax.Array:
        return _worst(of_run(objective, run).measure(x)[0], jax.numpy)

    return jax.vmap(one)(runs, leaves)


def _worst(each: list[Measured], xp: Any) -> Any:
    """A constraint's place and an entry's. NaN counts as the worst miss."""
    misses = [item.excess.max(axis=0) for item in each]
    places = [(place, entry) for place, own in enumerate(misses) for entry in range(len(own))]
    return xp.asarray(places, np.int32)[xp.argmax(xp.concatenate(misses))]

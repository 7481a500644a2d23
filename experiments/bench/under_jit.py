"""jaxeda with `minimize` inside `jax.jit`, as evosax is timed: no Python runs in a call."""

import jax
import numpy as np

import jaxeda

from .measure import Call, Setting, Workload
from .ours import setup


def prepare(name: str, workload: Workload, setting: Setting) -> Call:
    problem = setup(name, workload)

    @jax.jit
    def solve(seed: int) -> tuple[jax.Array, jax.Array]:
        result = jaxeda.minimize(
            *problem, runs=workload.runs, seed=seed, max_generations=workload.generations, tol=0
        )
        return result.fun, result.nfev

    def call(seed: int) -> tuple[jax.Array, int]:
        best, evaluations = solve(seed)
        return best, int(np.sum(np.asarray(evaluations), dtype=np.int64))

    return call

"""jaxeda on a realistic objective, and the share of its time that the optimizer takes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxeda

from .batching import devices
from .measure import LIMIT, Call, Setting, Workload
from .objectives import TASKS


def prepare(name: str, workload: Workload, setting: Setting) -> Call:
    """With `name/free`, the objective costs next to nothing."""
    name, _, free = name.partition("/")
    task = TASKS[name]
    fun = (lambda x: jnp.square(x[0]) + jnp.square(x[-1])) if free else task.make(task.dim)
    algorithm: jaxeda.Algorithm = jaxeda.Auto(gradients=False)
    if task.algorithm != "default":
        algorithm = jaxeda.CMAES(task.population, separable=task.algorithm == "separable")

    def solve(seed: Any, **settings: Any) -> tuple[Any, Any]:
        space = jaxeda.Box(-LIMIT, LIMIT, shape=task.dim)
        budget = task.population * task.generations
        result = jaxeda.minimize(
            fun, space, algorithm, seed=seed, max_evals=budget, tol=0, **settings
        )
        return result.fun, result.nfev

    mapped = jax.jit(
        lambda seed: jax.vmap(solve)(jax.random.split(jax.random.key(seed), workload.runs))
    )

    def call(seed: int) -> tuple[Any, int]:
        chosen = devices(setting) if setting.devices == 1 else None
        best, used = (
            mapped(seed) if task.under_vmap else solve(seed, runs=workload.runs, devices=chosen)
        )
        return best, int(np.sum(np.asarray(used), dtype=np.int64))

    return call

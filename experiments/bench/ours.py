"""jaxeda, through `minimize`."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxeda

from ..families.orderings import distances, tour_length
from .batching import devices, rosenbrock
from .measure import LIMIT, Call, Setting, Workload

# These run on traps or on tours, with three bits or towns for each dimension.
ON_BITS, ON_TOURS = ("umda", "k2boa", "pbil", "linkage"), ("ehbsa", "nhbsa")
VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {
    "iamalgam": ("amalgam", {"incremental": True}),
    "sep_iamalgam": ("amalgam", {"incremental": True, "univariate": True}),
    "tournament": ("emna", {"selection": jaxeda.selection.Tournament()}),
    "cmaes": ("cmaes", {"separable": False}),
    "sep_cmaes": ("cmaes", {"separable": True}),
}


def prepare(name: str, workload: Workload, setting: Setting) -> Call:
    return minimize_call(*setup(name, workload), workload, setting)


def setup(name: str, workload: Workload) -> tuple[Any, Any, Any]:
    """The objective, its space and the algorithm."""
    name, options = VARIANTS.get(name, (name, {}))
    algorithm = jaxeda.ALGORITHMS[name](population_size=workload.population or None, **options)
    fun: Any = rosenbrock
    space: Any = jaxeda.Box(-LIMIT, LIMIT, shape=workload.dim)
    if name in ON_BITS:
        fun = jaxeda.problems.get("trap5", 5 * -(-3 * workload.dim // 5))
        space = fun.space
    if name in ON_TOURS:
        towns = distances(3 * workload.dim, np.random.default_rng(0)).astype(workload.dtype)
        fun = functools.partial(tour_length, distances=jnp.asarray(towns))
        space = jaxeda.Permutation(len(towns))
    return fun, space, algorithm


def minimize_call(
    fun: Any, space: Any, algorithm: Any, workload: Workload, setting: Setting
) -> Call:
    def call(seed: int) -> tuple[Any, int]:
        result = jaxeda.minimize(
            fun,
            space,
            algorithm,
            runs=workload.runs,
            seed=seed,
            max_generations=workload.generations,
            tol=0,
            devices=devices(setting) if setting.devices == 1 else None,
            tile_size=setting.tile,
        )
        return result.fun, int(np.sum(np.asarray(result.nfev), dtype=np.int64))

    return call

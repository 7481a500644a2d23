"""What a batch pays for runs that stop at very different times.

Each pattern gives every run a number of generations. Its time is set against that of a batch of as
many runs that share the same total equally.
"""

import time
from collections.abc import Callable

import jax
import numpy as np

import jaxeda

from ..common import cores, markdown_table
from . import ours
from .measure import Workload

PATTERNS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "uniform, 1 to 400": lambda chance: 1 + 400 * chance,
    "log-uniform, 10 to 1000": lambda chance: 10 * 100**chance,
    "one in 10 takes 1000, the others 10": lambda chance: np.where(chance < 0.1, 1000, 10),
    "one in 100 takes 1000, the others 10": lambda chance: np.where(chance < 0.01, 1000, 10),
}
_REPEATS = 5


def extra_cost(name: str, pattern: str, runs: int) -> float:
    """The uneven batch's time for each evaluation, as a multiple of the even one's."""
    workload = Workload()
    fun, space, algorithm = ours.setup(name, workload)
    chances = np.random.default_rng(0).permutation((np.arange(runs) + 0.5) / runs)
    uneven = PATTERNS[pattern](chances).astype(int)

    def cost(generations: np.ndarray) -> float:
        began = time.perf_counter()
        result = jaxeda.minimize(
            fun,
            space,
            algorithm,
            runs=runs,
            max_generations=jaxeda.per_run(generations),
            tol=0,
        )
        evaluations = np.sum(np.asarray(result.nfev), dtype=np.int64)
        return float((time.perf_counter() - began) / evaluations)

    even = np.full(runs, round(uneven.mean()))
    costs = np.min([[cost(uneven), cost(even)] for _ in range(_REPEATS)], axis=0)
    return float(costs[0] / costs[1])


def table(names: list[str], runs: int) -> str:
    jax.config.update("jax_num_cpu_devices", cores())
    lines = (
        [pattern, *(f"{extra_cost(name, pattern, runs):.2f}" for name in names)]
        for pattern in PATTERNS
    )
    return markdown_table(["generations of a run", *names], lines)

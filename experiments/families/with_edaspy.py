"""One run of EDAspy. It is a script that needs only NumPy, for a Python that has EDAspy."""

import json
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Problem(NamedTuple):
    fun: Callable[[Any, Any], Any]  # Of a point, and `numpy` or `jax.numpy`. The minimum is 0.
    dim: int
    limit: float
    population: int = 600
    generations: int = 100


def _chain(x: Any, xp: Any) -> Any:
    """Each variable is tied to the next, in a shuffled order."""
    links = (x - 0.5)[np.random.RandomState(0).permutation(len(x))]
    return xp.sum(links**2) + 10 * xp.sum(xp.diff(links) ** 2)


def _schwefel(x: Any, xp: Any) -> Any:
    return xp.sum(418.9828872724338 - x * xp.sin(xp.sqrt(xp.abs(x))))


def _rotated(x: Any, xp: Any) -> Any:
    rotation = np.linalg.qr(np.random.RandomState(0).normal(size=(len(x), len(x))))[0]
    return xp.sum((np.logspace(0, 2, len(x)) * (rotation @ (x - 0.5))) ** 2)


PROBLEMS = {
    "chain, 30-D": Problem(_chain, 30, 5),
    "Schwefel, 10-D": Problem(_schwefel, 10, 500),
    "rotated ellipsoid, 10-D": Problem(_rotated, 10, 5),
    "Schwefel, 3-D": Problem(_schwefel, 3, 500, 100, 20),
}


def run(kind: str, name: str, generations: int, seed: int) -> tuple[float, float]:
    """The best value and the seconds. Half the points are selected, as in ours."""
    from EDAspy import optimization

    fun, dim, limit, population, _ = PROBLEMS[name]
    np.random.seed(seed)
    archive = {"l": 1} if kind == "MultivariateKEDA" else {}
    algorithm = getattr(optimization, kind)(
        population, generations, generations, dim, -limit, limit, disp=False, **archive
    )
    began = time.perf_counter()
    # EDAspy keeps only its first generation within the bounds.
    result = algorithm.minimize(lambda x: fun(np.clip(x, -limit, limit), np), False)
    return float(result.best_cost), time.perf_counter() - began


if __name__ == "__main__":
    _kind, _name, _generations, _runs = json.loads(sys.argv[1])
    for _seed in range(_runs):
        print(json.dumps(run(_kind, _name, _generations, _seed)), flush=True)

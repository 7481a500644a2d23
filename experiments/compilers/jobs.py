"""The programs that are compiled for a cell of the grid, by jaxeda and by evosax.

Both return `x` as well as `fun`, or the compiler would drop work.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

import jaxeda

from ..bench.batching import rosenbrock
from ..bench.grid import COUNTERPARTS, Cell
from ..bench.measure import Workload
from ..bench.ours import setup
from .reading import OBJECTIVE

_GENERATIONS = 50


def objective(x: Array) -> Array:
    with jax.named_scope(OBJECTIVE):
        return rosenbrock(x)


def space_and_algorithm(cell: Cell) -> tuple[Any, Any]:
    return setup(cell.algorithm, Workload(*cell[1:]))[1:]


def ours(cell: Cell, device: Any) -> Callable[[Array], Any]:
    """Told of the device, `minimize` shapes its program as it would where that is the default."""

    def solve(seed: Array) -> Any:
        settings: Any = {"runs": cell.runs, "tile_size": cell.runs, "devices": [device]}
        result = jaxeda.minimize(
            objective,
            *space_and_algorithm(cell),
            max_generations=_GENERATIONS,
            seed=seed,
            **settings,
        )
        return result.x, result.fun

    return solve


def peer(cell: Cell) -> Callable[[Array], Any]:
    from ..bench.with_evosax import last_state

    run = last_state(COUNTERPARTS[cell.algorithm], objective, Workload(*cell[1:], _GENERATIONS))

    def solve(seed: Array) -> Any:
        states = jax.vmap(run)(jax.random.split(jax.random.key(seed), cell.runs))
        return states.best_solution, states.best_fitness

    return solve

"""evosax, under `jit(vmap(scan))` with its default parameters."""

from typing import Any

import jax
import jax.numpy as jnp
from evosax import algorithms

from .batching import batched, rosenbrock
from .measure import LIMIT, Call, Setting, Workload


def prepare(name: str, workload: Workload, setting: Setting) -> Call:
    return evosax_call(name, rosenbrock, workload, setting)


def evosax_call(name: str, fun: Any, workload: Workload, setting: Setting) -> Call:
    strategy = getattr(algorithms, name)(
        population_size=workload.population, solution=jnp.zeros(workload.dim)
    )
    params = strategy.default_params

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        ask_key, tell_key = jax.random.split(key)
        points, state = strategy.ask(ask_key, state, params)
        values = jax.vmap(fun)(jnp.clip(points, -LIMIT, LIMIT))
        return strategy.tell(tell_key, points, values, state, params)[0], None

    def run(key: jax.Array) -> tuple[jax.Array, int]:
        state = strategy.init(key, jnp.zeros(workload.dim), params)
        state, _ = jax.lax.scan(generation, state, jax.random.split(key, workload.generations))
        return state.best_fitness, workload.population * workload.generations

    return batched(run, workload, setting)

"""evosax, under `jit(vmap(scan))` with its default parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from evosax import algorithms

from .batching import batched, rosenbrock
from .measure import LIMIT, Call, Setting, Workload


def prepare(name: str, workload: Workload, setting: Setting) -> Call:
    return evosax_call(name, rosenbrock, workload, setting)


def evosax_call(name: str, fun: Any, workload: Workload, setting: Setting) -> Call:
    run, evaluations = last_state(name, fun, workload), workload.population * workload.generations
    return batched(lambda key: (run(key).best_fitness, evaluations), workload, setting)


def last_state(name: str, fun: Any, workload: Workload) -> Callable[[jax.Array], Any]:
    """That of one run, from its key."""
    start = jnp.zeros(workload.dim)
    in_box = functools.partial(jax.random.uniform, shape=start.shape, minval=-LIMIT, maxval=LIMIT)
    extras = {"sampling_fn": in_box} if name == "RandomSearch" else {}
    strategy = getattr(algorithms, name)(workload.population, start, **extras)
    params = strategy.default_params

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        ask_key, tell_key = jax.random.split(key)
        points, state = strategy.ask(ask_key, state, params)
        values = jax.vmap(fun)(jnp.clip(points, -LIMIT, LIMIT))
        return strategy.tell(tell_key, points, values, state, params)[0], None

    def run(key: jax.Array) -> Any:
        keys = jax.random.split(key, workload.generations)
        return jax.lax.scan(generation, strategy.init(key, start, params), keys)[0]

    return run

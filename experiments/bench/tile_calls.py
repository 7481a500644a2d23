"""The default's calls of its objective, seen from outside. It is run as `first_answer` is."""

import json
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxeda

RUNS, BUDGET = 64, 3000
SPACES = {
    "5 reals": jaxeda.Box(-5, 5, shape=5),
    "20 reals": jaxeda.Box(-5, 5, shape=20),
    "8 integers": jaxeda.Integer(-9, 9, shape=8),
    "40 bits": jaxeda.Binary(40),
}


def figures(space: Any) -> list[float]:
    """A tile's calls over its longest run's, its points for each one counted, and the copies."""
    sizes: list[int] = []

    def rotated_rastrigin(x: np.ndarray) -> Any:
        x = np.asarray(x)  # A callback that calls JAX can deadlock.
        sizes.append(x[..., 0].size)
        x = x - 2 * np.mean(x, axis=-1, keepdims=True)
        return np.float32(np.sum(x * x + 10 - 10 * np.cos(2 * np.pi * x), axis=-1))

    @jax.jit  # A callback that is traced anew compiles anew.
    def fun(x: jax.Array) -> jax.Array:
        x = x.astype(jnp.float32)
        return jax.pure_callback(rotated_rastrigin, x[0], x, vmap_method="expand_dims")

    def calls(seeds: range) -> tuple[int, float]:
        sizes.clear()
        settings: Any = {"runs": len(seeds), "tile_size": len(seeds), "max_evals": BUDGET}
        result = jaxeda.minimize(fun, space, seed=jaxeda.per_run(seeds), **settings)
        return len(sizes), sum(sizes) / int(np.sum(np.asarray(result.nfev)))

    together, computed = calls(range(RUNS))
    longest = max(calls(range(seed, seed + 1))[0] for seed in range(RUNS))
    program = jax.make_jaxpr(lambda seed: jaxeda.minimize(fun, space, seed=seed).fun)(0)
    return [together / longest, computed, str(program).count("pure_callback")]


if __name__ == "__main__":
    print(json.dumps(figures(SPACES[sys.argv[1]])))

"""The seconds of a short call after an edit. It is run by its path, as `first_answer` is."""

import statistics
import sys
import time

import jax
import jax.numpy as jnp

import jaxeda


def seconds(power: int, runs: int) -> float:
    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2) + jnp.sum(jnp.abs(1 - x) ** power)

    began = time.perf_counter()
    jaxeda.minimize(fun, jaxeda.Box(-5, 5, shape=5), max_evals=5000, runs=runs)
    return time.perf_counter() - began


if __name__ == "__main__":
    _, *edited = (seconds(power, int(sys.argv[1])) for power in range(2, 6))
    print(statistics.median(edited))

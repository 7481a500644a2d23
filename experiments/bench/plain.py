"""The same algorithms as one would first write them in JAX: `jax.random`, `argsort`, `vmap`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .batching import batched, rosenbrock
from .measure import LIMIT, Call, Setting, Workload

_RESAMPLING_RATE = 3


def prepare(name: str, workload: Workload, setting: Setting) -> Call:
    run = {"umdac": _gaussian, "emna": _gaussian, "srp": _srp}[name]
    return batched(lambda key: run(key, workload, name == "emna"), workload, setting)


def _uniform(key: Array, n: int, dim: int) -> Array:
    return jax.random.uniform(key, (n, dim), minval=-LIMIT, maxval=LIMIT)


def _sample(key: Array, points: Array, weights: Array, n: int) -> Array:
    mean = weights @ points
    covariance = ((points - mean).T * weights) @ (points - mean)
    factor = jnp.linalg.cholesky(covariance + 1e-6 * jnp.diag(jnp.diag(covariance)))
    return mean + jax.random.normal(key, (n, mean.size)) @ factor.T


def _gaussian(key: Array, workload: Workload, full: bool) -> tuple[Array, int]:
    n = workload.population

    def generation(points: Array, key: Array) -> tuple[Array, Array]:
        values = jax.vmap(rosenbrock)(points)
        best = points[jnp.argsort(values)[: n // 2]]
        if full:
            fresh = _sample(key, best, jnp.full(n // 2, 1 / (n // 2)), n)
        else:
            fresh = best.mean(axis=0) + best.std(axis=0) * jax.random.normal(key, points.shape)
        return jnp.clip(fresh, -LIMIT, LIMIT), values.min()

    keys = jax.random.split(key, workload.generations + 1)
    _, bests = jax.lax.scan(generation, _uniform(keys[0], n, workload.dim), keys[1:])
    return bests.min(), n * workload.generations


def _distances(a: Array, b: Array) -> Array:
    return jnp.sum((a[:, None] - b[None]) ** 2, axis=-1)


def _maximin(points: Array, distance: Array, count: int) -> Array:
    """The indices of the first `count` ranks."""

    def pick(distance: Array, _: None) -> tuple[Array, Array]:
        far = jnp.argmax(distance)
        return jnp.minimum(distance, jnp.sum((points - points[far]) ** 2, axis=1)).at[far].set(
            -1
        ), far

    return jax.lax.scan(pick, distance, length=count)[1]


def _srp(key: Array, workload: Workload, _: bool) -> tuple[Array, Array]:
    n = workload.population
    many, place = _RESAMPLING_RATE * n, jnp.arange(n)

    def generation(carry: Any, key: Array) -> tuple[Any, Array]:
        points, values, threshold = carry
        order = jnp.argsort(values)
        points, values = points[order], values[order]
        size = jnp.clip(jnp.sum(values < threshold), max(2, n // 20), n // 2)
        weights = jnp.maximum(size - place[: n // 2], 0) / (size * (size + 1) / 2)
        fresh = _sample(key, points[: n // 2], weights, many)
        fresh = LIMIT - jnp.abs((fresh + LIMIT) % (4 * LIMIT) - 2 * LIMIT)
        apart = jnp.where(weights > 0, _distances(fresh, points[: n // 2]), jnp.inf)
        rank = jnp.argsort(_maximin(fresh, apart.min(axis=1), many)) + 1
        fresh = fresh[jnp.argsort(-weights[apart.argmin(axis=1)] / rank)[:n][::-1]]
        points = jnp.where((place < size)[:, None], points, fresh)
        merged = jnp.where(place < size, values, jax.vmap(rosenbrock)(fresh))
        return (points, merged, values[size - 1]), n - size

    keys = jax.random.split(key, workload.generations)
    sample = _uniform(keys[0], 6 * many, workload.dim)
    extremes = sample[jnp.concatenate([sample.argmin(axis=0), sample.argmax(axis=0)])]
    points = sample[_maximin(sample, _distances(sample, extremes).min(axis=1), n)]
    values = jax.vmap(rosenbrock)(points)
    first: Any = points, values, values.max()
    (_, values, _), spent = jax.lax.scan(generation, first, keys[1:])
    return values.min(), n + spent.sum()

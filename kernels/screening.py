"""Variable screening by elementary effects (Mishra and Gallagher, 2012, section 3)."""

import jax.numpy as jnp
from jax import Array

from .._backend.platforms import float_limits
from . import random
from .selection import best_mask


def expand(points: Array, mean: Array) -> Array:
    """Block i holds the points with variable i set to its mean. (D, m), (D,) -> (D, D m)."""
    dim = points.shape[0]
    replaced = jnp.eye(dim, dtype=bool)[:, :, None]
    return jnp.where(replaced, mean[:, None, None], points[:, None, :]).reshape(dim, -1)


def elementary_effects(
    points: Array, mean: Array, values: Array, expanded_values: Array
) -> tuple[Array, Array]:
    """The mean absolute value and the standard deviation of each variable's effects.

    An effect is 0 where the step is 0 or a value is not finite.
    (D, m), (D,), (m,), (D m,) -> (D,), (D,).
    """
    effects = (expanded_values.reshape(points.shape) - values[None, :]) / (mean[:, None] - points)
    effects = jnp.where(jnp.isfinite(effects), effects, 0)
    # Squares are taken at the scale of the largest effect, where they cannot overflow.
    limits = float_limits(effects.dtype)
    largest = jnp.clip(jnp.max(jnp.abs(effects)), limits.tiny, 1 / limits.tiny)
    effects /= largest
    return largest * jnp.mean(jnp.abs(effects), axis=1), largest * jnp.std(effects, axis=1)


def pareto_choice(key: Array, size: Array, spread: Array, count: Array) -> Array:
    """`count` variables: the front that maximizes both criteria, then those nearest to it.

    A front that is too large is thinned at random. (D,), (D,), () -> (D,) bool.
    """
    limits = float_limits(size.dtype)
    largest = jnp.clip(jnp.maximum(jnp.max(size), jnp.max(spread)), limits.tiny, 1 / limits.tiny)
    a, b = (
        criterion[None, :] / largest - criterion[:, None] / largest for criterion in (size, spread)
    )
    front = ~jnp.any((a >= 0) & (b >= 0) & ((a > 0) | (b > 0)), axis=1)
    distance = jnp.min(jnp.where(front[None, :], a * a + b * b, jnp.inf), axis=1)
    return best_mask(
        jnp.where(front, -random.uniform(key, size.shape, size.dtype), distance), count
    )

"""The chaotic maps of Xu (2014, equations 12 to 14), elementwise on an array of any shape.

In float32 an orbit can settle into a long cycle, which still covers the range.
"""

import jax.numpy as jnp
from jax import Array

from . import random

__all__ = ["MAPS", "iterate"]

MAPS = {
    "logistic": lambda z: 4 * z * (1 - z),
    "cube": lambda z: z * (4 * z * z - 3),
    "folding": lambda z: jnp.sin(2 / z),
}
"""The maps by name: "logistic" is 4z(1 - z), "cube" is 4z^3 - 3z, and "folding" is sin(2 / z).

Examples:
    >>> jaxeda.kernels.chaos.MAPS["logistic"](0.25)
    0.75
"""
_TRAP_WIDTH = 16  # In rounding errors.


def start(key: Array, name: str, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    """Uniform on the map's range: (0, 1) for the logistic map, (-1, 1) for the others."""
    chance = random.uniform(key, shape, dtype)
    return chance if name == "logistic" else 2 * chance - 1


def iterate(key: Array, name: str, z: Array) -> Array:
    """Apply a chaotic map once. An orbit that rounding puts on a fixed point or on 0 restarts.

    Args:
        key: a random key for the restarts, as a uint32 array of shape (2,).
        name: one of `MAPS`.
        z: an array of any shape, in (0, 1) for the logistic map and in (-1, 1) for the others.

    Returns:
        The next values, with the shape of `z`.

    Examples:
        >>> key = jax.random.PRNGKey(0)
        >>> iterate = jax.jit(jaxeda.kernels.chaos.iterate, static_argnums=1)
        >>> round(float(iterate(key, "logistic", 0.1)), 2)
        0.36
    """
    following = MAPS[name](z)
    width = _TRAP_WIDTH * jnp.finfo(z.dtype).eps
    alive = (
        (jnp.abs(following - z) > width) & (jnp.abs(following) > width) & (jnp.abs(following) < 1)
    )
    return jnp.where(alive, following, start(key, name, z.shape, z.dtype))

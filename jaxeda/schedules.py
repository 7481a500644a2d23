"""Settings that change with the generation. Any optax schedule can be used in the same places."""

import jax.numpy as jnp
from jax import Array

from ._base import checks
from ._base.struct import Number, Struct, checked

__all__ = ["Linear"]


class Linear(Struct):
    """A schedule that goes linearly from `start` to `end`, and then stays constant.

    It computes what `optax.linear_schedule` does, but its numbers are pytree leaves. So new numbers
    need no compilation, and `vmap` can vary them. On the command line and in a sweep it is written
    `linear(0.2, 0.05, 1000)`.

    Args:
        start: the value in generation 0.
        end: the final value.
        generations: the generation in which `end` is reached.

    Examples:
        >>> schedule = jaxeda.schedules.Linear(1.0, 0.5, generations=10)
        >>> round(float(schedule(5)), 2), round(float(schedule(99)), 2)
        (0.75, 0.5)
        >>> algorithm = jaxeda.CEM(smoothing=schedule)
    """

    start: Number = checked(checks.number)
    end: Number = checked(checks.number)
    generations: Number = checked(checks.number, 0, above=True)

    def __call__(self, generation: Array) -> Array:
        share = jnp.asarray(generation).astype(jnp.result_type(self.start)) / self.generations
        return self.start + (self.end - self.start) * jnp.minimum(share, 1)

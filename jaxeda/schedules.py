"""A schedule whose numbers are leaves. Any optax schedule serves wherever this one does."""

import jax.numpy as jnp
from jax import Array

from ._base import checks
from ._base.struct import Number, Struct

__all__ = ["Linear"]


class Linear(Struct):
    """From `start` to `end` over `generations`, then constant.

    It computes what `optax.linear_schedule` does, but new numbers compile nothing, `vmap` sweeps
    them, and a command line or a spec can say `linear(0.2, 0.05, 1000)`.
    """

    start: Number
    end: Number
    generations: Number

    def __post_init__(self) -> None:
        self._set(
            start=checks.number("start", self.start),
            end=checks.number("end", self.end),
            generations=checks.number("generations", self.generations, 0, above=True),
        )

    def __call__(self, generation: Array) -> Array:
        share = jnp.asarray(generation).astype(jnp.result_type(self.start)) / self.generations
        return self.start + (self.end - self.start) * jnp.minimum(share, 1)

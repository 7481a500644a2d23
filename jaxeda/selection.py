"""Selections: each turns a generation's values into weights for the model.

The weights are the empirical selection distributions of Valdez, Hernández and Botello,
"Approximating the search distribution to the selection distribution in EDAs", 2009, Table 1, for
minimization. `Sampled` gives the standard form of each.
"""

import jax.numpy as jnp
from jax import Array

from ._base import checks
from ._base.struct import Number, NumberOrSchedule, Struct, static
from ._objective.schedule import at_generation, number_or_schedule
from .kernels import discrete, random, selection

__all__ = ["Boltzmann", "Proportional", "Sampled", "Selection", "Tournament", "Truncation"]
_INNER_STREAM = 0


class Selection(Struct):
    """Subclass this and write `weights`. Annotated attributes become fields and pytree leaves."""

    def weights(self, values: Array, key: Array, generation: Array) -> Array:
        """A weight of 0 or more for each of the (n,) values, on any scale.

        Less is better, and a failed evaluation is +inf. `generation` counts from 0.
        """
        raise NotImplementedError


class Truncation(Selection):
    """Equal weights for the best `round(ratio * n)` points, whatever their ties."""

    ratio: Number = 0.5

    def __post_init__(self) -> None:
        self._set(ratio=checks.number("ratio", self.ratio, 0, 1, above=True))

    def weights(self, values: Array, key: Array, generation: Array) -> Array:
        size = jnp.floor(self.ratio * values.shape[0] + 0.5).astype(jnp.int32)
        return selection.best_mask(values, jnp.maximum(size, 1)).astype(values.dtype)


class Boltzmann(Selection):
    """Weights of exp(-beta * value). `beta` is a number or a schedule."""

    beta: NumberOrSchedule = 1.0

    def __post_init__(self) -> None:
        self._set(beta=number_or_schedule("beta", self.beta, 0))

    def weights(self, values: Array, key: Array, generation: Array) -> Array:
        beta, best = at_generation(self.beta, generation, values.dtype), jnp.min(values)
        exponent = jnp.where((values == best) | (beta == 0), 0, beta * (best - values))
        return _or_equal(jnp.exp(exponent), values)


class Proportional(Selection):
    """Weights of `offset - value`, and 0 beyond it.

    The default offset is the generation's worst finite value, which suits any sign and scale.
    """

    offset: Number | None = None

    def __post_init__(self) -> None:
        if self.offset is not None:
            self._set(offset=checks.number("offset", self.offset))

    def weights(self, values: Array, key: Array, generation: Array) -> Array:
        worst = jnp.max(jnp.where(values < jnp.inf, values, -jnp.inf))
        fitness = (worst if self.offset is None else self.offset) / 2 - values / 2
        # Quartered, so that neither the difference nor its reciprocal leaves the range.
        fitness = jnp.where(
            fitness > 0, jnp.minimum(fitness / 4, jnp.finfo(values.dtype).max / 4), 0
        )
        return _or_equal(fitness / jnp.max(fitness), values)


class Tournament(Selection):
    """Binary tournaments: a point weighs as much as the number of points that it beats."""

    def weights(self, values: Array, key: Array, generation: Array) -> Array:
        return _or_equal(selection.count_worse(values).astype(values.dtype), values)


class Sampled(Selection):
    """The standard form of `inner`: `size` points drawn by its weights, with replacement.

    `size` is half the population by default.
    """

    inner: Selection = Tournament()
    size: int | None = static(default=None)

    def __post_init__(self) -> None:
        checks.instance("inner", self.inner, Selection, "jaxeda.selection.Tournament()")
        if self.size is not None:
            self._set(size=checks.whole("size", self.size, 1, 10**7))

    def weights(self, values: Array, key: Array, generation: Array) -> Array:
        weights = _or_equal(
            self.inner.weights(values, random.substream(key, _INNER_STREAM), generation), values
        )
        chances = random.uniform(key, (self.size or max(1, values.shape[0] // 2),), values.dtype)
        return jnp.zeros_like(values).at[discrete.invert_cdf(weights, chances)].add(1)


def _or_equal(weights: Array, values: Array) -> Array:
    """No weight for a failed point, and equal weights for the others if none has any."""
    weights = jnp.where((values < jnp.inf) & (weights > 0), weights, 0)
    return jnp.where(
        jnp.any(weights > 0), weights, (values == jnp.min(values)).astype(weights.dtype)
    )

"""Selections: each turns a generation's values into weights for the model.

The weights are the empirical selection distributions of Valdez, Hernández and Botello,
"Approximating the search distribution to the selection distribution in EDAs", 2009, Table 1, for
minimization. `Sampled` gives the standard form of each. The paper names tournaments of more than
two, and truncation combined with other weights, as future work. Their formulas are ours.
"""

import jax.numpy as jnp
from jax import Array

from ._backend.platforms import float_limits
from ._backend.reductions import pinned_on_accelerator
from ._base import checks
from ._base.struct import Number, NumberOrSchedule, Struct, checked
from ._objective.schedule import at_generation, number_or_schedule
from .kernels import discrete, random, selection

__all__ = ["Boltzmann", "Proportional", "Sampled", "Selection", "Tournament", "Truncation"]
_INNER_STREAM = 0


class Selection(Struct):
    """The base class of selections. Subclass it and write `weights`.

    Annotated attributes become fields and pytree leaves.

    Examples:
        >>> class Exponential(jaxeda.selection.Selection):
        ...     decay: float = 0.9
        ...
        ...     def weights(self, values, key, generation):
        ...         return self.decay ** jnp.argsort(jnp.argsort(values))
        >>> algorithm = jaxeda.UMDAc(selection=Exponential(decay=0.95))
    """

    def weights(self, values: Array, key: Array, generation: Array) -> Array:
        """Weight the points of a generation.

        Args:
            values: the (n,) values. Less is better, and a failed evaluation is +inf.
            key: a random key, as a uint32 array of shape (2,).
            generation: the number of the generation, from 0.

        Returns:
            An (n,) array of weights of 0 or more, on any scale.
        """
        raise NotImplementedError


class Truncation(Selection):
    """Weights for the best `round(ratio * n)` of n points alone, even when values tie.

    Args:
        ratio: the fraction of the points that is selected.
        inner: a selection that weights the selected points as if there were no others. This
            combination is ours. By default their weights are equal.

    Examples:
        >>> values, key = jnp.array([3.0, 1.0, 4.0, 2.0]), jax.random.PRNGKey(0)
        >>> jaxeda.selection.Truncation(0.5).weights(values, key, 0).tolist()
        [0.0, 1.0, 0.0, 1.0]
        >>> combined = jaxeda.selection.Truncation(0.75, jaxeda.selection.Proportional())
        >>> combined.weights(values, key, 0).tolist()
        [0.0, 1.0, 0.0, 0.5]
    """

    ratio: Number = checked(checks.number, 0, 1, above=True, default=0.5)
    inner: Selection | None = checked(
        checks.instance, Selection, "jaxeda.selection.Proportional()", default=None
    )

    def __repr__(self) -> str:
        inner = "" if self.inner is None else f", inner={self.inner!r}"
        return f"Truncation(ratio={self.ratio!r}{inner})"

    def weights(self, values: Array, key: Array, generation: Array) -> Array:
        size = jnp.floor(self.ratio * values.shape[0] + 0.5).astype(jnp.int32)
        is_selected = selection.best_mask(values, jnp.maximum(size, 1))
        if self.inner is None:
            return is_selected.astype(values.dtype)
        values = jnp.where(is_selected, values, jnp.inf)
        return _or_equal(self.inner.weights(values, key, generation), values)


class Boltzmann(Selection):
    """Weights in proportion to `exp(-beta * value)`.

    Args:
        beta: the inverse temperature, as a number or a schedule. With 0 all weights are equal.

    Examples:
        >>> values, key = jnp.array([3.0, 1.0, 4.0, 2.0]), jax.random.PRNGKey(0)
        >>> weights = jaxeda.selection.Boltzmann(1.0).weights(values, key, 0)
        >>> [round(weight, 2) for weight in weights.tolist()]
        [0.14, 1.0, 0.05, 0.37]
    """

    beta: NumberOrSchedule = checked(number_or_schedule, 0, default=1.0)

    def weights(self, values: Array, key: Array, generation: Array) -> Array:
        beta, best = at_generation(self.beta, generation, values.dtype), jnp.min(values)
        exponent = jnp.where((values == best) | (beta == 0), 0, beta * (best - values))
        return _or_equal(jnp.exp(exponent), values)


class Proportional(Selection):
    """Weights in proportion to `max(offset - value, 0)`.

    Args:
        offset: the value at which the weight reaches 0. The default is the generation's worst
            finite value, which suits any sign and scale.

    Examples:
        >>> values, key = jnp.array([3.0, 1.0, 4.0, 2.0]), jax.random.PRNGKey(0)
        >>> weights = jaxeda.selection.Proportional().weights(values, key, 0)
        >>> [round(weight, 2) for weight in weights.tolist()]
        [0.33, 1.0, 0.0, 0.67]
    """

    offset: Number | None = checked(checks.number, default=None)

    def weights(self, values: Array, key: Array, generation: Array) -> Array:
        worst = jnp.max(jnp.where(values < jnp.inf, values, -jnp.inf))
        fitness = (worst if self.offset is None else self.offset) / 2 - values / 2
        # Quartered, so that neither the difference nor its reciprocal leaves the range.
        fitness = jnp.where(
            fitness > 0, jnp.minimum(fitness / 4, float_limits(values.dtype).max / 4), 0
        )
        return _or_equal(fitness / jnp.max(fitness), values)


class Tournament(Selection):
    """Tournaments: a point's weight is in proportion to its chance of beating all its rivals.

    In the paper's binary tournaments, that is the number of points that it beats. For other sizes
    we draw the rivals with replacement, which raises that number to the power `size - 1`.

    Args:
        size: the number of points in a tournament, at least 1. It need not be whole. None stands
            for 2.

    Examples:
        >>> values, key = jnp.array([3.0, 1.0, 4.0, 2.0]), jax.random.PRNGKey(0)
        >>> jaxeda.selection.Tournament().weights(values, key, 0).tolist()
        [1.0, 3.0, 0.0, 2.0]
        >>> weights = jaxeda.selection.Tournament(3).weights(values, key, 0)
        >>> [round(9 * weight) for weight in weights.tolist()]
        [1, 9, 0, 4]
    """

    # Stored sweeps name a first field unless it is None.
    size: Number | None = checked(checks.number, 1, 10**7, default=None)

    def __repr__(self) -> str:
        return "Tournament()" if self.size is None else f"Tournament(size={self.size!r})"

    def weights(self, values: Array, key: Array, generation: Array) -> Array:
        wins = selection.count_worse(values).astype(values.dtype)
        if self.size is not None:
            # The best is set to exactly 1, since a large power would magnify any rounding.
            share = jnp.where(wins == jnp.max(wins), 1, wins / jnp.max(wins))
            wins = share ** (jnp.asarray(self.size, values.dtype) - 1)
        return _or_equal(wins, values)


class Sampled(Selection):
    """The standard, random form of a selection: points are drawn with replacement.

    The weight of a point is the number of times that it was drawn.

    Args:
        inner: the selection whose weights give the probabilities.
        size: the number of draws. The default is half the population.

    Examples:
        >>> values, key = jnp.array([3.0, 1.0, 4.0, 2.0]), jax.random.PRNGKey(0)
        >>> sampled = jaxeda.selection.Sampled(jaxeda.selection.Tournament(), size=10)
        >>> int(jax.jit(sampled.weights)(values, key, 0).sum())
        10
    """

    inner: Selection = checked(
        checks.instance, Selection, "jaxeda.selection.Tournament()", default=Tournament()
    )
    size: int | None = checked(checks.integer, 1, 10**7, default=None, static=True)

    def weights(self, values: Array, key: Array, generation: Array) -> Array:
        weights = _or_equal(
            self.inner.weights(values, random.substream(key, _INNER_STREAM), generation), values
        )
        chances = random.uniform(key, (self.size or max(1, values.shape[0] // 2),), values.dtype)
        return jnp.zeros_like(values).at[discrete.invert_cdf(weights, chances)].add(1)


def _or_equal(weights: Array, values: Array) -> Array:
    """No weight for a failed point, and equal weights for the others if none has any."""
    weights = jnp.where((values < jnp.inf) & (weights > 0), weights, 0)
    has_any, best = map(pinned_on_accelerator, (jnp.any(weights > 0), jnp.min(values)))
    return jnp.where(has_any, weights, (values == best).astype(weights.dtype))

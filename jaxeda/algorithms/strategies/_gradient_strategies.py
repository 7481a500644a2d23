"""`OpenES`, `PGPE` and `SNES`, which follow a gradient that they estimate from samples."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._backend.reductions import pinned_on_accelerator
from ..._base import checks
from ..._base.struct import Number, checked
from ..._domain.domain import Domain
from ._mirrored import Mirrored, Search

_LARGEST_CHANGE = 0.2  # Of a standard deviation of PGPE, in one generation.


class OpenES(Mirrored, kw_only=True):
    """A gradient estimated from mirrored samples of one size, and followed by an optax optimizer.

    It suits policies and other networks with many weights. Points come in pairs, mean + std z and
    mean - std z, and their values are replaced by ranks from -1/2 to 1/2. If the objective takes
    a key and `shared_key` is left out, the two points of a pair get the same one. The answer is
    `result.mean`.

    Departures from the paper: equal values share a rank, the mean is kept within the bounds, and
    the defaults are ours.

    Args:
        population_size: the number of points per generation, at least 4. The default is 32 in up
            to 10 dimensions, 64 in up to 100, and otherwise 128.
        optimizer: an optax optimizer, which gets gradients in the structure of the space, and
            the mean cost as its `value`. Line searches and `lookahead` are refused. Its
            numbers may be traced, or vary by run as in `optax.adam(jaxeda.per_run([0.01, 0.03]))`.
            The default is Adam, with a learning rate of 0.3 standard deviations.
        std: the standard deviation in the variables' own units, as a number or a schedule. The
            default starts at `scale`. Without that, it is 0.1 around weights below 1 in size, or
            about a twelfth of the box. Over `budget` it then falls to a fifth of that, or to a
            ten-thousandth if there is no noise. With the default optimizer, a variable whose mean
            still travels keeps its size, which may grow to a tenth of the way from its start.
        weight_decay: the factor on the mean that is added to the gradient of the ranks, as a
            number or a schedule.
        batch_size: the even number of points that are made and evaluated at once. By default a
            generation of over 2^24 coordinates comes in batches of at most 2^23, so that memory
            does not grow with the population. `step` and `tell` then take one batch at a time.
        budget: the number of evaluations over which defaults decay. `minimize` fills it in.

    References:
        Salimans, Ho, Chen, Sidor and Sutskever, "Evolution strategies as a scalable alternative to
        reinforcement learning", 2017.

    Examples:
        >>> problem = jaxeda.problems.get("sphere", 5)
        >>> result = jaxeda.minimize(problem, problem.space, jaxeda.OpenES(), target=1e-3)
        >>> bool(result.success)
        True
    """

    def _next_std(self, domain: Domain, search: Search, gradient: Array) -> Array:
        if self.std is None:
            return search.std * self._decay(domain, search.age)
        return self._given_std(domain, search.age)

    def _decays(self) -> bool:
        return self.std is None and self.optimizer is None


class _Learning(Mirrored, kw_only=True):
    """It learns its standard deviations."""

    def __post_init__(self) -> None:
        if callable(self.std):
            raise TypeError(f"{type(self).__name__} learns its std, so that takes no schedule")
        super().__post_init__()

    def _gradient(self, slope: Array, std: Array) -> Array:
        """The natural gradient. The plain one would grow without limit as `std` falls."""
        return -slope * std


class PGPE(_Learning, kw_only=True):
    """Parameter-exploring policy gradients: `OpenES`, with a learned std for each variable.

    Departures from the paper: values are replaced by ranks, which also stand in for the baseline,
    and an optimizer moves the mean by its natural gradient. A standard deviation changes by at most
    a fifth in a generation. Without an `optimizer`, they also decay as that of `OpenES` does.

    Args:
        population_size: the number of points per generation, at least 4. The default is 32 in up
            to 10 dimensions, 64 in up to 100, and otherwise 128.
        optimizer: an optax optimizer, which gets gradients in the structure of the space, and
            the mean cost as its `value`. Line searches and `lookahead` are refused. Its
            numbers may be traced, or vary by run as in `optax.adam(jaxeda.per_run([0.01, 0.03]))`.
            The default is Adam, with a learning rate of 0.3 standard deviations.
        std: the first standard deviation, with the default of `OpenES`.
        weight_decay: the factor on the mean that is added to the gradient of the ranks, as a
            number or a schedule.
        batch_size: the even number of points that are made and evaluated at once. By default a
            generation of over 2^24 coordinates comes in batches of at most 2^23, so that memory
            does not grow with the population. `step` and `tell` then take one batch at a time.
        budget: the number of evaluations over which defaults decay. `minimize` fills it in.
        std_rate: the learning rate of the standard deviations.

    References:
        Sehnke, Osendorfer, Rückstieß, Graves, Peters and Schmidhuber, "Parameter-exploring policy
        gradients", 2010.

    Examples:
        >>> problem = jaxeda.problems.get("sphere", 5)
        >>> result = jaxeda.minimize(problem, problem.space, jaxeda.PGPE(), target=1e-3)
        >>> bool(result.success)
        True
    """

    std_rate: Number = checked(checks.number, 0, default=0.1)

    def _next_std(self, domain: Domain, search: Search, gradient: Array) -> Array:
        change = jnp.clip(self.std_rate * gradient, -_LARGEST_CHANGE, _LARGEST_CHANGE)
        decay = self._decay(domain, search.age) if self.optimizer is None else 1
        return search.std * (1 + change) * decay

    def _decays(self) -> bool:
        return self.optimizer is None


class SNES(_Learning, kw_only=True):
    """The separable natural evolution strategy, which needs no learning rate to be chosen.

    The better half of the points get logarithmic weights. The mean and the logarithm of each
    standard deviation follow the natural gradient of those.

    Departures from the paper: the samples come in mirrored pairs as in `OpenES`, so the default
    population is twice as large. Equal values share a rank.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is twice 4 + 3 ln(D), rounded down.
        optimizer: an optax optimizer, which gets gradients in the structure of the space, and
            the mean cost as its `value`. Line searches and `lookahead` are refused. Its
            numbers may be traced, or vary by run as in `optax.adam(jaxeda.per_run([0.01, 0.03]))`.
            By default the mean takes the whole natural step.
        std: the first standard deviation, with the default of `OpenES`.
        weight_decay: the factor on the mean that is added to the gradient of the ranks, as a
            number or a schedule.
        batch_size: the even number of points that are made and evaluated at once. By default a
            generation of over 2^24 coordinates comes in batches of at most 2^23, so that memory
            does not grow with the population. `step` and `tell` then take one batch at a time.
        budget: the number of evaluations that `minimize` plans for. SNES does not use it.

    References:
        Schaul, Glasmachers and Schmidhuber, "High dimensions and heavy tails for natural evolution
        strategies", 2011.

    Examples:
        >>> problem = jaxeda.problems.get("sphere", 5)
        >>> result = jaxeda.minimize(problem, problem.space, jaxeda.SNES(), target=1e-3)
        >>> bool(result.success)
        True
    """

    def default_population(self, dim: int) -> int:
        return 2 * (4 + int(3 * math.log(dim)))

    def _utilities(self, merits: Array) -> Array:
        n = len(merits)
        weights = jnp.maximum(math.log(n / 2 + 1) - jnp.log(1 + (0.5 - merits) * (n - 1)), 0)
        return weights * pinned_on_accelerator(1 / jnp.sum(weights)) - 1 / n

    def _first_optimizer_state(self, mean: Array) -> Any:
        return None

    def _default_step(self, domain: Domain, search: Search, slope: Array) -> tuple[Array, Any]:
        return slope, None

    def _next_std(self, domain: Domain, search: Search, gradient: Array) -> Array:
        rate = (3 + math.log(domain.dim)) / (5 * math.sqrt(domain.dim))
        return search.std * jnp.exp(rate / 2 * gradient)

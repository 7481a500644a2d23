"""Model predictive path integral control, which averages its samples by their costs."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._base.struct import Number, NumberOrSchedule, checked
from ..._objective.schedule import at_generation, number_or_schedule
from ...kernels.selection import best_mask
from ...models import Model
from ...selection import Boltzmann, Selection
from ._cem import Planner

_STD_SMOOTHING = 0.2  # Under `minimize`.
_USUAL_SHARE = 20  # One point in so many has at least 1 / e of the best one's weight.


class _Softmin(Selection):
    temperature: NumberOrSchedule | None

    def weights(self, values: Array, key: Array, generation: Array) -> Array:
        if self.temperature is None:
            is_good = best_mask(values, max(2, len(values) // _USUAL_SHARE)) & (values < jnp.inf)
            temperature = jnp.max(jnp.where(is_good, values - jnp.min(values), 0))
        else:
            temperature = at_generation(self.temperature, generation, values.dtype)
        return Boltzmann(1 / temperature).weights(values, key, generation)


class MPPI(Planner, kw_only=True):
    """Model predictive path integral control: the mean moves to a softmin-weighted average.

    Each generation samples around the mean, and weights each point by
    exp(-value / temperature). In a controller, one `step` and one `warm_start` make a cycle.

    Departures from the paper: the weights have no term for the cost of the controls, so put that
    into the objective. The mean is not smoothed along time. The default temperature and
    `std_smoothing` are ours.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is 40 sqrt(D), rounded up to a multiple of 32 and kept from 128 to 1024.
        elites: how many of the best points survive into the next generation without a second
            evaluation. None keeps the better half.
        bound_rule: what happens to a coordinate that is sampled outside its bounds. "clip" moves it
            to the bound, "reflect" mirrors it, and "redraw" draws it uniformly.
        noise_exponent: if given, the noise along the first axis of each array has the power
            1 / f^noise_exponent. With about 2, a plan's actions vary smoothly in time.
        temperature: a number or a schedule, in the units of the values. The default is the range of
            the best twentieth of each generation's values.
        std_smoothing: the learning rate of the standard deviations, as in `CEM`. By default they
            stay fixed in a loop of your own, and `minimize`, which must converge, uses 0.2.

    References:
        Williams, Wagener, Goldfain, Drews, Rehg, Boots and Theodorou, "Information theoretic MPC
        for model-based reinforcement learning", 2017.

    Examples:
        >>> problem = jaxeda.problems.get("sphere", 5)
        >>> result = jaxeda.minimize(problem, problem.space, jaxeda.MPPI(), target=1e-3)
        >>> bool(result.success)
        True
    """

    temperature: NumberOrSchedule | None = checked(number_or_schedule, 0, above=True, default=None)
    std_smoothing: NumberOrSchedule | None = checked(number_or_schedule, 0, 1, default=None)

    def for_call(self, budget: Number, noisy: bool) -> Self:
        return self.replace(std_smoothing=_STD_SMOOTHING) if self.std_smoothing is None else self

    def _parts(self) -> tuple[Selection, Model]:
        rate = 0.0 if self.std_smoothing is None else self.std_smoothing
        return _Softmin(self.temperature), self._gaussian(1.0, rate)

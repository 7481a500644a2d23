"""The cross-entropy method, and the smoothed Gaussian that it shares with `MPPI`."""

import math

import jax.numpy as jnp
from jax import Array

from ..._base import checks
from ..._base.struct import Number, NumberOrSchedule, checked
from ..._domain.domain import Domain
from ..._objective.schedule import number_or_schedule
from ...kernels import random
from ...kernels.colored_noise import colored
from ...models import Model
from ...models._base import Params
from ...models._gaussian import SmoothedGaussian
from ...selection import Selection, Truncation
from ._eda import ModelBased, Population, Selecting

_LONGEST_COLORED = 2048


class _ColoredGaussian(SmoothedGaussian):
    exponent: Number

    def sample(self, params: Params, key: Array, n: int, domain: Domain) -> Array:
        white, parts = random.normal(key, (domain.dim, n), domain.dtype), []
        for block in domain.blocks:
            own, white = jnp.split(white, [math.prod(block.shape)])
            steps = own.reshape(block.shape[0] if block.shape else 1, -1)
            parts.append(
                colored(steps, jnp.asarray(self.exponent, domain.dtype)).reshape(own.shape)
            )
        return params["mean"][:, None] + params["std"][:, None] * jnp.concatenate(parts)


class Planner(ModelBased, kw_only=True):
    """A smoothed diagonal Gaussian, whose noise may be coloured."""

    noise_exponent: Number | None = checked(checks.number, 0, 20, default=None)

    def _gaussian(self, mean_rate: NumberOrSchedule, std_rate: NumberOrSchedule) -> Model:
        rates, exponent = (mean_rate, std_rate), self.noise_exponent
        return SmoothedGaussian(*rates) if exponent is None else _ColoredGaussian(*rates, exponent)

    def validate(self, domain: Domain) -> None:
        super().validate(domain)
        longest = max(math.prod(block.shape[:1]) for block in domain.blocks)
        if self.noise_exponent is not None and longest > _LONGEST_COLORED:
            raise ValueError(
                f"noise_exponent takes up to {_LONGEST_COLORED} steps in time, got {longest}"
            )

    def start(self, key: Array, domain: Domain) -> Population:
        search = super().start(key, domain)
        if self.noise_exponent is None:
            return search
        points = self._parts()[1].sample(search.model, key, len(search.mask), domain)
        points = domain.repair(key, points, self.bound_rule)
        return search._replace(points=points.at[:, 0].set(domain.start) if domain.warm else points)


class CEM(Planner, Selecting, kw_only=True):
    """The cross-entropy method: independent Gaussians, smoothed towards the best tenth.

    Each generation estimates a mean m and standard deviations s from the selected points, and moves
    towards them:

        mean += smoothing * (m - mean)
        std += std_smoothing * (s - std)

    The slower default rate for the standard deviations is our choice. It replaces the paper's
    decaying rate, and delays premature convergence as that does.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is 40 sqrt(D), rounded up to a multiple of 32 and kept from 128 to 1024.
        elites: how many of the best points survive into the next generation without a second
            evaluation. None keeps the better half.
        bound_rule: what happens to a coordinate that is sampled outside its bounds. "clip" moves it
            to the bound, "reflect" mirrors it, and "redraw" draws it uniformly.
        selection: the rule that turns values into weights, from `jaxeda.selection`.
        smoothing: the learning rate of the mean, as a number or a schedule.
        std_smoothing: the learning rate of the standard deviations, as a number or a schedule.
            With 0 they keep their initial values.
        noise_exponent: if given, the noise along the first axis of each array has the power
            1 / f^noise_exponent. With about 2, a plan's actions vary smoothly in time.

    References:
        Kroese, Porotsky and Rubinstein, "The cross-entropy method for continuous multi-extremal
        optimization", 2006.

        Pinneri et al., "Sample-efficient cross-entropy method for real-time planning", 2020.

    Examples:
        >>> problem = jaxeda.problems.get("sphere", 5)
        >>> algorithm = jaxeda.CEM(smoothing=0.9)
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, target=1e-3)
        >>> bool(result.success)
        True
    """

    selection: Selection = Truncation(0.1)
    smoothing: NumberOrSchedule = checked(number_or_schedule, 0, 1, above=True, default=0.8)
    std_smoothing: NumberOrSchedule = checked(number_or_schedule, 0, 1, default=0.2)

    def _parts(self) -> tuple[Selection, Model]:
        return self.selection, self._gaussian(self.smoothing, self.std_smoothing)

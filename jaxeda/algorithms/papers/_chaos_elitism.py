"""An EDA for many variables, with elites and chaotic mutation."""

import math

import jax.numpy as jnp
from jax import Array

from ..._base import checks
from ..._base.struct import Number, NumberOrSchedule, checked, static
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ..._objective.schedule import number_or_schedule
from ...kernels import chaos, random
from ...kernels.selection import best_index
from ...models._base import Model, Params
from ...models._gaussian import SmoothedGaussian
from ...schedules import Linear
from ...selection import Selection, Truncation
from ..eda._eda import ModelBased

_CHAOS_STREAM = 1


class _Shifted(SmoothedGaussian):
    def sample(self, params: Params, key: Array, n: int, domain: Domain) -> Array:
        return super().sample(params | {"mean": params["mean"] + params["_shift"]}, key, n, domain)


class ChaosElitismEDA(ModelBased, kw_only=True):
    """Independent Gaussians with slow variances, elites and chaotic shifts, for many variables.

    This is the paper's CEEDA. After `patience` generations with no new best point, the next samples
    are shifted by `perturbation` times a vector from a chaotic map.

    The paper gives no values for w and eta, and no trigger for the shift, so these are our choices.
    The variable of the logistic map is stretched to (-1, 1), like those of the other maps.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is 10 D, kept from 64 to 500.
        elites: how many of the best points survive into the next generation without a second
            evaluation. None keeps the better half. In the paper as printed, all selected points
            survive (`elites=50`), which stalls the search.
        bound_rule: what happens to a coordinate that is sampled outside its bounds. "clip" moves it
            to the bound, "reflect" mirrors it, and "redraw" draws it uniformly.
        selection_ratio: the fraction of the population that is selected.
        smoothing: the paper's w, as a number or a schedule. The standard deviations move this
            fraction of the way to their estimate.
        perturbation: the size of the shift.
        patience: the number of generations without improvement before a shift.
        chaos_map: "folding", "logistic" or "cube".
        relative: whether the shift is measured in current standard deviations, so that it never
            prevents convergence. Otherwise it is measured in half-widths of the box, and on [-1, 1]
            `perturbation` is then the paper's eta.

    References:
        Xu, "Chaos elitism estimation of distribution algorithm", 2014.

    Examples:
        >>> problem = jaxeda.problems.get("sphere", 10)
        >>> algorithm = jaxeda.ChaosElitismEDA(chaos_map="logistic")
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, target=1e-3)
        >>> bool(result.success)
        True
    """

    elites: int | None = static(default=1)
    selection_ratio: Number = checked(checks.number, 0, 1, above=True, default=0.1)
    smoothing: NumberOrSchedule = checked(
        number_or_schedule, 0, 1, above=True, default=Linear(0.2, 0.05, 1000)
    )
    perturbation: Number = checked(checks.number, 0, default=0.1)
    patience: Number = checked(checks.counter, default=10)
    chaos_map: str = checked(checks.one_of, chaos.MAPS, default="folding", static=True)
    relative: bool = checked(checks.switch, default=True, static=True)

    def _parts(self) -> tuple[Selection, Model]:
        return Truncation(self.selection_ratio), _Shifted(1.0, self.smoothing)

    def _first_model(self, key: Array, domain: Domain) -> Params:
        z = chaos.start(key, self.chaos_map, (domain.dim,), domain.dtype)
        return super()._first_model(key, domain) | {
            "_chaos": z,
            "_shift": 0 * z,
            "_stalled": jnp.int32(0),
        }

    def _learn(
        self, key: Array, domain: Domain, params: Params, cost: Array, feedback: Feedback
    ) -> Params:
        params = super()._learn(key, domain, params, cost, feedback)
        elites = self._elites(len(cost))
        improved = best_index(cost) >= elites if domain.noisy else feedback.improved
        stalled = jnp.where(improved, 0, params["_stalled"] + 1)
        kicks = stalled >= self.patience
        z = chaos.iterate(random.substream(key, _CHAOS_STREAM), self.chaos_map, params["_chaos"])
        length = params["std"] if self.relative else domain.scale * math.sqrt(3)
        shift = self.perturbation * length * (2 * z - 1 if self.chaos_map == "logistic" else z)
        return params | {
            "_chaos": z,
            "_shift": jnp.where(kicks, shift, 0),
            "_stalled": jnp.where(kicks, 0, stalled),
        }

    def default_population(self, dim: int) -> int:
        return min(500, max(64, 10 * dim))

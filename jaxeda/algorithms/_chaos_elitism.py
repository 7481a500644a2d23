import math

import jax.numpy as jnp
from jax import Array

from .._base import checks
from .._base.struct import Number, NumberOrSchedule, static
from .._core.state import Feedback
from .._domain.domain import Domain
from .._objective.schedule import number_or_schedule
from ..kernels import chaos, random
from ..models._base import Model, Params
from ..models._gaussian import SmoothedGaussian
from ..schedules import Linear
from ..selection import Selection, Truncation
from ._eda import ModelBased

_CHAOS_STREAM = 1


class _Shifted(SmoothedGaussian):
    def sample(self, params: Params, key: Array, n: int, domain: Domain) -> Array:
        return super().sample(params | {"mean": params["mean"] + params["_shift"]}, key, n, domain)


class ChaosElitismEDA(ModelBased, kw_only=True):
    """Independent Gaussians with slow deviations, elites and chaotic kicks, for many variables.

    Xu, "Chaos elitism estimation of distribution algorithm", 2014 (CEEDA). The deviations move
    `smoothing`, the paper's w, of the way to their estimate. After `patience` generations with no
    new best, the next samples shift by `perturbation` times a vector from `chaos_map`: "folding",
    "logistic" or "cube". Strays are clipped.

    The paper gives no w, eta or trigger; these are ours. As printed, all selected points survive
    (`elites=50`), which stalls; one is the default. The shift is in current deviations, so that
    it never blocks convergence; with `relative=False` it is in half-widths of the box, which on
    [-1, 1] is the paper's eta. The logistic variable is stretched to (-1, 1) like the others.
    """

    elites: int = static(default=1)
    selection_ratio: Number = 0.1
    smoothing: NumberOrSchedule = Linear(0.2, 0.05, 1000)
    perturbation: Number = 0.1
    patience: Number = 10
    chaos_map: str = static(default="folding")
    relative: bool = static(default=True)

    def __post_init__(self) -> None:
        self._set(
            selection_ratio=checks.number(
                "selection_ratio", self.selection_ratio, 0, 1, above=True
            ),
            smoothing=number_or_schedule("smoothing", self.smoothing, 0, 1, above=True),
            perturbation=checks.number("perturbation", self.perturbation, 0),
            patience=checks.counter("patience", self.patience),
            chaos_map=checks.one_of("chaos_map", self.chaos_map, chaos.MAPS),
            relative=checks.switch("relative", self.relative),
        )
        super().__post_init__()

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
        stalled = jnp.where(feedback.improved, 0, params["_stalled"] + 1)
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

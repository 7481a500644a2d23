"""An EDA for many variables, which mixes Gaussian and Cauchy noise."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ..._base import checks
from ..._base.struct import Number, checked
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import random
from ...models._base import Model, Params
from ...models._gaussian import DiagonalGaussian
from ...selection import Selection, Truncation
from ..eda._eda import ModelBased

_SHARE_STREAM, _CHOICE_STREAM, _CAUCHY_STREAM = 1, 2, 3


class _GaussianAndCauchy(DiagonalGaussian):
    def sample(self, params: Params, key: Array, n: int, domain: Domain) -> Array:
        shape, dtype = (domain.dim, n), domain.dtype
        share: Any = 0.1
        if domain.dim >= 100:
            share = (
                10
                * random.uniform(random.substream(key, _SHARE_STREAM), (1, n), dtype)
                / domain.dim
            )
        heavy = random.uniform(random.substream(key, _CHOICE_STREAM), shape, dtype) < share
        noise = jnp.where(
            heavy,
            random.cauchy(random.substream(key, _CAUCHY_STREAM), shape, dtype),
            random.normal(key, shape, dtype),
        )
        return params["mean"][:, None] + params["std"][:, None] * noise


class LSEDA(ModelBased, kw_only=True):
    """Independent variables with Gaussian and Cauchy noise, a variance floor and restarts.

    This is the paper's LSEDA-gl. It restarts from its mean, with half the initial standard
    deviations, after `patience` generations without progress, or when the mean standard deviation
    has doubled over that many generations.

    Our choices: the default floor is a reading of the paper that we could not confirm. Each
    coordinate draws its own kind of noise. A fifth of the population is selected in any dimension.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is 50 up to D = 100, 100 up to D = 500, and 200 above that.
        elites: how many of the best points survive into the next generation without a second
            evaluation. None keeps the better half.
        bound_rule: what happens to a coordinate that is sampled outside its bounds. "clip" moves it
            to the bound, "reflect" mirrors it, and "redraw" draws it uniformly.
        selection_ratio: the fraction of the population that is selected.
        floor: no standard deviation falls below this fraction of their mean. The default is 0.55 -
            exp(log10(D / 1e5)). The floor is off after every other restart.
        patience: the number of generations that decides a restart.

    References:
        Wang and Li, "A restart univariate estimation of distribution algorithm: sampling under
        mixed Gaussian and Lévy probability distribution", 2008.

    Examples:
        >>> problem = jaxeda.problems.get("sphere", 10)
        >>> algorithm = jaxeda.LSEDA()
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, target=1e-3)
        >>> bool(result.success)
        True
    """

    selection_ratio: Number = checked(checks.number, 0, 1, above=True, default=0.2)
    floor: Number | None = checked(checks.number, 0, 1, default=None)
    patience: Number = checked(checks.counter, default=100)

    restarts_itself: ClassVar[bool] = True

    def _parts(self) -> tuple[Selection, Model]:
        return Truncation(self.selection_ratio), _GaussianAndCauchy()

    def _first_model(self, key: Array, domain: Domain) -> Params:
        counters = dict.fromkeys(["restarts", "_age", "_stalled"], jnp.int32(0))
        marks = {"_best": jnp.full((), jnp.inf, domain.dtype), "_width": jnp.ones((), domain.dtype)}
        return super()._first_model(key, domain) | counters | marks

    def _learn(
        self, key: Array, domain: Domain, params: Params, cost: Array, feedback: Feedback
    ) -> Params:
        fitted = super()._learn(key, domain, params, cost, feedback)
        floor = (
            max(0.55 - math.exp(math.log10(domain.dim / 1e5)), 0)
            if self.floor is None
            else self.floor
        )
        width = jnp.mean(fitted["std"] / domain.unit)
        least = jnp.where(params["restarts"] % 2 == 0, floor * width, 0) * domain.scale

        best, age = jnp.minimum(params["_best"], jnp.min(cost)), params["_age"] + 1
        # Under noise, one lucky value would look like the end of all progress.
        stalled = jnp.where((best < params["_best"]) | domain.noisy, 0, params["_stalled"] + 1)
        review = age % self.patience == 0
        restart = (stalled >= self.patience) | (review & (width > 2 * params["_width"]))
        return {
            "mean": fitted["mean"],
            "std": jnp.where(restart, domain.scale / 2, jnp.maximum(fitted["std"], least)),
            "restarts": params["restarts"] + restart.astype(jnp.int32),
            "_age": jnp.where(restart, 0, age),
            "_stalled": jnp.where(restart, 0, stalled),
            "_best": jnp.where(restart, jnp.inf, best),
            "_width": jnp.where(restart, 0.5, jnp.where(review, width, params["_width"])),
        }

    def default_population(self, dim: int) -> int:
        return 50 if dim <= 100 else 100 if dim <= 500 else 200

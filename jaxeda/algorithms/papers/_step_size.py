"""A univariate EDA whose scales are enlarged, so that it does not stall on slopes."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._backend.reductions import sum_rows
from ..._base import checks, streams
from ..._base.numeric import float_dtype, key_words
from ..._base.struct import Number, NumberLike, NumberOrSchedule, checked, static
from ..._core.algorithm import domain_for
from ..._domain.domain import Domain
from ..._objective.schedule import at_generation, number_or_schedule
from ..._spaces import Box
from ...kernels import isotropic, random
from ...models._base import Model, Params
from ...models._gaussian import DiagonalGaussian
from ...selection import Selection, Truncation
from ..eda._eda import ModelBased, round_population

_K_RANGE = 1e-4, 1e3
_BISECTIONS = 12  # Leave k within 0.2%.


class _Enlarged(DiagonalGaussian):
    ratio: Number
    k: NumberOrSchedule | None
    distribution: str = static()

    def start(self, domain: Domain) -> Params:
        ratio = jnp.asarray(self.ratio, domain.dtype)
        quantile = isotropic.norm_quantile(self.distribution, domain.dim, ratio)
        k = isotropic.default_step_size(self.distribution, domain.dim, ratio, quantile)
        return super().start(domain) | {"k": k, "_quantile": quantile}

    def fit(
        self, params: Params, points: Array, weights: Array, domain: Domain, generation: Array
    ) -> Params:
        k = params["k"] if self.k is None else at_generation(self.k, generation, domain.dtype)
        fitted = super().fit(params, points, weights, domain, generation)
        return params | {"mean": fitted["mean"], "std": k * fitted["std"], "k": k}

    def sample(self, params: Params, key: Array, n: int, domain: Domain) -> Array:
        steps = isotropic.sample(key, self.distribution, domain.dim, n, domain.dtype)
        return params["mean"][:, None] + (params["std"] / params["_quantile"])[:, None] * steps


class StepSizeEDA(ModelBased, kw_only=True):
    """Independent scales, enlarged by a constant `k` so that they grow on slopes.

    Each generation estimates the mean and the standard deviations by maximum likelihood, and
    samples:

        x = mean + k * std * z

    The steps z are normalized so that a fraction `selection_ratio` of them is shorter than 1. The
    first generation is uniform or Gaussian, as in every algorithm.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is 32 D, kept from 128 to 1024.
        elites: how many of the best points survive into the next generation without a second
            evaluation. None keeps the better half.
        bound_rule: what happens to a coordinate that is sampled outside its bounds. "clip" moves it
            to the bound, "reflect" mirrors it, and "redraw" draws it uniformly.
        selection_ratio: the fraction of the population that is selected, at most 0.99.
        k: the enlargement, as a number or a schedule. The paper leaves a rule for it open. The
            default is ours, from `jaxeda.kernels.isotropic.default_step_size`. The value in use is
            `result.model["k"]`.
        distribution: that of z: "isotropic_gaussian", "isotropic_cauchy" or "gaussian".
        selection: a rule from `jaxeda.selection` in place of truncation, which the paper names as
            future work. `selection_ratio` then only normalizes the steps. The default k follows
            the same rule of ours, with the moments that this selection leaves. No constant k suits
            a selection that depends on the scale of the values, such as `Boltzmann`.

    References:
        Pošík, "Preventing premature convergence in a simple EDA via global step size setting",
        2008.

    Examples:
        >>> problem = jaxeda.problems.get("sphere", 3)
        >>> algorithm = jaxeda.StepSizeEDA(distribution="isotropic_cauchy")
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, target=1e-3)
        >>> bool(result.success)
        True
    """

    bound_rule: str = static(default="reflect")
    selection_ratio: Number = checked(checks.number, 0, 0.99, above=True, default=0.3)
    k: NumberOrSchedule | None = checked(number_or_schedule, 0, above=True, default=None)
    distribution: str = checked(
        checks.one_of, isotropic.DISTRIBUTIONS, default="isotropic_gaussian", static=True
    )
    selection: Selection | None = checked(
        checks.instance, Selection, "jaxeda.selection.Tournament()", default=None
    )

    def _parts(self) -> tuple[Selection, Model]:
        selection = Truncation(self.selection_ratio) if self.selection is None else self.selection
        return selection, _Enlarged(self.selection_ratio, self.k, self.distribution)

    def _first_model(self, key: Array, domain: Domain) -> Params:
        params = super()._first_model(key, domain)
        if self.selection is None:
            return params
        # The key is fixed, so that all runs have one k under a random selection too.
        selection, key = self.selection, jnp.zeros_like(key)
        sizes = domain.dim, self.population(domain.dim)
        k = isotropic.step_size_for(
            lambda values: selection.weights(values, key, jnp.int32(0)),
            self.distribution,
            *sizes,
            params["_quantile"],
        )
        return params | {"k": k}

    def default_population(self, dim: int) -> int:
        return round_population(32 * dim, 128, 1024)


def step_size_bounds(
    dim: int,
    selection_ratio: ArrayLike = 0.3,
    distribution: str = "isotropic_gaussian",
    *,
    population_size: int = 1000,
    runs: int = 10,
    generations: int = 100,
    seed: NumberLike = 0,
    selection: Selection | None = None,
) -> tuple[Array, Array]:
    """Find by simulation the range of `k` in which `StepSizeEDA` works.

    Below k_min the standard deviations shrink on a slope, and above k_max they grow in a valley. As
    in section 4 of the paper, each bound is found by bisection on the sign of the slope of a line,
    fitted to the logarithm of the first coordinate's standard deviation. No k is admissible where
    k_min exceeds k_max.

    Args:
        dim: the number of variables.
        selection_ratio: the fraction of the population that is selected, or an array of them.
        distribution: "isotropic_gaussian", "isotropic_cauchy" or "gaussian".
        population_size: the number of points per generation.
        runs: the number of runs for each k that is tried.
        generations: the number of generations per run.
        seed: an integer or a JAX key.
        selection: a rule in place of truncation, as for `StepSizeEDA`.

    Returns:
        k_min and k_max, each with the shape of `selection_ratio`.

    References:
        Pošík, "Preventing premature convergence in a simple EDA via global step size setting",
        2008.

    Examples:
        >>> k_min, k_max = jaxeda.step_size_bounds(2, population_size=200, runs=4, generations=30)
        >>> bool(k_min < k_max)
        True
    """
    ratio: Any = selection_ratio  # Here it may be an array.
    algorithm = StepSizeEDA(
        population_size, selection_ratio=ratio, distribution=distribution, selection=selection
    )
    dtype = float_dtype(None)
    domain = domain_for(algorithm, Box(), np.zeros(checks.integer("dim", dim)), 1, dtype)
    sizes = checks.integer("runs", runs), checks.integer("generations", generations, 2)
    ratios = jnp.asarray(algorithm.selection_ratio, dtype)
    bounds = _bisect(algorithm, domain, ratios.ravel(), key_words(seed), *sizes)
    return bounds[:, 0].reshape(ratios.shape), bounds[:, 1].reshape(ratios.shape)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _bisect(
    algorithm: StepSizeEDA, domain: Domain, ratios: Array, key: Array, runs: int, generations: int
) -> Array:
    n, keys = algorithm.population(domain.dim), random.fold_in(key, jnp.arange(runs))
    centred_time = (np.arange(generations) - (generations - 1) / 2).astype(domain.dtype)

    def trend(key: Array, ratio: Array, k: Array, in_valley: Array) -> Array:
        model = _Enlarged(ratio, k, algorithm.distribution)
        selection = Truncation(ratio) if algorithm.selection is None else algorithm.selection

        def generation(carry: tuple[Params, Array], _: None) -> tuple[tuple[Params, Array], Array]:
            params, key = carry
            points = model.sample(params, key, n, domain)
            values = jnp.where(in_valley, sum_rows(points**2), points[0])
            weights = selection.weights(
                values, random.substream(key, streams.MODEL_FIT), jnp.int32(0)
            )
            params = model.fit(params, points, weights / jnp.sum(weights), domain, jnp.int32(0))
            # Both landscapes look the same after this change of units, and nothing overflows.
            mean, std = params["mean"], jnp.maximum(params["std"], 1e-12)
            unit = jnp.where(in_valley, std[0], std)
            rescaled = {
                "mean": jnp.where(in_valley, jnp.clip(mean / unit, -1e3, 1e3), 0),
                "std": std / unit,
            }
            return (params | rescaled, random.advance(key)), jnp.log(std[0])

        growth = lax.scan(generation, (model.start(domain), key), length=generations)[1]
        return jnp.sum(centred_time * jnp.cumsum(growth))

    def bound(ratio: Array, in_valley: Array) -> Array:
        def halve(_: Array, ends: Array) -> Array:
            middle = jnp.sqrt(ends[0] * ends[1])
            grows = (
                jnp.sum(jax.vmap(trend, (0, None, None, None))(keys, ratio, middle, in_valley)) > 0
            )
            return jnp.where(grows, ends.at[1].set(middle), ends.at[0].set(middle))

        return jnp.sqrt(
            jnp.prod(lax.fori_loop(0, _BISECTIONS, halve, jnp.asarray(_K_RANGE, domain.dtype)))
        )

    return lax.map(
        lambda ratio: jax.vmap(bound, (None, 0))(ratio, jnp.array([False, True])), ratios
    )

"""How `SRP` measures distances, and chooses the candidates to evaluate."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.gathers import take_columns
from ..._backend.platforms import float_limits
from ..._domain.domain import Domain
from ...kernels import discrete, maximin, meta_model
from ...kernels.selection import best_indices, ranks
from ...models._base import Params

MOST_FITTED = 512  # Points in a meta-model, whose cost is their cube.
_OTHER_CATEGORY = 2.0  # The distance between the values of a bit whose standard deviation is 1.
_REPEAT_PROMISE = 1e-20
_WIDENING, _SHIFT = 2.0, 2.0


def measure_for(domain: Domain) -> maximin.Measure:
    """For points from `located`. All values of a category are equally far apart."""
    if not domain.categorical.any():
        return maximin.squared_distances
    caps = np.where(domain.categorical, _OTHER_CATEGORY**2, np.inf).astype(np.float32)
    return functools.partial(maximin.capped_distances, jnp.asarray(caps))


def located(points: Array, rescale: Callable[[Array], Array], domain: Domain) -> Array:
    """The float32 coordinates to measure. `rescale` applies to all but the categories."""
    scaled = rescale(_as_evaluated(points, domain))
    if domain.categorical.any():
        scaled = jnp.where(domain.categorical[:, None], _OTHER_CATEGORY * jnp.round(points), scaled)
    return scaled.astype(jnp.float32)


def choose(
    candidates: Array,
    selected: Array,
    size: Array,
    wanted: Array,
    promise: Array | None,
    params: Params,
    domain: Domain,
) -> Array:
    """Lines 13 to 17: a mask of `wanted` candidates, given the first `size` of `selected`.

    Without a `promise` for each candidate, it has the weight of its nearest selected point.
    """
    # One more factor for all coordinates keeps squares from underflowing as the search shrinks.
    std = jnp.where(_is_whole(domain), jnp.maximum(params["std"], 0.5), params["std"])
    width = jnp.maximum(jnp.max(jnp.where(domain.categorical, 0, std / domain.unit)), 1e-30)
    stretch = (1 / jnp.maximum(domain.unit * width, float_limits(domain.dtype).tiny))[:, None]
    candidates, selected = (
        located(points, lambda x: (x - params["mean"][:, None]) * stretch, domain)
        for points in (candidates, selected)
    )
    measure = measure_for(domain)
    distances, neighbour = maximin.nearest_by(measure, candidates, selected, size)
    if promise is None:
        promise = (size - neighbour).astype(jnp.float32)  # Equation 1, up to a factor.
    if _is_whole(domain).all():
        promise = jnp.where(distances > 0, promise, _REPEAT_PROMISE)
    return maximin.maximin_choice_by(measure, candidates, distances, promise, wanted)


def bolder(candidates: Array, mean: Array, last_mean: Array, domain: Domain) -> Array:
    """Half go farther from the mean, and half, independently, on along the mean's last move.

    A meta-model's favourites lie close together. Without these to choose from, the search would
    narrow before it had followed a slope to its end.
    """
    index = jnp.arange(candidates.shape[1], dtype=jnp.int32)[None, :]
    outward = jnp.where(index % 2 == 0, (_WIDENING - 1) * (candidates - mean[:, None]), 0)
    onward = jnp.where(index % 4 < 2, _SHIFT * (mean - last_mean)[:, None], 0)
    return jnp.where(domain.categorical[:, None], candidates, candidates + outward + onward)


def predicted_promise(points: Array, values: Array, candidates: Array, domain: Domain) -> Array:
    """A float32 weight for each candidate, which falls with its rank under the meta-model."""
    if len(values) > MOST_FITTED:
        best = best_indices(values, MOST_FITTED)
        points, values = take_columns(points, best), values[best]
    is_known = jnp.pad(jnp.isfinite(values), (0, candidates.shape[1]))
    features = _features(jnp.hstack([points, candidates]), is_known, domain)
    predicted = meta_model.predict(features[:, : len(values)], values, features[:, len(values) :])
    places = (ranks(predicted) + 1).astype(jnp.float32)
    # A value of a category that dies out is lost for good, so there diversity counts for more.
    return 1 / (jnp.sqrt(places) if domain.categorical.all() else places)


def _features(points: Array, is_known: Array, domain: Domain) -> Array:
    """Whitened numbers, and an indicator for each value of each category."""
    rows, parts = domain.categorical, []
    if not rows.all():
        parts.append(meta_model.whitened(_as_evaluated(points, domain)[~rows], is_known))
    if rows.any():
        indicators = discrete.indicators(domain.to_levels(points)[rows], domain.levels)
        height = _OTHER_CATEGORY / math.sqrt(2)  # Two indicators change with each category.
        parts.append(height * indicators.reshape(-1, len(is_known)).astype(domain.dtype))
    return jnp.concatenate(parts)


def _is_whole(domain: Domain) -> np.ndarray:
    return domain.of_kind("integer", "categorical")


def _as_evaluated(points: Array, domain: Domain) -> Array:
    is_whole = _is_whole(domain)
    return jnp.where(is_whole[:, None], jnp.round(points), points) if is_whole.any() else points

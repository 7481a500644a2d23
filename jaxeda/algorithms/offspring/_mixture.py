"""A mixture for real, integer and categorical variables, with a component at each template.

A sample is one of three kinds. Most variables that interact need the first, and separable or
discrete ones gain most from the other two.

1. A Gaussian around the template, with the covariance of the template's kin.
2. The template, with some variables copied from one of its kin.
3. The template, with a step of any scale in one variable.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.gathers import take_columns
from ..._backend.reductions import column_sums, fold_axis
from ..._domain.domain import Domain
from ...kernels import random
from ...kernels.discrete import whole_below
from ...kernels.linalg import matmul

_NARROWEST, _WIDEST = 0.2, 1.8  # A Gaussian sample's scale, as a factor on that of the kin.
_LONGEST_STEP, _SHORT_STEP = 0.6, 0.03  # In initial standard deviations.
_STEP_SHARE = 0.3


class Blend(NamedTuple):
    gaussian_share: float
    pull: float  # A Gaussian's centre lies up to this fraction of the way to the mean of the kin.


def sample_around(
    key: Array,
    domain: Domain,
    rows: np.ndarray,
    parents: Array,
    templates: Array,
    kin: Array,
    blend: Blend,
) -> Array:
    """New values of the coordinates `rows`, none of which may belong to a permutation.

    parents: (len(rows), P); templates: (len(rows), n); kin: (P, n), with each column the weights of
    the parents for one sample, which sum to 1.
    """
    (dim, n), dtype, unit = templates.shape, domain.dtype, domain.unit[rows, None]
    chances = random.uniform(key, (dim + 6, n), dtype)
    (kind, size, pull, share, place, reach), chances = chances[:6, None], chances[6:]
    noise = random.normal(random.substream(key, 0), (len(kin) + 1, n), dtype)
    noise, step = noise[1:], noise[:1]

    # A random blend of the kin's offsets has their covariance, and needs no factorization. Offsets
    # are taken from one parent, so that converged points keep their digits.
    offsets, weights = (parents - parents[:, :1]) / unit, jnp.sqrt(kin) * noise
    weights -= kin * column_sums(weights)[None, :]
    mean, deviation = jnp.split(matmul(offsets, jnp.hstack([kin, weights])), 2, axis=1)
    to_mean = mean - (templates - parents[:, :1]) / unit
    scale = _NARROWEST * (_WIDEST / _NARROWEST) ** size
    gaussian = templates + unit * (blend.pull * pull * to_mean + scale * deviation)

    donors = take_columns(parents, _roughly_greatest(kin / jnp.abs(noise)))
    is_picked = lax.iota(jnp.int32, dim)[:, None] == whole_below(place, dim)
    copied = jnp.where(is_picked | (chances < share / 2), donors, templates)
    is_gaussian = (kind < blend.gaussian_share) & ~domain.categorical[rows, None]
    points = jnp.where(is_gaussian, gaussian, copied)
    points = jnp.clip(points, domain.lower[rows, None], domain.upper[rows, None])
    points = jnp.where(domain.discrete[rows, None], jnp.round(points), points)

    # Half the steps are long. The others have any scale down to that of the kin.
    shortest = jnp.clip(jnp.abs(deviation), jnp.finfo(dtype).eps, _SHORT_STEP)
    step = _LONGEST_STEP * unit * step * shortest ** jnp.maximum(2 * reach - 1, 0)
    stepped = jnp.where(is_picked, _stepped(domain, rows, templates, step, chances), templates)
    is_repeat = (column_sums((points != templates).astype(jnp.int32)) == 0)[None, :]
    return jnp.where((kind > 1 - _STEP_SHARE) | is_repeat, stepped, points)


def _roughly_greatest(scores: Array) -> Array:
    """The row of each column's greatest score, in one pass: its index replaces the last bits."""
    low_bits = (1 << len(scores).bit_length()) - 1
    bits = lax.bitcast_convert_type(scores.astype(jnp.float32), jnp.int32) & (2**31 - 1 - low_bits)
    return fold_axis(lax.max, bits | lax.iota(jnp.int32, len(scores))[:, None], 0) & low_bits


def _stepped(domain: Domain, rows: np.ndarray, points: Array, step: Array, chances: Array) -> Array:
    """Every variable changes: an integer by at least 1, and a category to any other."""
    is_whole, sizes = domain.discrete[rows, None], domain.sizes[rows, None]
    step = jnp.where(is_whole, jnp.sign(step) * jnp.maximum(jnp.abs(step), 1), step)
    room = jnp.where(step > 0, domain.upper[rows, None] - points, points - domain.lower[rows, None])
    is_blocked = jnp.where(is_whole, room < 1, room <= 0)
    other = (points.astype(jnp.int32) + 1 + whole_below(chances, sizes - 1)) % sizes
    moved = points + jnp.where(is_blocked, -step, step)
    return jnp.where(domain.categorical[rows, None], other.astype(points.dtype), moved)

"""The solutions that `LinkagePyramid` keeps, by level, and the mixing that a level offers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.reductions import count
from ..._domain.domain import Domain
from ...kernels import linkage, random
from ...kernels.linalg import matmul
from ...kernels.selection import arg_least, best_index, best_indices, true_indices

NO_LEVEL = 2**20
_MOST_COLUMNS = 1024
_FULL_LEVELS = 4  # The pyramid has room for so many levels of the largest size.


class Pyramid(NamedTuple):
    members: Array  # (room, dim): the index of each variable's value.
    levels: Array  # (room,), with NO_LEVEL where there is no member.
    births: Array  # (room,): the order in which they came.


class Mixing(NamedTuple):
    """Groups of variables to copy from donors, in the order in which they are tried."""

    places: Array  # (dim,): a group holds the variables at a range of these places.
    first: Array  # (2 dim,)
    last: Array
    donors: Array  # Rows of the pyramid.
    total: Array  # The number of groups, at the front, in which the donor differs.


def _level_size(domain: Domain) -> int:
    return int(np.clip(2 * domain.dim, 32, 256))


def _told_apart(domain: Domain) -> int:
    """The values of a variable that the tree tells apart. With 2, these are x's and all others."""
    levels = max(domain.levels, 4 * bool(domain.of_kind("integer").any()))
    return max(2, min(levels, 8, _MOST_COLUMNS // domain.dim))


def pairs(domain: Domain) -> int:
    return (_told_apart(domain) * domain.dim) ** 2


def room(domain: Domain) -> int:
    return _FULL_LEVELS * _level_size(domain)


def empty(domain: Domain) -> tuple[Pyramid, Mixing]:
    is_small = domain.levels < 128 and not domain.of_kind("integer").any()
    members = jnp.zeros((room(domain), domain.dim), jnp.int8 if is_small else jnp.int32)
    rows, groups = jnp.zeros(room(domain), jnp.int32), jnp.zeros(2 * domain.dim, jnp.int32)
    mixing = Mixing(groups[: domain.dim], groups, groups, groups, groups[0])
    return Pyramid(members, rows + NO_LEVEL, rows), mixing


def differs(pyramid: Pyramid, x: Array) -> Array:
    """For each row, whether it holds another solution than x."""
    return jnp.any(pyramid.members != x.astype(pyramid.members.dtype)[None, :], axis=1)


def add(domain: Domain, pyramid: Pyramid, x: Array, level: Array, wanted: Array) -> Pyramid:
    """With x as a member, if it is `wanted` and new. A full level loses its oldest member."""
    is_new = jnp.all(differs(pyramid, x) | (pyramid.levels == NO_LEVEL))
    is_peer = pyramid.levels == level
    may_go = is_peer | (count(is_peer) < _level_size(domain))
    row = best_index(jnp.where(may_go, pyramid.births.astype(jnp.float32), jnp.inf))
    row = jnp.where(wanted & is_new, row, room(domain))
    newcomer = Pyramid(x.astype(pyramid.members.dtype), level, jnp.max(pyramid.births) + 1)
    return Pyramid._make(
        old.at[row].set(new, mode="drop") for old, new in zip(pyramid, newcomer, strict=True)
    )


def plan(key: Array, domain: Domain, pyramid: Pyramid, x: Array, level: Array) -> Mixing:
    """Learn the level's linkage tree, and give each group a random donor that differs from x."""
    size, dim, is_peer = _level_size(domain), domain.dim, pyramid.levels == level
    rows, counts = true_indices(is_peer, size), lax.iota(jnp.int32, size) < count(is_peer)
    members = pyramid.members[rows].astype(jnp.int32)
    marks, levels = (members != x[None, :]) & counts[:, None], _told_apart(domain)
    if levels > 2:
        dependencies = linkage.level_dependencies(members, counts, levels)
    else:
        dependencies = linkage.dependencies(marks, counts)
    chances = random.uniform(key, (2 * dim, size + 2), jnp.float32)
    places, first, last = linkage.nested_groups(dependencies, chances[:dim, 0])
    groups = group_masks(places, first, last).astype(jnp.float32)
    can_give = matmul(marks.astype(jnp.float32), groups).T > 0
    donors = rows[arg_least(jnp.where(can_give, chances[:, 2:], 2), axis=1)]
    is_useful = jnp.any(can_give, axis=1)
    # The smallest groups go first, in random order.
    keys = jnp.where(is_useful, (last - first).astype(jnp.float32) + chances[:, 1], jnp.inf)
    order = best_indices(keys, 2 * dim)
    return Mixing(places, first[order], last[order], donors[order], count(is_useful))


def group_masks(places: Array, first: Array, last: Array) -> Array:
    """(dim,), (n,), (n,) -> (dim, n) bool."""
    return (first[None, :] <= places[:, None]) & (places[:, None] <= last[None, :])

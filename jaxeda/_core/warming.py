"""`Algorithm.warm_start`: a fresh search, whose first distribution is an old search's model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import checks, streams
from .._base.numeric import arrays_for, cast
from .._base.struct import PyTree
from .._domain.domain import Domain
from .._spaces import as_float_parts, spread_over
from ..kernels import random
from ..kernels.selection import arg_least
from . import own_loop
from .protocol import AlgorithmProtocol, Summary, checked_summary
from .state import State


def checked_changes(domain: Domain, x0: PyTree, scale: PyTree) -> tuple[Any, Any]:
    """Each as leaves with one row, or None."""
    shapes = [block.shape for block in domain.blocks]
    try:
        starts = None if x0 is None else domain.leaves_of(x0, rows=0)
        starts = starts and [arrays_for(leaf).asarray(leaf) for leaf in starts]
    except (TypeError, ValueError) as error:
        raise ValueError(f"x0 must hold {domain.describe()} ({error})") from None
    if starts and (found := [leaf.shape for leaf in starts]) != shapes:
        raise ValueError(
            f"x0 must hold {domain.describe()}, got shape {', '.join(map(str, found))}"
        )
    if starts and not checks.is_traced(starts) and not all(np.isfinite(a).all() for a in starts):
        raise ValueError("x0 must be finite")
    return starts and [leaf[None] for leaf in starts], _checked_scales(domain, scale)


def _checked_scales(domain: Domain, scale: PyTree) -> Any:
    if scale is None:
        return None
    like = domain.structure.unflatten(range(len(domain.blocks)))
    try:
        scale = spread_over(as_float_parts("scale", scale, like), like)
        pairs = zip(domain.structure.flatten_up_to(scale), domain.blocks, strict=True)
        leaves = [arrays_for(a).broadcast_to(a, (1, *block.shape)) for a, block in pairs]
    except ValueError:
        raise ValueError(f"scale must be a number, or fit {domain.describe()}") from None
    if not checks.is_traced(leaves) and not all(np.all((a > 0) & (a < np.inf)) for a in leaves):
        raise ValueError("scale must be positive and finite")
    return leaves


@jax.jit
def restarted(
    algorithm: AlgorithmProtocol,
    state: State,
    starts: list[Array] | None,
    scales: list[Array] | None,
) -> State:
    domain = state.domain
    algorithm = cast(algorithm, domain.dtype)
    old = checked_summary(algorithm, domain, state.search)
    start = old["mean"] if starts is None else domain.encode(domain.columns(starts))[0][:, 0]
    start = jnp.clip(jnp.where(jnp.isnan(start), domain.start, start), domain.lower, domain.upper)
    scale = old["std"] if scales is None else jnp.concatenate([jnp.ravel(a) for a in scales])
    domain = with_prior(domain, old, start, scale.astype(domain.dtype), scales is not None)
    key = random.substream(state.key, streams.WARM_START)
    fresh = own_loop.first_state(algorithm, key, domain, size=own_loop.front_size(state))
    return fresh.replace(domain=domain.replace(warm=state.domain.warm, prior=None))


def with_prior(
    domain: Domain, old: Summary, start: Array, scale: Array, widens: Array | bool
) -> Domain:
    """The domain in which an algorithm starts from the old model, moved and scaled."""
    # A scale of 0 would fix a variable for good.
    least = jnp.finfo(domain.dtype).eps * jnp.maximum(jnp.abs(start), jnp.finfo(domain.dtype).eps)
    scale = jnp.where(domain.scale > 0, jnp.fmax(scale, least), 0)
    domain = domain.replace(start=start, scale=scale, warm=True)
    prior = {name: a for name, a in old.items() if name not in ("factor", "probabilities")}
    return domain.replace(prior=prior | _fitted_shape(domain, old, widens) | {"first_std": scale})


def _fitted_shape(domain: Domain, old: Summary, widens: Array | bool) -> Summary:
    shape = {}
    if jnp.shape(old.get("factor", 0)) == (domain.dim, domain.dim):
        rows = old["factor"] / jnp.max(jnp.abs(old["factor"]), axis=1, keepdims=True)
        rows /= jnp.linalg.norm(rows, axis=1, keepdims=True)
        rows = jnp.where(jnp.isfinite(rows), rows, jnp.eye(domain.dim, dtype=domain.dtype))
        shape["factor"] = domain.scale[:, None] * rows
    if jnp.shape(old.get("probabilities", 0)) == (domain.dim, domain.levels):
        shape["probabilities"] = _moved_table(domain, old["probabilities"], widens)
    return shape


def _moved_table(domain: Domain, table: Array, widens: Array | bool) -> Array:
    """The start's value and the likeliest one exchange their probabilities."""
    level = jnp.arange(domain.levels, dtype=jnp.int32)[None, :]
    old, new = arg_least(-table, 1)[:, None], domain.to_levels(domain.start[:, None])
    table = jnp.take_along_axis(
        table, jnp.where(level == new, old, jnp.where(level == old, new, level)), 1
    )
    uniform = (level < domain.sizes[:, None]).astype(table.dtype) / domain.sizes[:, None].astype(
        table.dtype
    )
    share = jnp.where(widens, jnp.minimum(domain.scale, 1)[:, None], 0)
    return table + share * (uniform - table)

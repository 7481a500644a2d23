"""`warm_start`: a call that goes on from the best points and the models of an earlier result."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import streams
from .._base.checks import is_traced
from .._base.numeric import arrays_for, cast
from .._base.struct import PerRun, PyTree, is_array, is_numeric, is_per_run, of_run
from .._core.algorithm import Algorithm
from .._core.own_loop import checked_leaves
from .._core.warming import checked_changes
from .._domain.boxes_by_run import has_boxes_by_run
from .._domain.domain import Domain
from .._result import Result, Status
from .._spaces import Box, Space, from_scipy_bounds
from ..algorithms.compose._seeded import Resumed
from ..kernels import random
from .call import Call, Inputs
from .initial import needs_start

_WIDENED = 0.1  # Of the usual scale, unless the call has one of its own.


def completed(call: Call) -> Call:
    """Check the result, and take from it the number of runs and any start that the space needs."""
    inputs, runs = call.inputs, call.runs.runs
    if (result := inputs.warm_start) is None:
        return call
    if not isinstance(result, Result) or np.shape(result.fun) != np.shape(result.nfev):
        raise TypeError(
            "warm_start must be a result of minimize, maximize or least_squares, got "
            f"{type(result).__name__}; to begin at a point, give x0"
        )
    if inputs.initial is not None:
        raise ValueError("warm_start and initial both say where to begin; leave out one of them")
    shape = np.shape(result.nfev)
    if len(shape) > 1 or (shape and runs is not None and (runs,) != shape):
        raise ValueError(
            f"warm_start has runs of shape {shape}, but runs is {runs}; each run goes on from its "
            "own, or all from that of a result such as warm_start.best()"
        )
    runs = shape[0] if shape else runs
    if inputs.x0 is None and needs_start(inputs.space):
        with _as_another_space():
            inputs = inputs._replace(x0=_start_inside(inputs.space, result, runs))
    return call._replace(inputs=inputs, runs=call.runs._replace(runs=runs))


def _start_inside(space: PyTree, result: Result, runs: int | None) -> Any:
    """Any start that the space accepts, from which it takes its shapes. `moved` replaces it."""
    by_run = has_boxes_by_run(space)

    def rows(leaf: Any) -> Any:
        one = leaf[0] if np.ndim(result.nfev) and is_array(leaf) else leaf
        return arrays_for(one).broadcast_to(one, (runs or 1, *np.shape(one))) if by_run else one

    def clipped(part: Any, own: Any) -> Any:
        if not isinstance(part, Box):
            return own
        is_own = is_per_run(part.lower)

        def within(leaf: Any, low: Any, high: Any) -> Any:
            if not is_numeric(leaf) or jnp.result_type(leaf).kind != "f":
                return leaf
            xp, spare = arrays_for((leaf, low, high)), (1,) * (np.ndim(leaf) - low.ndim) * is_own
            ends = (end.reshape(end.shape + spare) for end in (low, high))
            return xp.clip(xp.asarray(leaf), *ends)

        def below(low: Any, high: Any, tree: PyTree) -> Any:
            return jax.tree.map(lambda leaf: within(leaf, low, high), tree)

        lower, upper = (end.values if is_own else end for end in (part.lower, part.upper))
        return jax.tree.map(below, lower, upper, own)

    x = jax.tree.map(rows, result.x)
    if space is not None:
        x = jax.tree.map(
            clipped, from_scipy_bounds(space, x), x, is_leaf=lambda p: isinstance(p, Space)
        )
    return PerRun(x) if by_run else x


@contextlib.contextmanager
def _as_another_space() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"warm_start is a result for another space: {error}") from None


def moved(domain: Domain, inputs: Inputs, runs: int | None) -> Domain:
    """The domain with each run's start at its best point, or at the nearest one in the space."""
    result = inputs.warm_start
    with _as_another_space():
        if np.ndim(result.nfev):
            leaves = checked_leaves(domain, result.x, "x")
        else:
            leaves = checked_changes(domain, result.x, None)[0]
    leaves = [arrays_for(a).broadcast_to(a, (runs or 1, *a.shape[1:])) for a in leaves]
    found = _starts(domain.replace(held=None), leaves, inputs.scale is None)
    found = found if is_traced(found) else jax.device_get(found)
    start, scale = (rows[0] if runs is None else PerRun(rows) for rows in found)
    return domain.replace(start=start, scale=scale, warm=True)


@jax.jit
def _starts(domain: Domain, leaves: list[Array], is_guessed: Array) -> tuple[Array, Array]:
    def one(run: Array, leaves: list[Array]) -> tuple[Array, Array]:
        own = of_run(domain, run)
        start = own.encode(own.columns([leaf[None] for leaf in leaves]))[0][:, 0]
        start = jnp.where(jnp.isfinite(start), start.clip(own.lower, own.upper), own.start)
        follows_start = is_guessed & (own.width == jnp.inf)
        return start, jnp.where(follows_start, jnp.maximum(jnp.abs(start), 1), own.scale)

    return jax.vmap(one)(jnp.arange(len(leaves[0]), dtype=jnp.int32), leaves)


def resumed(algorithm: Algorithm, domain: Domain, inputs: Inputs) -> Algorithm:
    """Descents need no model, since they learn theirs again in a few steps."""
    result = inputs.warm_start
    if domain.has_gradients or domain.has_residuals:
        return algorithm
    xp = arrays_for((result.fun, result.status))
    fun, status = xp.asarray(result.fun), xp.asarray(result.status)
    value = fun * (np.nan if result.noisy else 1 - 2 * inputs.maximize)
    has_failed = ~xp.isfinite(fun)
    has_converged = (status == int(Status.CONVERGED)) | (status == int(Status.FLAT)) | has_failed
    widened = xp.where(has_failed | (inputs.scale is not None), 1.0, _WIDENED)
    parts: dict[str, Any] = {"model": dict(result.model), "value": value, "widened": widened}
    parts = cast(parts, domain.dtype) | {"has_converged": has_converged}
    parts = {name: PerRun(part) if fun.ndim else part for name, part in parts.items()}
    return Resumed(algorithm=algorithm, **parts)


def key_and_count(key: Any, result: Result | None) -> tuple[Any, Any]:
    """With the same key as an earlier call of its chain, a search would repeat its attempts."""
    if result is None:
        return key, np.int32(0)
    count = arrays_for(result.warm_starts).max(result.warm_starts).astype(np.int32) + np.int32(1)
    return jax.tree.map(lambda words: _other_keys(words, count), key), count


@jax.jit
def _other_keys(words: Array, count: Array) -> Array:
    def other(key: Array) -> Array:
        return random.fold_in(random.substream(key, streams.WARM_START), count)

    return jax.vmap(other)(words.reshape(-1, 2)).reshape(words.shape)

"""`optima`."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from .._base import checks, nesting
from .._base.struct import NumberLike, PyTree
from .._domain.labels import split_labels
from .._optima_result import OptimaResult
from .._spaces import from_scipy_bounds
from ..algorithms.optima._hill_valley import HillValley
from ..algorithms.optima._minima import Minima
from .solve import solve

_MOST_MINIMA = 10_000


def optima(
    fun: Callable[..., Any],
    space: PyTree = None,
    *,
    size: int = 100,
    tol: NumberLike | None = None,
    runs: int | None = None,
    seed: NumberLike = 0,
    args: Any = (),
    dtype: DTypeLike | None = None,
    max_evals: NumberLike | None = None,
    constraints: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[OptimaResult], Any] | None = None,
    progress: bool = False,
    devices: Sequence[jax.Device] | None = None,
    tile_size: int | None = None,
    max_seconds: float | None = None,
    record: bool = False,
) -> OptimaResult:
    """Search `space` for the distinct minima of `fun(x, *args)`. It needs no radius.

    Each round samples the space and keeps the better third. Two points share a basin if nothing
    on the line between them is worse than both. `CMAES` then searches each basin that has no known
    minimum, and is dropped once it cannot reach the `size` best, or `tol`. Rounds get more samples
    and larger populations, until the budget is spent. A search that the budget cuts short counts
    only if it has converged on the best point of all. After a round that adds no minimum, the next
    one keeps all its samples, so that high minima are found too, unless `size` or `tol` bars them.

    Departures from the paper: a round has at most 2,048 samples, and a sample is tested against at
    most 4 of its neighbours, in place of D + 1.

    It works inside `jit` and `vmap`, except with a host objective, `callback`, `progress`,
    `checkpoint` or `max_seconds`.

    Args:
        fun: as for `minimize`, without noise. For maxima, return the negated value.
        space: `Box` and `Integer` variables with finite bounds, or a pytree of them.
        size: the largest number of minima that a run keeps, from 1 to 10,000.
        tol: if given, only minima whose values lie within this of the best one are wanted. The
            budget then goes to those.
        runs: the number of independent runs. Every array of the result then has a leading axis.
        seed: an integer or a JAX key. Run i depends only on the seed and on i.
        args: further arguments of `fun`. New numbers in them need no compilation.
        dtype: float32 or float64. The default is JAX's, or float64 for a host objective.
        max_evals: the largest number of evaluations per run, with the default of `minimize`.
        constraints: as for `minimize`. Only feasible minima are returned.
        checkpoint: a file to save to during the runs, and to resume from if it exists.
        callback: gets the result so far after each batch. Returning True stops all runs.
        progress: whether to show a progress bar on standard error.
        devices: as for `minimize`.
        tile_size: as for `minimize`.
        max_seconds: the wall time for the whole call, compiling included.
        record: whether `result.evaluations` holds every evaluation, in order.

    Returns:
        An `OptimaResult`. Its `x` and `fun` have `size` rows, and `mask` marks those found.

    References:
        Maree, Alderliesten and Bosman, "Benchmarking HillVallEA for the GECCO 2019 competition on
        multimodal optimization", 2019.

    Examples:
        >>> space = jaxeda.Box(-2, 2, shape=1)
        >>> result = jaxeda.optima(lambda x: (x[0] ** 2 - 1) ** 2, space, size=3, max_evals=1500)
        >>> sorted(round(float(x), 2) for x in result.x[result.mask, 0])
        [-1.0, 1.0]
    """
    size = checks.integer("size", size, 1, _MOST_MINIMA)
    nesting.check_depth(space=space)
    ends = jax.tree.leaves(split_labels(from_scipy_bounds(space, None))[0])
    if not all(checks.is_traced(end) or np.isfinite(end).all() for end in ends):
        raise ValueError("optima samples the whole space, so every variable needs finite bounds")
    algorithm = HillValley(size=size, tol=np.inf if tol is None else checks.number("tol", tol, 0))
    result = solve(
        fun,
        space,
        algorithm,
        runs=runs,
        seed=seed,
        args=args,
        dtype=dtype,
        max_evals=max_evals,
        constraints=constraints,
        checkpoint=checkpoint,
        callback=callback,
        progress=progress,
        devices=devices,
        tile_size=tile_size,
        max_seconds=max_seconds,
        record=record,
        trackers=(Minima(),),
    )
    assert isinstance(result, OptimaResult)
    return result

"""`pareto`."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy.typing as npt
from jax.typing import DTypeLike

from .._base import checks
from .._base.struct import NumberLike, PyTree
from .._core.algorithm import Algorithm
from .._core.front import LARGEST_FRONT
from .._pareto_result import ParetoResult, checked_reference
from ..algorithms import Auto, ParetoEDA
from .solve import solve


def pareto(
    fun: Callable[..., Any],
    space: PyTree = None,
    algorithm: Algorithm | None = None,
    *,
    size: int = 100,
    runs: int | None = None,
    seed: NumberLike = 0,
    x0: PyTree = None,
    scale: PyTree = None,
    args: Any = (),
    dtype: DTypeLike | None = None,
    max_evals: NumberLike | None = None,
    max_generations: NumberLike | None = None,
    constraints: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[ParetoResult], Any] | None = None,
    progress: bool = False,
    devices: Sequence[jax.Device] | None = None,
    tile_size: int | None = None,
    max_seconds: float | None = None,
    has_aux: bool = False,
    record: bool = False,
    initial: PyTree = None,
    history: bool | int = False,
    shared_key: bool | None = None,
    reevaluate: int | None = None,
    initial_values: npt.ArrayLike | None = None,
    reference: npt.ArrayLike | None = None,
) -> ParetoResult:
    """Search `space` for the best trade-offs among several objectives, which are all minimized.

    A point dominates another if it is better in one objective and worse in none. Each run keeps the
    `size` points that the fewest others dominate. If more than that are not dominated at all, it
    takes the front's end in each objective, and spreads the rest between by maximin. A run goes
    on until its budget is spent.

    It works inside `jit` and `vmap`, except with a host objective, `callback`, `progress`,
    `checkpoint` or `max_seconds`.

    Args:
        fun: takes one point and returns a vector or a tuple of numbers. It is written in JAX, or
            wrapped by `host`, and may then return up to 16. A point with NaN or +inf in any of
            them is never on the front. A vectorized host objective returns an array with a row for
            each point, or a tuple with an array for each objective.
        space: as for `minimize`.
        algorithm: the default is `ParetoEDA()`, which is also what `Auto()` stands for. Any other
            gets each batch's Pareto ranks as its values. Being made for one objective, it may cover
            only a part of the front, or stall short of it.
        size: the number of points that each run keeps, from 2 to 10,000.
        runs: the number of independent runs. Every array of the result then has a leading axis.
        seed: an integer or a JAX key. Run i depends only on the seed and on i.
        x0: a start, which is evaluated first.
        scale: the initial standard deviation around the start.
        args: further arguments of `fun`. New numbers in them need no compilation.
        dtype: float32 or float64. The default is JAX's, or float64 for a host objective.
        max_evals: the largest number of evaluations per run, with the default of `minimize`.
        max_generations: the largest number of generations per run.
        constraints: as for `minimize`. Of two points, that with less violation dominates.
            They get no multipliers, so `Lagrangian` is refused with them. The default moves its
            samples onto any equalities.
        checkpoint: a file to save to during the runs, and to resume from if it exists.
        callback: gets the result so far after each generation. Returning True stops all runs.
        progress: whether to show a progress bar on standard error.
        devices: as for `minimize`.
        tile_size: as for `minimize`.
        max_seconds: the wall time for the whole call, compiling included.
        has_aux: whether `fun` returns `(values, aux)`. `result.aux` then has a row for each point.
        record: whether `result.evaluations` holds every evaluation, in order.
        initial: points along a leading axis, or a list of dicts. They are the first batch.
        history: as for `minimize`. `result.history.fun` has a last axis with the least value of
            each objective so far.
        shared_key: as for `minimize`. The front then comes from the last generation alone.
        reevaluate: a number N, for a noisy objective. At the end, each point that was kept is
            evaluated N times, within `max_evals`. `result.fun` and `mask` then come from those
            means, and `fun_error` has their standard errors. The default is as for `minimize`.
        initial_values: a row of values for each point of `initial`. A point whose row has no NaN
            is not evaluated.
        reference: a value for each objective, below which `result.hypervolume()` measures the
            front. With `history`, `result.history.hypervolume` then shows how that has grown.

    Returns:
        A `ParetoResult`. Its `x` and `fun` have `size` rows, and `mask` marks those on the front.

    Examples:
        >>> def fun(x):
        ...     return x[0] ** 2, (x[0] - 1) ** 2
        >>> result = jaxeda.pareto(fun, jaxeda.Box(-5, 5, shape=1), max_evals=2000)
        >>> result.fun.shape, int(result.mask.sum())
        ((100, 2), 100)
    """
    reference = None if reference is None else checked_reference(reference)
    if algorithm is None or isinstance(algorithm, Auto):
        algorithm = ParetoEDA(None if algorithm is None else algorithm.population_size)
    result = solve(
        fun,
        space,
        algorithm,
        maximize=False,
        tol=0,
        front=checks.integer("size", size, 2, LARGEST_FRONT),
        runs=runs,
        seed=seed,
        x0=x0,
        scale=scale,
        args=args,
        dtype=dtype,
        max_evals=max_evals,
        max_generations=max_generations,
        constraints=constraints,
        checkpoint=checkpoint,
        callback=callback,
        progress=progress,
        devices=devices,
        tile_size=tile_size,
        max_seconds=max_seconds,
        has_aux=has_aux,
        record=record,
        shared_key=shared_key,
        reevaluate=reevaluate,
        initial=initial,
        initial_values=initial_values,
        reference=reference,
        history=history,
    )
    assert isinstance(result, ParetoResult)
    if reference and result.fun.shape[-1] not in (1, len(reference)):
        checks.warn(
            f"reference has {len(reference)} values, but the objective returns "
            f"{result.fun.shape[-1]}, so there is no hypervolume; give result.hypervolume another"
        )
    return result.replace(reference=reference)

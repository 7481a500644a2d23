"""`minimize` and `maximize`."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy.typing as npt
from jax.typing import DTypeLike

from .._base.struct import NumberLike, PyTree
from .._core.algorithm import Algorithm
from .._result import Result
from .solve import solve


def _optimizer(maximize: bool) -> Callable[..., Result]:
    def optimize(
        fun: Callable[..., Any],
        space: PyTree = None,
        algorithm: Algorithm | None = None,
        *,
        runs: int | None = None,
        seed: NumberLike = 0,
        x0: PyTree = None,
        scale: PyTree = None,
        args: Any = (),
        dtype: DTypeLike | None = None,
        max_evals: NumberLike | None = None,
        max_generations: NumberLike | None = None,
        target: NumberLike | None = None,
        tol: NumberLike | None = None,
        history: bool | int = False,
        constraints: Any = None,
        polish: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        callback: Callable[[Result], Any] | None = None,
        progress: bool = False,
        devices: Sequence[jax.Device] | None = None,
        tile_size: int | None = None,
        max_seconds: float | None = None,
        has_aux: bool = False,
        record: bool = False,
        initial: PyTree = None,
        initial_values: npt.ArrayLike | None = None,
        shared_key: bool | None = None,
        reevaluate: int | None = None,
        targets: npt.ArrayLike | None = None,
        warm_start: Result | None = None,
    ) -> Result:
        """Search `space` for the {best} value of `fun(x, *args)`, in one run or in many.

        It works inside `jit`, `vmap` and `grad`, except with a host objective, `callback`,
        `progress`, `checkpoint` or `max_seconds`.

        Args:
            fun: takes one point and returns a scalar. It is written in JAX, or wrapped by `host`.
                If it has a parameter named `key`, each evaluation gets a fresh random key.
            space: a `Box`, `Integer`, `Choice`, `Binary`, `Categorical`, `Permutation` or
                `Subset`, or a pytree of them, which may also hold constants. SciPy's `Bounds` and
                (low, high) pairs work too. It may be left out with `x0` or `initial`, or if `fun`
                has a `space` of its own.
            algorithm: for example `EMNA(population_size=128)`. The default is `Auto()`.
            runs: the number of independent runs. Every array of the result then has a leading axis.
            seed: an integer or a JAX key. Run i depends only on the seed and on i.
            x0: a start, which is evaluated first.
            scale: the initial standard deviation around the start.
            args: further arguments of `fun`. New numbers in them need no compilation.
            dtype: float32 or float64. The default is JAX's, or float64 for a host objective.
            max_evals: the largest number of evaluations per run. If neither limit is given, it is
                10,000 per dimension, kept from 20,000 to 1,000,000, and `Auto` may stop sooner.
            max_generations: the largest number of generations per run.
            target: a run stops once it has a feasible value this good.
            tol: a run stops once every standard deviation is below this fraction of its initial
                value, or its values have been all equal for 20 generations. 0 turns off both tests.
            history: True for one entry per generation, or a number of entries over the budget. With
                True, a new budget compiles again above 65,536 generations a run, or two million
                in all.
            constraints: functions g for g(x) <= 0, `Inequality` and `Equality` objects, or SciPy's
                dicts and objects, which keep SciPy's signs.
            polish: an optax optimizer, or True for L-BFGS, to refine each best point. A fifth of
                the budget, up to 1000 evaluations, is set aside for it.
            checkpoint: a file to save to during the runs, and to resume from if it exists.
            callback: gets the result so far after each generation. Returning True stops all runs.
            progress: whether to show a progress bar on standard error.
            devices: the devices that share the runs, or with fewer runs than devices, the batches
                of a costly objective. The default is all local ones, unless the job is tiny.
            tile_size: the number of runs that a device advances at once. Lower it if a device
                runs out of memory.
            max_seconds: the wall time for the whole call, compiling included. The other limits
                hold too.
            has_aux: whether `fun` returns `(value, aux)`. `result.aux` is that of the best point,
                and a constraint with a parameter named `aux` gets that of its own point.
            record: whether `result.evaluations` holds every evaluation, in order.
            initial: points along a leading axis, or a list of dicts. They are the first batch, and
                the search starts from the best of them.
            initial_values: their values. A point that has one, other than NaN, is not evaluated.
            shared_key: whether all points of a generation get the same `key`, so that their ranks
                show the points and not their luck. `result.x` is then the best point of the last
                generation. By default only the two points of a mirrored pair share a key.
            reevaluate: a number N. At the end of a noisy run, the model's centre and two good
                points are evaluated N times each, and the best of them N times more. These 4 N
                count towards `max_evals`. `result.fun` is then unbiased, and has a `fun_error`. By
                default they take a twentieth of the budget, with N from 2 to 256, and 0 turns them
                off. Giving N also declares that an objective without a `key` is noisy.
            targets: a list of values. `result.hits` then says at which evaluation each was first
                reached by a feasible point. Unlike `target`, they stop no run.
            warm_start: an earlier result. Each run goes on from its best point and its model, on
                the same problem or a changed one, with a budget of its own. `runs` may be left out.
                A model that has converged, or whose point now has another value, is widened to
                `scale`, or else to a tenth of the usual one. An `x0` then only gives the structure.

        Returns:
            A `Result`, with the best point of each run and the reason why the run stopped.

        Examples:
            >>> space = jaxeda.Box(-5, 5, shape=2)
            >>> result = jaxeda.minimize(jnp.linalg.norm, space, jaxeda.UMDAc(), runs=4, target=0.1)
            >>> result.success.tolist()
            [True, True, True, True]

            `maximize` takes the same arguments, and values keep their sign:

            >>> result = jaxeda.maximize(jnp.linalg.norm, space, jaxeda.UMDAc(), runs=4, target=6)
            >>> bool(result.best().fun >= 6)
            True
        """
        return solve(**dict[str, Any](locals(), maximize=maximize))

    optimize.__name__ = optimize.__qualname__ = "maximize" if maximize else "minimize"
    optimize.__module__ = "jaxeda"
    optimize.__doc__ = optimize.__doc__ and optimize.__doc__.format(
        best="greatest" if maximize else "least"
    )
    return optimize


minimize = _optimizer(maximize=False)
maximize = _optimizer(maximize=True)

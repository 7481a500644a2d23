"""Each solver as a function of a task and a seed. It runs until the task ends it."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .bit_solvers import one_plus_one, pyramid
from .task import Task


def with_jaxeda(task: Task, seed: int, algorithm: Any = None) -> None:
    import jaxeda

    fun: Callable[[Any], float] = task
    space: Any = None if task.lower is None else jaxeda.Box(task.lower, task.upper)
    if task.bits:
        space = jaxeda.Binary(task.bits)
    elif whole := task.integers:
        space = (
            jaxeda.Integer(task.lower[:whole], task.upper[:whole]),
            jaxeda.Box(task.lower[whole:], task.upper[whole:]),
        )

        def fun(x: Any) -> float:
            return task(np.concatenate(x))

    constraints: list[Any] = [task.inequalities] if task.inequalities else []
    constraints += [jaxeda.Equality(task.equalities, task.tolerance)] if task.equalities else []
    settings = {"x0": task.x0, "max_evals": task.budget, "seed": seed, "constraints": constraints}
    jaxeda.minimize(jaxeda.host(fun), space, algorithm, **settings)


def _starts(task: Task, seed: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(seed)
    given = [] if task.x0 is None else [task.x0]
    return itertools.chain(given, (task.random_start(rng) for _ in itertools.count()))


def with_pycma(task: Task, seed: int, surrogate: bool = False) -> None:
    """IPOP-CMA-ES as COCO's example runs it, with a deviation of a fifth of the box.

    It keeps the bounds only with integers or constraints, for which it has an augmented Lagrangian.
    """
    import cma

    starts = _starts(task, seed)
    options: dict[str, Any] = {"verbose": -9, "seed": seed}
    sizes = np.maximum(abs(task.x0), 1) if task.lower is None else (task.upper - task.lower) / 5
    if task.integers or task.is_constrained:
        options |= {"bounds": [task.lower, task.upper]}
        options |= {"integer_variables": list(range(task.integers))}
    if np.ptp(sizes) > 0:
        options |= {"CMA_stds": sizes / sizes[0]}
    if not task.is_constrained:
        solve = cma.fmin_lq_surr2 if surrogate else cma.fmin2
        solve(task, lambda: next(starts), sizes[0], options, restarts=20)
        return
    for restart, start in enumerate(starts):
        options |= {"seed": seed + restart, "popsize_factor": 2 ** min(restart, 8)}
        cma.fmin_con2(task, start, sizes[0], task.excess, options=options)


def with_nelder_mead(task: Task, seed: int) -> None:
    from scipy.optimize import minimize

    options = {"adaptive": True, "xatol": 1e-13, "fatol": 1e-25, "maxfev": task.budget // 4}
    for start in _starts(task, seed):
        minimize(task, start, method="Nelder-Mead", options=options)


def with_slsqp(task: Task, seed: int) -> None:
    from scipy.optimize import Bounds, minimize

    bounds = None if task.lower is None else Bounds(task.lower, task.upper)
    # A hair inside, since the judge allows no violation.
    constraints = [{"type": "ineq", "fun": lambda x: -task.excess(x) - 1e-9}] * task.is_constrained
    options = {"ftol": 1e-14, "maxiter": 1000 + 10 * len(next(_starts(task, seed)))}
    for start in _starts(task, seed):
        minimize(
            task, start, method="SLSQP", bounds=bounds, constraints=constraints, options=options
        )


SOLVERS: dict[str, Callable[[Task, int], None]] = {
    "jaxeda": with_jaxeda,
    "pycma": with_pycma,
    "lq-CMA-ES": functools.partial(with_pycma, surrogate=True),
    "Nelder-Mead": with_nelder_mead,
    "SLSQP": with_slsqp,
    "P3": pyramid,
    "(1+1) EA": one_plus_one,
}

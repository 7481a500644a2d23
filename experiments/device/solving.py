"""The time until 95% of a batch of fits are solved, beside evosax and optimistix.

Nobody is told the goal. Each contender's effort grows until it is enough, and that call is timed.
"""

import functools
import importlib.util
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxeda

from ..common import markdown_table
from .fits import FITS, Fit
from .pool import Outcome, Task

Solver = Callable[[int], Array]  # From an effort to each fit's loss.
_SOLVED, _LONGEST_SECONDS, _REPEATS = 0.95, 1.5, 2
_EVALUATIONS = 25  # For each unit of effort.
_SIDE_BY_SIDE = 1, 16  # A peer's starts in each round. One for each fit leaves a device idle.


def _ours(make: Callable[[], Any], fit: Fit, data: np.ndarray) -> Solver:
    settings: Any = {"runs": fit.runs, "args": jaxeda.per_run(data)}
    solve = functools.partial(jaxeda.minimize, fit.loss, jaxeda.Box(*fit.bounds), make())
    return lambda effort: solve(max_evals=_EVALUATIONS * effort, **settings).fun


def _restarted(search: Callable[..., Array], starts: int, fit: Fit, data: np.ndarray) -> Solver:
    """The peers take no bounds, so they search angles whose sines span the box."""
    lower, upper = fit.bounds

    def in_box(angles: Array) -> Array:
        return (lower + upper) / 2 + (upper - lower) / 2 * jnp.sin(angles)

    unbounded = fit._replace(model=lambda angles: fit.model(in_box(angles)))

    def attempt(key: Array, own: Array) -> Array:
        start = jnp.arcsin(jax.random.uniform(key, lower.shape, minval=-0.98, maxval=0.98))
        return unbounded.loss(search(unbounded, start, own, key), own)

    @jax.jit
    def solve(rounds: int, data: Array) -> Array:
        def one_round(number: Array, best: Array) -> Array:
            keys = jax.random.split(jax.random.key(number), (starts, fit.runs))
            losses = jax.vmap(jax.vmap(attempt), (0, None))(keys, data)
            return jnp.fmin(best, jnp.nanmin(losses, axis=0))

        with jax.default_matmul_precision("highest"):  # As jaxeda evaluates an objective.
            return lax.fori_loop(0, rounds, one_round, jnp.full(fit.runs, jnp.inf))

    return functools.partial(solve, data=jnp.asarray(data))


def _bfgs(fit: Fit, start: Array, data: Array, key: Array) -> Array:
    import optimistix

    solver: Any = optimistix.BFGS(rtol=1e-5, atol=1e-6)
    return optimistix.minimise(fit.loss, solver, start, data, max_steps=150, throw=False).value


def _marquardt(fit: Fit, start: Array, data: Array, key: Array) -> Array:
    import optimistix

    solver: Any = optimistix.LevenbergMarquardt(rtol=1e-5, atol=1e-6)
    solve: Any = functools.partial(optimistix.least_squares, max_steps=40, throw=False)
    return solve(fit.residuals, solver, start, data).value


def _evosax(fit: Fit, start: Array, data: Array, key: Array) -> Array:
    from evosax.algorithms import CMA_ES

    strategy = CMA_ES(population_size=16, solution=np.zeros(len(start), np.float32))
    params = strategy.default_params.replace(std_init=0.7)

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        points, state = strategy.ask(key, state, params)
        losses = jax.vmap(fit.loss, (0, None))(points, data)
        return strategy.tell(key, points, losses, state, params)[0], None

    keys = jax.random.split(key, 15 * len(start))
    return lax.scan(generation, strategy.init(key, start, params), keys)[0].best_solution


_OURS: dict[str, Callable[[], Any]] = {
    "The default": jaxeda.Auto,
    "`Restarts(CMAES())`": lambda: jaxeda.Restarts(jaxeda.CMAES()),
}
_PEERS = {
    "evosax CMA-ES": _evosax,
    "optimistix BFGS": _bfgs,
    "optimistix Levenberg-Marquardt": _marquardt,
}


def prepare(contender: Callable[..., Solver], fit: Fit) -> Callable[[], Outcome]:
    data, goals = fit.instances()
    solver = contender(fit, data)

    def timed(effort: int) -> tuple[float, float]:
        began = time.perf_counter()
        losses = np.asarray(solver(effort))
        return time.perf_counter() - began, float(np.mean(losses <= goals))

    def climb() -> Outcome:
        for effort in dict.fromkeys(round(2 ** (half / 2)) for half in range(28)):
            seconds, solved = timed(effort)
            if solved >= _SOLVED:
                seconds = min(seconds, *(timed(effort)[0] for _ in range(_REPEATS)))
            if solved >= _SOLVED or seconds > _LONGEST_SECONDS:
                break
        return {"seconds": seconds, "solved": solved, "effort": effort}

    timed(1)
    return climb


def tasks() -> Iterator[Task]:
    for row, fit in FITS.items():
        contenders = {name: functools.partial(_ours, make) for name, make in _OURS.items()}
        for (name, search), starts in itertools.product(_PEERS.items(), _SIDE_BY_SIDE):
            applies = not (search is _marquardt and fit.is_robust)
            if applies and importlib.util.find_spec(name.split()[0]):
                contenders[f"{name} x {starts}"] = functools.partial(_restarted, search, starts)
        for name, contender in contenders.items():
            yield Task("solving", row, name, functools.partial(prepare, contender, fit))


def report(rows: dict[str, dict[str, Outcome]]) -> str:
    """A peer counts with its better number of starts."""

    def cell(name: str, cells: dict[str, Outcome]) -> str:
        tried = [outcome for column, outcome in cells.items() if column.startswith(name)]
        timed = [outcome for outcome in tried if "seconds" in outcome]
        if not timed:
            return tried[0]["error"] if tried else ""
        best = min(timed, key=lambda own: (-min(own["solved"], _SOLVED), own["seconds"]))
        shortfall = "" if best["solved"] >= _SOLVED else f" for {best['solved']:.0%}"
        return f"{1000 * best['seconds']:,.0f}{shortfall}"

    names = [*_OURS, *_PEERS]
    lines = ([row, *(cell(name, cells) for name in names)] for row, cells in rows.items())
    return markdown_table(["Milliseconds to solve", *names], lines)

"""The time until 95% of a batch of fits are solved, beside evosax and optimistix.

Nobody is told the goal. Each contender's effort grows until it is enough, and that call is timed.
"""

import functools
import importlib.util
import itertools
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxeda

from ..common import markdown_table
from .fits import FITS, Fit
from .pool import Outcome, Task

Solver = Callable[[int], Any]  # From an effort to each fit's loss.
DEFAULT, FITTED = "The default", "`least_squares`"
_SOLVED, _LONGEST_SECONDS, _REPEATS = 0.95, 1.5, 2
_SECONDS = 2 * _LONGEST_SECONDS
_EVALUATIONS, _JACOBIANS = 25, 5  # For each unit of effort.
_CPU_TILE = 64  # Fits of a peer that fill a core's cache.
_SIDE_BY_SIDE = 1, 16  # A peer's starts in each round. One for each fit leaves a device idle.


def _ours(make: Callable[[], Any], fit: Fit, data: np.ndarray) -> Solver:
    settings: Any = {"runs": fit.runs, "args": jaxeda.per_run(data)}
    solve = functools.partial(jaxeda.minimize, fit.loss, jaxeda.Box(*fit.bounds), make())
    return lambda effort: solve(max_evals=_EVALUATIONS * effort, **settings).fun


def _fitted(fit: Fit, data: np.ndarray) -> Solver:
    """Its time includes the standard errors, which no other contender gives."""
    settings: Any = {"runs": fit.runs, "args": jaxeda.per_run(data)}
    solve = functools.partial(jaxeda.least_squares, fit.residuals, jaxeda.Box(*fit.bounds))
    return lambda effort: solve(max_evals=_JACOBIANS * effort, **settings).fun


def _restarted(search: Callable[..., Array], starts: int, fit: Fit, data: np.ndarray) -> Solver:
    """The peers take no bounds, so they search angles whose sines span the box."""
    lower, upper = fit.bounds

    def in_box(angles: Array) -> Array:
        return (lower + upper) / 2 + (upper - lower) / 2 * jnp.sin(angles)

    unbounded = fit._replace(model=lambda angles: fit.model(in_box(angles)))

    def attempt(key: Array, own: Array) -> Array:
        start = jnp.arcsin(jax.random.uniform(key, lower.shape, minval=-0.98, maxval=0.98))
        return unbounded.loss(search(unbounded, start, own, key), own)

    def best_of(rounds: Array, key: Array, own: Array) -> Array:
        def one_round(number: Array, best: Array) -> Array:
            keys = jax.random.split(jax.random.fold_in(key, number), starts)
            return jnp.fmin(best, jnp.nanmin(jax.vmap(attempt, (0, None))(keys, own)))

        with jax.default_matmul_precision("highest"):  # As jaxeda evaluates an objective.
            return lax.fori_loop(0, rounds, one_round, jnp.float32(jnp.inf))

    @jax.jit
    def on_device(rounds: Array, *fits: Array) -> Array:
        tile = _CPU_TILE if jax.default_backend() == "cpu" else len(fits[0])
        return lax.map(lambda own: best_of(rounds, *own), fits, batch_size=tile)

    # optimistix does not work inside `shard_map`, so a thread drives each device.
    devices, keys = jax.local_devices(), jax.random.split(jax.random.key(0), len(data))
    shares = zip(np.array_split(np.arange(len(data)), len(devices)), devices, strict=True)
    parts = [jax.device_put((keys[rows], data[rows]), device) for rows, device in shares]

    def solve(rounds: int) -> np.ndarray:
        with ThreadPoolExecutor(len(parts)) as pool:
            return np.concatenate(
                list(pool.map(lambda p: np.asarray(on_device(rounds, *p)), parts))
            )

    return solve


def _bfgs(fit: Fit, start: Array, data: Array, key: Array) -> Array:
    import optimistix

    solver: Any = optimistix.BFGS(rtol=1e-5, atol=1e-6)
    settings: Any = {
        "options": {"autodiff_mode": "fwd" if fit.is_forward else "bwd"},
        "throw": False,
    }
    return optimistix.minimise(fit.loss, solver, start, data, max_steps=150, **settings).value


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
    DEFAULT: jaxeda.Auto,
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
            elif seconds > _LONGEST_SECONDS:  # It may have compiled a later stage.
                seconds = timed(effort)[0]
            if solved >= _SOLVED or seconds > _LONGEST_SECONDS:
                break
        return {"seconds": seconds, "solved": solved, "effort": effort}

    timed(1)
    return climb


def tasks() -> Iterator[Task]:
    for row, fit in FITS.items():
        contenders = {name: functools.partial(_ours, make) for name, make in _OURS.items()}
        contenders |= {} if fit.is_robust else {FITTED: functools.partial(_fitted)}
        for (name, search), starts in itertools.product(_PEERS.items(), _SIDE_BY_SIDE):
            applies = not (search is _marquardt and fit.is_robust)
            if applies and importlib.util.find_spec(name.split()[0]):
                contenders[f"{name} x {starts:02}"] = functools.partial(_restarted, search, starts)
        for name, contender in contenders.items():
            yield Task("solving", row, name, functools.partial(prepare, contender, fit), _SECONDS)


def report(rows: dict[str, dict[str, Outcome]]) -> str:
    """A peer counts with its better number of starts, and if it gives up, with its last time."""

    def best(name: str, cells: dict[str, Outcome]) -> Outcome:
        tried = [outcome for column, outcome in cells.items() if column.startswith(name)]
        return min(tried, key=_rank, default={"error": ""})

    def cell(own: Outcome) -> str:
        if "seconds" not in own:
            return own["error"]
        shortfall = "" if own["solved"] >= _SOLVED else f" for {own['solved']:.0%}"
        return f"{1000 * own['seconds']:,.0f}{shortfall}"

    names = [
        name
        for name in (*_OURS, FITTED, *_PEERS)
        if any("effort" in best(name, c) for c in rows.values())
    ]
    lines, ratios = [], []
    for row, cells in rows.items():
        ours, peer = best(DEFAULT, cells), min((best(name, cells) for name in _PEERS), key=_rank)
        compared = ""
        if ours.get("solved", 0) >= _SOLVED and "seconds" in peer:
            ratios.append(peer["seconds"] / ours["seconds"])
            more = "over " * (peer["solved"] < _SOLVED)
            compared = f"{more}{ratios[-1]:.1f}"
        sizes = len(FITS[row].ranges), FITS[row].runs
        lines.append([row, *sizes, *(cell(best(name, cells)) for name in names), compared])
    header = ["Milliseconds to solve", "D", "Fits", *names, "Times as fast"]
    table = markdown_table(header, lines)
    if not ratios:
        return table
    mean = statistics.geometric_mean(ratios)
    return f"{table}\n\nThe geometric mean of {len(ratios)} ratios is {mean:.1f}."


def _rank(outcome: Outcome) -> tuple[float, float]:
    return -min(outcome.get("solved", -1), _SOLVED), outcome.get("seconds", 0)

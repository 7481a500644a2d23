"""Tours, schedules and assignments: the default, the histograms, random keys and pymoo's GA."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

import jaxeda

from ..common import markdown_table
from .with_pymoo import for_pymoo

_FIRST_INSTANCE = 100  # Those below it served for tuning.


def distances(n: int, rng: np.random.Generator) -> np.ndarray:
    """Between random points in the unit square."""
    points = rng.random((n, 2))
    return np.linalg.norm(points[:, None] - points[None], axis=2)


def tour_length(order: Any, distances: Any) -> Any:
    return jnp.sum(distances[order, jnp.roll(order, 1)])


def shortest_tour(distances: np.ndarray) -> float:
    """Exactly, by an integer program that gains a constraint for each subtour that it finds."""
    n = len(distances)
    first, second = np.triu_indices(n, 1)
    towns = np.arange(n)[:, None]
    rules = [optimize.LinearConstraint((first == towns) | (second == towns), 2, 2)]
    while True:
        found = optimize.milp(
            distances[first, second],
            integrality=1,
            bounds=optimize.Bounds(0, 1),
            constraints=rules,
            options={"mip_rel_gap": 0},
        )
        used = found.x > 0.5
        roads = sparse.coo_array((used[used], (first[used], second[used])), (n, n))
        count, loop = sparse.csgraph.connected_components(roads, directed=False)
        if count == 1:
            return float(found.fun)
        inside = (loop[first] == loop[second]) & (loop[first] == np.arange(count)[:, None])
        rules.append(optimize.LinearConstraint(inside, ub=np.bincount(loop) - 1))


def makespan(order: Any, times: Any) -> Any:
    """Every job passes through the machines in turn. `times` has a row for each job."""

    def add_job(ends: list[Any], own: Any) -> tuple[list[Any], None]:
        after = [ends[0] + own[0]]
        for machine in range(1, len(ends)):
            after.append(jnp.maximum(after[-1], ends[machine]) + own[machine])
        return after, None

    return jax.lax.scan(add_job, list(jnp.zeros_like(times[0])), times[order])[0][-1]


def assignment_cost(order: Any, flows_and_distances: Any) -> Any:
    flows, distances = flows_and_distances
    return jnp.sum(flows * distances[order][:, order])


def _flows_and_distances(n: int, rng: np.random.Generator) -> np.ndarray:
    flows = np.triu(rng.integers(0, 10, (n, n)), 1)
    return np.stack([flows + flows.T, distances(n, rng)])


class Problem(NamedTuple):
    fun: Callable[[Any, Any], Any]
    size: int
    data: Callable[[int, np.random.Generator], np.ndarray]


PROBLEMS = {
    "30 towns": Problem(tour_length, 30, distances),
    "50 towns": Problem(tour_length, 50, distances),
    "flow shop, 40 jobs on 10 machines": Problem(
        makespan, 40, lambda n, rng: rng.integers(1, 100, (n, 10))
    ),
    "quadratic assignment of 30": Problem(assignment_cost, 30, _flows_and_distances),
}


def _ours(algorithm: Any, problem: Problem, data: np.ndarray, budget: int) -> np.ndarray:
    fun, space = problem.fun, jaxeda.Permutation(problem.size)
    settings = {"runs": len(data), "args": jaxeda.per_run(data), "max_evals": budget}
    return np.asarray(jaxeda.minimize(fun, space, algorithm, **settings).fun)


def _random_keys(problem: Problem, data: np.ndarray, budget: int) -> np.ndarray:
    """The default on real numbers, which the objective sorts."""
    result = jaxeda.minimize(
        lambda keys, data: problem.fun(jnp.argsort(keys), data),
        jaxeda.Box(0, 1, shape=problem.size),
        runs=len(data),
        args=jaxeda.per_run(data),
        max_evals=budget,
    )
    return np.asarray(result.fun)


def _genetic(population: int, problem: Problem, data: np.ndarray, budget: int) -> np.ndarray:
    """With the operators of pymoo's own examples for permutations."""
    from pymoo import optimize
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.operators.crossover.ox import OrderCrossover
    from pymoo.operators.mutation.inversion import InversionMutation
    from pymoo.operators.sampling.rnd import PermutationRandomSampling

    batch, found = jax.jit(jax.vmap(problem.fun, (0, None))), []

    def values(own: np.ndarray, orders: np.ndarray) -> np.ndarray:
        padded = np.resize(orders, (population, problem.size))  # So that it compiles once.
        return np.asarray(batch(padded.astype(np.int32), own))[: len(orders)]

    for seed, own in enumerate(data):
        posed = for_pymoo(functools.partial(values, own), 1, [0] * problem.size, problem.size - 1)
        algorithm = GA(
            population,
            sampling=PermutationRandomSampling(),
            crossover=OrderCrossover(),
            mutation=InversionMutation(),
        )
        found.append(optimize.minimize(posed, algorithm, ("n_eval", budget), seed=seed).F[0])
    return np.array(found)


SOLVERS: dict[str, Callable[[Problem, np.ndarray, int], np.ndarray]] = {
    "`Auto`": functools.partial(_ours, jaxeda.Auto()),
    "`EHBSA`": functools.partial(_ours, jaxeda.EHBSA()),
    "`NHBSA`": functools.partial(_ours, jaxeda.NHBSA()),
    "random keys": _random_keys,
    "pymoo, 20": functools.partial(_genetic, 20),
    "pymoo, 100": functools.partial(_genetic, 100),
}


def table(quick: bool) -> str:
    """The median and the worst excess over the shortest tour, or else over the best value found."""
    count, budget = (2, 500) if quick else (7, 30_000)
    solvers = {name: SOLVERS[name] for name in ("`EHBSA`", "pymoo, 100")} if quick else SOLVERS
    lines, seconds = [], dict.fromkeys(solvers, 0.0)
    for name, problem in list(PROBLEMS.items())[: 1 if quick else None]:
        rngs = (np.random.default_rng(_FIRST_INSTANCE + instance) for instance in range(count))
        data, found = np.stack([problem.data(problem.size, rng) for rng in rngs]), []
        for solver, solve in solvers.items():
            began = time.perf_counter()
            found.append(solve(problem, data.astype(np.float32), budget))
            seconds[solver] += time.perf_counter() - began
        is_tour = problem.fun is tour_length
        best = np.array(list(map(shortest_tour, data))) if is_tour else np.min(found, axis=0)
        excess = np.maximum(np.array(found) / best - 1, 0)
        lines.append([name, *(f"{np.median(own):.1%} ({own.max():.1%})" for own in excess)])
    lines.append(["seconds in all", *(f"{own:.0f}" for own in seconds.values())])
    return markdown_table(["", *solvers], lines)

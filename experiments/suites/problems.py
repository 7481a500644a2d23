"""Tasks from COCO, IOHprofiler and pygmo, and two combinatorial ones with exact optima."""

import functools
import shutil
import tempfile
from pathlib import Path

import numpy as np

from .task import Task, share_of_targets


def from_coco(suite: str, dim: int, function: int, instance: int, budget: int) -> Task:
    """COCO judges whether a value is within 1e-8 of the optimum."""
    import cocoex

    options = f"dimensions: {dim} function_indices: {function}"
    problem = cocoex.Suite(suite, f"instances: {instance}", options).get_problem(0)
    constrained = problem.number_of_constraints > 0
    return Task(
        problem,
        lambda *_: float(problem.final_target_hit),
        budget,
        problem.lower_bounds,
        problem.upper_bounds,
        x0=problem.initial_solution.clip(-5, 5) if constrained else None,
        integers=problem.number_of_integer_variables,
        inequalities=problem.constraint if constrained else None,
    )


def noisy_bbob(dim: int, function: int, instance: int, budget: int) -> Task:
    """Only COCO's log has the errors without their noise, so the judge reads that."""
    import cocoex

    cocoex.log_level("warning")
    folder, options = tempfile.mkdtemp(), f"dimensions: {dim} function_indices: {function}"
    suite = cocoex.Suite("bbob-noisy", f"instances: {instance}", options)
    observer = cocoex.Observer("bbob", f"outer_folder: {folder} result_folder: log")
    problem, number = suite.get_problem(0, observer), 100 + function
    log = Path(folder, "log", f"data_f{number}", f"bbobexp_f{number}_DIM{dim}.dat")

    @functools.cache
    def score(size: int) -> float:
        return share_of_targets(float(log.read_text().splitlines()[-1].split()[2]))

    def close(*owners: object) -> None:
        problem.free()
        shutil.rmtree(folder)

    bounds = problem.lower_bounds, problem.upper_bounds
    task = Task(problem, lambda *_: score(log.stat().st_size), budget, *bounds)
    task.close = functools.partial(close, suite, observer)  # They must outlive the problem.
    return task


def bbob_by_targets(dim: int, function: int, instance: int, budget: int) -> Task:
    import ioh

    problem = ioh.get_problem(function, instance, dim, ioh.ProblemClass.BBOB)
    least, bounds = problem.optimum.y, problem.bounds
    return Task(
        problem, lambda _, value: share_of_targets(value - least), budget, bounds.lb, bounds.ub
    )


def cec2006(function: int, budget: int) -> Task:
    import pygmo

    definition = pygmo.cec2006(function)
    problem = pygmo.problem(definition)
    goal, split = problem.fitness(definition.best_known())[0] + 1e-4, 1 + problem.get_nec()
    at_bytes = functools.lru_cache(256)(lambda data: problem.fitness(np.frombuffer(data)))

    def fitness(x: np.ndarray) -> np.ndarray:
        return at_bytes(np.asarray(x, float).tobytes())

    lower, upper = problem.get_bounds()
    return Task(
        lambda x: fitness(x)[0],
        lambda _, value: float(value <= goal),
        budget,
        lower,
        upper,
        inequalities=(lambda x: fitness(x)[split:]) if problem.get_nic() else None,
        equalities=(lambda x: fitness(x)[1:split]) if problem.get_nec() else None,
    )


def pbo(bits: int, function: int, instance: int, budget: int) -> Task:
    import ioh

    problem = ioh.get_problem(function, instance, bits, ioh.ProblemClass.PBO)
    goal = 1e-9 - problem.optimum.y
    return Task(
        lambda x: -problem(x.tolist()), lambda _, value: float(value <= goal), budget, bits=bits
    )


def knapsack(items: int, instance: int, budget: int) -> Task:
    """Values and weights from 1 to 100, and room for half. The score is a share of the optimum."""
    values, weights = np.random.default_rng(instance).integers(1, 101, (2, items))
    room = weights.sum() // 2
    most = np.zeros(room + 1)  # By dynamic programming, for each capacity.
    for value, weight in zip(values, weights, strict=True):
        most[weight:] = np.maximum(most[weight:], most[:-weight] + value)
    return Task(
        lambda x: -(values @ x),
        lambda _, value: -value / most[-1],
        budget,
        bits=items,
        inequalities=lambda x: np.array([weights @ x - room], float),
    )


def assignment(size: int, instance: int, budget: int) -> Task:
    """A square of bits with a single one in each row and column, scored as the knapsack is."""
    from scipy.optimize import linear_sum_assignment

    gains = np.random.default_rng(instance).integers(1, 101, (size, size))
    most = gains[linear_sum_assignment(gains, maximize=True)].sum()

    def surplus(x: np.ndarray) -> np.ndarray:
        square = x.reshape(size, size)
        return np.concatenate([square.sum(0), square.sum(1)]) - 1.0

    return Task(
        lambda x: -(gains.ravel() @ x),
        lambda _, value: -value / most,
        budget,
        bits=size * size,
        equalities=surplus,
    )

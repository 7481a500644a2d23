"""One problem as every solver sees it: plain functions, a budget, and a judge."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

_TARGETS = 10.0 ** np.linspace(2, -8, 51)  # COCO's, as distances from the optimum.


class Finished(Exception):
    """Ends a solver at the first evaluation that solves the task or spends its budget."""


@dataclasses.dataclass
class Task:
    fun: Callable[[np.ndarray], float]
    score: Callable[[np.ndarray, float], float]  # Of a point and its value; 1 stands for solved.
    budget: int
    lower: Any = None  # None if there are no bounds, and then there is an `x0`.
    upper: Any = None
    x0: Any = None
    integers: int = 0  # The first so many variables are whole numbers.
    bits: int = 0  # If not 0, a point is a string of so many bits.
    inequalities: Callable[[np.ndarray], np.ndarray] | None = None  # At most 0 where they hold.
    equalities: Callable[[np.ndarray], np.ndarray] | None = None
    tolerance: float = 1e-4  # Of the equalities.
    close: Callable[[], None] = lambda: None
    evaluations: int = 0
    best_score: float = 0.0

    def __call__(self, x: np.ndarray) -> float:
        value = float(self.fun(x))
        self.evaluations += 1
        score = self.score(x, value)
        if score > self.best_score and self.violation(x) == 0:
            self.best_score = score
        if self.best_score >= 1 or self.evaluations >= self.budget:
            raise Finished
        return value

    @property
    def is_constrained(self) -> bool:
        return self.inequalities is not None or self.equalities is not None

    def excess(self, x: np.ndarray) -> np.ndarray:
        """All constraints as inequalities."""
        below: Any = [] if self.inequalities is None else self.inequalities(x)
        level = np.asarray([] if self.equalities is None else self.equalities(x))
        return np.concatenate([below, level - self.tolerance, -level - self.tolerance])

    def violation(self, x: np.ndarray) -> float:
        return float(np.maximum(self.excess(x), 0).sum()) if self.is_constrained else 0.0

    def random_start(self, rng: np.random.Generator) -> np.ndarray:
        """In the inner four fifths of the box, or else around `x0`."""
        if self.lower is None:
            return self.x0 * (1 + rng.normal(size=len(self.x0)) / 2)
        return self.lower + (self.upper - self.lower) * rng.uniform(0.1, 0.9, len(self.lower))


def share_of_targets(error: float) -> float:
    return np.count_nonzero(error <= _TARGETS) / len(_TARGETS)

"""A function of many points as a problem of pymoo's."""

from collections.abc import Callable
from typing import Any

import numpy as np


def for_pymoo(values: Callable[[np.ndarray], Any], objectives: int, lower: Any, upper: Any) -> Any:
    from pymoo.core.problem import Problem

    class Posed(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any]) -> None:
            out["F"] = np.asarray(values(x), float)

    return Posed(n_var=len(lower), n_obj=objectives, xl=np.asarray(lower), xu=upper)

"""The arguments of a call as they were given, in four groups. `minimize` documents them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy.typing as npt

from .._base.struct import NumberLike, PyTree
from .._core.algorithm import Algorithm
from .._core.tracker import Tracker
from .._driver.sizing import Runs
from .._objective.residuals import Loss


class Inputs(NamedTuple):
    """What is searched."""

    fun: Callable[..., Any]
    space: PyTree
    maximize: bool = False
    args: Any = ()
    constraints: Any = None
    has_aux: bool = False
    x0: PyTree = None
    scale: PyTree = None
    dtype: Any = None
    initial: PyTree = None
    initial_values: npt.ArrayLike | None = None
    shared_key: bool | None = None
    warm_start: Any = None
    loss: Loss | None = None  # For `least_squares`.
    front: int = 0  # The number of points that a run of `pareto` keeps.


class Ending(NamedTuple):
    """How a run ends."""

    max_evals: NumberLike | None = None
    max_generations: NumberLike | None = None
    target: NumberLike | None = None
    tol: NumberLike | None = None
    polish: Any = None
    reevaluate: int | None = None
    has_deadline: bool = False


class Keeping(NamedTuple):
    """What is kept beside each run's result."""

    history: bool | int = False
    record: bool = False
    states: bool = False  # For a checkpoint.
    targets: npt.ArrayLike | None = None
    reference: tuple[float, ...] | None = None  # For the hypervolume of a front.
    trackers: tuple[Tracker, ...] = ()  # Beside those that the other arguments call for.


class Call(NamedTuple):
    inputs: Inputs
    algorithm: Any
    ending: Ending
    runs: Runs
    keeping: Keeping

    @classmethod
    def of(
        cls, fun: Callable[..., Any], space: PyTree, algorithm: Algorithm | None, **keywords: Any
    ) -> "Call":
        """Each keyword goes to the group that has a field of its name."""

        def taken(group: Any) -> dict[str, Any]:
            return {name: keywords.pop(name) for name in group._fields if name in keywords}

        inputs = Inputs(fun, space, **taken(Inputs))
        return cls(
            inputs, algorithm, Ending(**taken(Ending)), Runs(**taken(Runs)), Keeping(**keywords)
        )

"""The arguments of a call as they were given, in four groups. `minimize` documents them."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._base.struct import PyTree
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
    initial_values: Any = None
    shared_key: Any = None
    warm_start: Any = None
    loss: Loss | None = None  # For `least_squares`.
    front: int = 0  # The number of points that a run of `pareto` keeps.


class Ending(NamedTuple):
    """How a run ends."""

    max_evals: Any = None
    max_generations: Any = None
    target: Any = None
    tol: Any = None
    polish: Any = None
    reevaluate: Any = None
    has_deadline: bool = False


class Keeping(NamedTuple):
    """What is kept beside each run's result."""

    history: bool | int = False
    record: bool = False
    states: bool = False  # For a checkpoint.
    targets: Any = None
    reference: tuple[float, ...] | None = None  # For the hypervolume of a front.
    trackers: tuple[Tracker, ...] = ()  # Beside those that the other arguments call for.


class Call(NamedTuple):
    inputs: Inputs
    algorithm: Any
    ending: Ending
    runs: Runs
    keeping: Keeping

    @classmethod
    def of(cls, fun: Callable[..., Any], space: PyTree, algorithm: Any, **keywords: Any) -> "Call":
        """Each keyword goes to the group that has a field of its name."""

        def taken(group: Any) -> dict[str, Any]:
            return {name: keywords.pop(name) for name in group._fields if name in keywords}

        inputs = Inputs(fun, space, **taken(Inputs))
        return cls(
            inputs, algorithm, Ending(**taken(Ending)), Runs(**taken(Runs)), Keeping(**keywords)
        )

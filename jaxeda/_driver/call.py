"""The arguments of a call as they were given, in four groups. `minimize` documents them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class Problem(NamedTuple):
    """What is searched."""

    fun: Callable[..., Any]
    space: Any
    maximize: bool = False
    args: Any = ()
    constraints: Any = None
    has_aux: bool = False
    x0: Any = None
    scale: Any = None
    dtype: Any = None
    initial: Any = None
    initial_values: Any = None
    shared_key: Any = None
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


class Runs(NamedTuple):
    """How many runs there are, and where they go."""

    runs: int | None = None
    seed: Any = 0
    devices: Sequence[Any] | None = None
    tile_size: int | None = None
    together: bool = False  # Whether they should all advance at once, as for a callback.
    traced: bool = False  # Whether they are part of the caller's program.
    only_first: int | None = None  # So many are done, which lets calls share a program.
    workers_per_run: int | None = None  # For stored runs; a default population is fitted to it.
    gradients: bool = True  # Whether the search may take them.


class Keeping(NamedTuple):
    """What is kept beside each run's result."""

    history: bool | int = False
    record: bool = False
    states: bool = False  # For a checkpoint.
    targets: Any = None
    reference: tuple[float, ...] | None = None  # For the hypervolume of a front.


class Call(NamedTuple):
    problem: Problem
    algorithm: Any
    ending: Ending
    runs: Runs
    keeping: Keeping

    @classmethod
    def of(cls, fun: Any, space: Any, algorithm: Any, **keywords: Any) -> "Call":
        """Each keyword goes to the group that has a field of its name."""

        def taken(group: Any) -> dict[str, Any]:
            return {name: keywords.pop(name) for name in group._fields if name in keywords}

        problem = Problem(fun, space, **taken(Problem))
        return cls(
            problem, algorithm, Ending(**taken(Ending)), Runs(**taken(Runs)), Keeping(**keywords)
        )

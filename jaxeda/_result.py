"""What `minimize` and `maximize` return."""

import dataclasses
import enum
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np

from . import _views
from ._base.checks import is_traced
from ._base.numeric import arrays_for
from ._base.struct import PyTree, Struct, is_array, static

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_PRINTED_NUMBERS = 50


class Status(enum.IntEnum):
    """Why a run stopped. `result.status` holds these codes as integers.

    Attributes:
        RUNNING: the run has not finished.
        TARGET: it reached the target.
        CONVERGED: its search distribution collapsed, or further attempts kept finding its answer.
        FLAT: every point had the same value for many generations.
        MAX_EVALS: it spent its budget of evaluations.
        MAX_GENERATIONS: it reached the limit of generations.
        STOPPED: it was stopped early, for example by the callback.
        NO_FINITE_VALUE: the objective was NaN or infinite at every point tried.
        INFEASIBLE: it found no point that meets the constraints.
        EXHAUSTED: a cache holds the value of every point of the space.
        MAX_SECONDS: the call's time was up.
        UNCONFIRMED: under noise it stopped at the target, and fresh evaluations then missed that.
        INVALID_BOUNDS: its bounds were traced, and would have been refused otherwise.

    Examples:
        >>> jaxeda.Status(1).name, jaxeda.Status(1).message
        ('TARGET', 'reached the target')
    """

    RUNNING = 0
    TARGET = 1
    CONVERGED = 2
    FLAT = 3
    MAX_EVALS = 4
    MAX_GENERATIONS = 5
    STOPPED = 6
    NO_FINITE_VALUE = 7
    INFEASIBLE = 8
    EXHAUSTED = 9
    MAX_SECONDS = 10
    UNCONFIRMED = 11
    INVALID_BOUNDS = 12

    @property
    def message(self) -> str:
        """The status in words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "the run has not finished",
    Status.TARGET: "reached the target",
    Status.CONVERGED: "the search converged",
    Status.FLAT: "every point had the same value for many generations",
    Status.MAX_EVALS: "spent the budget of evaluations",
    Status.MAX_GENERATIONS: "reached the limit of generations",
    Status.STOPPED: "stopped before its end",
    Status.NO_FINITE_VALUE: "the objective was NaN or infinite at every point tried",
    Status.INFEASIBLE: "found no point that meets the constraints",
    Status.EXHAUSTED: "exhausted the space: every point has been evaluated",
    Status.MAX_SECONDS: "ran out of time",
    Status.UNCONFIRMED: "seemed to reach the target, which fresh evaluations did not confirm",
    Status.INVALID_BOUNDS: (
        "the bounds are invalid: lower is above upper, not positive with log=True, or not finite "
        "without x0"
    ),
}


class Caveat(enum.IntEnum):
    """Why a run has no success, whatever its status."""

    NONE = 0
    ROUNDED = 1
    DIVERGED = 2
    WITHIN_NOISE = 3
    UNDERFLOW = 4


CAVEATS = {
    Caveat.ROUNDED: 'its whole-number values were too large to tell apart; pass dtype="float64"',
    Caveat.DIVERGED: "the search diverged; give it bounds, or a larger population",
    Caveat.WITHIN_NOISE: "its gain is within the noise",
    Caveat.UNDERFLOW: 'its residuals are too small to square; scale them, or pass dtype="float64"',
}


class History(NamedTuple):
    """The progress of a run, along the last axis. Entries after its end repeat the final one.

    Attributes:
        fun: the best value so far, or under noise the mean of the last few batches. For `pareto`, a
            further axis holds that of each objective.
        nfev: the number of evaluations so far.
        spread: the model's largest standard deviation, as a fraction of its initial value.

    Examples:
        >>> space = jaxeda.Box(-5, 5, shape=2)
        >>> result = jaxeda.minimize(
        ...     jnp.linalg.norm, space, jaxeda.UMDAc(32), max_generations=3, history=True
        ... )
        >>> result.history.nfev.tolist()
        [32, 64, 96]
    """

    fun: Any  # The best value so far.
    nfev: Any
    spread: Any  # The largest deviation of the model, as a share of its first value.


class FrontHistory(NamedTuple):
    """A `History` of `pareto` with a `reference`, which also has the front's `hypervolume`."""

    fun: Any
    nfev: Any
    spread: Any
    hypervolume: Any


class Evaluations(NamedTuple):
    """Every evaluation of a run, in order, along a leading axis.

    With `runs` that axis comes second, and a run's entries after its `nfev` are filler, with NaN
    in `fun`.

    Attributes:
        x: the points, in the structure of the space.
        fun: their values, with NaN where the objective failed.
        violation: their summed constraint violations.
        aux: what the objective returned beside each value, or None without `has_aux`.

    Examples:
        >>> space = jaxeda.Box(-5, 5, shape=2)
        >>> result = jaxeda.minimize(jnp.sum, space, jaxeda.UMDAc(32), max_evals=50, record=True)
        >>> result.evaluations.x.shape
        (50, 2)
    """

    x: PyTree
    fun: Any
    violation: Any
    aux: PyTree


class Result(Struct, eq=False):
    """What `minimize` and `maximize` return. With `runs=n`, every array has a leading axis of n.

    Attributes:
        x: the best point evaluated, in the structure of the space. Under noise it is the best of
            three finalists, by their means.
        fun: the value of the objective at `x`. Under noise it is a mean of fresh evaluations.
        nfev: the number of evaluations.
        njev: how many of those also took a gradient.
        nit: the number of generations.
        warm_starts: how many earlier calls have led to this one, by `warm_start`.
        status: why the run stopped, as a `Status` code.
        success: whether the run reached the target or, without a target, whether the search that
            found `x` has converged. A spent budget alone is no success. The guide has the rules.
        violation: the summed constraint violation at `x`, which is 0 if it is feasible.
        mean: the centre of the final model. On permutations alone, it is the population's best.
        model: the arrays of the final model, by name.
        history: a `History`, or None unless `history` was asked for.
        maximized: whether the result comes from `maximize`.
        stopped_by: what `message` names as the cause of the status `STOPPED`.
        improved: False if `x` is still the start, if all values were equal, or if the gain is
            within the noise.
        worst_constraint: for an infeasible `x`, the place in `constraints` of the one that it
            misses most. It is -1 for a feasible one, in a callback, and under `jit` or `vmap`.
        worst_entry: likewise, the flat index of that constraint's worst entry.
        aux: with `has_aux`, what the objective returned beside the value at `x`. For a point whose
            value came from `initial_values`, it is None or NaN.
        evaluations: with `record`, an `Evaluations`. A callback's result has None.
        failures: the number of evaluations that failed under `on_error="nan"`, or that gave NaN
            among the fresh evaluations of a noisy run.
        first_failure: the error and the point of the first of them in any run, as text, or None.
        plain: whether the scalars of one run's `x` are Python's own, as they are if the space has
            a `Choice` or a constant.
        caveat: 0, or the code of a doubt that `message` names: 1 if whole-number values were
            rounded, 2 if the search diverged, 3 if its gain is within the noise, and 4 if the
            squares of a fit's residuals were too small for the dtype.
        fun_error: under noise, the standard error of `fun`, and otherwise None. It is NaN until
            the fresh evaluations are made, and None with `reevaluate=0`.
        tracked: for the library alone.
        noisy: whether the objective drew random numbers, or gave one point two values.
        hits: with `targets`, the number of the first evaluation that reached each, counted from 1,
            or -1 if none did. Under noise, only a mean can reach one.
        at_bound: booleans in the structure of `x`, which are true where a real or integer variable
            lies at a bound. Wider bounds may then give a better answer, and unless the run reached
            its target, `message` says so. A `Choice` that holds spaces has one boolean for all.

    Examples:
        >>> space = jaxeda.Box(-5, 5, shape=2)
        >>> result = jaxeda.minimize(jnp.linalg.norm, space, jaxeda.UMDAc(), runs=4, target=0.1)
        >>> result.x.shape, result.best().x.shape, result.best().message
        ((4, 2), (2,), 'reached the target')
    """

    x: PyTree
    fun: Any
    nfev: Any
    nit: Any
    status: Any
    success: Any
    violation: Any
    mean: PyTree
    model: dict[str, Any]
    history: History | FrontHistory | None
    maximized: bool = static(default=False)
    stopped_by: str = static(default="the callback")
    improved: Any = True
    worst_constraint: Any = -1
    worst_entry: Any = -1
    aux: PyTree = None
    evaluations: Evaluations | None = None
    failures: Any = 0
    first_failure: str | None = static(default=None)
    plain: bool = static(default=False)
    caveat: Any = dataclasses.field(default=0, kw_only=True)
    fun_error: Any = dataclasses.field(default=None, kw_only=True)
    noisy: bool = static(default=False, kw_only=True)
    hits: Any = dataclasses.field(default=None, kw_only=True)
    at_bound: PyTree = dataclasses.field(default=None, kw_only=True)
    njev: Any = dataclasses.field(default=0, kw_only=True)
    warm_starts: Any = dataclasses.field(default=0, kw_only=True)
    tracked: dict[str, Any] = dataclasses.field(default_factory=dict, kw_only=True)

    @property
    def message(self) -> Any:
        """The status in words: a string, or a list with one per run."""
        improved = np.asarray(self.improved) | (np.asarray(self.caveat) == Caveat.WITHIN_NOISE)
        parts = self.status, improved, self.worst_constraint, self.worst_entry
        words = np.frompyfunc(self._in_words, 4, 1)(*map(np.asarray, parts))
        errors = np.nan if self.fun_error is None else np.asarray(self.fun_error)
        errors = np.broadcast_to(errors, np.shape(self.fun)).reshape(*np.shape(self.status), -1)
        is_lucky = self.noisy & np.isnan(errors).all(axis=-1)
        more = np.asarray(self.caveat), np.asarray(self.failures), is_lucky, self._bounds_in_words()
        return np.asarray(np.frompyfunc(_with_troubles, 5, 1)(words, *more)).tolist()

    def _bounds_in_words(self) -> np.ndarray:
        shape = np.shape(self.status)
        counts, first = np.zeros(shape, int), np.full(shape, "", object)
        for path, marks in jax.tree.leaves_with_path(self.at_bound):
            if not (is_array(marks) and np.any(marks)):
                continue
            own, marks = marks.shape[len(shape) :], np.reshape(np.asarray(marks), (*shape, -1))
            for run in map(tuple, np.argwhere(marks.any(axis=-1) & (counts == 0))):
                index = list(map(int, np.unravel_index(np.argmax(marks[run]), own)))
                first[run] = f"x{jax.tree_util.keystr(path)}{index or ''}"
            counts += marks.sum(axis=-1)
        counts = np.where(np.asarray(self.status) == Status.TARGET, 0, counts)
        return np.asarray(np.frompyfunc(_held, 2, 1)(first, counts), object)

    def _in_words(self, code: int, improved: bool, constraint: int, entry: int) -> str:
        status = Status(code)
        if status is Status.STOPPED:
            return f"stopped by {self.stopped_by}"
        if status is Status.INFEASIBLE and constraint >= 0:
            return f"{status.message}; x misses entry {entry} of constraints[{constraint}] most"
        is_stuck = not improved and (
            Status.TARGET < status < Status.STOPPED
            or status in (Status.EXHAUSTED, Status.MAX_SECONDS)
        )
        return status.message + ", and never improved on its start" * is_stuck

    def best(self) -> "Result":
        """Pick the best run: the one with the least violation, and then the best value.

        Returns:
            The result of that run, without the axis of runs.
        """
        if self.fun.ndim == 0:
            return self
        xp = arrays_for(self)
        fun, violation = xp.asarray(self.fun).ravel(), xp.asarray(self.violation).ravel()
        cost, unstarted = -fun if self.maximized else fun, xp.asarray(self.nit).ravel() == 0
        unstarted &= xp.asarray(self.nfev).ravel() == 0
        index = xp.unravel_index(
            xp.lexsort((cost, violation, ~(cost < np.inf), unstarted))[0], self.fun.shape
        )
        return self.run(index)

    def run(self, index: Any) -> Self:
        """Pick one run, such as the fit of one data set.

        Args:
            index: its number, counted from 0.

        Returns:
            The result of that run, without the axis of runs.

        Examples:
            >>> space = jaxeda.Box(-5, 5, shape=2)
            >>> result = jaxeda.minimize(jnp.linalg.norm, space, jaxeda.UMDAc(), runs=4, target=0.1)
            >>> result.run(3).message
            'reached the target'
        """
        if not is_traced(index):  # NumPy refuses an index out of range, which JAX would clip.
            np.empty(np.shape(self.nfev), bool)[index]
        one = _of_arrays(lambda leaf: leaf[index], self)
        if arrays_for(self) is not np:
            return one
        one = one if np.any(one.failures) else one.replace(first_failure=None)
        if self.plain:
            x, mean = _of_arrays(lambda a: a if a.ndim else a.item(), (one.x, one.mean))
            one = one.replace(x=x, mean=mean)
        log = self.evaluations  # From the batch, whose arrays may hold arrays as objects.
        return one.replace(evaluations=_of_arrays(lambda leaf: leaf[index][: int(one.nfev)], log))

    def table(self) -> "DataFrame":
        """Make a pandas table with a row for each evaluation. It needs `record=True`.

        Returns:
            A table with the columns `run` (with `runs`), `evaluation` (from 1), `fun`, `best`
            (the best feasible value so far), `violation`, and one for each entry of `x` and `aux`.
            For `pareto` there is a column `fun[i]` for each objective, and no `best`.

        Examples:
            >>> space = jaxeda.Box(-5, 5, shape=2)
            >>> algorithm = jaxeda.UMDAc(32)
            >>> result = jaxeda.minimize(jnp.sum, space, algorithm, max_evals=50, record=True)
            >>> list(result.table())
            ['evaluation', 'fun', 'best', 'violation', 'x[0]', 'x[1]']
        """
        return _views.table(self)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the best value so far against evaluations. It needs `history` or `record`.

        Several runs are drawn as their median, with a band between the quartiles.

        Args:
            ax: the Matplotlib axes to draw on. By default pyplot makes a new figure.

        Returns:
            The axes. Their `figure.savefig` writes a file.

        Examples:
            >>> space = jaxeda.Box(-5, 5, shape=2)
            >>> algorithm = jaxeda.UMDAc(32)
            >>> result = jaxeda.minimize(jnp.sum, space, algorithm, max_evals=50, record=True)
            >>> result.plot().get_xlabel()
            'evaluations'
        """
        return _views.plot(self, ax)

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.fun, "ndim"):
            return f"Result(fun={self.fun!r}, ...)"
        if self.fun.ndim == 0:
            error = "" if self.fun_error is None else f" ± {float(self.fun_error):.2g}"
            x = _shortened(jax.device_get(self.x))
            return (
                f"Result(fun={float(self.fun):.6g}{error}, x={x}, "
                f"nfev={int(self.nfev)}, nit={int(self.nit)}, status={self._statuses()})"
            )
        return (
            f"Result(runs={self.fun.size}, best fun={float(self.best().fun):.6g}, "
            f"successes={np.sum(np.asarray(self.success))}, status: {self._statuses()})"
        )

    def _statuses(self) -> str:
        if np.ndim(self.status) == 0:
            return f"{Status(int(self.status)).name}: {self.message}"
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        return ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))


@dataclasses.dataclass
class _Count:
    size: int

    def __repr__(self) -> str:
        return f"<{self.size:,} numbers>"


def _shortened(x: PyTree) -> PyTree:
    """Put a count in place of each long array, or of the whole point if the rest is long too."""
    sizes = [leaf.size for leaf in jax.tree.leaves(x) if is_array(leaf)]
    if sum(size if size <= _PRINTED_NUMBERS else 1 for size in sizes) > _PRINTED_NUMBERS:
        return _Count(sum(sizes))
    return _of_arrays(lambda a: a if a.size <= _PRINTED_NUMBERS else _Count(a.size), x)


def _held(first: str, count: int) -> str:
    return f"; a bound holds {first}" * (count > 0) + f" and {count - 1:,} more" * (count > 1)


def _with_troubles(words: str, caveat: int, failures: int, is_lucky: bool, held: str) -> str:
    words = f"{words}, but {CAVEATS[Caveat(caveat)]}" if caveat else words
    words += held + "; under noise fun is optimistic, since it was not evaluated again" * bool(
        is_lucky
    )
    return f"{words}; {failures:,} of its evaluations failed" if failures else words


def _of_arrays(function: Callable[..., Any], tree: PyTree) -> Any:
    """Other leaves, such as a module's functions or a space's constants, stay as they are."""
    return jax.tree.map(lambda leaf: function(leaf) if is_array(leaf) else leaf, tree)

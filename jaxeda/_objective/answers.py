"""What Python is asked to evaluate, and the table in which its answers go back to the devices."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.struct import AnyArray, PyTree, of_run
from .._constraints import Measured
from .._domain.domain import Domain
from .objective import Evaluated, UserProblem, check_scalar, checked_objectives, may_be_array
from .residuals import flattened

# The rows of a table of answers. Those of `Feedback.constraints` and `.objectives` follow.
SEEN, CALLED, VALUE, VIOLATION = FIELDS = range(4)
NO_NUMBER = -1
# A Python function shows the number of its objectives only once it is called, so there is room for
# many. The rows left over hold that number, and being constant they change no rank.
HOST_OBJECTIVE_ROWS = 17


class Asked(NamedTuple):
    """One batch for each slot. Every array has a leading axis of slots."""

    x: list[np.ndarray]
    keys: AnyArray | None
    mask: Any
    runs: AnyArray
    nfev: Any
    left: AnyArray | None = None  # The budget, if the mask is not yet cut to it.
    known: Any = None  # The values that `initial_values` gave, and NaN elsewhere.
    best: AnyArray | None = None  # The number of each run's best evaluation, with `has_aux`.


class Answers:
    """The answers so far. A row counts through the points of all slots."""

    def __init__(self, asked: Asked, domain: Domain) -> None:
        self.asked, (slots, self.width) = asked, asked.mask.shape
        self.domain = domain
        self.x = [leaf.reshape(asked.mask.size, *leaf.shape[2:]) for leaf in asked.x]
        self.keys = None if asked.keys is None else asked.keys.reshape(-1, 2)
        rows = len(FIELDS) + domain.constraint_rows + domain.objectives
        self.by_slot = np.zeros((rows, slots, self.width))
        self.table = self.by_slot.reshape(len(self.by_slot), -1)
        self.open = np.zeros(slots, int)  # The rows of each slot that still lack an answer.
        self.residuals = np.empty(asked.mask.size, object)  # Of `least_squares`, or None.
        self.guards: dict[int, dict[int, Measured]] = {}

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """Each row's number among the evaluations of its run."""
        before = np.cumsum(self.asked.mask, axis=1, dtype=np.int32) - 1
        return (self.asked.nfev[:, None] + before).ravel()

    def evaluated(self, problem: UserProblem, spares_calls: bool) -> Evaluated:
        """Give the answers with a leading axis of slots. Their numbers stand in for the auxes."""
        domain, is_constrained = self.domain, bool(problem.constraints)
        table, end = self.by_slot, len(FIELDS) + domain.constraint_rows
        if table.dtype != domain.dtype:
            with np.errstate(over="ignore"):
                table = table.astype(domain.dtype)
        has_rows = is_constrained and domain.constraint_rows
        return Evaluated(
            table[VALUE],
            table[VIOLATION] if is_constrained else None,
            table[CALLED] > 0 if spares_calls else None,
            table[len(FIELDS) : end].swapaxes(0, 1) if has_rows else None,
            self.numbers.reshape(-1, self.width) if problem.has_aux else None,
            table[end:].swapaxes(0, 1) if domain.objectives else None,
        )

    def with_differences(self, found: Evaluated, problem: UserProblem) -> Evaluated:
        """Add the derivatives of a fit along the steps from each slot's first point."""
        slots, steps = len(self.open), self.width - 1
        gradients, curvature = np.zeros((slots, steps, 1)), np.zeros((slots, steps, steps))
        with np.errstate(all="ignore"):
            for slot, (centre, *others) in enumerate(self.residuals.reshape(slots, -1)):
                if not _is_usable(centre):
                    continue
                terms = of_run(problem.loss, int(self.asked.runs[slot]))(centre, np)[1]
                flats = [flattened(own if _is_usable(own) else centre, np) for own in others]
                if any(len(flat) != len(terms.flat) for flat in flats):
                    raise ValueError("the number of residuals must be the same at every point")
                changes = np.array(flats) - terms.flat
                gradients[slot], curvature[slot] = terms.normal_equations(changes, np.inner)
            dtype = self.domain.dtype
            return found._replace(
                gradients=gradients.astype(dtype), curvature=curvature.astype(dtype)
            )

    def run_of(self, row: int) -> int:
        return int(self.asked.runs[row // self.width])


def _is_usable(residuals: PyTree) -> bool:
    return residuals is not None and bool(np.isfinite(flattened(residuals, np)).all())


def padded_objectives(values: list[float]) -> list[float]:
    return [*values, *[len(values)] * (HOST_OBJECTIVE_ROWS - len(values))]


def objectives_in(*padded: Any) -> int:
    """The number of objectives, from arrays with padded ones on the last axis. 0 if none shows."""
    counts = np.concatenate([np.ravel(values[..., -1]) for values in jax.tree.leaves(padded)])
    return int(counts[np.isfinite(counts)].max(initial=0))


def own_copy(leaf: object) -> Any:
    """A simulator may fill the same array again."""
    return np.array(leaf) if isinstance(leaf, np.ndarray | jax.Array) else leaf


def as_scalar(value: Any) -> float:
    if isinstance(value, float):
        return value
    if may_be_array(value):
        value = np.asarray(value)
    check_scalar(value)
    return float(value.reshape(()))


def as_vector(values: Any, size: int) -> np.ndarray:
    values = np.asarray(values)
    if values.shape not in ((size,), (size, 1)) or values.dtype.kind not in "biuf":
        raise ValueError(
            f"a vectorized objective must return a real number for each of its {size} points, "
            f"got {values.dtype} of shape {values.shape}"
        )
    return values.reshape(size).astype(float)


def as_objectives(returned: Any, shape: tuple[int, ...], has_aux: bool) -> list[Any]:
    """The objectives of each point of a call. A vectorized call has the `shape` (n,)."""
    is_number = isinstance(returned, float) or getattr(returned, "shape", None) == ()
    if not shape and is_number and not returned < np.inf:
        return [float(returned)]  # One NaN or infinity marks the whole point as failed.
    if shape and isinstance(returned, tuple):  # An array for each objective.
        if (shapes := {np.asarray(part, object).shape for part in returned}) != {shape}:
            raise ValueError(
                f"a vectorized objective's tuple needs an array of {shape[0]} values for each "
                f"objective, got shapes {', '.join(sorted(map(str, shapes)))}"
                + "; for (values, aux), pass has_aux=True"
                * (not has_aux)
            )
        returned = np.stack(returned, axis=-1)
    if shape and (np.ndim(returned) != 2 or len(returned) != shape[0]):
        raise ValueError(
            f"a vectorized objective must return a row of values for each of its {shape[0]} "
            f"points, or a tuple with an array for each objective; got shape {np.shape(returned)}"
        )
    rows = [
        checked_objectives(row, np, has_aux).tolist() for row in (returned if shape else [returned])
    ]
    if len(rows[0]) >= HOST_OBJECTIVE_ROWS:
        raise ValueError(
            f"a host objective may return {HOST_OBJECTIVE_ROWS - 1} values, got {len(rows[0])}"
        )
    return rows

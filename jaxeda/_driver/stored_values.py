"""Whether a host objective still gives the values that a checkpoint or a sweep has stored.

Its code cannot tell, since it may read a file or call a program. So a few stored points are
evaluated again.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.struct import of_run
from .._core.state import State, has_started
from .._objective.answers import objectives_in
from .._objective.host import Host
from .._objective.host_batches import one_batch
from .._objective.ledger import Ledger
from .job import Job
from .replay import points_of

_TOLERANCE, _SHARE_OF_RANGE = 1e-5, 1e-12  # For another machine's rounding.
_FRONT_POINTS = 3
_WHOLE_REPEATS = 8  # Noisy whole numbers often repeat by chance.


class Stored(NamedTuple):
    run: int
    x: list[np.ndarray]  # The searched leaves.
    values: np.ndarray  # Signed so that less is better. A front's point has several.
    is_feasible: bool | None = None
    key: np.ndarray | None = None
    margin: float = 0


class Finding(NamedTuple):
    contradiction: str | None = None
    is_noisy: bool = False  # Then other values show nothing.


def in_checkpoint(job: Job, states: State | None, ledger: Ledger) -> Iterator[Stored]:
    """Each run's best points, and the newest entry of the ledger, which knows its key."""
    sign = -1 if job.origin.statement.maximize else 1
    entries = [(run, e) for run, _, e in ledger if e.point and np.isfinite(e.value).all()]
    for run, entry in entries[-1:]:
        x, keys = points_of(job, [[entry]])
        values, key = sign * np.ravel(entry.value), None if keys is None else keys[0, 0]
        yield Stored(run, [leaf[0, 0] for leaf in x], values, key=key)
    if states is None or job.origin.statement.noisy:
        return
    given = np.zeros(0) if job.known is None else job.known.values
    for run in np.flatnonzero(has_started(states)).tolist():
        state = jax.tree.map(lambda leaf: leaf[run], states)  # noqa: B023
        best = [(state.best_point, np.ravel(state.best_fun), state.best_violation)]
        if (front := state.front) is not None:
            values = front.objectives[: objectives_in(front.objectives.T)].T
            best = list(zip(front.points.T, values, front.violations, strict=True))[:_FRONT_POINTS]
        margin = _SHARE_OF_RANGE * max(float(state.convergence.highest - state.best_fun), 0)
        for point, values, violation in best:
            if values.size and np.isfinite(values).all() and not np.isin(values, given).all():
                x = jax.tree.leaves(jax.device_get(state.domain.decode_one(jnp.asarray(point))))
                yield Stored(run, x, values, bool(violation == 0), margin=margin)


def checked(job: Job, stored: Iterable[Stored]) -> Finding:
    sign = -1 if job.origin.statement.maximize else 1
    for item in stored:
        values, is_feasible = evaluated(job, item.run, item.x, item.key)
        if np.isnan(values).any():  # A call that fails now and then shows nothing.
            continue
        agrees = values.shape == item.values.shape
        agrees = agrees and np.allclose(values, item.values, _TOLERANCE, item.margin)
        if agrees and item.is_feasible in (None, is_feasible):
            continue
        for _ in range(_WHOLE_REPEATS if np.all(values % 1 == 0) else 1):
            again = evaluated(job, item.run, item.x, item.key)
            if again[1] != is_feasible or not np.allclose(again[0], values, _TOLERANCE / 10, 0):
                return Finding(is_noisy=True)
        if agrees:
            now = "feasible" if is_feasible else "infeasible"
            return Finding(f"a constraint has changed, since its best point is now {now}")
        old, new = (", ".join(f"{sign * v:.6g}" for v in own) for own in (item.values, values))
        return Finding(f"its objective gave {old} at a stored point, and this one gives {new}")
    return Finding()


def evaluated(job: Job, run: int, x: list[np.ndarray], key: Any) -> tuple[np.ndarray, bool]:
    """One point's signed values, and whether it is feasible."""
    statement, fun = job.origin.statement, job.origin.statement.fun
    assert isinstance(fun, Host)
    args, constraints = of_run((statement.args, statement.constraints), run)
    workers = 1 if isinstance(fun.workers, int) else fun.workers
    fun = dataclasses.replace(fun, cache=False, workers=workers)
    statement = statement._replace(fun=fun, args=args, constraints=constraints)
    domain = job.users_domain.replace(inequalities=0, equalities=0)
    rows, keys = [leaf[None] for leaf in x], None if key is None else key[None]
    found = one_batch(statement, domain, rows, np.ones(1, bool), keys)
    values = found.values
    if found.objectives is not None:
        values = found.objectives[: objectives_in(found.objectives.T) or 1, 0]
    return np.asarray(values, float), found.violations is None or bool(found.violations[0] == 0)

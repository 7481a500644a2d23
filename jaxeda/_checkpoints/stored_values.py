"""Whether a host objective still gives the values that a checkpoint or a sweep has stored.

Its code cannot tell, since it may read a file or call a program. So a few stored points are
evaluated again.
"""

import collections
import dataclasses
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.numeric import precision
from .._base.struct import of_run
from .._core.state import State, has_started, is_noisy
from .._driver.job import Job
from .._objective.answers import objectives_in
from .._objective.host import Host
from .._objective.host_batches import one_batch
from .._objective.ledger import Ledger
from .replay import points_of

_TOLERANCE, _SHARE_OF_RANGE = 1e-5, 1e-12  # For another machine's rounding.
_FRONT_POINTS = 3
_REPEATS = 8  # Noisy values often repeat by chance, if they count wins.
# In standard errors of two means, and in deviations for one value, which may be a lucky one.
_MEANS_DIFFER, _VALUE_DIFFERS = 6, 20


class Stored(NamedTuple):
    run: int
    x: list[np.ndarray]  # The searched leaves.
    values: np.ndarray  # (evaluations, objectives), signed so that less is better.
    span: float  # The range of the values that its run has met, or 0 if that is unknown.
    is_feasible: bool | None = None
    key: np.ndarray | None = None


class Finding(NamedTuple):
    contradiction: str | None = None
    noisy_runs: frozenset[int] = frozenset()


def in_checkpoint(job: Job, states: State | None, ledger: Ledger) -> Iterator[Stored]:
    """Each run's best points, and the newest entries of the ledger, which know their keys."""
    problem, by_run = job.context.problem, collections.defaultdict(list)
    for run, _, entry in ledger:
        if entry.point and np.isfinite(entry.value).all():
            by_run[run].append(entry)

    def span(run: int) -> float:
        if states is None or states.convergence is None or job.front:
            return 0
        return float(np.nan_to_num(states.convergence.highest[run] - states.best_fun[run]).clip(0))

    plain = [] if states is None or problem.noisy else _steady_runs(states)
    for run in [run for run in list(by_run)[:-1] if run not in plain] + list(by_run)[-1:]:
        newest = by_run[run][-1]
        values = [np.ravel(entry.value) for entry in by_run[run] if entry.point == newest.point]
        x, keys = points_of(job, [[newest]])
        signed = np.array(values) * (1 - 2 * problem.maximize)
        key = None if keys is None else keys[0, 0]
        yield Stored(run, [leaf[0, 0] for leaf in x], signed, span(run), key=key)
    given = np.zeros(0) if job.known is None else job.known.values
    for run in plain:
        state = jax.tree.map(operator.itemgetter(run), states)
        best = [(state.best_point, np.ravel(state.best_fun), state.best_violation)]
        if (front := state.front) is not None:
            rows = front.objectives[: objectives_in(front.objectives.T)].T
            best = list(zip(front.points.T, rows, front.violations, strict=True))[:_FRONT_POINTS]
        for point, own, violation in best:
            if own.size and np.isfinite(own).all() and not np.isin(own, given).all():
                x = jax.tree.leaves(jax.device_get(state.domain.decode_one(jnp.asarray(point))))
                yield Stored(run, x, own[None], span(run), bool(violation == 0))


def _steady_runs(states: State) -> list[int]:
    return np.flatnonzero(has_started(states) & ~is_noisy(states)).tolist()


def checked(job: Job, stored: Iterable[Stored], drawing: Iterable[int] = ()) -> Finding:
    """In the runs that are `drawing`, the objective is known to draw noise of its own."""
    noisy = set[int]()

    def note_noise(run: int) -> None:
        """Runs with data of their own may differ in this."""
        noisy.update([run], () if job.context.problem.per_run else range(job.runs))

    for run in drawing:
        note_noise(run)
    for item in stored:
        values, is_feasible = evaluated(job, item.run, item.x, item.key)
        agrees = _agree(job, item, values)
        if agrees and item.is_feasible in (None, is_feasible):
            continue
        again = [evaluated(job, item.run, item.x, item.key) for _ in range(_REPEATS - 1)]
        worked = [own for own, _ in [(values, is_feasible), *again] if not np.isnan(own).any()]
        if any(own != is_feasible for _, own in again) and len(worked) == _REPEATS:
            note_noise(item.run)
        elif agrees:
            state = "feasible" if is_feasible else "infeasible"
            return Finding(f"a constraint has changed, since its best point is now {state}")
        if len(worked) > 1 and not np.allclose(worked, worked[0], _TOLERANCE / 1000, 0):
            note_noise(item.run)
            fits = _could_be_drawn(item.values, np.array(worked))
        else:  # Noise may hide in all of a few values.
            fits = bool(worked) and (item.run in noisy or _agree(job, item, worked[0]))
        if not fits:
            sign, now = 1 - 2 * job.context.problem.maximize, np.mean(worked or [values], axis=0)
            old, new = (
                ", ".join(f"{sign * v:.6g}" for v in own) for own in (item.values.mean(0), now)
            )
            return Finding(f"its objective gave {old} at a stored point, and this one gives {new}")
    return Finding(noisy_runs=frozenset(noisy))


def _agree(job: Job, item: Stored, values: np.ndarray) -> bool:
    """An offset of the values does not widen the tolerance, except by its rounding."""
    old = item.values[-1]
    size = np.abs(old)
    margin = (
        _TOLERANCE * np.minimum(size, item.span or np.inf)
        + 8 * np.finfo(job.domain.dtype).eps * size
    )
    margin += _SHARE_OF_RANGE * (item.span or _SHARE_OF_RANGE)
    return values.shape == old.shape and bool(np.all(np.abs(values - old) <= margin))


def _could_be_drawn(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether two samples of noisy values may be of one function."""
    if old.shape[1:] != new.shape[1:]:
        return False
    deviation = np.maximum(old.std(axis=0), new.std(axis=0, ddof=1))
    reach = _MEANS_DIFFER * (1 / len(old) + 1 / len(new)) ** 0.5
    margin = deviation * (reach if len(old) >= _REPEATS else _VALUE_DIFFERS)
    return not np.any(
        np.abs(old.mean(axis=0) - new.mean(axis=0)) > margin + _TOLERANCE * np.abs(new[0])
    )


def probe_point(job: Job) -> list[np.ndarray]:
    """A fixed point of the first run's space. Its centre would hide a change of sign."""
    domain = of_run(job.domain, 0)
    with precision(domain.dtype):
        point = domain.start + domain.scale * np.sin(np.arange(1, 1 + domain.dim)).astype(
            domain.dtype
        )
        return jax.tree.leaves(jax.device_get(domain.decode_centre(point)))


def steady(values_now: Callable[[], np.ndarray]) -> list[str] | None:
    """Values as text for a file, or None if they are not the same twice."""
    first = values_now()
    is_steady = np.isfinite(first).all() and np.array_equal(first, values_now())
    return [f"{value:.9g}" for value in first] if is_steady else None


def constraints_probe(job: Job) -> list[str] | None:
    """A loosened constraint changes no stored value, so it is measured at a fixed point."""
    problem = job.context.problem
    places = [place for place, reads_aux in enumerate(problem.readers) if not reads_aux]

    def values_now() -> np.ndarray:
        own, x = of_run(problem.constraints, 0), job.users_domain.point_of(probe_point(job))
        with jax.enable_x64(job.context.is_x64):
            each = [problem.measure(place, own, x, None, np, float) for place in places]
        return np.array([number for item in each for number in (item.violation, item.size)])

    return steady(values_now) if places else None


def evaluated(
    job: Job, run: int, x: list[np.ndarray], key: np.ndarray | None
) -> tuple[np.ndarray, bool]:
    """One point's signed values, and whether it is feasible."""
    problem, fun = job.context.problem, job.context.problem.fun
    assert isinstance(fun, Host)
    args, constraints, loss = of_run((problem.args, problem.constraints, problem.loss), run)
    workers = 1 if isinstance(fun.workers, int) else fun.workers
    fun = dataclasses.replace(fun, cache=False, workers=workers)
    problem = problem._replace(fun=fun, args=args, constraints=constraints, loss=loss)
    domain = job.users_domain.replace(inequalities=0, equalities=0)
    rows, keys = [leaf[None] for leaf in x], None if key is None else key[None]
    with jax.enable_x64(job.context.is_x64):
        found = one_batch(problem, domain, rows, np.ones(1, bool), keys)
    values = found.values
    if found.objectives is not None:
        values = found.objectives[: objectives_in(found.objectives.T) or 1, 0]
    return np.asarray(values, float), found.violations is None or bool(found.violations[0] == 0)

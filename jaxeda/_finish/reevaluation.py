"""Fresh evaluations at the end of a noisy run, which make its answer and its value honest.

The finalists meet the same keys, and the one with the best mean wins. That mean has some luck in
it, so the winner is evaluated as often again. The points of a front all stay, and need one round.
A round goes in batches of one width, so that another number of repeats compiles nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.masking import any_in_batch
from .._backend.reductions import choose, count
from .._base import streams
from .._base.numeric import arrays_for
from .._base.struct import AnyArray, PyTree, of_run
from .._core.front import Front
from .._core.phase import width_by_values
from .._core.protocol import AlgorithmProtocol
from .._core.state import Candidates, State, has_started
from .._core.tracker import Record, Tracker
from .._driver.job import Job
from .._driver.run_queue import RunQueue, logged
from .._objective.objective import Evaluated
from .._result import Evaluations, Status
from ..kernels import random
from ..kernels.feasibility import feasible_first
from ..kernels.pareto import pareto_ranks
from ..kernels.selection import best_index, best_indices

_FINALISTS = 3
_SHARE_OF_BUDGET, _FEWEST_REPEATS, _MOST_REPEATS = 20, 2, 256  # One part in so many.
_EQUAL_BY_CHANCE = 16  # Fewer values may all be equal, though the objective is noisy.
_HOST_WIDTH = 256


class Finalists(Tracker):
    """The points to evaluate again, as a (dim, k) array, and how many of them count."""

    name: ClassVar[str] = "finalists"

    def result(self, algorithm: AlgorithmProtocol, state: State, record: Record) -> Record:
        if (front := state.front) is not None:
            finalists, like = (front.points, count(front.ranks < jnp.inf)), front.objectives.T
        else:
            assert state.recent is not None
            third = jnp.where(state.recent.feasible > 0, state.recent.inside, state.recent.point)
            points = jnp.stack([record.model["mean"], state.best_point, third], axis=1)
            finalists, like = (points, jnp.int32(_FINALISTS)), state.best_fun
        return record._replace(error=jnp.full_like(like, jnp.nan)).with_entry(self.name, finalists)


class Round(NamedTuple):
    """Evaluation i is of point i // repeats, with key i % repeats. The last axes count points.

    The rows of the sums are the objectives, and then the constraints. They are taken from `shift`,
    so that they keep their digits and equal values get no error at all.
    """

    points: Array
    key: Array
    repeats: Array
    left: Array  # The evaluations still to make.
    done: Array
    nfev: Array  # Of the run.
    failures: Array
    worked: Array
    shift: Array
    sums: Array
    squares: Array
    aux: PyTree  # That of an evaluation which worked.

    def batch(self, width: int) -> tuple[Array, Array, Array]:
        """The next points, their mask, and their (width, 2) keys."""
        owner, repeat, mask = self._places(width)
        return self.points[:, owner], mask, random.fold_in(self.key, repeat)

    def told(self, found: Evaluated) -> "Round":
        owner, _, mask = self._places(len(found.values))
        rows = found.values[None] if found.objectives is None else found.objectives
        failed = mask & jnp.any(jnp.isnan(rows), axis=0)
        rows = rows if found.constraints is None else jnp.concatenate([rows, found.constraints])
        is_own = lax.iota(jnp.int32, len(self.worked))[:, None] == owner[None]
        is_own &= (mask & ~failed)[None]
        first, is_new = jnp.argmax(is_own, axis=1), self.worked == 0
        shift = jnp.where(jnp.isfinite(rows[:, first]), rows[:, first], 0)
        shift = jnp.where(is_new[None], shift, self.shift)
        terms = jnp.where(is_own[None], (rows - shift[:, owner])[:, None], 0)

        def kept(old: Array, new: Array) -> Array:
            return jnp.where(jnp.broadcast_to(is_new, old.shape), new[..., first], old)

        return self._replace(
            left=self.left - count(mask),
            done=self.done + count(mask),
            nfev=self.nfev + count(found.counted(mask)),
            failures=self.failures + count(failed),
            worked=self.worked + jnp.sum(is_own, axis=1, dtype=jnp.int32),
            shift=shift,
            sums=self.sums + jnp.sum(terms, axis=2),
            squares=self.squares + jnp.sum(terms**2, axis=2),
            aux=choose(self.left > 0, jax.tree.map(kept, self.aux, found.aux), self.aux),
        )

    def moments(self) -> tuple[Array, Array]:
        """The means of the evaluations that worked, and their standard errors."""
        n = self.worked.astype(self.sums.dtype)[None]
        variance = jnp.maximum(self.squares - self.sums**2 / n, 0) / (n - 1)
        errors = jnp.sqrt(variance / n)
        return self.shift + self.sums / n, jnp.where(jnp.isnan(errors), jnp.inf, errors)

    def _places(self, width: int) -> tuple[Array, Array, Array]:
        index = lax.iota(jnp.int32, width)
        mask = index < self.left
        owner, repeat = jnp.divmod(
            (self.done + index) * mask.astype(jnp.int32), self.repeats.clip(1)
        )
        return owner, repeat, mask


# From the runs, their batches and their `nfev` to the values. All have a leading axis of runs.
Measure = Callable[[Any, Candidates, Any], Evaluated]


def set_aside(job: Job, budget: Any) -> AnyArray:
    """The part of a budget that the search leaves for the end."""
    points, xp = _points_counted(job), arrays_for(budget)
    if job.noise.repeats:
        return xp.full_like(budget, job.noise.repeats * points)
    repeats = xp.clip(budget // (_SHARE_OF_BUDGET * points), _FEWEST_REPEATS, _MOST_REPEATS)
    room = xp.minimum(budget // 2, budget - job.phases[0].width)
    return xp.where(repeats * points <= room, repeats * points, 0).astype(np.int32)


def most_evaluations(job: Job, searched: int) -> int:
    """Those that may follow a search of this length."""
    points = _points_counted(job) * job.noise.reevaluates
    return points * (job.noise.repeats or min(searched // 4 + _FEWEST_REPEATS, _MOST_REPEATS))


def _points_counted(job: Job) -> int:
    """The winner counts twice."""
    return job.front or _FINALISTS + 1


def batch_width(job: Job) -> int:
    if job.objective is None:
        return max(_HOST_WIDTH, 4 * job.domain.workers)
    return job.tiling.chunk or width_by_values(job.phases)


def reevaluated(job: Job, queue: RunQueue, measure: Measure | None = None) -> RunQueue:
    """`measure` stands in for a JAX objective."""
    if measure is not None and not queue.records.is_noisy.any():
        return queue
    rows: Any = np.arange(job.tiling.rows, dtype=np.int32)
    runs, repeats = job.run_at(rows, queue.device[0]), None

    def one_batch(carry: tuple[Round, Any]) -> tuple[Round, Any]:
        rounds = carry[0]
        if measure is None:
            return _told(job, runs, *carry, _in_jax(job, runs, rounds))
        found = measure(runs, _batches(rounds, batch_width(job)), rounds.nfev)
        return _told(job, runs, *carry, found._replace(residuals=None))

    def one_round(number: object, carry: tuple[Record, Any]) -> tuple[Record, Any]:
        state = _begun(job, number, runs, carry[0], repeats), carry[1]
        if measure is None:
            state = lax.while_loop(lambda s: any_in_batch(jnp.any(s[0].left > 0)), one_batch, state)
        while measure is not None and np.any(state[0].left):
            state = one_batch(state)
        return _concluded(job, number, runs, carry[0], state[0]), state[1]

    repeats, carry = _repeats(job, runs, queue.records), (queue.records, queue.log)
    if measure is None and not job.front:
        carry = lax.fori_loop(jnp.int32(0), jnp.int32(2), one_round, carry)
    else:
        for number in range(1 if job.front else 2):
            carry = one_round(np.int32(number), carry)
    return queue._replace(records=carry[0], log=carry[1])


@jax.jit
def _repeats(job: Job, runs: Array, records: Record) -> Array:
    def one(run: Array, record: Record) -> Array:
        # A run that has stopped at its target must still confirm it, and has budget to spare.
        share = jnp.where(record.status == int(Status.TARGET), 1, _SHARE_OF_BUDGET - 4)
        usual = record.nfev // (share.astype(jnp.int32) * _points_counted(job))
        wanted = job.noise.repeats or jnp.clip(usual, _FEWEST_REPEATS, _MOST_REPEATS)
        room = (of_run(job.limits, run).max_evals - record.nfev) // _points_counted(job)
        is_due = has_started(record) & record.is_noisy & (room >= _FEWEST_REPEATS)
        return jnp.where(is_due, jnp.minimum(wanted, room), 0)

    return jax.vmap(one)(runs, records)


@jax.jit
def _begun(job: Job, number: Array, runs: Array, records: Record, repeats: Array) -> Round:
    def one(run: Array, record: Record, repeats: Array) -> Round:
        domain, (points, wanted) = of_run(job.measured_domain, run), record.tracked["finalists"]
        points = jnp.where(number > 0, record.point[:, None], points)
        key = random.fold_in(random.substream(job.key_of(run), streams.REEVALUATION), record.nfev)
        size, zero = points.shape[1], jnp.int32(0)
        zeros = jnp.zeros((max(1, domain.objectives) + domain.constraint_rows, size), domain.dtype)
        aux = jax.tree.map(lambda a: jnp.broadcast_to(a[..., None], (*a.shape, size)), record.aux)
        left = repeats * jnp.where(number > 0, 1, wanted)
        counts = repeats, left, zero, record.nfev, record.failures, jnp.zeros(size, jnp.int32)
        return Round(domain.confine(key, points, "clip"), key, *counts, zeros, zeros, zeros, aux)

    return jax.vmap(one)(runs, records, repeats)


@functools.partial(jax.jit, static_argnums=1)
def _batches(rounds: Round, width: int) -> Candidates:
    points, mask, keys = jax.vmap(lambda own: own.batch(width))(rounds)
    return Candidates(points, mask, keys=keys)


def _in_jax(job: Job, runs: Array, rounds: Round) -> Evaluated:
    def one(item: tuple[Array, Round]) -> Evaluated:
        objective, domain = of_run((job.objective, job.measured_domain), item[0])
        points, _, keys = item[1].batch(batch_width(job))
        return objective.batch(domain, points, keys.T if objective.noisy else None)

    tile = job.tiling.tile
    return lax.map(one, (runs, rounds), batch_size=tile if tile > 1 else None)


@jax.jit
def _told(
    job: Job, runs: Array, rounds: Round, log: Evaluations | None, found: Evaluated
) -> tuple[Round, Any]:
    batch = _batches(rounds, found.values.shape[1])
    return jax.vmap(Round.told)(rounds, found), logged(job, log, runs, rounds.nfev, batch, found)


@jax.jit
def _concluded(job: Job, number: Array, runs: Array, records: Record, rounds: Round) -> Record:
    def one(run: Array, record: Record, own: Round) -> Record:
        after = record._replace(nfev=own.nfev, failures=own.failures)
        if job.front:
            after = _with_front(job, after, own)
        else:
            picked = _drawn_inside(_with_best(job, run, after, own, errors_allowed=1), own)
            final = _with_verdict(job, run, _with_best(job, run, after, own, 3), own)
            after = choose(number > 0, final, picked)
        return choose(own.done > 0, after, record)

    return jax.vmap(one)(runs, records, rounds)


def _violations(own: Round, objectives: int, errors_allowed: int) -> Array:
    """A constraint holds unless its mean is clearly above 0."""
    means, errors = (part[objectives:] for part in own.moments())
    excess = means - errors_allowed * jnp.where(errors < jnp.inf, errors, 0)
    return jnp.sum(jnp.where((excess <= 0) | (own.worked == 0)[None], 0, means), axis=0)


def _with_best(job: Job, run: Array, record: Record, own: Round, errors_allowed: int) -> Record:
    (means, errors), violations = own.moments(), _violations(own, 1, errors_allowed)
    best = best_index(jnp.where(own.worked > 0, feasible_first(means[0], violations), jnp.nan))
    parts = own.points, means[0], errors[0], violations, own.aux
    point, fun, error, violation, aux = jax.tree.map(lambda part: part[..., best], parts)
    x = of_run(job.domain, run).decode_one(point)
    return record._replace(point=point, x=x, fun=fun, error=error, violation=violation, aux=aux)


def _drawn_inside(record: Record, own: Round) -> Record:
    """A search ends beyond a noisy constraint, where its lucky points seemed feasible.

    So the centre moves towards the last finalist, which lies well inside, until the constraints'
    means should hold. That point takes the winner's place if it promises to be better.
    """
    if len(own.sums) == 1:
        return record
    means, errors = own.moments()
    centre, inside = means[:, 0], means[:, -1]
    excess = (centre + errors[:, 0])[1:]
    share = jnp.max(jnp.where(excess > 0, excess / (centre - inside)[1:].clip(0), 0))
    promise = centre[0] + share * (inside[0] - centre[0])
    is_better = (share <= 1) & ((promise < record.fun) | (record.violation != 0))
    point = own.points[:, 0] + share * (own.points[:, -1] - own.points[:, 0])
    is_noisy = jnp.any((errors[1:, 0] > 0) & (excess > 0))
    return record._replace(point=jnp.where(is_better & is_noisy, point, record.point))


def _with_verdict(job: Job, run: Array, record: Record, own: Round) -> Record:
    """Fresh values overrule what earlier ones said of feasibility and of the targets."""
    fun = jnp.where(record.violation == 0, record.fun, jnp.inf)
    assert record.error is not None
    # Three standard errors, and more where few values have measured them.
    bound = fun + record.error * (3 + 12 / (own.worked[0] - 1).astype(fun.dtype))
    bound = jnp.where((record.error > 0) | (own.worked[0] >= _EQUAL_BY_CHANCE), bound, jnp.inf)
    status, target = record.status, of_run(job.limits, run).target
    was_doomed = (status == int(Status.INFEASIBLE)) | (status == int(Status.NO_FINITE_VALUE))
    for holds, code in (
        (was_doomed, Status.MAX_EVALS),
        ((status == int(Status.TARGET)) & ~(fun <= target), Status.UNCONFIRMED),
        (bound <= target, Status.TARGET),
        (~(record.fun < jnp.inf), Status.NO_FINITE_VALUE),
        (record.violation != 0, Status.INFEASIBLE),
    ):
        status = jnp.where(holds, int(code), status)
    if (hits := record.tracked.get("hits")) is not None:
        targets = of_run(job.targets, run)
        hits = jnp.where((hits < 0) & (bound <= targets), record.nfev, hits)
        record = record.with_entry("hits", jnp.where(fun <= targets, hits, -1))
    return record._replace(status=status)


def _with_front(job: Job, record: Record, own: Round) -> Record:
    rows = job.domain.objectives
    (means, errors), violations = (a[:rows] for a in own.moments()), _violations(own, rows, 3)
    counts = jnp.all(means < jnp.inf, axis=0) & (violations < jnp.inf)
    values = jnp.where(counts[None, :], means, jnp.inf)
    violations = jnp.where(counts, violations, jnp.inf)
    ranks = pareto_ranks(values, violations, job.front)
    order = best_indices(ranks, job.front)
    parts = Front(None, values, violations, ranks, own.aux), errors  # type: ignore[arg-type]
    front, errors = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0)[order], parts)
    points = jax.tree.map(lambda leaf: leaf[order], record.tracked["front"].points)
    return record._replace(error=errors).with_entry("front", front._replace(points=points))

"""How a pool's runs pass through its tile of slots.

The tile bounds memory and fits the cache. A slot whose run has stopped takes the next run, so a
batch costs about the generations that its runs use. All of this is traced; nothing here talks to
another device.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import generation
from .._core.state import Evaluated, State
from .._core.struct import of_run
from .._objective.objective import noise_keys
from .._result import History, Status
from ..kernels.reductions import apart, choose, count, first_true, running_count, when
from .job import Job
from .pool import Parked, Pool, Tally, record_of

_RUNNING = int(Status.RUNNING)


class Offer(NamedTuple):
    """The batch of each slot in one phase. Every leaf has a leading axis of slots."""

    points: Array
    mask: Array
    complete: Array  # Whether the mask holds every point that the algorithm asked for.
    left: Any  # With guards, the budget; only the evaluation shows where it cuts the mask.

    def seen(self, mask: Array) -> "Offer":
        """The offer with only these of its points evaluated."""
        return self._replace(mask=mask, complete=self.complete & jnp.all(mask == self.mask, axis=1))


def within_budget(offered: Offer, called: Any, xp: Any) -> Any:
    """The mask up to the first call of the objective that the budget does not allow."""
    calls = xp.cumsum(offered.mask & called, axis=1, dtype=xp.int32)
    return offered.mask & (calls <= offered.left[:, None])


def advance(job: Job, pool: Pool, generations: Array | None) -> Pool:
    """Step the tile some more generations, or with None to the end of the queue."""
    phases = range(len(job.algorithm._widths(job.domain)))

    def allowed(done: Array) -> Array | bool:
        return True if generations is None else done < generations

    def run_phase(phase: int, pool: Pool, done: Array) -> tuple[Pool, Array]:
        def goes_on(carry: tuple[Pool, Array, Array]) -> Array:
            pool, done, first = carry
            # Every phase gets one turn before a refill, which keeps the slots in step.
            return (
                allowed(done)
                & jnp.any(_active(job, pool, phase))
                & (first | ~wants_refill(job, pool))
            )

        def turn(carry: tuple[Pool, Array, Array]) -> tuple[Pool, Array, Array]:
            pool, done, first = carry
            offered = offer(job, pool, phase)
            evaluated = _evaluate(job, pool, offered)
            if job.plan.guarded:
                offered = offered.seen(within_budget(offered, evaluated.called, jnp))
            pool = accept(job, pool, phase, offered, evaluated)
            return (
                pool,
                done + int(job.algorithm._ends_generation(job.domain, phase)),
                jnp.zeros_like(first),
            )

        kept, pool = pool, pool._replace(records=None, parked=None)
        pool, done, _ = lax.while_loop(goes_on, turn, (pool, done, jnp.ones((), bool)))
        return pool._replace(records=kept.records, parked=kept.parked), done

    def one_round(carry: tuple[Pool, Array]) -> tuple[Pool, Array]:
        pool, done = refill(job, carry[0]), carry[1]
        for phase in phases:
            pool, done = run_phase(phase, pool, done)
        return harvest(job, pool), done

    start = pool, jnp.zeros((), jnp.int32)
    return lax.while_loop(
        lambda carry: allowed(carry[1]) & unfinished(job, carry[0]), one_round, start
    )[0]


def unfinished(job: Job, pool: Pool) -> Array:
    return jnp.any(pool.running) | (_waiting(job, pool) > 0)


def progress(job: Job, pool: Pool) -> Array:
    """The runs done, with a share for each that is running. -> (1,) float32."""
    shares = _each(job, job.share_spent)(runs(job, pool), pool.states)
    return pool.taken.astype(jnp.float32) - jnp.sum(jnp.where(pool.running, 1 - shares, 0))


def refill(job: Job, pool: Pool) -> Pool:
    """Start waiting runs in the free slots, if there are enough of those to be worth it."""

    def fill(slots: Pool) -> Pool:
        place = running_count(~slots.running) - 1
        takes = ~slots.running & (place < _waiting(job, slots))
        # Slots that never get a run borrow a row, so that even their points are valid.
        unused = (slots.taken[0] == 0) & ~takes
        row = jnp.where(takes, slots.taken[0] + place, jnp.where(unused, job.plan.rows, slots.row))
        row, takes, changes = apart((row, takes, takes | unused))
        run = runs(job, slots._replace(row=row))
        fresh, running = _each(job, job.start)(run), takes
        if pool.parked is not None:
            parked = jax.tree.map(
                lambda kept: kept[jnp.minimum(row, job.plan.rows - 1)], pool.parked
            )
            fresh, whole = _each(job, choose)(
                parked.state._started, parked, Parked(fresh, Tally.of(fresh))
            )
            slots = slots._replace(whole=_each(job, choose)(takes, whole, slots.whole))
            running &= _each(job, job.status)(run, fresh) == _RUNNING
        return slots._replace(
            taken=slots.taken + count(takes),
            row=row,
            running=slots.running | running,
            states=_each(job, choose)(changes, fresh, slots.states),
        )

    slots = pool._replace(records=None, history=None, parked=None)
    slots = when(wants_refill(job, pool), fill, slots)
    return slots._replace(records=pool.records, history=pool.history, parked=pool.parked)


def offer(job: Job, pool: Pool, phase: int) -> Offer:
    """The next batch of each slot in this phase, cut to what its budget allows."""

    def one(run: Array, state: State, active: Array) -> Offer:
        algorithm, limits = of_run((job.algorithm, job.limits), run)
        points, wanted = algorithm._propose(state.key, state.domain, state.search, phase)
        left = jnp.where(active, limits.max_evals - state.nfev, 0)
        if job.plan.guarded:
            return Offer(points, wanted & active, active, left)
        position = lax.iota(jnp.int32, wanted.shape[0]) - first_true(wanted)
        return Offer(
            points, wanted & (position < left), apart(active & (count(wanted) <= left)), None
        )

    return _each(job, one)(runs(job, pool), pool.states, _active(job, pool, phase))


def decode(job: Job, pool: Pool, offered: Offer, noisy: bool) -> tuple[Any, Array | None]:
    """The offer as the leaves of the user's points, with their keys if the objective takes one."""

    def one(state: State, points: Array) -> tuple[Any, Array | None]:
        return jax.tree.leaves(state.domain.decode(points)), noise_keys(
            state.key, points.shape[1]
        ) if noisy else None

    return _each(job, one)(pool.states, offered.points)


def accept(job: Job, pool: Pool, phase: int, offered: Offer, evaluated: Evaluated) -> Pool:
    """Tell each slot its values, and see which runs stop."""

    def one(run: Array, state: State, offered: Offer, evaluated: Evaluated) -> tuple[State, Array]:
        algorithm, (points, mask, complete, _) = of_run(job.algorithm, run), offered
        state, _ = generation.absorb(algorithm, state, points, mask, evaluated, phase, complete)
        state = apart(state)
        return state, job.status(run, state) == _RUNNING

    states, going = _each(job, one)(runs(job, pool), pool.states, offered, evaluated)
    pool = pool._replace(states=states, running=pool.running & going)
    if job.plan.keeps_states:
        pool = pool._replace(
            whole=_each(job, choose)(offered.complete, Tally.of(states), pool.whole)
        )
    if not job.plan.history:
        return pool
    ended = ~going | job.algorithm._ends_generation(job.domain, phase)
    return _write_history(job, pool, jnp.any(offered.mask, axis=1) & ended)


def harvest(job: Job, pool: Pool) -> Pool:
    """Bring the records of the runs in the slots up to date."""
    current = _each(job, functools.partial(record_of, job))(runs(job, pool), pool.states)
    row = jnp.where(pool.taken[0] > 0, pool.row, job.plan.rows)
    old, new = (
        (pool.records, pool.parked),
        (current, Parked(pool.states, pool.whole) if job.plan.keeps_states else None),
    )
    records, parked = jax.tree.map(lambda kept, now: kept.at[row].set(now, mode="drop"), old, new)
    return pool._replace(records=records, parked=parked)


def runs(job: Job, pool: Pool) -> Array:
    """Which run each slot holds. (tile,)."""
    return job.run_at(pool.row, pool.device[0])


def phases(job: Job, pool: Pool) -> Array:
    """Each slot's phase, and -1 where no run is going. (tile,)."""

    def one(run: Array, state: State) -> Array:
        return of_run(job.algorithm, run)._phase(state.domain, state.search)

    return jnp.where(pool.running, _each(job, one)(runs(job, pool), pool.states), -1)


def _active(job: Job, pool: Pool, phase: int) -> Array:
    return phases(job, pool) == phase


def _evaluate(job: Job, pool: Pool, offered: Offer) -> Evaluated:
    def one(run: Array, state: State, points: Array) -> Evaluated:
        return of_run(job.objective, run).batch(state.domain, state.key, points)

    return _each(job, one)(runs(job, pool), pool.states, offered.points)


def _waiting(job: Job, pool: Pool) -> Array:
    devices = jnp.int32(job.plan.devices)
    return lax.div(job.count - pool.device[0] + devices - 1, devices) - pool.taken[0]


def wants_refill(job: Job, pool: Pool) -> Array:
    # With several phases, runs that start together stay in step, so it pays to wait for more.
    share = 8 if len(job.algorithm._widths(job.domain)) == 1 else 4
    return (_waiting(job, pool) > 0) & (count(~pool.running) >= max(1, job.plan.tile // share))


def _write_history(job: Job, pool: Pool, stepped: Array) -> Pool:
    plan = job.plan

    def one(run: Array, state: State) -> tuple[Array, History]:
        if plan.every_generation:
            entry = state.nit - 1
        else:
            entry = (
                jnp.ceil(job.share_spent(run, state) * (plan.history * (1 - 1e-6))).astype(
                    jnp.int32
                )
                - 1
            )
        spread = of_run(job.algorithm, run)._spread(state.domain, state.search)
        return entry, History(state.best_fun, state.nfev, spread)

    entry, now = _each(job, one)(runs(job, pool), pool.states)
    at = (
        jnp.where(stepped & (entry >= 0), pool.row, plan.rows),
        jnp.minimum(entry, plan.history - 1),
    )
    history = jax.tree.map(lambda kept, new: kept.at[at].set(new, mode="drop"), pool.history, now)
    return pool._replace(history=history)


def _each(job: Job, function: Callable[..., Any]) -> Callable[..., Any]:
    """`vmap` over the slots. One slot goes without, which keeps its slices and branches cheap."""
    if job.plan.tile > 1:
        return jax.vmap(function)

    def alone(*args: Any) -> Any:
        inputs = jax.tree.map(lambda leaf: leaf[0], args)
        return jax.tree.map(lambda leaf: leaf[None], function(*inputs))

    return alone

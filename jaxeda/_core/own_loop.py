"""`init`, `ask`, `tell` and `step` for a user's own loop, around those of `generation`.

Here a batch is rows of the user's space, and it may come back in any order, size or state.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array, lax

from .._backend import meshes
from .._backend.gathers import take_columns
from .._backend.ranking import invert
from .._backend.reductions import choose, count, first_true, pinned, running_count
from .._base import checks, exact, nesting
from .._base.numeric import arrays_for, cast
from .._base.struct import AnyArray, PyTree
from .._domain.domain import Domain
from .._objective.noise import Noise
from .._objective.objective import Evaluated
from ..kernels.selection import true_indices
from . import generation, own_code
from .best import feedback_on
from .generation import Plan
from .matching import place
from .phase import widest
from .protocol import AlgorithmProtocol
from .state import Batch, Candidates, Info, Rows, State, Waiting
from .trackers import FrontTracker

_QUIET = Noise()


def _plan(algorithm: AlgorithmProtocol, domain: Domain, size: int, noise: Noise = _QUIET) -> Plan:
    """`size` is that of the front, if there are several objectives."""
    trackers = (FrontTracker(size),) if domain.objectives else ()
    return Plan(cast(algorithm, domain.dtype), trackers, noise=noise)


def front_size(state: State) -> int:
    return 0 if state.front is None else len(state.front.ranks)


@functools.partial(jax.jit, static_argnames="size")
def first_state(algorithm: AlgorithmProtocol, key: Array, domain: Domain, size: int = 0) -> State:
    """Make a first state, with room for rows that must wait: half of the widest batch."""
    room = max(1, widest(algorithm.batch_plan(domain)) // 2)
    values = jnp.zeros(room, domain.dtype)
    rows = Rows(jnp.zeros((domain.dim, room), domain.dtype), jnp.zeros(room, bool), values, values)
    if domain.constraint_rows:
        rows = rows._replace(constraints=jnp.zeros((domain.constraint_rows, room), domain.dtype))
    state = generation.with_summary(
        algorithm, generation.init(_plan(algorithm, domain, size), key, domain)
    )
    if domain.objectives:
        rows = rows._replace(objectives=jnp.zeros((domain.objectives, room), domain.dtype))
    return state.replace(waiting=Waiting(rows, jnp.zeros((), bool)))


class _Asked(NamedTuple):
    """The proposal, padded to the widest batch."""

    points: Array
    mask: Array
    columns: Array  # The points in the user's units.


def ask(algorithm: AlgorithmProtocol, state: State) -> Batch:
    leaves, asked = _asked(algorithm, state)
    return Batch(state.domain.point_of(leaves, asked.mask.shape), asked.mask)


def _asked(algorithm: AlgorithmProtocol, state: State) -> tuple[list[Array], _Asked]:
    version = own_code.version_of(algorithm, state.domain, state.search, proposes=True)
    with own_code.scope(version):
        return meshes.unmarked_call(_ask, algorithm, state)


def step(
    algorithm: AlgorithmProtocol,
    state: State,
    evaluate: Callable[[Domain, Candidates, list[Array]], Evaluated],
    noise: Noise,
    is_noisy: bool,
) -> tuple[State, Info]:
    """`evaluate` takes the domain, a batch, and its points as leaves with an axis of rows."""
    state = state.replace(domain=state.domain.replace(noisy=is_noisy))

    def take_turn(phase: int) -> tuple[State, Info]:
        batch, x = _propose(algorithm, state, phase, noise)
        return _finish(algorithm, state, batch[:2], evaluate(state.domain, batch, x), phase)

    after, info = generation.in_phase(algorithm, state, take_turn)
    return after.replace(domain=after.domain.replace(noisy=False)), info


@functools.partial(jax.jit, static_argnums=(2, 3))
def _propose(
    algorithm: AlgorithmProtocol, state: State, phase: int, noise: Noise = _QUIET
) -> tuple[Candidates, list[Array]]:
    batch = generation.ask(_plan(algorithm, state.domain, front_size(state), noise), state, phase)
    return batch, jax.tree.leaves(state.domain.decode(batch.points))


@functools.partial(jax.jit, static_argnums=4)
def _finish(
    algorithm: AlgorithmProtocol,
    state: State,
    points_and_mask: tuple[Array, Array],
    evaluated: Evaluated,
    phase: int,
) -> tuple[State, Info]:
    plan = _plan(algorithm, state.domain, front_size(state))
    state, told = generation.tell(plan, state, Candidates(*points_and_mask), evaluated, phase)
    spread = plan.algorithm.spread(state.domain, state.search)
    info = Info(told.best.fun, state.best_fun, state.nfev, spread)
    return generation.with_summary(plan.algorithm, state), info


@jax.jit
def _ask(algorithm: AlgorithmProtocol, state: State) -> tuple[list[Array], _Asked]:
    assert state.waiting is not None
    width, told = widest(algorithm.batch_plan(state.domain)), count(state.waiting.rows.mask)

    def padded(phase: int) -> tuple[Array, Array]:
        points, mask = _propose(algorithm, state, phase)[0][:2]
        extra = width - len(mask)
        return jnp.pad(points, [(0, 0), (0, extra)], mode="edge"), jnp.pad(mask, (0, extra))

    points, mask = generation.in_phase(algorithm, state, padded)
    # Pinned, so that the rows given out and those remembered are the same numbers.
    points, domain = pinned(points), state.domain
    leaves = jax.tree.leaves(domain.decode(points))
    # Whoever tells only the first few rows each time must get new ones in front.
    later = (running_count(mask) - 1 + told) % jnp.maximum(count(mask), 1)
    order = jnp.where(mask, true_indices(mask, width)[later], lax.iota(jnp.int32, width))
    return [leaf[order] for leaf in leaves], _Asked(points, mask, domain.columns(leaves))


def tell(
    algorithm: AlgorithmProtocol,
    state: State,
    batch: Batch,
    values: npt.ArrayLike,
    violations: npt.ArrayLike | None,
) -> State:
    checks.instance("batch", batch, Batch, "jaxeda.Batch(x)")
    leaves = checked_leaves(state.domain, batch.x, "batch.x")
    size = len(leaves[0])
    mask = np.ones(size, bool) if batch.mask is None else batch.mask
    evaluated = _evaluated(state.domain, size, values, violations)
    mask = _one_per_row("batch.mask", mask, size, np.dtype(bool))
    if getattr(getattr(values, "dtype", None), "kind", "") != "f":
        _check_exact(state, values, mask)
    if size == 0:
        return state
    # The same program gives the same bits. Inside the caller's programs, ask may round otherwise.
    asked = _asked(algorithm, state)[1]
    learn = functools.partial(_tell, inexact=checks.is_traced(asked))
    learns_from = own_code.FeedbackKind(is_constrained=violations is not None, is_told=True)
    with own_code.scope(
        own_code.version_of(algorithm, state.domain, state.search, learns_from=learns_from)
    ):
        told, faults = meshes.unmarked_call(learn, algorithm, state, asked, leaves, mask, evaluated)
    if not checks.is_traced(faults):
        outside, missing = np.asarray(faults).tolist()
        if outside >= 0:
            row = state.domain.point_of([leaf[outside] for leaf in leaves])
            raise ValueError(f"row {outside} of batch.x is not a point of the space: {row}")
        if missing:
            raise ValueError(
                f"this batch of {type(algorithm).__name__} is a fixed design, and needs every "
                f"point that was asked, unchanged and in any order; it lacks {missing} of them"
            )
    return told


def _check_exact(state: State, values: Any, mask: Any) -> None:
    """Large whole numbers do no harm once the run has a value that is exact and better."""
    if not checks.is_traced((values, mask, state.best_fun)) and np.any(mask):
        values = np.reshape(values, (len(mask), -1))[np.asarray(mask)]
        if values.dtype.kind != "f" and float(np.min(values)) <= float(state.best_fun):
            exact.check_least("values", values, state.domain.dtype)


def _evaluated(domain: Domain, size: int, values: Any, violations: Any) -> Evaluated:
    rows = each = None
    if domain.objectives:
        rows = arrays_for(values).asarray(values).astype(domain.dtype).T
        if rows.shape != (domain.objectives, size):
            raise ValueError(
                f"values must have shape ({size}, {domain.objectives}), with a column for each "
                f"objective, got {rows.shape[::-1]}"
            )
    values = _one_per_row(
        "values", values if rows is None else rows.max(axis=0), size, domain.dtype
    )
    if violations is None:
        return Evaluated(values, None, objectives=rows)
    xp = arrays_for(violations)
    if domain.constraint_rows:
        each = xp.asarray(violations).astype(domain.dtype).T
        if each.shape != (domain.constraint_rows, size):
            raise ValueError(
                f"violations must have shape ({size}, {domain.constraint_rows}), with a column for "
                f"each constraint that init was told of, got {each.shape[::-1]}"
            )
        violations = xp.where(each <= 0, 0, each).sum(axis=0)
    violations = _one_per_row("violations", violations, size, domain.dtype)
    return Evaluated(values, violations, None, each, objectives=rows)


def checked_leaves(domain: Domain, x: PyTree, name: str) -> list[Any]:
    nesting.check_depth(**{name: x})
    try:
        leaves = [_as_array(leaf) for leaf in domain.leaves_of(x)]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold rows of {domain.describe()} ({error})") from None
    found = [leaf.shape for leaf in leaves]
    if not found[0] or found != [(found[0][0], *block.shape) for block in domain.blocks]:
        raise ValueError(
            f"{name} must hold {domain.describe()}, with a leading axis of rows; "
            f"got shape {', '.join(map(str, found))}"
        )
    return exact.for_jax(name, leaves)


def _as_array(values: Any) -> AnyArray:
    return values if isinstance(values, jax.Array) else arrays_for(values).asarray(values)


def _one_per_row(name: str, values: Any, rows: int, dtype: np.dtype) -> AnyArray:
    values = arrays_for(values).asarray(values)
    if values.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"{name} must have shape ({rows},), one for each row of batch.x, got {values.shape}"
            + "; for several objectives, give init their number"
            * (name == "values" and values.ndim == 2)
        )
    with np.errstate(over="ignore"):
        return values.reshape(rows).astype(dtype)


def _as_told(expected: Array, told: Array) -> Array:
    """The proposal, with each point as it was told if that differs by rounding alone."""
    shared = min(expected.shape[1], told.shape[1])
    old, new = expected[:, :shared], told[:, :shared]
    rounding = 8 * jnp.finfo(old.dtype).eps * jnp.max(jnp.abs(expected), axis=1, keepdims=True)
    is_same = jnp.all(jnp.abs(new - old) <= rounding, axis=0, keepdims=True)
    return expected.at[:, :shared].set(jnp.where(is_same, new, old))


@functools.partial(jax.jit, static_argnames="inexact")
def _tell(
    algorithm: AlgorithmProtocol,
    state: State,
    asked: _Asked,
    leaves: list[Array],
    mask: Array,
    evaluated: Evaluated,
    inexact: bool,
) -> tuple[State, Array]:
    """The next state, with the first row outside the space or -1, and what a design lacks."""
    domain, waiting, size = state.domain, state.waiting, len(mask)
    assert waiting is not None
    plan, columns = _plan(algorithm, domain, front_size(state)), domain.columns(leaves)
    algorithm = plan.algorithm
    outside = mask & ~domain.encode(columns)[1]
    constrained = evaluated.violations is not None
    violations = evaluated.violations if constrained else jnp.zeros_like(evaluated.values)
    each = evaluated.constraints
    if domain.constraint_rows and not constrained:
        each = jnp.zeros((domain.constraint_rows, size), domain.dtype)
    new = Rows(columns, mask & ~outside, evaluated.values, violations, each, evaluated.objectives)
    rows = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), new, waiting.rows)

    def learn(phase: int) -> tuple[State, Array]:
        kind = algorithm.batch_plan(domain)[phase]
        width, is_design = kind.width, kind.is_design
        proposed, wanted, expected = (part[..., :width] for part in asked)
        proposal, row, original = place(
            _as_told(expected, columns) if inexact else expected, wanted, rows
        )
        is_own = proposal >= 0
        # A proposal holds more than its row shows, such as where an integer lies in its cell.
        is_finer = is_own[None, :] & (~domain.of_kind("real") | domain.periodic)[:, None]
        if domain.is_conditional:
            is_finer |= is_own[None, :] & ~domain.active(rows.columns)
        points = jnp.where(is_finer, proposed[:, proposal], domain.encode(rows.columns)[0])
        # Every row reaches the best point and the front at once, even one that must wait.
        kept = generation.track(plan, state, Candidates(points[:, :size], new.mask), evaluated)
        after, best = kept.after, kept.best._replace(improved=kept.best.improved | waiting.improved)

        missing = count(wanted) - count(is_own) if is_design else jnp.int32(0)
        ready = missing == 0 if is_design else 2 * count(rows.mask) >= count(wanted)
        if is_design:  # Further rows must not take the place of any.
            row = invert(jnp.where(is_own, proposal, len(row)), len(row))
        told = Evaluated(rows.values, rows.violations, None, rows.constraints)
        told = told if constrained else Evaluated(rows.values, None)
        told = jax.tree.map(lambda part: part[..., row], told._replace(objectives=rows.objectives))
        placed = Candidates(jnp.where(wanted[None, :], take_columns(points, row), proposed), wanted)
        if state.front is None:
            feedback = feedback_on(after, placed, told, best)
        else:
            feedback = generation.track(plan, after, placed, told).feedback
        feedback = feedback.replace(phase=phase, original=original, foreign=wanted & ~is_own[row])
        after = generation.learn(plan, after, feedback, best.flat, ready)

        room = len(waiting.rows.mask)
        left = jax.tree.map(lambda part: part[..., true_indices(rows.mask, room)], rows)
        left = left._replace(mask=lax.iota(jnp.int32, room) < count(rows.mask))
        empty = jax.tree.map(jnp.zeros_like, waiting)
        waits = choose(ready | is_design, empty, Waiting(left, best.improved))
        return after.replace(nfev=after.nfev + count(outside), waiting=waits), missing

    after, missing = generation.in_phase(algorithm, state, learn)
    after = generation.with_summary(algorithm, after)
    return after, jnp.stack([jnp.where(jnp.any(outside), first_true(outside), -1), missing])

"""A job as part of the caller's program, with the derivatives of an optimum.

A search picks among samples, so differentiating its steps gives 0. Instead `fun` moves as the
objective does at the best point (the envelope theorem), and `x` so that the gradient stays 0
(the implicit function theorem). Where these do not apply, using the derivative is an error.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from .._backend import meshes
from .._backend.refusal import refused
from .._backend.retracing import trace_cached
from .._backend.tracing import Traced
from .._base.numeric import precision
from .._base.struct import AnyArray, PyTree, of_run
from .._domain.domain import Domain
from .._driver.job import Job
from .._driver.traced_runs import searched
from .._fit_result import FitResult
from .._result import Result
from ..kernels import linalg
from .fits import with_traced_errors
from .polish import polish
from .reevaluation import reevaluated
from .result import result_of

_LARGEST_HESSIAN = 256
_STATIONARY = 0.01  # The longest Newton step at an optimum, as a share of the variable's size.


class _Traits(NamedTuple):
    batched: bool
    maximize: bool
    constrained: bool
    noisy_or_guarded: bool
    has_rows: bool

    @classmethod
    def of(cls, job: Job) -> Self:
        problem = job.context.problem
        has_rows = job.front > 0 or any(own.name == "minima" for own in job.trackers)
        return cls(
            batched=job.context.batched,
            maximize=problem.maximize,
            constrained=bool(problem.constraints),
            noisy_or_guarded=problem.noisy or job.spares_calls,
            has_rows=has_rows,
        )


def run_traced(job: Job) -> Result:
    assert job.objective is not None
    own = job.replace(objective=None)
    plain = meshes.marked(own).replace(objective=job.objective, context=job.context)
    return meshes.marked(_differentiable(plain), meshes.varying_axes(own) | job.objective.varies)


def _differentiable(job: Job) -> Result:
    assert job.objective is not None

    def search(_: None, value: Traced) -> tuple[Result, Array]:
        assert job.objective is not None
        own = meshes.meshless(job.replace(objective=job.objective.replace(value=value)))
        own = own.replace(context=job.context)
        queue = searched(own)
        queue = queue if own.polish is None else polish(own, queue)
        queue = reevaluated(own, queue) if own.noise.reevaluates else queue
        queue = queue if own.context.problem.loss is None else with_traced_errors(own, queue)
        return result_of(own, queue), queue.records.point

    # Tracing the search brings out every tracer that it reads, even one in a schedule's closure.
    value = job.objective.value
    settings = Traced.of(search, None, (value,), reusable=False, trace=trace_cached)

    @jax.custom_jvp
    def solve(settings: Traced, value: Traced, domain: Domain) -> tuple[Result, Array]:
        return meshes.each_on_its_device(Traced.__call__, settings, value)

    # The rule outlives this trace, so it may hold none of its tracers.
    dtype, traits = job.domain.dtype, _Traits.of(job)

    def differentiate(primals: PyTree, tangents: PyTree) -> Any:
        with precision(dtype):
            result, points = solve(*primals)
            # The points move too, so that this rule can be differentiated in turn.
            moved = _tangents(traits, result, points, primals, tangents)
            return (result, points), meshes.marked(moved)

    solve.defjvp(differentiate, symbolic_zeros=True)
    return solve(settings, value, job.domain)[0]


def _tangents(
    traits: _Traits, result: Result, points: Array, primals: PyTree, tangents: PyTree
) -> tuple[Result, Array]:
    _, value, domain = primals
    given = [leaf for leaf in jax.tree.leaves(tangents) if _moves(leaf)]
    leaves, structure = jax.tree.flatten(value)
    moving = {i: leaf for i, leaf in enumerate(jax.tree.leaves(tangents[1])) if _moves(leaf)}
    inputs, directions = [jnp.asarray(leaves[i]) for i in moving], list(moving.values())

    def objective(run: Array, point: Array, inputs: list[Array]) -> Array:
        changed = dict(zip(moving, inputs, strict=True))
        now = jax.tree.unflatten(structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)])
        return of_run(now, run)(of_run(domain, run).decode_one(point), None)[0]

    def change_at(run: Array, point: Array) -> Array:
        return jax.jvp(functools.partial(objective, run, point), (inputs,), (directions,))[1]

    def change_of_fun(gradient: Callable[..., Any], run: Array, point: Array) -> Array:
        change = change_at(run, point)
        sensitivity = gradient(functools.partial(objective, run), 1)
        jumps = _jumps(of_run(domain, run), lambda at: sensitivity(at, inputs), point)
        return change * jnp.where(jumps, jnp.nan, -1 if traits.maximize else 1).astype(point.dtype)

    def change_of_point(
        gradient: Callable[..., Any], run: Array, point: Array
    ) -> tuple[PyTree, Array]:
        own, slope = of_run(domain, run), gradient(functools.partial(objective, run))
        drift = jax.jvp(functools.partial(slope, point), (inputs,), (directions,))[1]
        step, is_known = _newton_step(own, lambda at: slope(at, inputs), point, drift)
        # At a kink the slope has no drift at all, along which reverse mode could pass the NaN back.
        step += jnp.where(is_known, 0, jnp.nan).astype(point.dtype) * change_at(run, point)
        return jax.jvp(own.decode_one, (point,), (step,))[1], step

    def unbatched(tree: PyTree) -> PyTree:
        return tree if traits.batched else jax.tree.map(_first_row, tree)

    def derivative(
        name: str, obstacle: str | None, change: Callable[..., Any], like: PyTree
    ) -> Any:
        """With an axis of runs."""
        # Loops of unknown length allow forward mode only.
        modes: list[Any] = [jax.grad, jax.jacfwd] if obstacle is None else []
        for mode in modes:
            try:
                runs = jnp.arange(len(points), dtype=jnp.int32)
                return jax.vmap(functools.partial(change, mode))(runs, points)
            except (TypeError, ValueError, NotImplementedError):
                obstacle = "JAX cannot differentiate the objective often enough"
        refusal = f"result.{name} has no derivative here, since {obstacle}"
        return _like(like, lambda leaf: refused(leaf, given, refusal))

    obstacle = None
    if traits.has_rows:
        obstacle = "the points of a front, or of optima, are not followed one by one"
    elif any(map(_moves, jax.tree.leaves(tangents[0]))):
        obstacle = "more than the objective varies: a bound, the start, a constraint or a setting"
    elif traits.noisy_or_guarded:
        obstacle = "the objective is noisy, guarded by keep_feasible, or begins with initial"
    found = result if traits.batched else jax.tree.map(lambda leaf: leaf[None], result)
    fun = derivative("fun", obstacle, change_of_fun, found.fun)
    if traits.constrained:
        obstacle = obstacle or "there are constraints"
    if domain.dim > _LARGEST_HESSIAN:
        obstacle = obstacle or f"there are over {_LARGEST_HESSIAN} variables"
    x, steps = derivative("x", obstacle, change_of_point, (found.x, points))
    x, fun = unbatched((x, fun))

    # An error would be raised by an eager jvp even if these were never used.
    unknown: Any = jnp.nan * sum(jnp.sum(leaf).astype(points.dtype) for leaf in given)
    names = "model", "history", "aux", "evaluations", *(["mean"] if traits.has_rows else [])
    names += ("stderr", "covariance", "residuals") * isinstance(result, FitResult)
    others = _like(
        {name: getattr(result, name) for name in names},
        lambda leaf: jnp.broadcast_to(unknown.astype(leaf.dtype), leaf.shape),
    )
    return _like(result, jnp.zeros_like).replace(**{"x": x, "mean": x, "fun": fun} | others), steps


def _short_step(domain: Domain, point: Array) -> Array:
    return _STATIONARY * jnp.minimum(domain.unit, jnp.maximum(jnp.abs(point), 1))


def _jumps(domain: Domain, function: Callable[[Array], Any], point: Array) -> Array:
    """Whether the function has a step at the point, as a derivative has at a kink that moves.

    Across an eighth of the distance, a smooth function changes by an eighth as much.
    """
    direction = np.where(domain.discrete, 0, np.cos(np.arange(domain.dim))).astype(point.dtype)

    def change(reach: int) -> tuple[Array, Array]:
        step = reach * direction * _short_step(domain, point)
        ends = (jnp.clip(point + side * step, domain.lower, domain.upper) for side in (-1, 1))
        first, second = (ravel_pytree(function(end))[0] for end in ends)
        return jnp.linalg.norm(second - first), jnp.linalg.norm(first)

    (short, size), (long, _) = change(1), change(8)
    return (short > long / 2) & (short > _STATIONARY * size)


def _first_row(tangent: Array) -> Any:
    return tangent[0] if _moves(tangent) else np.zeros(tangent.shape[1:], jax.dtypes.float0)


def _newton_step(
    domain: Domain, slope: Callable[[Array], Array], point: Array, drift: Array
) -> tuple[Array, Array]:
    """The step that undoes a drift of the slope, and whether there is one.

    As a linear solve, it has derivatives itself.
    """
    hessian = jax.jacfwd(slope)(point)
    inverse, free = _inverse_hessian(*lax.stop_gradient((domain, slope(point), hessian, point)))
    hessian = jnp.where(free[:, None] & free[None, :], hessian, 0)
    step = lax.custom_linear_solve(
        functools.partial(linalg.matmul, hessian),
        -drift,
        lambda _, right: linalg.matmul(inverse, right),
        symmetric=True,
    )
    return step, ~jnp.isnan(inverse[0, 0])


def _inverse_hessian(
    domain: Domain, gradient: Array, hessian: Array, point: Array
) -> tuple[Array, Array]:
    """Also which variables can move. NaN unless the point is a smooth, isolated minimum."""
    near = _short_step(domain, point)
    # A bound holds a variable if the slope would carry it past that bound.
    room = jnp.where(gradient > 0, point - domain.lower, domain.upper - point)
    held = (room <= near) & (jnp.abs(gradient) > jnp.diagonal(hessian) * room)
    free = ~(held | domain.discrete | (domain.scale == 0))
    pairs, identity = free[:, None] & free[None, :], jnp.eye(domain.dim, dtype=point.dtype)
    hessian = jnp.where(pairs, hessian, identity)
    # Unit diagonal, so that the test of definiteness does not depend on the variables' units.
    units = lax.rsqrt(jnp.diagonal(hessian))
    scaling = units[:, None] * units[None, :]
    values, vectors = linalg.eigh(jnp.nan_to_num(hessian * scaling))
    inverse = jnp.where(pairs, linalg.matmul(vectors / values[None, :], vectors.T) * scaling, 0)
    newton = linalg.matmul(inverse, jnp.where(free, gradient, 0))
    is_minimum = (values[0] > 16 * jnp.finfo(point.dtype).eps) & jnp.all(jnp.abs(newton) <= near)
    return jnp.where(is_minimum, inverse, jnp.nan), free


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0


def _like(tree: PyTree, of_float: Callable[[Array], Array]) -> PyTree:
    """Tangents for a tree: `of_float` of each float leaf, and none for the others."""

    def tangent(leaf: Array) -> AnyArray:
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return of_float(leaf)
        return jax.custom_derivatives.zero_from_primal(leaf)

    return jax.tree.map(tangent, tree)

"""The base of every algorithm, with the methods for a loop of your own."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.typing import DTypeLike

from .._backend import meshes
from .._backend.retracing import inside_transformation
from .._base import checks, exact, nesting
from .._base.numeric import cast, float_dtype, key_words, precision
from .._base.struct import NumberLike, PyTree, parts_of
from .._domain.boxes_by_run import flatten_by_run, has_boxes_by_run
from .._domain.domain import Domain
from .._domain.flatten import flatten
from .._domain.held import dtype_of_module
from .._objective.answers import HOST_OBJECTIVE_ROWS
from .._objective.host import Host
from .._objective.host_batches import one_batch
from .._objective.noise import EACH, PAIRS, Noise
from .._objective.objective import Evaluated, Objective, UserProblem
from . import memory, own_code, own_loop, warming
from .front import LARGEST_FRONT, MOST_POINTS
from .phase import come_in_pairs, widest
from .protocol import AlgorithmProtocol
from .state import Batch, Candidates, Info, Search, State

# What a class may no longer define, each with the field of `Phase` that says the same.
_NOW_IN_PHASES = {
    "batch_widths": "width",
    "ends_generation": "ends_generation",
    "is_design": "is_design",
    "possible_phases": "is_possible",
    "has_uneven_steps": "is_uneven",
}


class Algorithm(AlgorithmProtocol[Search]):
    """The base class of every algorithm: a frozen pytree of settings.

    `minimize` runs an algorithm, and `init`, `ask`, `tell` and `step` are for your own loop. To
    write an algorithm, subclass this and define `default_population`, `start`, `propose`, `update`
    and `summary`. Annotated attributes become its settings.

    Args:
        population_size: the number of points per generation, at least 4. None stands for
            `default_population`.

    Examples:
        >>> algorithm = jaxeda.UMDAc(32)
        >>> state = algorithm.init(0, jaxeda.Box(-5, 5, shape=2))
        >>> for _ in range(3):
        ...     batch, state = algorithm.ask(state)
        ...     state = algorithm.tell(state, batch, np.linalg.norm(batch.x, axis=1))
        >>> int(state.nit), int(state.nfev)
        (3, 96)
    """

    def init(
        self,
        key: NumberLike,
        space: PyTree = None,
        *,
        x0: PyTree = None,
        scale: PyTree = None,
        dtype: DTypeLike | None = None,
        inequalities: int = 0,
        equalities: int = 0,
        objectives: int | None = None,
        size: int = 100,
    ) -> State[Search]:
        """Start a run.

        Args:
            key: a JAX key or an integer.
            space: where to search. It may be left out if there is an `x0`.
            x0: a start, which is evaluated first.
            scale: the initial standard deviation.
            dtype: float32 or float64. The default follows JAX's setting.
            inequalities: the number of inequalities that `step` or `tell` will give. With these
                two counts, an algorithm can treat each constraint by itself. Otherwise it sees
                only the summed violation.
            equalities: the number of equalities.
            objectives: the number of objectives, for a front as `pareto` finds it. `tell` then
                takes a row of values for each point, and `state.pareto_front()` gives the front.
                `ParetoEDA` is the algorithm that is made for it.
            size: the number of points that such a run keeps.

        Returns:
            The state before any evaluation.
        """
        nesting.check_depth(space=space, x0=x0, scale=scale)
        dtype = float_dtype(dtype_of_module(x0) if dtype is None else dtype)
        with precision(dtype):
            domain = domain_for(self, space, x0, scale, dtype)
            domain = domain.replace(
                inequalities=checks.integer("inequalities", inequalities, 0),
                equalities=checks.integer("equalities", equalities, 0),
                objectives=0 if objectives is None else checks.integer("objectives", objectives, 1),
            )
            size = checks.integer("size", size, 2, LARGEST_FRONT)
            if objectives and size + widest(self.batch_plan(domain)) > MOST_POINTS:
                raise ValueError(f"size and a batch together may be at most {MOST_POINTS:,}")
            memory.check_run(self, domain)
        with own_code.scope(own_code.version_of(self, domain), dtype):
            inputs = cast(self, dtype), key_words(key, "key"), domain
            return meshes.unmarked_call(functools.partial(own_loop.first_state, size=size), *inputs)

    def ask(self, state: State[Search]) -> tuple[Batch, State[Search]]:
        """Get the next points to evaluate. Asking again before `tell` gives the same ones.

        Args:
            state: the state of the run.

        Returns:
            The batch of points, and the state to pass to `tell`.
        """
        with precision(state.domain.dtype):
            return own_loop.ask(self, state), state

    def tell(
        self,
        state: State[Search],
        batch: Batch,
        values: npt.ArrayLike,
        violations: npt.ArrayLike | None = None,
    ) -> State[Search]:
        """Learn from evaluated points.

        The rows may come in any order and number. They may be changed, your own, or those of an
        earlier generation. If there are fewer than half a batch, they wait in the state for more.

        A row outside the space is refused, and so is an incomplete design of `ScreeningEDA` or
        `QuasiNewton`. Under `jit` or `vmap`, such a row counts as an evaluation and is otherwise
        ignored. After an incomplete design there, the best point is kept and the same design is
        asked again.

        Args:
            state: the state of the run.
            batch: the points, from `ask` or of your own.
            values: a value for each row of `batch.x`, or a row of them for a front. Less is better.
            violations: if given, 0 for each feasible row and a positive number for any other.
                If `init` had counts of constraints, each row holds their values instead, in the
                order of `Feedback.constraints`.

        Returns:
            The next state.
        """
        with precision(state.domain.dtype):
            return own_loop.tell(self, state, batch, values, violations)

    def step(
        self, state: State[Search], fun: Callable[..., Any], args: Any = (), constraints: Any = None
    ) -> tuple[State[Search], Info]:
        """Ask, evaluate and tell, in one call that works under `jit`, `vmap` and `scan`.

        Args:
            state: the state of the run.
            fun: the objective, which is called as `fun(x, *args)` and minimized.
            args: further arguments of `fun`.
            constraints: as for `minimize`.

        Returns:
            The next state, and an `Info` on this step.
        """
        domain, problem = state.domain, UserProblem.of(fun, args, constraints)
        problem = problem._replace(multi_objective=state.front is not None)
        noise = Noise(problem.noisy, PAIRS if come_in_pairs(self.batch_plan(domain)) else EACH)
        learns_from = own_code.FeedbackKind(is_constrained=bool(problem.constraints))
        seen = domain.replace(noisy=problem.noisy)
        version = own_code.version_of(
            self, seen, state.search, proposes=True, learns_from=learns_from
        )
        with own_code.scope(version, domain.dtype):
            if isinstance(fun, Host):
                evaluate = functools.partial(_on_host, problem)
                return own_loop.step(self, state, evaluate, noise, problem.noisy)
            is_traced = checks.is_traced(state)
            # Outside a program, lanes would compile for each new objective.
            objective = Objective.of(problem, domain, reusable=False, uses_lanes=is_traced)
            if not inside_transformation():
                objective = objective.with_earlier_calls()

            def step(
                algorithm: Algorithm, state: State, objective: Objective
            ) -> tuple[State, Info]:
                axes = meshes.varying_axes((algorithm, state)) | objective.varies
                evaluate = functools.partial(_in_jax, objective)
                inputs = meshes.marked((algorithm, state))
                found = own_loop.step(*inputs, evaluate, noise, objective.draws_noise())
                return meshes.marked(found, axes)

            after, info = meshes.each_on_its_device(step, self, state, objective)
            return after, _unless_rounded(info, domain.dtype) if any(objective.is_integer) else info

    def warm_start(
        self, state: State[Search], x0: PyTree = None, scale: PyTree = None
    ) -> State[Search]:
        """Begin again from a state's model, for a problem that has changed.

        The new state has the old one's shapes, so this works under `jit`, `vmap` and `scan`. It
        keeps the model's mean, standard deviations, correlations and probabilities. It forgets all
        values and the best point, and its counts and schedules start from 0.

        Args:
            state: the state of a run.
            x0: a new mean, in the structure of the space. Outside the bounds, it moves to them,
                or winds round if it is periodic.
            scale: the new standard deviations, as for `init`. A model that has converged must be
                widened, or it will hardly move. A table of probabilities moves this fraction of
                the way to the uniform one, up to 1. Where a Gaussian is refitted in each
                generation, the first points also get independent noise, a fifth of the widening.

        Returns:
            A state before any evaluation.

        Examples:
            >>> algorithm = jaxeda.CMAES()
            >>> state = algorithm.init(0, jaxeda.Box(-5, 5, shape=2))
            >>> state = algorithm.warm_start(state, x0=jnp.array([1.0, 2.0]), scale=0.5)
            >>> state.mean.tolist(), state.std.tolist()
            ([1.0, 2.0], [0.5, 0.5])
        """
        nesting.check_depth(x0=x0, scale=scale)
        with own_code.scope(own_code.version_of(self, state.domain), state.domain.dtype):
            changes = warming.checked_changes(state.domain, x0, scale)
            return meshes.unmarked_call(warming.restarted, self, state, *changes)


def _on_host(problem: UserProblem, domain: Domain, batch: Candidates, x: list[Any]) -> Evaluated:
    if not (count := domain.objectives):
        return one_batch(problem, domain, x, batch.mask, batch.keys)
    padded = domain.replace(objectives=HOST_OBJECTIVE_ROWS)
    found = one_batch(problem, padded, x, batch.mask, batch.keys, count)
    return found._replace(objectives=found.objectives[:count])


def _in_jax(objective: Objective, domain: Domain, batch: Candidates, x: list[Any]) -> Evaluated:
    return objective.batch(domain, batch.points, None if batch.keys is None else batch.keys.T)


def _unless_rounded(info: Info, dtype: np.dtype) -> Info:
    """For whole-number values. Under `jit` nothing can be raised, so the report has NaN."""
    if not checks.is_traced(info):
        exact.check_whole("the objective's best value", info.best_fun, dtype)
        return info
    is_rounded = exact.may_be_rounded(info.best_fun, dtype)
    return info._replace(best_fun=jnp.where(is_rounded, jnp.nan, info.best_fun))


def domain_for(
    algorithm: Algorithm, space: PyTree, x0: PyTree, scale: PyTree, dtype: np.dtype
) -> Domain:
    """The domain of a call, once the algorithm has accepted it."""
    _check_phases(algorithm)
    memory.check_space(space, dtype, algorithm)
    make = flatten_by_run if has_boxes_by_run(space) else flatten
    domain = make(space, x0, scale, dtype, algorithm.discrete)
    algorithm.validate(domain)
    return domain


def _check_phases(algorithm: Algorithm) -> None:
    for name, field in _NOW_IN_PHASES.items():
        if getattr(type(algorithm), name, None):
            raise TypeError(
                f"{type(algorithm).__name__} defines {name}, which nothing reads; define "
                f"batch_plan(self, domain), and return a list of jaxeda.extend.Phase({field}=...)"
            )
    for part in parts_of(Algorithm, vars(algorithm)):
        _check_phases(part)

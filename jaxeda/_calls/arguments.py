"""From a call to a checked job."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._base import checks, nesting
from .._base.numeric import cast, float_dtype, key_words, precision
from .._base.struct import (
    NumberLike,
    PerRun,
    PyTree,
    is_built_in,
    is_numeric,
    parts_of,
    per_run_parts,
)
from .._constraints import Equality
from .._core import own_code
from .._core.algorithm import Algorithm, domain_for
from .._core.front import MOST_POINTS
from .._core.limits import Limits
from .._core.phase import widest
from .._core.trackers import GradientCounter
from .._domain.boxes_by_run import has_boxes_by_run
from .._domain.domain import Domain
from .._domain.held import dtype_of_module
from .._driver.job import Context, Job, Tiling
from .._driver.known import Known
from .._driver.sizing import Runs, local_devices, sized
from .._finish import polish
from .._objective.answers import HOST_OBJECTIVE_ROWS
from .._objective.host import Host, unwrapped
from .._objective.objective import Objective, UserProblem
from .._spaces import from_scipy_bounds
from ..algorithms import Auto, Lagrangian, QuasiNewton
from ..algorithms.compose._seeded import Seeded
from . import warm_start
from .call import Call, Inputs
from .initial import by_variable, first_point, known_points
from .limits import checked_limits, fitting_limits, with_polish, with_settling
from .noisy_calls import with_noise
from .recording import with_recorders
from .targets import with_targets

_MOST_HOST_ROWS = 256


def make_job(call: Call) -> Job:
    call = warm_start.completed(call)
    inputs, runs, on_host = call.inputs, call.runs, isinstance(call.inputs.fun, Host)
    given = _checked_algorithm(Auto() if call.algorithm is None else call.algorithm)
    count = 1 if runs.runs is None else checks.integer("runs", runs.runs, 1, 2**30)
    problem = _problem(inputs)
    optimizer = polish.checked_optimizer(call.ending.polish, problem, on_host)
    if checks.switch("record", call.keeping.record) and optimizer is not None:
        raise ValueError("record cannot hold the evaluations of polish; leave out one of the two")
    inputs, is_x64 = _completed(inputs), float_dtype(None) == np.float64

    with precision(inputs.dtype):
        noisy = problem.noisy or call.ending.reevaluate not in (None, 0)
        domain = _domain(inputs, given, runs, count)
        limits = checked_limits(call.ending, given, domain, inputs.maximize)
        limits = limits if optimizer is None else with_polish(limits)
        limits = limits if problem.loss is None else fitting_limits(limits, domain, on_host)
        algorithm = _fitted(given, domain).for_call(limits.max_evals, noisy)
        algorithm, known = _seeded(cast(algorithm, domain.dtype), inputs, problem, domain)
        if on_host:
            limits = limits._replace(point_count=_point_count(problem, domain, limits, known))
        key = _key(runs.seed)
        key, warm_starts = warm_start.key_and_count(key, inputs.warm_start)
        _check_per_run((algorithm, domain, limits, key, problem.per_run), runs.runs)
        if problem.loss is not None and isinstance(given, Auto):
            is_plain = not (noisy or given.noisy or problem.constraints or domain.discrete.all())
            domain = domain.replace(has_residuals=is_plain)
        objective = None
        if not on_host:
            polishes = optimizer is not None
            objective = Objective.of(problem, domain, reusable=not runs.traced, gradient=polishes)
            domain = domain.replace(is_costly=objective.is_costly())
            if runs.gradients and not noisy:
                objective, domain = _with_derivatives(objective, domain, given)
        if inputs.warm_start is not None:
            algorithm = warm_start.resumed(algorithm, domain, inputs)
        descends = isinstance(given, Auto) and (domain.has_gradients or domain.has_residuals)
        limits = with_settling(limits, call.ending, descends)
        domain = _with_rows(domain, algorithm, problem, objective, inputs.front)
        mesh = None if objective is None or runs.traced else objective.mesh()
        devices = local_devices(runs.devices if mesh is None else mesh.local_devices, on_host)
        devices = devices[: 1 if runs.traced or on_host or mesh else None]
        job = Job(
            algorithm=algorithm,
            domain=domain.replace(held=None),
            objective=objective,
            limits=limits,
            key=key,
            count=np.int32(count),
            known=known,
            tiling=Tiling(count),
            trackers=(GradientCounter(),) * domain.has_gradients,
            aux=_aux_shapes(objective) if problem.has_aux else None,
            spares_calls=any(problem.guards) or problem.caches or known is not None,
            absolute_sigma=problem.loss is not None and problem.loss.absolute_sigma,
            polish=optimizer,
            code=None,
            context=Context(
                problem=problem,
                algorithm=given,
                held=domain.held,
                devices=devices,
                batched=runs.runs is not None,
                is_x64=is_x64,
                warm_starts=warm_starts,
                mesh=mesh,
            ),
        )
        job = with_noise(job, call, _constraint_entries(domain, problem, objective))
        learns_from = own_code.FeedbackKind(is_constrained=bool(problem.constraints))
        versions = (
            own_code.version_of(job.algorithm, job.domain, proposes=True, learns_from=learns_from),
            polish.version_of(optimizer, job.domain),
        )
        job = job.replace(code=versions if any(versions) else None)
        job = with_targets(job, call.keeping.targets).with_trackers(*call.keeping.trackers)
        return sized(with_recorders(job, call.keeping, runs), runs)


def _with_derivatives(
    objective: Objective, domain: Domain, algorithm: Algorithm
) -> tuple[Objective, Domain]:
    """A fit has a Jacobian for its errors, whether or not the search can use one."""
    is_fit = objective.terms is not None and getattr(algorithm, "gradients", None) is not False
    is_plain = objective.constraints is None and not domain.discrete.any()
    takes = is_fit if domain.has_residuals else is_plain and _asks_for_gradients(algorithm, domain)
    objective = objective.differentiated(domain) if takes or is_fit else objective
    return objective, domain.replace(has_gradients=takes and objective.derivative is not None)


def _asks_for_gradients(algorithm: Algorithm, domain: Domain) -> bool:
    """A combinator around one of ours judges or changes its batches by their values alone."""
    if parts_of(Auto | QuasiNewton, algorithm) and not isinstance(algorithm, Auto | QuasiNewton):
        return False
    phases = algorithm.batch_plan(domain.replace(has_gradients=True))
    return any(phase.takes_gradients for phase in phases)


def _problem(inputs: Inputs) -> UserProblem:
    has_aux = checks.switch("has_aux", inputs.has_aux)
    problem = UserProblem.of(inputs.fun, inputs.args, inputs.constraints, inputs.maximize, has_aux)
    return problem._replace(multi_objective=inputs.front > 0, loss=inputs.loss)


def _completed(inputs: Inputs) -> Inputs:
    """With a space and a dtype, and with `initial` in the structure of that space."""
    fun, space, initial = inputs.fun, inputs.space, inputs.initial
    space = getattr(unwrapped(fun), "space", None) if space is None else space
    nesting.check_depth(space=space, x0=inputs.x0, scale=inputs.scale, initial=initial)
    dtype = dtype_of_module(inputs.x0) if inputs.dtype is None else inputs.dtype
    dtype = float_dtype("float64" if dtype is None and isinstance(fun, Host) else dtype)
    if initial is not None:
        if has_boxes_by_run(space):
            raise ValueError("initial is for all runs, so it cannot go with per_run bounds")
        space = from_scipy_bounds(space, initial)
        initial = by_variable(space, initial)
    elif inputs.initial_values is not None:
        raise TypeError("initial_values are the values of the points in initial; give those too")
    return inputs._replace(space=space, dtype=dtype, initial=initial)


def _domain(inputs: Inputs, algorithm: Algorithm, runs: Runs, count: int) -> Domain:
    start, workers = inputs.x0, runs.workers_per_run
    if start is None and inputs.initial is not None:
        start = first_point(inputs.space, inputs.initial)
    if workers is None:
        workers = -(-inputs.fun.worker_count // count) if isinstance(inputs.fun, Host) else 1
    domain = domain_for(algorithm, inputs.space, start, inputs.scale, inputs.dtype)
    if inputs.warm_start is not None:
        _check_per_run(domain, runs.runs)
        domain = warm_start.moved(domain, inputs, runs.runs)
    return domain.replace(workers=workers)


def _seeded(
    algorithm: Algorithm, inputs: Inputs, problem: UserProblem, domain: Domain
) -> tuple[Algorithm, Known | None]:
    """The algorithm with `initial` as its first batch, and the values that need no evaluation."""
    if inputs.initial is None:
        return algorithm, None
    values = inputs.initial_values
    known = known_points(domain, problem, inputs.initial, values, inputs.x0 is not None)
    seeded = Seeded(
        algorithm=algorithm, points=known.points, is_scale_guessed=domain.is_scale_guessed
    )
    needs_calls = problem.noisy or any(problem.readers) or problem.multi_objective
    return seeded, None if values is None and needs_calls else known


def _key(seed: NumberLike | PerRun) -> Any:
    return PerRun(key_words(seed.values, batch=1)) if isinstance(seed, PerRun) else key_words(seed)


def _with_rows(
    domain: Domain,
    algorithm: Algorithm,
    problem: UserProblem,
    objective: Objective | None,
    front: int,
) -> Domain:
    """With room for the objectives of a front, or for each constraint's own value."""
    if not front:
        wants_room = algorithm.separates_constraints and problem.constraints
        return _with_room_for_constraints(domain, problem, objective) if wants_room else domain
    rows = HOST_OBJECTIVE_ROWS if objective is None else objective.value_shape[0]
    domain = domain.replace(objectives=rows)
    if front + widest(algorithm.batch_plan(domain)) > MOST_POINTS:
        raise ValueError(f"size and a batch together may be at most {MOST_POINTS:,}")
    if problem.constraints and parts_of(Lagrangian, algorithm):
        raise ValueError(
            "Lagrangian adds the constraints to one objective, so pareto cannot use it; "
            "leave it out, and points are ranked by their summed violation"
        )
    has_equalities = any(isinstance(item, Equality) for item in problem.constraints)
    return _with_room_for_constraints(domain, problem, objective) if has_equalities else domain


def _fitted(algorithm: Algorithm, domain: Domain) -> Algorithm:
    """With a default population that leaves no worker idle. `Auto` sees to its own batches."""
    if domain.workers == 1 or algorithm.population_size is not None or parts_of(Auto, algorithm):
        return algorithm
    usual = algorithm.population(domain.dim)
    size = domain.fitted(usual)
    return algorithm if size == usual or size < 4 else algorithm.replace(population_size=size)


def _aux_shapes(objective: Objective | None) -> Any:
    number = jax.ShapeDtypeStruct((), np.int32)
    shapes, structure = jax.tree.flatten(number if objective is None else objective.aux_shapes)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in shapes)


def _point_count(problem: UserProblem, domain: Domain, limits: Limits, known: Known | None) -> Any:
    """The evaluations after which a host objective's cache holds the whole space, or None."""
    fun, count = problem.fun, domain.point_count()
    assert isinstance(fun, Host)
    if fun.cache and problem.noisy:
        raise ValueError("an objective that takes a key is noisy, so its values cannot be cached")
    if not fun.cache:
        if (
            count < min(limits.largest("a host objective's budget cannot be traced"))
            and not problem.noisy
        ):
            checks.warn(
                f"the space has only {count:,} points, so the objective will see the same ones "
                "again; with jaxeda.host(fun, cache=True), each is evaluated once"
            )
        return None
    if known is not None:
        count -= np.unique(
            known.points[:, ~np.isnan(known.values.reshape(len(known.values), -1)[:, 0])], axis=1
        ).shape[1]
    return np.int32(count) if 0 < count <= checks.MAX_COUNT else None


def _with_room_for_constraints(
    domain: Domain, problem: UserProblem, objective: Objective | None
) -> Domain:
    inequalities, equalities = _constraint_entries(domain, problem, objective)
    return domain.replace(inequalities=inequalities, equalities=equalities)


def _constraint_entries(
    domain: Domain, problem: UserProblem, objective: Objective | None
) -> tuple[int, int]:
    """The numbers of inequalities and of equalities."""
    if objective is not None:
        return objective.constraint_entries()
    # Python's functions show their sizes only once they are called, so there is spare room.
    kinds = {isinstance(item, Equality) for item in problem.constraints}
    inequalities = min(32 + 5 * domain.dim, _MOST_HOST_ROWS) * (False in kinds)
    return inequalities, min(8 + domain.dim, _MOST_HOST_ROWS // 2) * (True in kinds)


def _checked_algorithm(algorithm: Algorithm) -> Algorithm:
    checks.instance("algorithm", algorithm, Algorithm, "jaxeda.EMNA()")
    leaves = jax.tree.leaves_with_path(algorithm, is_leaf=lambda leaf: isinstance(leaf, PerRun))
    own = [(path, leaf) for path, leaf in leaves if not isinstance(leaf, PerRun)]
    for path, leaf in own:
        if not (is_numeric(leaf) or isinstance(leaf, bool)):
            raise TypeError(
                f"{type(algorithm).__name__}{jax.tree_util.keystr(path)} is {leaf!r}; "
                "declare a field that is no number with jaxeda.static()"
            )
        if np.ndim(leaf) and is_built_in(_owner(algorithm, path)):  # Ours hold only scalars.
            raise ValueError(
                f"{type(algorithm).__name__}{jax.tree_util.keystr(path)} has shape "
                f"{np.shape(leaf)}; for one value per run, wrap it in jaxeda.per_run"
            )
    return algorithm


def _owner(algorithm: Algorithm, path: Sequence[Any]) -> type:
    """The class whose field holds the leaf at this path."""
    owner: Any = algorithm
    for key in path[:-1]:
        owner = getattr(owner, getattr(key, "name", ""), None)
    return type(owner)


def _check_per_run(tree: PyTree, runs: int | None) -> None:
    for leaf in jax.tree.leaves(per_run_parts(tree)):
        if len(leaf) != runs:
            raise ValueError(
                f"a per_run value has {len(leaf)} entries, so runs must be {len(leaf)}, got {runs}"
            )

"""From the arguments of `minimize` to a checked job."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core import checks
from .._core.algorithm import Algorithm
from .._core.domain import Domain
from .._core.held import dtype_of_module
from .._core.numeric import arrays_for, cast, float_dtype, host_devices, key_words, precision
from .._core.struct import PerRun, is_numeric, per_run_parts
from .._objective.host import Host, unwrapped
from .._objective.objective import Objective, Statement
from ..algorithms import Auto
from .job import Job, Limits
from .planning import make_plan
from .polish import checked_optimizer


class Call(NamedTuple):
    job: Job
    algorithm: Algorithm  # As the user gave it.
    statement: Statement
    domain: Domain  # With the fixed leaves of the start, which no compiled program carries.
    devices: tuple[Any, ...]
    batched: bool


def prepare(
    fun: Callable[..., Any],
    space: Any,
    algorithm: Algorithm | None,
    *,
    maximize: bool,
    runs: int | None = None,
    seed: Any = 0,
    x0: Any = None,
    scale: Any = None,
    args: Any = (),
    dtype: Any = None,
    max_evals: Any = None,
    max_generations: Any = None,
    target: Any = None,
    tol: Any = None,
    history: bool | int = False,
    constraints: Any = None,
    polish: Any = None,
    devices: Sequence[Any] | None = None,
    tile_size: int | None = None,
    lockstep: bool = False,
    keeps_states: bool = False,
    traced: bool = False,
) -> Call:
    on_host = isinstance(fun, Host)
    given = _checked_algorithm(Auto() if algorithm is None else algorithm)
    dtype = dtype_of_module(x0) if dtype is None else dtype
    dtype = float_dtype("float64" if dtype is None and on_host else dtype)
    count = 1 if runs is None else checks.whole("runs", runs, 1, 2**30)
    statement = Statement.of(fun, args, constraints, maximize)
    optimizer = checked_optimizer(polish, statement, on_host)
    used = local_devices(devices, on_host)[: 1 if traced or on_host else count]
    if space is None:
        space = getattr(unwrapped(fun), "space", None)

    with precision(dtype):
        domain = given._domain(space, x0, scale, dtype)
        limits = _limits(
            given, domain.dim, dtype, max_evals, max_generations, target, tol, maximize
        )
        limits = limits if optimizer is None else _with_polish(limits)
        algorithm = cast(given._suited_to(limits.max_evals, statement.noisy), dtype)
        by_run = isinstance(seed, PerRun)
        key = PerRun(key_words(seed.values, batch=1)) if by_run else key_words(seed)
        _check_per_run((algorithm, domain, limits, key, statement.per_run), runs)
        traceable = None
        if not on_host:
            traceable = Objective.of(
                statement, domain, reusable=not traced, gradient=optimizer is not None
            )
        plan = make_plan(
            algorithm,
            domain,
            traceable,
            limits,
            count,
            used,
            history,
            tile_size,
            lockstep=lockstep or on_host,
            all_devices=devices is not None,
            guarded=any(statement.guards),
        )
    plan = plan._replace(keeps_states=keeps_states)
    job = Job(
        algorithm,
        domain if domain.held is None else domain.replace(held=None),
        traceable,
        limits,
        key,
        np.int32(count),
        plan,
        optimizer,
    )
    return Call(job, given, statement, domain, used[: plan.devices], runs is not None)


def _checked_algorithm(algorithm: Any) -> Algorithm:
    checks.instance("algorithm", algorithm, Algorithm, "jaxeda.EMNA()")
    leaves = jax.tree.leaves_with_path(algorithm, is_leaf=lambda leaf: isinstance(leaf, PerRun))
    own = [(path, leaf) for path, leaf in leaves if not isinstance(leaf, PerRun)]
    for path, leaf in own:
        if not (is_numeric(leaf) or isinstance(leaf, bool)):
            raise TypeError(
                f"{type(algorithm).__name__}{jax.tree_util.keystr(path)} is {leaf!r}; "
                "declare a field that is no number with jaxeda.static()"
            )
        if np.ndim(leaf) and _is_built_in(algorithm, path):
            raise ValueError(
                f"{type(algorithm).__name__}{jax.tree_util.keystr(path)} has shape "
                f"{np.shape(leaf)}; for one value a run, wrap it in jaxeda.per_run"
            )
    return algorithm


def _is_built_in(algorithm: Algorithm, path: Sequence[Any]) -> bool:
    """Whether the leaf is a field of one of this library's classes, which all hold scalars."""
    owner: Any = algorithm
    for key in path[:-1]:
        owner = getattr(owner, getattr(key, "name", ""), None)
    return type(owner).__module__.startswith("jaxeda.")


def local_devices(devices: Any, on_host: bool = False) -> tuple[Any, ...]:
    if devices is None:
        chosen = getattr(jax.config, "jax_default_device")  # noqa: B009
        # An accelerator would cost a transfer each generation, and may lack float64.
        if on_host and getattr(chosen, "platform", None) != "cpu":
            return tuple(host_devices())
        if chosen is None or isinstance(chosen, str):
            return tuple(jax.local_devices(backend=chosen))
        return (chosen,)
    if not (
        isinstance(devices, Sequence)
        and devices
        and all(isinstance(d, jax.Device) for d in devices)
    ):
        raise TypeError(f"devices must be a list such as jax.local_devices()[:2], got {devices!r}")
    return tuple(devices)


def default_budget(dim: int, max_generations: Any) -> int:
    return (
        min(max(10_000 * dim, 20_000), 1_000_000) if max_generations is None else checks.MAX_COUNT
    )


def _limits(
    algorithm: Algorithm,
    dim: int,
    dtype: np.dtype,
    max_evals: Any,
    max_generations: Any,
    target: Any,
    tol: Any,
    maximize: bool,
) -> Limits:
    if max_evals is None:
        max_evals = default_budget(dim, max_generations)
    if tol is None:
        tol = 0.0 if algorithm._restarts else 1e-15 if dtype == np.float64 else 1e-10
    if target is not None:
        target = jax.tree.map(
            lambda leaf: -leaf if maximize else leaf, checks.number("target", target)
        )
    counts = (
        checks.counter("max_evals", max_evals),
        checks.counter(
            "max_generations", checks.MAX_COUNT if max_generations is None else max_generations
        ),
    )
    reals = np.nan if target is None else target, checks.number("tol", tol, 0)
    limits = Limits._make(
        [*_as(counts, np.dtype(np.int32)), *_as(reals, dtype), np.zeros((), np.int32)]
    )
    for name, value in limits._asdict().items():
        if not isinstance(value, PerRun) and value.ndim:
            raise ValueError(
                f"{name} has shape {value.shape}; for one value a run, wrap it in jaxeda.per_run"
            )
    return limits


def _with_polish(limits: Limits) -> Limits:
    aside = jax.tree.map(
        lambda budget: arrays_for(budget).minimum(budget // 5, 1000), limits.max_evals
    )
    return limits._replace(
        max_evals=jax.tree.map(operator.sub, limits.max_evals, aside), polish_evals=aside
    )


def _as(tree: Any, dtype: np.dtype) -> Any:
    with np.errstate(over="ignore"):
        return jax.tree.map(
            lambda a: (a if checks.is_traced(a) else np.asarray(a)).astype(dtype), tree
        )


def _check_per_run(tree: Any, runs: int | None) -> None:
    for leaf in jax.tree.leaves(per_run_parts(tree)):
        if len(leaf) != runs:
            raise ValueError(
                f"a per_run value has {len(leaf)} entries, so runs must be {len(leaf)}, got {runs}"
            )

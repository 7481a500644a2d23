"""From the devices' queues to a `Result`."""

from contextlib import nullcontext
from types import ModuleType
from typing import Any

import jax
import numpy as np

from .._base import exact
from .._base.numeric import arrays_for
from .._base.struct import AnyArray, PyTree
from .._core.best import blank
from .._core.front import Front
from .._core.state import has_started
from .._domain.codes import stacked
from .._domain.labels import Labels
from .._driver.job import Job
from .._driver.run_queue import RunQueue, in_run_order
from .._fit_result import FitResult
from .._objective.answers import objectives_in
from .._objective.ledger import Ledger
from .._optima_result import OptimaResult
from .._pareto_result import ParetoResult
from .._result import Caveat, Evaluations, Result, Status
from .uncertainty import Fit
from .verdict import converged_before_limit, held_by_bounds, is_empty, judged

_SHOWN_AS_FIELDS = "hits", "front", "minima", "fit", "finalists"


def result_of(
    job: Job, queue: RunQueue, ended: Status = Status.MAX_SECONDS, ledger: Ledger | None = None
) -> Result:
    """Runs that have not finished get the status `ended`. With RUNNING, the log is left out."""
    xp, maximize = arrays_for(queue), job.context.problem.maximize
    log = None if ended == Status.RUNNING else queue.log
    record, history = in_run_order(job, queue.records), queue.history
    if job.recorders.every_generation and xp is np:
        history = jax.tree.map(lambda a: np.asarray(a)[:, : max(1, record.nit.max())], history)
    history, log = in_run_order(job, (history, log))
    status = xp.where(record.status == int(Status.RUNNING), np.int32(ended), record.status)
    status = xp.where(is_empty(job.domain, xp), np.int32(Status.INVALID_BOUNDS), status)
    # A run that never started has a record of zeros.
    value, sign = xp.where(has_started(record), record.fun, np.inf), 1 - 2 * maximize
    source = ledger if job.objective is None else job.objective
    is_integer = () if source is None else source.is_integer
    success, improved, caveat = judged(job, record, status, value, any(is_integer), xp)
    if history is not None:
        history = _fill_gaps(history, xp, sign)
    fields = record.nfev, record.nit, status, success, record.violation, record.mean, record.model
    none, tracked = xp.zeros_like(record.nfev), dict(record.tracked)
    hits, front, minima, fit, _ = (tracked.pop(name, None) for name in _SHOWN_AS_FIELDS)
    noisy = job.domain.noisy or (xp is np and bool(record.is_noisy.any()))
    result = Result(record.x, sign * value, *fields, history, maximize).replace(
        improved=improved,
        njev=tracked.pop("njev", none),
        warm_starts=none + job.context.warm_starts,
        caveat=caveat,
        worst_constraint=none - 1,
        worst_entry=none - 1,
        aux=record.aux,
        evaluations=log and _up_to(record.nfev, log._replace(fun=sign * log.fun), xp),
        failures=record.failures,
        fun_error=record.error if noisy else None,
        noisy=noisy,
        at_bound=None if job.front else held_by_bounds(job.users_domain, record, xp),
        hits=None if hits is None else xp.where(hits > 0, hits, -1),
        tracked=tracked,
    )
    if ledger is not None:
        failures = [ledger.failures(*run) for run in enumerate(record.nfev.tolist())]
        result = result.replace(
            failures=np.maximum(np.array(failures, np.int32), record.failures),
            first_failure=ledger.first_failure,
        )
    if job.front:
        result = result.replace(success=converged_before_limit(record, status))
        result = _with_front(job, result, front, is_integer, xp)
    if minima is not None:
        result = _with_minima(result, minima, xp)
    if job.context.problem.loss is not None:
        result = _with_errors(job, result, fit, xp)
    result = result if job.context.batched else jax.tree.map(lambda leaf: leaf[0], result)
    has_aux = job.context.problem.has_aux
    return _with_host_aux(result, ledger) if ledger is not None and has_aux else result


def _with_front(
    job: Job, result: Result, front: Front, is_integer: Any, xp: ModuleType
) -> ParetoResult:
    # A run that never started has a record of zeros.
    has_point = (front.ranks < np.inf) & has_started(result)[:, None]
    fun, log = xp.where(has_point[..., None], front.objectives, np.inf), result.evaluations
    history: Any
    history, error = result.history, result.fun_error
    if job.objective is None:
        count = max(1, objectives_in(fun, log and log.fun))
        reference = job.recorders.history and job.recorders.history.reference
        if history and reference and count != len(reference):  # `pareto` says so, if it knows.
            history = history._replace(hypervolume=history.hypervolume * np.nan)
        fun, log = fun[..., :count], log and log._replace(fun=log.fun[..., :count])
        history = history and history._replace(fun=history.fun[..., :count])
        error = None if error is None else error[..., :count]
    violation = xp.where(has_point, front.violations, np.inf)
    mask = (front.ranks < 1) & (violation == 0)
    columns = np.array([*is_integer, *[False] * fun.shape[-1]])[None, None, : fun.shape[-1]]
    is_rounded = exact.may_be_rounded(fun, job.domain.dtype) & columns & mask[..., None]
    is_rounded = xp.any(is_rounded, axis=(1, 2))
    success = result.success & xp.any(mask, axis=1) & ~is_rounded
    own = {"x": front.points, "fun": fun, "violation": violation, "mask": mask, "aux": front.aux}
    own |= {"evaluations": log, "success": success, "history": history, "fun_error": error}
    own |= {"caveat": is_rounded.astype(np.int32) * int(Caveat.ROUNDED)}
    return ParetoResult(**vars(result) | own | {"improved": xp.ones_like(result.improved)})


def _with_errors(job: Job, result: Result, fit: Fit | None, xp: ModuleType) -> FitResult:
    if fit is None:
        return FitResult(**vars(result))
    residuals = fit.residuals
    if job.objective is None:
        residuals = _joined(list(residuals), residuals.shape)
    own = {"stderr": job.domain.split(fit.stderr), "covariance": fit.covariance}
    own["caveat"] = xp.where(fit.has_underflown, np.int32(Caveat.UNDERFLOW), result.caveat)
    own["success"] = result.success & ~fit.has_underflown
    return FitResult(**vars(result) | own, residuals=residuals)


def _with_minima(result: Result, minima: tuple[AnyArray, AnyArray], xp: ModuleType) -> OptimaResult:
    x, values = minima
    mask = (values < np.inf) & has_started(result)[:, None]
    own = {"x": x, "fun": xp.where(mask, values, np.inf), "mask": mask, "at_bound": None}
    own |= {"violation": xp.where(mask, xp.zeros_like(values), np.inf)}
    return OptimaResult(**vars(result) | own | {"success": result.success & mask[:, 0]})


def _up_to(nfev: AnyArray, log: Evaluations, xp: ModuleType) -> Evaluations:
    """As long as the longest run, unless that is traced, and blank after each run's end."""
    length = int(nfev.max()) if xp is np else log.fun.shape[1]
    is_real = xp.arange(length, dtype=np.int32)[None, :] < nfev[:, None]

    def cut(leaf: AnyArray, filler: Any) -> AnyArray:
        shown = xp.expand_dims(is_real, tuple(range(2, leaf.ndim)))
        return xp.where(shown, leaf[:, :length], xp.asarray(filler, leaf.dtype))

    # A point that is all zeros still has a value for each `Choice`.
    x = jax.tree.map(lambda leaf: cut(leaf, 0 if leaf.dtype.kind == "i" else np.nan), log.x)
    rest = jax.tree.map(lambda leaf: cut(leaf, blank(leaf.dtype)), log._replace(x=None))
    return rest._replace(x=x)


def _with_host_aux(result: Result, ledger: Ledger) -> Result:
    """The devices know each evaluation's number, and the ledger has its aux."""

    def auxes(numbers: np.ndarray, batched: bool) -> PyTree:
        runs = np.indices(numbers.shape)[0] if batched else np.zeros_like(numbers)
        entries = map(ledger.get, runs.ravel().tolist(), numbers.ravel().tolist())
        found = [entry and entry.aux for entry in entries]
        return _joined(found, numbers.shape) if numbers.ndim else found[0]

    batched, log = result.nfev.ndim > 0, result.evaluations
    return result.replace(
        aux=auxes(np.asarray(result.aux), batched),
        evaluations=log and log._replace(aux=auxes(log.aux, batched)),
    )


def _joined(auxes: list[Any], shape: tuple[int, ...]) -> Any:
    """One pytree of arrays if they share a structure. A missing one is blank, or None."""

    def join(*leaves: Any) -> np.ndarray:
        array = stacked(list(leaves))
        if len(present) < len(auxes):
            filler = blank(array.dtype) if array.dtype != object else None
            filled = np.full((len(auxes), *array.shape[1:]), filler, array.dtype)
            filled[[aux is not None for aux in auxes]], array = array, filled
        return array.reshape(*shape, *array.shape[1:])

    present = [aux for aux in auxes if aux is not None]
    if len(set(map(jax.tree.structure, present))) == 1:
        return jax.tree.map(join, *present)
    return np.fromiter(auxes, object, len(auxes)).reshape(shape)


def on_device(job: Job, result: Result) -> Result:
    """In JAX arrays, unless they are float64 and JAX's next operation would round them."""
    dtype = result.fun.dtype
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        return result
    # What may hold Python's objects, or varies in length, stays as it is.
    kept = {"evaluations": result.evaluations, "first_failure": result.first_failure}
    if job.objective is None:
        kept |= {name: own for name, own in vars(result).items() if name in ("aux", "residuals")}
    result = result.replace(**dict.fromkeys(kept))
    with jax.default_device(job.context.devices[0]) if job.objective is None else nullcontext():
        return jax.device_put(result).replace(**kept)


def as_shown(job: Job, result: Result) -> Result:
    """The result with its points as the user wrote them: with constants, choices and the like."""
    if job.context.held is None:
        return result

    def shown(point: PyTree, values: AnyArray) -> PyTree:
        return job.users_domain.point_of(jax.tree.leaves(point), values.shape)

    log, held, marks = result.evaluations, job.context.held, jax.tree.leaves(result.at_bound)
    if marks:
        result = result.replace(at_bound=held.marks(marks))
    if isinstance(result, FitResult) and result.stderr is not None:
        result = result.replace(stderr=held.marks(jax.tree.leaves(result.stderr), np.nan))
    return result.replace(
        x=shown(result.x, result.violation),
        mean=shown(result.mean, result.nfev),
        evaluations=log and log._replace(x=shown(log.x, log.violation)),
        plain=isinstance(job.context.held, Labels) and job.context.held.is_plain,
    )


def _fill_gaps(history: Any, xp: ModuleType, sign: int) -> Any:
    """Each entry that no generation wrote repeats the one before it."""
    index = xp.where(history.nfev > 0, xp.arange(history.nfev.shape[1], dtype=np.int32)[None, :], 0)
    index = np.maximum.accumulate(index, axis=1) if xp is np else jax.lax.cummax(index, axis=1)
    runs = xp.arange(len(index), dtype=np.int32)[:, None]
    history = history._make(column[runs, index] for column in history)
    fun, nfev, spread = history[:3]
    has_value = xp.expand_dims(nfev > 0, tuple(range(2, fun.ndim)))
    fun = sign * xp.where(has_value, fun, np.inf)
    return history._replace(fun=fun, spread=xp.where(nfev > 0, spread, 1))

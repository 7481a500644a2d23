"""What `jaxeda run` prints."""

import json
import math
from typing import Any

import jax
import numpy as np
import numpy.typing as npt

from .._domain.codes import plain
from .._pareto_result import ParetoResult
from .._result import CAVEATS, Result, Status

_QUANTILES = {"min": 0, "25%": 0.25, "median": 0.5, "75%": 0.75, "max": 1}
_MOST_NAMED = 5


def summarize(
    result: Result, seconds: float, reference: npt.ArrayLike | None = None
) -> dict[str, Any]:
    evaluations = int(np.sum(result.nfev, dtype=np.int64))
    codes, counts = np.unique(result.status, return_counts=True)
    return {
        "runs": len(result.nfev),
        "success_rate": float(np.mean(result.success)),
        "status": {Status(code).name: count for code, count in zip(codes, counts, strict=True)},
        "caveats": {
            text: count
            for code, text in CAVEATS.items()
            if (count := np.sum(result.caveat == code))
        },
        **(_of_fronts(result, reference) if isinstance(result, ParetoResult) else _of_best(result)),
        "nfev": _quantiles(result.nfev),
        "optimistic": result.noisy
        and (result.fun_error is None or np.isnan(result.fun_error).all()),
        "evaluations": evaluations,
        "failures": int(np.sum(result.failures, dtype=np.int64)),
        "seconds": seconds,
        "evaluations_per_second": evaluations / seconds,
    }


def _quantiles(values: np.ndarray, maximize: bool = False) -> dict[str, Any]:
    # NaN at the worse end, and no arithmetic on infinities.
    order = -np.sort(-values)[::-1] if maximize else np.sort(values)
    return {name: order[round(share * (len(order) - 1))] for name, share in _QUANTILES.items()}


def _of_best(result: Result) -> dict[str, Any]:
    best, is_held = result.best(), np.zeros(len(result.nfev), bool)
    for marks in filter(np.ndim, jax.tree.leaves(result.at_bound)):
        is_held |= marks.reshape(len(is_held), -1).any(axis=1)
    names = [
        f"x{jax.tree_util.keystr(path)}{index or ''}"
        for path, marks in jax.tree.leaves_with_path(best.at_bound)
        for index in np.argwhere(marks).tolist()
    ]
    # As in `message`: a run that reached its target needs no wider bounds.
    return {
        "fun": _quantiles(result.fun, result.maximized),
        "best": {
            "fun": best.fun,
            "fun_error": best.fun_error,
            "x": best.x,
            "at_bound": [] if best.status == Status.TARGET else names,
        },
        "at_bound": np.sum(is_held & (result.status != Status.TARGET)),
    }


def _of_fronts(result: ParetoResult, reference: Any) -> dict[str, Any]:
    """Without a reference that fits, one that lies a tenth of their range beyond all fronts."""
    x, values = result.front()
    if len(values) and np.shape(reference) != values.shape[1:]:
        reference = None  # A host function shows its objectives too late to refuse; `pareto` warns.
    if reference is None and len(each := result.fun[result.mask]):
        width = np.ptp(each, axis=0)
        reference = each.max(axis=0) + np.where(width > 0, width / 10, 1)
    return {
        "reference": reference,
        "hypervolume": _quantiles(_hypervolumes(result, reference)),
        "front": {"fun": values, "x": x},
    }


def _hypervolumes(result: ParetoResult, reference: npt.ArrayLike | None) -> np.ndarray:
    return np.zeros(len(result.nfev)) if reference is None else result.hypervolume(reference)


def print_json(summary: dict[str, Any], result: Result) -> None:
    each = {
        name: getattr(result, name) for name in ("x", "fun", "fun_error", "nfev", "nit", "success")
    }
    each["status"] = [Status(code).name for code in np.asarray(result.status)]
    if isinstance(result, ParetoResult):
        each |= {"mask": result.mask, "hypervolume": _hypervolumes(result, summary["reference"])}
    else:
        each["at_bound"] = result.at_bound
    print(json.dumps(_plain(summary | {"results": each}), default=repr))


def _plain(value: object) -> Any:
    """Values that strict JSON can hold: NaN and the infinities become null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_summary(summary: dict[str, Any]) -> None:
    def row(label: str, cells: Any, form: str) -> str:
        return f"{label:<12}" + "".join(f" {format(cell, form):>12}" for cell in cells)

    runs, target, has_front = summary["runs"], summary["target"], "front" in summary
    goal = "converged" if target is None else f"reached {target:.12g}"
    measure, key = ("hypervolume", "hypervolume") if has_front else ("value", "fun")
    counted = f"{runs:,} run{'s' * (runs > 1)}"
    print(f"{summary['algorithm']} on {summary['problem']}: {counted}, {summary['dtype']}\n")
    print(row("", _QUANTILES, "s"), row(measure, summary[key].values(), ".6g"), sep="\n")
    print(row("evaluations", summary["nfev"].values(), ",d"), end="\n\n")
    _say("success rate", f"{summary['success_rate']:.1%} {goal}")
    for name, count in summary["status"].items():
        _say("", f"{count:,} x {Status[name].message}")
    for text, count in summary["caveats"].items():
        _say("", f"in {count:,} of these, {text}")
    if summary["failures"]:
        _say("failures", f"{summary['failures']:,} of {summary['evaluations']:,} evaluations")
    with np.printoptions(precision=6, threshold=20, linewidth=1000):
        (_print_front if has_front else _print_best)(summary)
    if summary["optimistic"]:
        _say("noise", "these values are optimistic, since they were not evaluated again")
    _say(
        "speed",
        f"{summary['evaluations_per_second']:,.0f} evaluations per second "
        f"({summary['evaluations']:,} in {summary['seconds']:.1f} s, compiling included)",
    )


def _say(label: str, text: str) -> None:
    print(f"{label:<14}{text}")


def _print_best(summary: dict[str, Any]) -> None:
    best = summary["best"]
    _say("best point", str(jax.tree.map(plain, best["x"])))
    if best["fun_error"] is not None and not np.isnan(best["fun_error"]):
        _say("its value", f"{best['fun']:.6g}, with a standard error of {best['fun_error']:.2g}")
    if names := best["at_bound"]:
        more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
        held = ", ".join(names[:_MOST_NAMED]) + more
        _say("bounds", f"a bound holds {held}; wider bounds may give a better answer")
    if summary["at_bound"] and summary["runs"] > 1:
        counts = f"{summary['at_bound']:,} of the {summary['runs']:,} runs ended at a bound"
        _say("" if names else "bounds", counts + ", though not the best" * (not names))


def _print_front(summary: dict[str, Any]) -> None:
    values = summary["front"]["fun"]
    if not len(values):
        _say("front", "empty, since no point had finite values")
        return
    beyond = "" if summary["hypervolume"]["max"] else "; no point is better in every objective"
    _say("reference", f"{np.asarray(summary['reference'])}{beyond}")
    joined = " of all runs together" * (summary["runs"] > 1)
    _say("front", f"{len(values):,} points{joined}; --front FILE writes them")
    for number, column in enumerate(values.T, 1):
        _say(f"objective {number}", f"from {column.min():.6g} to {column.max():.6g}")

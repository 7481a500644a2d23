"""Whether a device finds what a CPU finds.

Both draw the same random bits, so a short run gives the same answer up to rounding. In a long run
one changed ranking leads elsewhere, so there the two sets of answers must be alike as samples.
"""

import functools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxeda

from .pool import Outcome, Task

_RUNS, _POPULATION, _SHORT, _LONG = 128, 48, 2, 40
_LEAST_ALIKE, _SIGNIFICANCE = 0.9, 1e-4
_SIZES = {"float32": 6, "float64": 20}
# A GPU factorizes a covariance in three ways, by its size.
_WIDE = {"cmaes": (24, 140), "emna": (24,), "amalgam": (140,), "auto": (24,), "low_rank": (300,)}


class Case(NamedTuple):
    algorithm: str
    kind: str  # Of the problem.
    dim: int
    dtype: str


def _valley(x: Any) -> Any:
    """It takes NumPy's arrays too, and so does `_steps`."""
    return ((x - 1) ** 2).sum() + 10 * ((x[1:] - x[:-1]) ** 2).sum()


def _steps(x: Any) -> Any:
    return abs(x[1:] - x[:-1]).sum() + (x * (np.arange(len(x), dtype=np.int32) % 5)).sum()


def _problem(case: Case) -> tuple[Callable[..., Any], Any, dict[str, Any]]:
    box = jaxeda.Box(-5, 5, shape=case.dim)
    problems: dict[str, Any] = {
        "real": (_valley, box, {}),
        "constrained": (_valley, box, {"constraints": lambda x: x[0] + x[1] - 1}),
        "bits": (_steps, jaxeda.Binary(4 * case.dim), {}),
        "integers": (_steps, jaxeda.Integer(0, 9, shape=case.dim), {}),
        "orderings": (_steps, jaxeda.Permutation(2 * case.dim), {}),
    }
    return problems[case.kind]


def faults(short: np.ndarray, long: np.ndarray, floor: float) -> list[str]:
    """Each array has the values of the CPU's runs, and then the device's.

    Values within `floor` of the best differ only by rounding.
    """
    alike = np.mean(np.isclose(short[0], short[1], rtol=1e-3, atol=floor))
    chance = stats.ks_2samp(*np.maximum(long, long.min() + floor), method="asymp").pvalue
    found = {
        f"only {alike:.0%} of the short runs agree": alike < _LEAST_ALIKE,
        f"the long runs differ, with medians of {np.median(long[0]):.3g} on the CPU and "
        f"{np.median(long[1]):.3g}": not chance > _SIGNIFICANCE,
    }
    return [fault for fault, holds in found.items() if holds]


def compare(case: Case) -> Outcome:
    fun, space, settings = _problem(case)
    algorithm = jaxeda.ALGORITHMS[case.algorithm]()
    if case.algorithm not in ("auto", "quasi_newton", "linkage"):
        algorithm = algorithm.replace(population_size=max(_POPULATION, 4 * case.dim))
    solve = functools.partial(
        jaxeda.minimize, fun, space, algorithm, runs=_RUNS, dtype=case.dtype, **settings
    )
    devices = jax.local_devices(backend="cpu")[:1], jax.local_devices()[:1]
    short, long = (
        [jax.device_get(solve(max_generations=length, devices=own)) for own in devices]
        for length in (_SHORT, _LONG)
    )
    values = [np.array([result.fun for result in pair], float) for pair in (short, long)]
    floor = 1000 * np.finfo(case.dtype).eps * (1 + abs(values[1].min()))
    found = faults(values[0], values[1], floor)
    again = [fun(x) for x in np.asarray(long[1].x, float)]
    if not np.allclose(values[1][1], again, rtol=1e-4, atol=floor):
        found.append("`fun` is not the value of `x`")
    if not np.array_equal(solve(max_generations=_LONG, devices=devices[1]).x, long[1].x):
        found.append("the same call gave other bits")
    return {
        "faults": found,
        "alike": [float(np.mean(np.isclose(a, b, rtol=1e-3, atol=floor))) for a, b in values],
        "medians": np.median(values[1], axis=1).tolist(),
    }


def resume(name: str) -> Outcome:
    """A run that is stopped and goes on from its checkpoint, beside an unbroken one."""
    algorithm, space = jaxeda.ALGORITHMS[name](), jaxeda.Box(-5, 5, shape=20)
    solve = functools.partial(jaxeda.minimize, _valley, space, algorithm, runs=_RUNS)
    with tempfile.TemporaryDirectory() as folder:
        whole = solve(max_generations=_LONG, checkpoint=Path(folder, "whole"))
        solve(max_generations=_LONG // 2, checkpoint=Path(folder, "broken"))
        resumed = solve(max_generations=_LONG, checkpoint=Path(folder, "broken"))
    return {"faults": [] if jnp.array_equal(whole.x, resumed.x) else ["it gave other bits"]}


def _cases() -> Iterator[Case]:
    for name, kind in jaxeda.ALGORITHMS.items():
        problem = (
            "orderings" if name in ("ehbsa", "nhbsa") else "bits" if kind().discrete else "real"
        )
        yield from (Case(name, problem, dim, dtype) for dtype, dim in _SIZES.items())
        yield from (Case(name, problem, dim, "float32") for dim in _WIDE.get(name, ()))
    for problem in "constrained", "bits", "integers", "orderings":
        yield Case("auto", problem, 6, "float32")
    yield Case("lagrangian", "constrained", 6, "float32")


def tasks() -> Iterator[Task]:
    """Each algorithm's first case comes before any other."""
    cases = list(_cases())
    first = {case.algorithm: case for case in reversed(cases)}.values()
    for name in "cmaes", "srp":
        yield Task("checks", name, "resumed", functools.partial(resume, name))
    for case in sorted(cases, key=lambda case: case not in first):
        problem = f"{case.kind} {case.dim} {case.dtype}"
        yield Task("checks", case.algorithm, problem, functools.partial(compare, case))


def report(rows: dict[str, dict[str, Outcome]]) -> str:
    outcomes = [(row, *cell) for row, cells in rows.items() for cell in cells.items()]
    failed = [
        f"- {row}, {column}: {outcome.get('error') or '; '.join(outcome['faults'])}"
        for row, column, outcome in outcomes
        if outcome.get("error") or outcome["faults"]
    ]
    return "\n".join([f"{len(outcomes) - len(failed)} of {len(outcomes)} checks passed.", *failed])

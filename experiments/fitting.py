"""`python -m experiments fitting`: how right fits and their errors are, beside SciPy's."""

import functools
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from typer import Option

import jaxeda

from .common import machine, markdown_table
from .suites.nist import MODELS, Dataset

_DIGITS, _ERROR_DIGITS = 4, 3
_TIMES = np.linspace(0, 4, 100)
_BOUNDS, _NOISE = np.array([[0.1, 0, 1, -1], [10, 3, 12, 1]]), 0.05
_HALF = 1500  # Evaluations.


def fitting(
    nist: Annotated[
        Path | None,
        Option(help="A folder with NIST's 27 .dat files.", exists=True, file_okay=False),
    ] = None,
    only: Annotated[list[str] | None, Option(help="One of its datasets. Repeatable.")] = None,
    fits: Annotated[int, Option(min=2, help="The noisy fits whose errors are tested.")] = 10_000,
    seed: int = 0,
) -> None:
    """Test least_squares on NIST's regressions and on noisy fits, and warm_start."""
    print(machine("scipy"))
    if nist is None:
        print("NIST is left out, since it needs its files: give their folder with --nist.")
    else:
        datasets = [Dataset.read(nist, name) for name in only or MODELS]
        header = ["NIST", "Right", "Median evaluations", "Missed"]
        print(markdown_table(header, _certified(datasets, seed)), end="\n\n", flush=True)
    header = [f"{fits:,} noisy fits", "Height", "Damping", "Frequency", "Offset"]
    print(markdown_table(header, coverage(fits, seed)), end="\n\n", flush=True)
    print(markdown_table(["CMAES on 8-D Rosenbrock", "Median of 100 runs"], _going_on(seed)))


def _certified(datasets: list[Dataset], seed: int) -> Iterator[list[Any]]:
    solvers = {
        "jaxeda, in JAX": lambda data, x0: _ours(
            functools.partial(data.residuals, xp=jnp), x0, seed
        ),
        "jaxeda, by host": lambda data, x0: _ours(jaxeda.host(data.residuals), x0, seed),
        "SciPy's curve_fit": _by_scipy,
    }
    for name, solver in solvers.items():
        counts, missed = [], []
        for data, start in itertools.product(datasets, (0, 1)):
            x, errors, calls = solver(data, data.starts[start])
            counts.append(calls)
            missed += [] if is_certified(data, x, errors) else [f"{data.name} {start + 1}"]
        right = f"{len(counts) - len(missed)} of {len(counts)}"
        yield [name, right, f"{np.median(counts):,.0f}", ", ".join(missed)]


def _ours(residuals: Any, x0: np.ndarray, seed: int) -> tuple[Any, Any, int]:
    fit = jaxeda.least_squares(residuals, x0=x0, dtype="float64", seed=seed)
    return np.asarray(fit.x), np.asarray(fit.stderr), int(fit.nfev)


def _by_scipy(data: Dataset, x0: np.ndarray) -> tuple[Any, Any, int]:
    """With the tolerances and the budget raised far beyond its defaults."""
    tolerances = {"ftol": 1e-15, "xtol": 1e-15, "maxfev": 10_000 * len(x0)}
    x, errors, calls = _curve_fit(data.residuals, x0, len(data.y), **tolerances)
    return x, errors, calls


def _curve_fit(residuals: Any, x0: np.ndarray, size: int, **options: Any) -> tuple[Any, Any, int]:
    from scipy.optimize import curve_fit

    def model(_: object, *x: float) -> Any:
        return residuals(np.array(x))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            x, covariance, info, *_ = curve_fit(
                model, None, np.zeros(size), x0, full_output=True, **options
            )
        except RuntimeError:  # It has spent its budget.
            return x0, np.full(len(x0), np.nan), options.get("maxfev", 0)
        return x, np.sqrt(np.diag(covariance)), info["nfev"]


def is_certified(data: Dataset, x: np.ndarray, errors: np.ndarray) -> bool:
    """Terms may swap places and signs may cancel, so sizes are compared in order, with the value.

    The residuals of Lanczos1 are rounding, so its deviations have no digits to get right.
    """
    own, theirs = np.argsort(np.abs(x)), np.argsort(np.abs(data.certified))
    is_right = np.allclose(np.abs(x[own]), np.abs(data.certified[theirs]), 10.0**-_DIGITS, 0)
    is_right &= bool(data.squares(x) <= data.least * (1 + 1e-6) + 1e-18)
    has_errors = np.allclose(errors[own], data.deviations[theirs], 10.0**-_ERROR_DIGITS, 0)
    return is_right and (has_errors or data.name == "Lanczos1")


def _wave(x: Any, data: Any = 0, xp: Any = jnp) -> Any:
    return x[0] * xp.exp(-x[1] * _TIMES) * xp.cos(x[2] * _TIMES) + x[3] - data


def coverage(fits: int, seed: int) -> Iterator[list[str]]:
    """Ours search the whole box in float32. SciPy starts from the truth, in float64."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform([1, 0.2, 2, -0.5], [3, 1, 10, 0.5], (fits, 4))
    data = np.array([_wave(x, xp=np) for x in truth]) + _NOISE * rng.normal(
        size=(fits, len(_TIMES))
    )
    fit = jaxeda.least_squares(
        _wave, jaxeda.Box(*_BOUNDS), args=jaxeda.per_run(data), runs=fits, seed=seed
    )
    each = [
        _curve_fit(functools.partial(_wave, data=y, xp=np), x, len(y))[:2]
        for x, y in zip(truth, data, strict=True)
    ]
    found = {"jaxeda": jax.device_get((fit.x, fit.stderr)), "curve_fit": np.swapaxes(each, 0, 1)}
    for name, (x, errors) in found.items():
        shares = np.mean(np.abs(x - truth) <= 1.96 * errors, axis=0)
        yield [f"Within 1.96 errors, by {name}", *(f"{share:.1%}" for share in shares)]
    gaps = np.max(np.abs(found["jaxeda"][1] / found["curve_fit"][1] - 1), axis=0)
    yield ["The largest difference of the errors", *(f"{gap:.2%}" for gap in gaps)]


def _going_on(seed: int) -> Iterator[list[str]]:
    problem = jaxeda.problems.get("rosenbrock", 8)
    search = functools.partial(jaxeda.minimize, problem, problem.space, jaxeda.CMAES(), runs=100)
    first = search(max_evals=_HALF, seed=seed)
    results = {
        f"{_HALF:,} evaluations": first,
        "As many more from x0": search(max_evals=_HALF, x0=jaxeda.per_run(first.x), seed=seed),
        "As many more by warm_start": search(max_evals=_HALF, warm_start=first, seed=seed),
        f"{2 * _HALF:,} in one call": search(max_evals=2 * _HALF, seed=seed),
    }
    for name, result in results.items():
        yield [name, f"{np.median(result.fun - problem.optimum):.2g}"]

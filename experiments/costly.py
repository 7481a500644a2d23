"""`python -m experiments costly`: the gain from workers, and tuning a model beside Optuna."""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any

import numpy as np
from typer import Option

import jaxeda

from .common import machine, markdown_table, require

_BUDGETS = 50, 200
_KERNELS, _SCALERS = ["rbf", "poly", "sigmoid", "linear"], ["none", "standard", "min-max"]
_RANGES = {"C": (1e-2, 1e4), "gamma": (1e-4, 1e1), "epsilon": (1e-2, 1e2)}
Loss = Callable[[dict[str, Any]], float]


def _busy(seconds: float) -> Callable[..., float]:
    """A closure reaches a worker by value, as a script's own function does."""

    def objective(x: np.ndarray, data: np.ndarray) -> float:
        end = time.thread_time() + seconds
        while time.thread_time() < end:
            pass
        return float(np.sum((x - data[: len(x)]) ** 2))

    return objective


def _speed_up(evaluations: int = 1000) -> str:
    data, space, rows = np.ones(10_000_000), jaxeda.Box(-5, 5, shape=4), []
    for name, algorithm in ("Auto", jaxeda.Auto()), ("CMAES", jaxeda.CMAES()):
        seconds = []
        for workers in 1, 2:
            settings: dict[str, Any] = {"args": data, "max_evals": evaluations, "tol": 0}
            # The same call without the wait compiles all that the timed one needs.
            jaxeda.minimize(jaxeda.host(_busy(0), workers), space, algorithm, **settings)
            began = time.perf_counter()
            jaxeda.minimize(jaxeda.host(_busy(0.02), workers), space, algorithm, **settings)
            seconds.append(time.perf_counter() - began)
        each = (f"{1000 * total / evaluations:.1f}" for total in seconds)
        rows.append([name, *each, f"{seconds[0] / seconds[1]:.2f}"])
    return markdown_table(["algorithm", "ms, one worker", "ms, two workers", "times as fast"], rows)


def _uneven(evaluations: int = 200, workers: int = 8) -> str:
    """The objective only waits, for a log-normal time, so the workers need no cores."""
    require("bench", "optuna")
    import optuna

    waits = 0.1 * np.random.default_rng(0).lognormal(size=evaluations)

    def timed(search: Callable[[Callable[..., float]], Any], waits: np.ndarray) -> float:
        left = iter(waits.tolist())

        def objective(x: Any) -> float:
            time.sleep(next(left, 0))
            return float(np.sum(np.square(x)))

        began = time.perf_counter()
        search(objective)
        return time.perf_counter() - began

    def ours(objective: Callable[..., float]) -> None:
        with ThreadPoolExecutor(workers) as pool:
            space = jaxeda.Box(-5, 5, shape=4)
            jaxeda.minimize(jaxeda.host(objective, pool), space, max_evals=evaluations)

    def theirs(objective: Callable[..., float]) -> None:
        def of_trial(trial: Any) -> float:
            return objective([trial.suggest_float(name, -5, 5) for name in "abcd"])

        optuna.create_study().optimize(of_trial, evaluations, n_jobs=workers)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    timed(ours, 0 * waits)  # It compiles.
    seconds = {"jaxeda": timed(ours, waits), "Optuna": timed(theirs, waits)}
    rows = ([n, f"{s:.1f}", f"{waits.sum() / workers / s:.0%}"] for n, s in seconds.items())
    return markdown_table(["uneven evaluations", "seconds", f"use of {workers} workers"], rows)


def _cross_validation() -> Loss:
    """The root mean squared error of a support vector regression on the diabetes data."""
    from sklearn import datasets, model_selection, pipeline, preprocessing, svm

    features, targets = datasets.load_diabetes(return_X_y=True)
    steps = None, preprocessing.StandardScaler(), preprocessing.MinMaxScaler()

    def error(x: dict[str, Any]) -> float:
        options = {name: value for name, value in x.items() if name != "scaler"}
        scaler = steps[_SCALERS.index(x["scaler"])]
        model = pipeline.make_pipeline(scaler, svm.SVR(max_iter=10_000, **options))
        with warnings.catch_warnings(action="ignore"):
            predicted = model_selection.cross_val_predict(model, features, targets, cv=3)
        return float(np.sqrt(np.mean((predicted - targets) ** 2)))

    return error


def _with_jaxeda(error: Loss, seed: int) -> list[float]:
    space: dict[str, Any] = {name: jaxeda.Box(*ends, log=True) for name, ends in _RANGES.items()}
    space |= {"kernel": jaxeda.Choice(_KERNELS), "scaler": jaxeda.Choice(_SCALERS)}
    space |= {"degree": jaxeda.Integer(2, 5)}
    # `Auto` plans by its budget, so each budget gets a run of its own.
    return [
        float(jaxeda.minimize(jaxeda.host(error), space, max_evals=budget, seed=seed).fun)
        for budget in _BUDGETS
    ]


def _with_optuna(error: Loss, sampler: Any) -> list[float]:
    import optuna

    def objective(trial: Any) -> float:
        x = {name: trial.suggest_float(name, *ends, log=True) for name, ends in _RANGES.items()}
        x["kernel"] = trial.suggest_categorical("kernel", _KERNELS)
        x["scaler"] = trial.suggest_categorical("scaler", _SCALERS)
        return error(x | {"degree": trial.suggest_int("degree", 2, 5)})

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, max(_BUDGETS))
    values = [trial.value for trial in study.trials]
    return [np.min(np.array(values[:budget], float)) for budget in _BUDGETS]


def _tuning(seeds: int) -> str:
    require("bench", "optuna", "sklearn")
    from optuna.samplers import RandomSampler, TPESampler

    error = _cross_validation()
    solvers: dict[str, Callable[[int], list[float]]] = {
        "jaxeda": lambda seed: _with_jaxeda(error, seed),
        "Optuna's TPE": lambda seed: _with_optuna(error, TPESampler(seed=seed)),
        "random search": lambda seed: _with_optuna(error, RandomSampler(seed=seed)),
    }
    rows = []
    for name, solve in solvers.items():
        found = np.array([solve(seed) for seed in range(seeds)]).T
        rows.append(
            [name, *(f"{np.median(v):.2f} ({v.min():.2f} to {v.max():.2f})" for v in found)]
        )
    return markdown_table(["solver", *(f"{budget} evaluations" for budget in _BUDGETS)], rows)


def costly(
    workers: Annotated[bool, Option(help="Time a 20 ms objective with 80 MB of data.")] = True,
    uneven: Annotated[bool, Option(help="Time evaluations of uneven length.")] = True,
    tuning: Annotated[bool, Option(help="Tune a scikit-learn model.")] = True,
    seeds: Annotated[int, Option(min=1)] = 10,
) -> None:
    """Measure what workers gain, and tune a model beside Optuna's TPE and random search."""
    print(machine("optuna", "scikit-learn"))
    if workers:
        print(f"\n{_speed_up()}", flush=True)
    if uneven:
        print(f"\n{_uneven()}", flush=True)
    if tuning:
        print(f"\n{_tuning(seeds)}")

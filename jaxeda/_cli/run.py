"""`jaxeda run`."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer
from typer import Option

from .. import _names, problems
from .._base import checks
from .._base.extras import require
from .._calls import minimize as calls
from .._calls.pareto import pareto
from .._objective.objective import UntraceableError
from .._result import Status
from ..problems._posing import (
    PRECISION,
    Posed,
    hosted,
    implied_dim,
    in_own_words,
    pose,
    reference_point,
)
from .cache import keep_compiled_programs
from .outputs import check_outputs, history_for, write_outputs
from .setup import use_every_core, use_precision
from .summary import print_json, print_summary, summarize

_REMEDIES = {
    "use jaxeda.pareto": "add --pareto",
    "for one, use minimize": "for one, leave out --pareto, --reference, --size and --front",
}


def run(
    problem: Annotated[str, typer.Argument(help="A name from `jaxeda list`, or file.py:function.")],
    algorithm: Annotated[
        str, Option("--algorithm", "-a", help="A name from `jaxeda list`, or file.py:Class.")
    ] = "auto",
    dim: Annotated[
        int | None, Option("--dim", "-d", help="Variables; 10 for a named problem.")
    ] = None,
    runs: Annotated[float, Option("--runs", "-n", metavar="N", help="Independent runs.")] = 1,
    population_size: Annotated[float | None, Option("--population-size", "-p", metavar="N")] = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", "-s", metavar="KEY=VALUE", help="An algorithm option; may repeat."),
    ] = None,
    max_evals: Annotated[float | None, Option(metavar="N", help="Evaluations per run.")] = None,
    max_generations: Annotated[
        float | None, Option(metavar="N", help="Generations per run.")
    ] = None,
    target: Annotated[
        float | None, Option(help="Stop at this value; a known optimum + 1e-8 by default.")
    ] = None,
    tol: Annotated[
        float | None, Option(help="Stop once the distribution is this narrow; 0 for never.")
    ] = None,
    lower: Annotated[
        str | None, Option(help="One number, or one per variable with commas.")
    ] = None,
    upper: Annotated[str | None, Option(help="Likewise.")] = None,
    x0: Annotated[str | None, Option(help="A start, likewise.")] = None,
    scale: Annotated[str | None, Option(help="The deviation around the start, likewise.")] = None,
    seed: int = 0,
    dtype: Annotated[
        str | None, Option(help="float32, or float64: the default where there is one.")
    ] = None,
    maximize: Annotated[bool, Option("--maximize", help="Look for the greatest value.")] = False,
    host: Annotated[bool, Option("--host", help="The function is not written in JAX.")] = False,
    workers: Annotated[
        int, Option(help="Processes for a --host function; -1 for one per core.")
    ] = 1,
    on_error: Annotated[
        str, Option(help="raise, or nan to go on when a --host function fails.")
    ] = "raise",
    timeout: Annotated[
        float | None, Option(help="Seconds for one call of such a function.")
    ] = None,
    cache: Annotated[bool, Option("--cache", help="Call it only once at each point.")] = False,
    has_aux: Annotated[bool, Option("--has-aux", help="It returns (value, aux).")] = False,
    shared_key: Annotated[
        bool, Option("--shared-key", help="One key for each generation.")
    ] = False,
    reevaluate: Annotated[
        int | None, Option(metavar="N", help="Evaluate the finalists so often.")
    ] = None,
    max_seconds: Annotated[float | None, Option(help="Wall time for all runs together.")] = None,
    checkpoint: Annotated[
        Path | None, Option(metavar="FILE", help="Save to this file, and resume from it.")
    ] = None,
    record: Annotated[
        Path | None, Option(metavar="FILE", help="Write every evaluation to this CSV file.")
    ] = None,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw the convergence, or the front, in this image file."),
    ] = None,
    progress: Annotated[bool, Option(help="A progress bar on standard error.")] = True,
    as_json: Annotated[
        bool, Option("--json", help="Print the summary and every run as JSON.")
    ] = False,
    several: Annotated[
        bool, Option("--pareto", help="It returns several objectives; find their front.")
    ] = False,
    reference: Annotated[
        str | None, Option(help="The hypervolume's reference point, with commas; implies --pareto.")
    ] = None,
    size: Annotated[
        int | None, Option(metavar="N", help="The points of a front; 100 by default.")
    ] = None,
    front: Annotated[
        Path | None, Option(metavar="FILE", help="Write each run's front to this CSV file.")
    ] = None,
) -> None:
    """Run an algorithm on a problem, many times over, and sum up."""
    # The user's file may change the working folder.
    checkpoint, record, plot, front = (
        path and path.absolute() for path in (checkpoint, record, plot, front)
    )
    use_every_core()
    keep_compiled_programs()
    dtype = use_precision(dtype and checks.one_of("dtype", dtype, ["float32", "float64"]))
    chosen = _names.make_algorithm(algorithm, _options(settings or [], population_size))
    vectors = {
        name: _vector(name, text)
        for name, text in {"lower": lower, "upper": upper, "x0": x0, "scale": scale}.items()
    }
    fun, posed = _problem(problem, dim, vectors, maximize)
    point = reference_point("--reference", _vector("reference", reference))
    if several or (point, size, front) != (None, None, None):
        search = _for_front(size, point, target, tol, maximize)
    else:
        target = posed.target(PRECISION, dtype) if target is None else target
        search = functools.partial(
            calls.maximize if maximize else calls.minimize,
            target=target,
            tol=tol,
            history=plot is not None and record is None and history_for(runs, max_evals),
        )

    check_outputs(plot, record, front)

    began = time.perf_counter()
    try:
        result = in_own_words(_REMEDIES)(search)(
            hosted(fun, host, workers=workers, on_error=on_error, timeout=timeout, cache=cache),
            posed.space,
            chosen,
            runs=runs,
            seed=seed,
            x0=None if posed.x0 is None else np.asarray(posed.x0),
            scale=vectors["scale"],
            dtype=dtype,
            max_evals=max_evals,
            max_generations=max_generations,
            max_seconds=max_seconds,
            has_aux=has_aux,
            shared_key=shared_key or None,
            reevaluate=reevaluate,
            checkpoint=checkpoint,
            record=record is not None,
            progress=progress and not as_json,
        )
    except UntraceableError:
        raise TypeError(
            f"JAX cannot trace {problem}; write it with jax.numpy, or add --host"
        ) from None
    except KeyboardInterrupt as error:
        if not hasattr(error, "result"):
            raise
        result = error.result
    summary: dict[str, Any] = {
        "problem": problem,
        "algorithm": algorithm
        if _names.names_file(algorithm)
        else _names.algorithm_name(algorithm),
        "seed": seed,
        "dtype": dtype,
    }
    seconds = time.perf_counter() - began
    summary |= {"target": target} | summarize(jax.device_get(result), seconds, point)
    if as_json:
        print_json(summary, result)
    else:
        print_summary(summary)
    write_outputs(result, plot, record, front, f"{summary['algorithm']} on {problem}")
    if Status.STOPPED.name in summary["status"]:
        raise typer.Exit(130)


def _for_front(
    size: int | None,
    reference: list[float] | None,
    target: float | None,
    tol: float | None,
    maximize: bool,
) -> Callable[..., Any]:
    require("sweep", "moocore")
    if maximize:
        raise ValueError("a front minimizes every objective; negate those to be maximized")
    if (target, tol) != (None, None):
        raise ValueError("a search for a front spends its budget, so it takes no --target or --tol")
    return functools.partial(pareto, size=100 if size is None else size, reference=reference)


def _options(settings: list[str], population_size: float | None) -> dict[str, Any]:
    options: dict[str, Any] = (
        {} if population_size is None else {"population_size": population_size}
    )
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals or key.strip() in options:
            raise ValueError(
                f"{key} is given twice" if equals else f"--set takes KEY=VALUE, got {setting!r}"
            )
        options[key.strip()] = value
    return options


def _vector(name: str, text: str | None) -> np.ndarray | None:
    if text is None:
        return None
    try:
        numbers = [float(word) for word in text.strip(" []()").replace(",", " ").split()]
    except ValueError:
        numbers = []
    if not numbers:
        raise ValueError(f"--{name} takes numbers separated by commas, got {text!r}")
    return np.array(numbers if len(numbers) > 1 else numbers[0])


def _problem(
    problem: str, dim: int | None, vectors: dict[str, Any], maximize: bool
) -> tuple[Any, Posed]:
    dim = implied_dim(vectors.values()) if dim is None else dim
    lower, upper, x0 = vectors["lower"], vectors["upper"], vectors["x0"]
    fun: Any
    if _names.names_file(problem):
        fun, space, _ = _names.load_function(problem)
    else:
        fun = problems.get(problem, 10 if dim is None else dim)
        space = fun.space
    if space is None and (dim is None or ((lower is None or upper is None) and x0 is None)):
        raise ValueError(
            f"{problem} needs --dim with --lower and --upper (or --x0), or a `space` in its file"
        )
    return fun, pose(fun, space, dim, lower, upper, x0, maximize)

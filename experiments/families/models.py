"""`EGNA` and `CopulaEDA` beside `EMNA`, and beside EDAspy's EGNA and KEDA."""

import functools
import json
import subprocess
import time
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

import jaxeda

from ..common import markdown_table
from . import with_edaspy
from .with_edaspy import PROBLEMS

_OURS: dict[str, Callable[[int], jaxeda.Algorithm]] = {
    "EMNA": jaxeda.EMNA,
    "EGNA": jaxeda.EGNA,
    "EGNA(max_parents=9)": functools.partial(jaxeda.EGNA, max_parents=9),
    "CopulaEDA": jaxeda.CopulaEDA,
}
_PEERS = "EGNA", "UnivariateKEDA", "MultivariateKEDA"
_PEER_RUNS, _PEER_SECONDS = 3, 60


def _ours(kind: Callable[[int], jaxeda.Algorithm], name: str, generations: int, runs: int) -> str:
    fun, dim, limit, population, _ = PROBLEMS[name]
    solve = functools.partial(
        jaxeda.minimize,
        lambda x: fun(x, jnp),
        jaxeda.Box(-limit, limit, shape=dim),
        kind(population),
        runs=runs,
        dtype="float64",
        tol=0,
    )
    solve(max_generations=1)
    began = time.perf_counter()
    values = solve(max_generations=generations).fun
    return _cell(values, (time.perf_counter() - began) / runs)


def _peer(kind: str, name: str, generations: int, python: str) -> str:
    """Of the runs that end within the time limit."""
    command = [python, with_edaspy.__file__, json.dumps([kind, name, generations, _PEER_RUNS])]
    try:
        done = subprocess.run(command, capture_output=True, timeout=_PEER_SECONDS)
        output, reason = done.stdout, done.stderr.decode().strip().rpartition("\n")[2]
    except subprocess.TimeoutExpired as late:
        output, reason = late.stdout or b"", f"over {_PEER_SECONDS} s"
    runs = np.array([json.loads(line) for line in output.splitlines() if line.startswith(b"[")])
    return _cell(runs[:, 0], runs[:, 1].mean()) if len(runs) else reason[:60]


def _cell(values: np.ndarray, seconds: float) -> str:
    return f"{np.median(values):.1e}, {seconds:.3g} s"


def table(quick: bool, python: str) -> str:
    """The median of the best values, and the time of one run without compiling."""
    cases = [(name, 2 if quick else own.generations) for name, own in PROBLEMS.items()]
    cases, runs = (cases[:1], 2) if quick else (cases, 50)
    kinds = ["EGNA"] if quick else list(_OURS)
    lines = [[f"`{kind}`", *(_ours(_OURS[kind], *case, runs) for case in cases)] for kind in kinds]
    lines += [
        [f"EDAspy's {kind}", *(_peer(kind, *case, python) for case in cases)]
        for kind in _PEERS[: 1 if quick else None]
    ]
    return markdown_table(["", *(name for name, _ in cases)], lines)

"""The default's first answer, and its answer after an edit to the objective."""

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

from ..common import machine, markdown_table, require

_HERE = Path(__file__).parent
_REPEATS = 3


def first_answers(beside: Path | None) -> str:
    """The contenders take turns, so that all meet the same machine."""
    require("bench", "cma")
    contenders = [(name, solver) for name in _checkouts(beside) for solver in ("jax", "host")]
    seconds: dict[tuple[str, str], list[float]] = {key: [] for key in [*contenders, ("", "pycma")]}
    for _ in range(_REPEATS):
        for (name, solver), times in seconds.items():
            began = time.perf_counter()
            _output("first_answer.py", solver, _checkouts(beside).get(name, _HERE))
            times.append(time.perf_counter() - began)
    lines = (
        [" ".join(key), *(f"{pick(times):.1f}" for pick in (statistics.median, min, max))]
        for key, times in seconds.items()
    )
    header = "seconds to a first answer", "median", "least", "most"
    return f"{machine('cma')}\n\n{markdown_table(header, lines)}\n\n{_after_edits(beside)}"


def _after_edits(beside: Path | None) -> str:
    lines = (
        [name, *(f"{float(_output('edits.py', runs, checkout)):.2f}" for runs in ("1", "15"))]
        for name, checkout in _checkouts(beside).items()
    )
    return markdown_table(("seconds after an edit", "one run", "15 runs"), lines)


def _checkouts(beside: Path | None) -> dict[str, Path]:
    return {"jaxeda": _HERE.parents[1]} | ({} if beside is None else {str(beside): beside})


def _output(script: str, argument: str, checkout: Path) -> str:
    """With one device, and no compiled program from the disk."""
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAX_NUM_CPU_DEVICES": "1"}
    environment = os.environ | settings | {"PYTHONPATH": str(checkout.absolute())}
    command = [sys.executable, "-P", str(_HERE / script), argument]
    return subprocess.check_output(command, env=environment, text=True)

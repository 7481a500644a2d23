"""Time one contender on one workload, in a fresh process with a time-out."""

import importlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..common import peak_megabytes

Call = Callable[[int], tuple[Any, int]]  # From a seed to each run's best value, and evaluations.
LIMIT = 5.0
_FAMILIES = {
    "ours": "jaxeda",
    "under_jit": "jaxeda under jit",
    "with_evosax": "evosax",
    "with_numpy": "",
    "real_ours": "jaxeda",
    "real_evosax": "evosax",
    "plain": "plain JAX",
    "floor": "floor:",
}
_MOST_REPEATS = 50


class Workload(NamedTuple):
    """Rosenbrock on [-5, 5], half the population selected, no early stop."""

    runs: int = 1024
    dim: int = 10
    population: int = 128  # 0 leaves it to the algorithm.
    generations: int = 50
    dtype: str = "float32"

    def __str__(self) -> str:
        return f"{self.runs} x {self.population} points in {self.dim}-D, {self.dtype}"


class Setting(NamedTuple):
    devices: int = 1  # CPU devices; with an accelerator, 1 uses one and more uses them all.
    tile: int | None = None

    def __str__(self) -> str:
        return f"{self.devices} device{'s' * (self.devices > 1)}" + (
            f", tiles of {self.tile}" if self.tile else ""
        )


class Timing(NamedTuple):
    nanoseconds: float  # For each evaluation, in the fastest repeat.
    seconds: float
    compile_seconds: float  # The first call less the fastest.
    peak_megabytes: float  # Of the whole process, on the host.
    median_best: float
    platform: str


class Row(NamedTuple):
    workload: Workload
    setting: Setting
    timing: Timing

    def as_dict(self) -> dict[str, Any]:
        return {name: part._asdict() for name, part in self._asdict().items()}


def label(contender: str) -> str:
    family, name = contender.split(":")
    return f"{_FAMILIES[family]} {name}".strip()


def fastest(
    contender: str, workload: Workload, settings: Sequence[Setting], timeout: float
) -> Row | None:
    rows = []
    for setting in settings:
        timing = measure(contender, workload, setting, timeout)
        outcome = timing if isinstance(timing, str) else f"{timing.nanoseconds:,.1f} ns"
        print(f"{label(contender)}, {workload}, {setting}: {outcome}", file=sys.stderr, flush=True)
        if isinstance(timing, Timing):
            rows.append(Row(workload, setting, timing))
    return min(rows, key=lambda row: row.timing.nanoseconds, default=None)


def measure(contender: str, workload: Workload, setting: Setting, timeout: float) -> Timing | str:
    """`contender` is `module:name`. Returns the timing, or why there is none."""
    request = json.dumps([contender, workload, setting])
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": str(setting.devices),
        "JAX_ENABLE_X64": str(workload.dtype == "float64"),
        "JAX_ENABLE_COMPILATION_CACHE": "false",
    }
    if contender.startswith("with_numpy") and setting.devices > 1:
        environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    try:
        done = subprocess.run(
            [sys.executable, "-m", __name__, request],
            capture_output=True,
            text=True,
            timeout=timeout,
            env=environment,
            cwd=Path(__file__).parents[2],
        )
    except subprocess.TimeoutExpired:
        return f"no result in {timeout:g} s"
    if done.returncode:
        return (done.stderr.strip().splitlines() or [f"exit code {done.returncode}"])[-1]
    return Timing(*json.loads(done.stdout.splitlines()[-1]))


def prepared(contender: str, workload: Workload, setting: Setting) -> Call:
    module, name = contender.split(":")
    return importlib.import_module(f"{__package__}.{module}").prepare(name, workload, setting)


def timed(call: Call, seed: int) -> tuple[float, Any, int]:
    began = time.perf_counter()
    best, evaluations = call(seed)
    best = np.asarray(best)
    return time.perf_counter() - began, best, evaluations


def time_calls(call: Call, duration: float = 1.0) -> Timing:
    """Time a first call, and then repeats of it for about so many seconds."""
    platform = sys.modules["jax"].default_backend() if "jax" in sys.modules else "cpu"
    first, repeats = timed(call, 0)[0], [timed(call, 1)]
    while len(repeats) < _MOST_REPEATS and sum(repeat[0] for repeat in repeats) < duration:
        repeats.append(timed(call, len(repeats) + 1))
    seconds, _, evaluations = min(repeats, key=lambda repeat: repeat[0] / repeat[2])
    quality = float(np.median(repeats[0][1]))
    return Timing(
        seconds / evaluations * 1e9,
        seconds,
        max(first - seconds, 0),
        peak_megabytes(),
        quality,
        platform,
    )


if __name__ == "__main__":
    _contender, _workload, _setting = json.loads(sys.argv[1])
    _call = prepared(_contender, Workload(*_workload), Setting(*_setting))
    print(json.dumps(time_calls(_call)))

"""`python -m experiments sweeps`: what a sweep costs beside bare calls, and whether it survives."""

import itertools
import multiprocessing
import os
import random
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jaxeda

from .common import cores, machine, markdown_table, peak_megabytes

_ALGORITHMS, _PROBLEMS = ("umdac", "emna", "cem"), ("sphere", "rosenbrock", "ackley", "rastrigin")
_DIM, _POPULATION, _BUDGET = 10, 128, 6400
_KILLED_SPEC = """
runs = {runs}
max_evals = 3e4
precision = false
tol = 0
dims = 6
problems = "rastrigin"
[algorithms.emna]
population_size = 100
selection = ["truncation(0.3)", "truncation(0.5)"]
"""


def _timed(as_sweep: bool, total: int) -> tuple[float, float]:
    """Seconds and peak megabytes in a fresh process, compiling included."""
    from jaxeda import sweep

    runs, began = -(-total // (len(_ALGORITHMS) * len(_PROBLEMS))), time.perf_counter()
    if as_sweep:
        spec = {"runs": runs, "dims": _DIM, "max_evals": _BUDGET, "problems": _PROBLEMS}
        spec["algorithms"] = [{"name": _ALGORITHMS, "population_size": _POPULATION}]
        with tempfile.TemporaryDirectory() as folder:
            sweep.run(spec, folder, progress=False)
    else:
        for name, problem in itertools.product(_ALGORITHMS, _PROBLEMS):
            fun = jaxeda.problems.get(problem, _DIM)
            algorithm = jaxeda.ALGORITHMS[name](_POPULATION)
            jaxeda.minimize(
                fun, None, algorithm, runs=runs, max_evals=_BUDGET, target=1e-8, dtype="float64"
            )
    return time.perf_counter() - began, peak_megabytes()


def kill_and_resume(folder: Path, kills: int, runs: int) -> tuple[list[int], bool]:
    """The rows on disk after each kill, and whether the final table is that of an unbroken run."""
    (folder / "spec.toml").write_text(_KILLED_SPEC.format(runs=runs))
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(folder / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def start(out: str) -> subprocess.Popen[bytes]:
        command = [
            sys.executable,
            "-m",
            "jaxeda",
            "sweep",
            "spec.toml",
            "--out",
            out,
            "--no-progress",
        ]
        return subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL)

    def parts() -> int:
        return len(list((folder / "killed" / "parts").glob("*.parquet")))

    start("whole").wait()
    rng, rows = random.Random(0), []
    for kill in range(kills):
        before, process = parts(), start("killed")
        # Every third kill falls in the start-up, and the others among the first parts.
        while kill % 3 != 1 and parts() == before and process.poll() is None:
            time.sleep(0.005)
        time.sleep(rng.uniform(0, 3 if kill % 3 == 1 else 0.2))
        process.kill()
        process.wait()
        rows.append(len(jaxeda.sweep.read(folder / "killed")))
    start("killed").wait()
    whole, killed = (jaxeda.sweep.read(folder / name, details=True) for name in ("whole", "killed"))
    return rows, len(whole) == 2 * runs and whole.equals(killed)


def sweeps(runs: int = 100_000, kills: int = 20) -> None:
    """Time a sweep of 3 algorithms and 4 problems beside bare calls; kill and resume another."""
    os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(cores()))
    lines = []
    for as_sweep, total in [(True, runs // 10), (True, runs), (False, runs)] if runs else []:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, megabytes = pool.submit(_timed, as_sweep, total).result()
        lines.append(
            [
                "sweep" if as_sweep else "minimize",
                f"{total:,}",
                f"{seconds:.1f}",
                f"{megabytes:,.0f}",
            ]
        )
    if lines:
        print(machine(), markdown_table(["", "runs", "seconds", "peak MB"], lines), sep="\n\n")
    if kills:
        with tempfile.TemporaryDirectory() as folder:
            rows, same = kill_and_resume(Path(folder), kills, 100 * kills)
        print(f"\nRows after each kill, of {200 * kills}: {rows}")
        print("The table is that of an unbroken run." if same else "The tables differ.")
        sys.exit(not same)

"""A cold start: importing, and compiling each algorithm with its default settings."""

import subprocess
import sys

import jaxeda

from ..common import cores, markdown_table
from .measure import Setting, Workload, fastest

_TIME_IMPORT = "import jax, timeit; print(timeit.timeit('import jaxeda', number=1))"
_RUNS = 1, 1024


def table(names: list[str], timeout: float) -> str:
    def compile_seconds(name: str, runs: int) -> str:
        workload = Workload(runs=runs, population=0, generations=1)
        row = fastest(f"ours:{name}", workload, [Setting(min(runs, cores()))], timeout)
        return f"{row.timing.compile_seconds:.1f}" if row else "no result"

    lines = (
        [name, *(compile_seconds(name, runs) for runs in _RUNS)]
        for name in names
        if name in jaxeda.ALGORITHMS
    )
    header = ["seconds to compile", *(f"{runs} run{'s' * (runs > 1)}" for runs in _RUNS)]
    command = [sys.executable, "-c", _TIME_IMPORT]
    importing = min(float(subprocess.check_output(command)) for _ in range(3))
    return f"{markdown_table(header, lines)}\n\nImporting adds {importing:.2f} s to `import jax`."

"""How much memory there is, and an early refusal of jobs that cannot fit."""

import contextlib
import functools
import math
import os
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil

from .._domain.domain import Domain
from .._domain.flatten import variable_counts
from .protocol import AlgorithmProtocol

ARRAYS_ALIVE = 8  # A generous count of the largest arrays that a generation holds at once.
_BYTES_PER_VARIABLE = 100  # Of the arrays from which a domain is made.


@functools.cache
def host_bytes() -> int:
    """The machine's memory, or the limit of the container or batch job if that is less."""
    return min([*_cgroup_limits(Path("/")), psutil.virtual_memory().total])


def _cgroup_limits(root: Path) -> list[int]:
    """The limits of this process's cgroup and of its ancestors, in versions 1 and 2."""

    def read(path: Path) -> str:
        try:
            return os.fsdecode(path.read_bytes())
        except OSError:
            return ""

    folders = [root / "sys/fs/cgroup", root / "sys/fs/cgroup/memory"]
    groups, mounts = read(root / "proc/self/cgroup"), read(root / "proc/self/mountinfo")
    for controllers, kind in (r"[\w,]*memory[\w,]*", r"cgroup .*\bmemory\b"), ("", "cgroup2 "):
        for group in map(Path, re.findall(rf"^\d+:{controllers}:(.*)", groups, re.M)):
            for top, place in re.findall(rf"^\S+ \S+ \S+ (\S+) /(\S*) .* - {kind}", mounts, re.M):
                if group.is_relative_to(top):  # A container's mount starts at its own group.
                    own = group.relative_to(top)
                    folders += [root / place / level for level in (own, *own.parents)]
    names = "memory.max", "memory.limit_in_bytes"
    texts = [read(folder / name).strip() for folder in folders for name in names]
    return [int(text) for text in texts if text.isdigit()]


def _statistics(device: Any) -> dict[str, int]:
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # A device may exist only to compile for.
        return device.memory_stats() or {}
    return {}


def device_bytes(device: Any) -> int:
    return _statistics(device).get("bytes_limit") or host_bytes()


def free_bytes(device: Any) -> int:
    return device_bytes(device) - _statistics(device).get("bytes_in_use", 0)


def run_bytes(algorithm: AlgorithmProtocol, domain: Domain) -> int:
    """The working memory of one run, apart from the objective's."""
    return ARRAYS_ALIVE * algorithm.footprint(domain) * domain.dtype.itemsize


def check_space(space: Any, dtype: np.dtype, algorithm: AlgorithmProtocol | None = None) -> None:
    """From the space's sizes alone, before any of its arrays is built."""
    counts = variable_counts(space)
    if (dim := counts.total()) * _BYTES_PER_VARIABLE < 10**6:
        return
    batch = dim * (1 if algorithm is None else algorithm.population(dim)) * dtype.itemsize
    available = max(host_bytes(), device_bytes(jax.local_devices()[0]))
    needed = ARRAYS_ALIVE * batch + dim * _BYTES_PER_VARIABLE
    _check(algorithm, dim, needed, available, counts.most_common(1)[0][0])


def check_run(algorithm: AlgorithmProtocol, domain: Domain, device: Any = None) -> None:
    needed, available = run_bytes(algorithm, domain), device_bytes(device or jax.local_devices()[0])
    largest = max(domain.blocks, key=lambda block: math.prod(block.shape))
    _check(algorithm, domain.dim, needed, available, largest.kind)


def _check(algorithm: Any, dim: int, needed: int, available: int, kind: str) -> None:
    if needed <= available:
        return
    remedy = {
        "permutation": "order fewer items, since a model has an entry for each pair of them",
        "categorical": "use fewer variables, or UMDA with a small population_size",
    }.get(kind, "use a smaller population_size, or a model of independent variables such as UMDAc")
    if ARRAYS_ALIVE * 4 * 4 * dim + dim * _BYTES_PER_VARIABLE > available:  # With any algorithm.
        remedy = "order fewer items" if kind == "permutation" else "search fewer variables"
    name = "" if algorithm is None else f" of {type(algorithm).__name__}"
    raise MemoryError(
        f"one run{name} in {dim:,} dimensions needs about {format_bytes(needed)}, and there is "
        f"{format_bytes(available)}; {remedy}"
    )


def format_bytes(size: float) -> str:
    for unit in "B", "kB", "MB", "GB":
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"

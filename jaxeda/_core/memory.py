"""How much memory there is, and an early refusal of jobs that cannot fit."""

import contextlib
import functools
import math

import jax
import numpy as np
import psutil

from .._base.struct import PyTree
from .._domain.domain import Domain
from .._domain.flatten import variable_counts
from .protocol import AlgorithmProtocol

ARRAYS_ALIVE = 8  # A generous count of the largest arrays that a generation holds at once.
_SMALL_DEVICE = 4 * 2**30
_BYTES_PER_VARIABLE = 100  # Of the arrays from which a domain is made.


@functools.cache
def host_bytes() -> int:
    return psutil.virtual_memory().total


def _statistics(device: jax.Device) -> dict[str, int]:
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # A device may exist only to compile for.
        return device.memory_stats() or {}
    return {}


def device_bytes(device: jax.Device) -> int:
    """The most that it may have. One that does not say may share the host's memory."""
    return _statistics(device).get("bytes_limit") or host_bytes()


def assured_bytes(device: jax.Device) -> int:
    """What a tile can count on. An accelerator that does not say may be a small one."""
    usual = host_bytes() if device.platform == "cpu" else min(host_bytes(), _SMALL_DEVICE)
    return _statistics(device).get("bytes_limit") or usual


def free_bytes(device: jax.Device) -> int:
    return assured_bytes(device) - _statistics(device).get("bytes_in_use", 0)


def run_bytes(algorithm: AlgorithmProtocol, domain: Domain) -> int:
    """The working memory of one run, apart from the objective's."""
    return ARRAYS_ALIVE * algorithm.footprint(domain) * domain.dtype.itemsize


def check_space(space: PyTree, dtype: np.dtype, algorithm: AlgorithmProtocol | None = None) -> None:
    """From the space's sizes alone, before any of its arrays is built."""
    counts = variable_counts(space)
    if (dim := counts.total()) * _BYTES_PER_VARIABLE < 10**6:
        return
    batch = dim * (1 if algorithm is None else algorithm.population(dim)) * dtype.itemsize
    available = max(host_bytes(), device_bytes(jax.local_devices()[0]))
    needed = ARRAYS_ALIVE * batch + dim * _BYTES_PER_VARIABLE
    _check(algorithm, dim, needed, available, counts.most_common(1)[0][0])


def check_run(
    algorithm: AlgorithmProtocol, domain: Domain, device: jax.Device | None = None
) -> None:
    needed, available = run_bytes(algorithm, domain), device_bytes(device or jax.local_devices()[0])
    largest = max(domain.blocks, key=lambda block: math.prod(block.shape))
    _check(algorithm, domain.dim, needed, available, largest.kind)


def _check(
    algorithm: AlgorithmProtocol | None, dim: int, needed: int, available: int, kind: str
) -> None:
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

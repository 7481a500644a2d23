"""The global JAX settings that a command may choose, and the library may not."""

import contextlib
import os

import jax

from ..problems._posing import default_dtype


def use_every_core() -> None:
    """One CPU device a core, unless the user has chosen. Works only before JAX's first array."""
    chosen = jax.config.values[
        "jax_num_cpu_devices"
    ] > 0 or "host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cores or 1)
            # Each device calls LAPACK by itself, and its threads would spin against the others'.
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def use_precision(dtype: str | None) -> str:
    dtype = dtype or default_dtype()
    jax.config.update("jax_enable_x64", dtype == "float64")
    return dtype

"""How the kinds of device differ.

A CPU and an accelerator are slow at opposite things, so some results are computed in two ways. An
accelerator waits for the host at each test of a loop, and has arithmetic to spare. A CPU loops for
nothing, and pays for every operation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

_T = TypeVar("_T")


def serial_or_parallel(*args: Any, serial: Callable[..., _T], parallel: Callable[..., _T]) -> _T:
    """Call the one that suits the device for which the program is compiled."""
    return lax.platform_dependent(*args, cpu=serial, default=parallel)


def has_float64(platform: str) -> bool:
    """Apple's GPUs lack it."""
    return platform.lower() not in ("metal", "mps")


class FloatLimits(NamedTuple):
    eps: Any
    tiny: Any
    max: Any


def float_limits(dtype: DTypeLike) -> FloatLimits:
    """As `finfo`, for guards against overflow. A TPU's float64 has only the range of float32."""
    own = jnp.finfo(dtype)
    is_paired = own.bits == 64 and jax.default_backend() == "tpu"
    ends = jnp.finfo(jnp.float32) if is_paired else own
    return FloatLimits(own.eps, own.dtype.type(ends.tiny), own.dtype.type(ends.max))

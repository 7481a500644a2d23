"""Floats read as integers, also where the device has no such bits.

A TPU holds a float64 as the sum of two float32, and refuses to reinterpret it. So each function
here has a second form for that case, which is chosen as the program is lowered.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import DTypeLike

_Elementwise = Callable[[Array], Array]
_SIGN, _SIZE = np.int64(-(2**63)), np.int32(2**31 - 1)


def same_width_int(dtype: np.dtype) -> np.dtype:
    """The integer type that holds the bits of this float type."""
    return np.dtype(f"int{8 * dtype.itemsize}")


def on_pairs(paired: _Elementwise, wide_result: Any = np.float64) -> Callable[..., _Elementwise]:
    """Decorates an elementwise function without a derivative, which a TPU takes as `paired`."""

    def decorate(usual: _Elementwise) -> _Elementwise:
        name = usual.__name__.strip("_")
        primitive = elementwise_primitive(name, usual, wide_result, tpu=paired)
        ad.defjvp(primitive, None)

        @functools.wraps(usual)
        def function(x: Array) -> Array:
            x = x if isinstance(x, jax.Array) else jnp.asarray(x)
            return primitive.bind(x) if x.dtype.itemsize == 8 else usual(x)

        return function

    return decorate


def elementwise_primitive(
    name: str, usual: _Elementwise, dtype: DTypeLike | None = None, **by_platform: _Elementwise
) -> Primitive:
    """Unlike `lax.platform_dependent`, it traces only the form that is lowered."""
    primitive = Primitive(f"jaxeda_{name}")
    primitive.def_impl(jax.jit(primitive.bind))
    primitive.def_abstract_eval(
        lambda x: x.update(dtype=np.dtype(x.dtype if dtype is None else dtype), weak_type=False)
    )
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, _lowering(usual))
    for platform, form in by_platform.items():
        mlir.register_lowering(primitive, _lowering(form), platform=platform)
    return primitive


def _lowering(function: _Elementwise) -> Callable[..., Any]:
    def rule(*args: Any) -> Any:
        with jax.enable_x64(True):  # The caller's `jit` may lower outside our scope.
            return mlir.lower_fun(function, multiple_results=False)(*args)

    return rule


def halves(x: Array) -> tuple[Array, Array]:
    """The float32 that is nearest to a float64, and the rest."""
    high = x.astype(jnp.float32)
    low = (x - high.astype(x.dtype)).astype(jnp.float32)
    return high, jnp.where(jnp.isfinite(high), low, 0)


def _pair_bits(x: Array) -> Array:
    """The sign, and below it the sizes of both halves, so that sizes order as their bits do."""
    high, low = (lax.bitcast_convert_type(half, jnp.int32) for half in halves(x))
    rest = jnp.where((low ^ high) < 0, -(low & _SIZE), low & _SIZE)
    size = ((high & _SIZE).astype(jnp.int64) << 32) + rest.astype(jnp.int64)
    return jnp.where(high < 0, size | _SIGN, size)


def _pair_from_bits(bits: Array) -> Array:
    size = bits & ~_SIGN
    high = (size + 2**31) >> 32
    rest = (size - (high << 32)).astype(jnp.int32)
    high, low = (
        lax.bitcast_convert_type(part, jnp.float32).astype(jnp.float64)
        for part in (high.astype(jnp.int32), jnp.abs(rest))
    )
    value = high + jnp.where(rest < 0, -low, low)
    return jnp.where(bits < 0, -value, value)


@on_pairs(_pair_bits, np.int64)
def float_bits(x: Array) -> Array:
    """Integers with the floats' signs, whose other bits order as the floats' sizes do."""
    return lax.bitcast_convert_type(x, same_width_int(x.dtype))


@on_pairs(_pair_from_bits)
def from_bits(bits: Array) -> Array:
    """The inverse of `float_bits`."""
    return lax.bitcast_convert_type(bits, np.dtype(f"float{8 * bits.dtype.itemsize}"))

"""Precision and random keys, as the boundary of the library takes them."""

import contextlib
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ..kernels import random
from .checks import is_traced
from .exact import narrowed
from .struct import AnyArray, NumberLike, PyTree, is_numeric


def float_dtype(dtype: DTypeLike | None) -> np.dtype:
    """The requested precision, or JAX's own if there is no request."""
    if dtype is None:
        return np.dtype(jax.dtypes.canonicalize_dtype(float))
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise ValueError(f"dtype must be float32 or float64, got {dtype!r}")


def precision(dtype: np.dtype) -> contextlib.AbstractContextManager[Any]:
    """A scope in which JAX keeps `dtype`. It affects only this thread, and changes no setting."""
    return jax.enable_x64(True) if dtype == np.float64 else contextlib.nullcontext()


def full_precision_products() -> contextlib.AbstractContextManager[Any]:
    """A scope in which GPUs and TPUs do not round a product's factors, unless the user chose so."""
    if getattr(jax.config, "jax_default_matmul_precision") is not None:  # noqa: B009
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")


def host_devices() -> list[Any]:
    """The CPU's devices, or the default ones if the user has turned the CPU backend off."""
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        return jax.local_devices()


def is_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def arrays_for(tree: PyTree) -> ModuleType:
    """`numpy`, which compiles nothing, unless the tree is traced."""
    return jnp if is_traced(tree) else np


def cast(tree: PyTree, dtype: np.dtype) -> Any:
    """The tree with its floats as `dtype` and its integers as int32."""

    def convert(leaf: Any) -> Any:
        if not is_numeric(leaf):
            return leaf
        array = leaf if is_traced(leaf) else np.asarray(leaf)
        wanted = {"f": dtype, "i": np.dtype(np.int32)}.get(array.dtype.kind, array.dtype)
        if is_traced(leaf):
            return array.astype(wanted)
        return narrowed("a setting of the algorithm", array, wanted, "give it as a float")

    return jax.tree.map(convert, tree)


def key_words(seed: NumberLike, name: str = "seed", batch: int = 0) -> AnyArray:
    """An integer seed or a JAX key as a uint32 array of shape (2,), after `batch` leading axes."""
    if is_key(seed):
        seed = jax.random.key_data(seed)
    xp = arrays_for(seed)
    words = xp.asarray(seed)
    if words.dtype.kind in "iu" and words.ndim == batch:
        if xp is np:
            words = words.astype(np.int64) if words.dtype.itemsize < 8 else words
        high = words >> 32 if words.dtype.itemsize == 8 else xp.zeros_like(words)
        # A negative seed gives the same key whether it arrives in 32 bits or in 64.
        high = xp.where(words < 0, 0, high)
        return xp.stack([high.astype(np.uint32), words.astype(np.uint32)], axis=-1)
    if words.dtype == np.uint32 and words.shape[batch:] == (2,) and words.ndim == batch + 1:
        return words
    if words.dtype == np.uint32 and words.shape == (4,):  # JAX's other generators
        return jnp.stack(random.threefry(words[:2], words[2], words[3]))
    raise TypeError(f"{name} must be one 64-bit integer or one JAX key, got {seed!r}")

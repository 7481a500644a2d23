"""Guards for the places where a user's numbers go into a narrower type."""

from typing import Any

import jax
import numpy as np

REMEDY = 'pass dtype="float64", or make the numbers smaller'
LEAST_GAP = 2.0**24  # Below this, every float type holds every whole number.


def narrowed(
    name: str, array: np.ndarray | np.generic, dtype: Any = None, remedy: str = ""
) -> np.ndarray:
    """A copy in `dtype`, or in the type that JAX would give it. No integer may wrap around."""
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(array.dtype) if dtype is None else dtype)
    if dtype.kind in "iu" and dtype != array.dtype and array.size:
        limits = np.iinfo(dtype)
        for end in int(array.min()), int(array.max()):
            if not limits.min <= end <= limits.max:
                remedy = remedy or (REMEDY if dtype.itemsize < 8 else "make the numbers smaller")
                raise ValueError(f"{name} holds {end}, which does not fit {dtype}; {remedy}")
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def for_jax(name: str, tree: Any) -> Any:
    """The tree with its 64-bit NumPy arrays narrowed here, since JAX would wrap or reuse them."""

    def convert(leaf: object) -> Any:
        if type(leaf) is int and not -(2**31) <= leaf < 2**31:
            narrowed(name, np.array(leaf, object), jax.dtypes.canonicalize_dtype(int))
        if not (isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iufc"):
            return leaf
        is_kept = jax.dtypes.canonicalize_dtype(leaf.dtype.newbyteorder("=")) == leaf.dtype
        native = leaf if is_kept else leaf.astype(leaf.dtype.newbyteorder("="), copy=False)
        return leaf if is_kept else narrowed(name, native)

    return jax.tree.map(convert, tree)


def is_wide_integer(dtype: Any, into: np.dtype) -> bool:
    """Whether `dtype` holds whole numbers that the float type `into` may round."""
    return dtype.kind in "iu" and 8 * dtype.itemsize > np.finfo(into).nmant


def may_be_rounded(values: Any, dtype: np.dtype) -> Any:
    """Whether floats that were whole numbers are so large that they may stand for several."""
    return (abs(values) >= _first_gap(dtype)) & (abs(values) < np.inf)


def _first_gap(dtype: np.dtype) -> float:
    return 2.0 ** (np.finfo(dtype).nmant + 1)


def rounding_complaint(what: str, dtype: np.dtype) -> str:
    remedy = 'pass dtype="float64", or ' * (dtype == np.float32) + "subtract a constant from it"
    return (
        f"{what} is a whole number, and {dtype} tells those apart only below "
        f"{_first_gap(dtype):,.0f}; {remedy}"
    )


def check_whole(what: str, value: Any, dtype: np.dtype) -> None:
    if may_be_rounded(float(value), dtype):
        raise ValueError(rounding_complaint(f"{what}, about {float(value):.6g},", dtype))


def check_least(name: str, values: np.ndarray, dtype: np.dtype) -> None:
    """Refuse whole numbers if the least of them, which may be the answer, would be rounded."""
    if values.size and (values.dtype == object or is_wide_integer(values.dtype, dtype)):
        least = np.min(np.asarray(values))
        if isinstance(least, int | np.integer):
            check_whole(f"the best of {name}", least, dtype)

"""How a batch of runs lies in a TPU's memory.

A TPU pads the last two axes of an array to tiles of 8 by 128, and is slow to reduce the very last.
A run's own axes are short and often reduced, so with many runs it is best that theirs lies last.
"""

from typing import Any, TypeVar

import jax
from jax import Array
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_T = TypeVar("_T")
_LANES = 128


def runs_in_lanes(tree: _T) -> _T:
    """The same arrays. On a TPU, the longest axis that `vmap` gives them lies last in memory."""
    return jax.tree.map(lambda leaf: _lay.bind(leaf, axis=None) if leaf.ndim else leaf, tree)


def _batched(operands: Any, axes: Any, axis: int | None) -> tuple[Array, int]:
    (array,), (new,) = operands, axes
    axis = None if axis is None else axis + (axis >= new)
    is_longest = array.shape[new] >= max(_LANES, 0 if axis is None else array.shape[axis])
    return _lay.bind(array, axis=new if is_longest else axis), new


def _on_tpu(array: Array, axis: int | None) -> Array:
    if axis is None or array.dtype.itemsize > 4:  # A TPU splits wider numbers, and refuses these.
        return array
    others = (other for other in range(array.ndim) if other != axis)
    return with_layout_constraint(array, Layout((*others, axis)))


_lay = Primitive("jaxeda_runs_in_lanes")
_lay.def_impl(lambda array, axis: array)
_lay.def_abstract_eval(lambda array, axis: array)
batching.primitive_batchers[_lay] = _batched
ad.defjvp(_lay, lambda tangent, _, axis: tangent)
mlir.register_lowering(_lay, lambda _, array, axis: [array])
mlir.register_lowering(_lay, mlir.lower_fun(_on_tpu, multiple_results=False), platform="tpu")

"""Variables that are searched by a number of their own, which a code turns into their value."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.platforms import float_limits
from .._base import exact
from .._base.nesting import fresh_copy, same_content
from .._base.numeric import arrays_for
from .._base.struct import AnyArray, Hashed, PyTree, is_array
from .._spaces import Choice, Integer, frozen

_FINEST = 17  # Bits within a doubling. With 31 doublings, the numbers still fit float32.


class Choices(NamedTuple):
    """A value's number is its place in the list."""

    values: tuple[Hashed, ...]

    def value_of(self, number: Any) -> Any:
        values = [item.value for item in self.values]
        if isinstance(number, jax.core.Tracer):
            return jnp.asarray(self._table())[number]
        if np.ndim(number) == 0:
            return fresh_copy(values[int(number)])
        chosen = stacked(values)[np.asarray(number)]
        return np.frompyfunc(fresh_copy, 1, 1)(chosen) if chosen.dtype == object else chosen

    def number_of(self, value: Any, rows: int) -> Any:
        """With so many leading axes. It is -1 for a value that is not on the list."""
        if isinstance(value, jax.core.Tracer):
            table = jnp.asarray(self._table(), value.dtype)
            value, table = jnp.expand_dims(value, rows), jnp.expand_dims(table, range(rows))
            is_same = (value == table) | ((value != value) & (table != table))
            is_same = is_same.reshape(*is_same.shape[: rows + 1], -1).all(axis=-1)
            return jnp.where(is_same.any(axis=-1), is_same.argmax(axis=-1), -1)
        if rows:
            return np.array([self.number_of(item, rows - 1) for item in value])
        places = list(enumerate(item.value for item in self.values))
        # 1 and True are equal, so a value of the same type goes first.
        places.sort(key=lambda item: type(item[1]) is not type(plain(value)))
        return next((place for place, own in places if _same(own, value)), -1)

    def _table(self) -> np.ndarray:
        values: list[Any] = [item.value for item in self.values]
        if not (all(map(_is_numbers, values)) and len(set(map(np.shape, values))) == 1):
            raise ValueError(
                f"JAX can choose only among numbers, or arrays of one shape, and not {values}; "
                "wrap the objective in jaxeda.host, or choose a number that stands for each"
            )
        table = np.array(values)
        if table.dtype != object:
            table = exact.narrowed("a Choice", table)
        if table.dtype == object or not all(map(_survives, values, table)):
            raise ValueError(f"the Choice of {values} does not fit {table.dtype}; {exact.REMEDY}")
        if len(set(map(_as_text, table))) < len(set(map(_as_text, values))):
            raise ValueError(f"{table.dtype} cannot tell {values} apart; {exact.REMEDY}")
        return table


class Steps(NamedTuple):
    """Number k is the value `low + k * step`."""

    low: Any  # Nested tuples, so that the code has a hash.
    step: int

    def value_of(self, number: Any) -> AnyArray:
        return _like(self.low, number) + _like(self.step, number) * number

    def number_of(self, value: Any, rows: int = 0) -> np.ndarray:
        value = arrays_for(value).asarray(value)
        number, rest = divmod(value - _like(self.low, value), self.step)
        return arrays_for(value).where(rest == 0, number, -1)


class Doublings(NamedTuple):
    """The numbers count like floats: a doubling, and one of `2**bits` places within it.

    Whole-number arithmetic gives the same value on every device and in every precision.
    """

    low: Any
    high: Any
    bits: int

    def value_of(self, number: Any) -> AnyArray:
        xp, size = arrays_for(number), np.int32(2**self.bits)
        shift, digits = number // size - self.bits, size + number % size
        value = (digits << xp.maximum(shift, 0)) >> xp.maximum(-shift, 0)
        value = xp.where(number >= _like(self.ends[1], number), _like(self.high, number), value)
        return xp.maximum(value, _like(self.low, number))

    def number_of(self, value: Any, rows: int = 0) -> Any:
        """The first that stands for the value, or -1."""
        xp = arrays_for(value)
        value = xp.asarray(value)
        integers = xp.clip(value, 1, 2**31 - 1).astype(np.int32)
        doubling = sum((integers >> power > 0).astype(np.int32) for power in range(1, 31))
        shift, size = doubling - self.bits, 2**self.bits
        digits = (integers >> xp.maximum(shift, 0)) << xp.maximum(-shift, 0)
        is_inside = (_like(self.low, integers) <= integers) & (
            integers <= _like(self.high, integers)
        )
        is_inside &= integers.astype(value.dtype) == value
        return xp.where(is_inside, (doubling - 1) * size + digits, -1)

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The first number, and the last that stands for `high`."""
        return self.number_of(self.low), self.last_like(self.number_of(self.high))

    def last_like(self, first: np.ndarray) -> np.ndarray:
        """The last number with the same value."""
        return first + (1 << arrays_for(first).maximum(self.bits - first // 2**self.bits, 0)) - 1


Code = Choices | Steps | Doublings


class Coded(NamedTuple):
    code: Code
    lower: np.ndarray  # Of the numbers.
    upper: np.ndarray
    unit: float  # How many numbers a `scale` of 1 spans.


def coded(space: PyTree) -> Coded | None:
    """None for a space whose variables are searched as they are."""
    if isinstance(space, Choice):
        code = Choices(tuple(map(Hashed, space.values)))
        return Coded(code, np.zeros(()), np.array(len(space.values) - 1.0), 1)
    if not isinstance(space, Integer) or not (space.log or space.step > 1):
        return None
    low, high = np.asarray(space.low), np.asarray(space.high)
    if not space.log:
        steps = np.asarray((high - low) // space.step)
        return Coded(
            Steps(frozen(low.astype(int)), space.step), np.zeros_like(steps), steps, 1 / space.step
        )
    bits = min(int(high.max()).bit_length() - 1, _FINEST)
    doublings = Doublings(frozen(low.astype(int)), frozen(high.astype(int)), bits)
    first, last = (np.asarray(end, float) for end in doublings.ends)
    return Coded(doublings, first, last, 2**bits / math.log(2))


def stacked(values: list[Any]) -> np.ndarray:
    """One array, which holds objects unless the values are numbers of one type and shape."""
    if all(map(_is_numbers, values)) and len({(type(v), np.shape(v)) for v in values}) == 1:
        array = np.array(values)
        if array.dtype.kind != "f" or all(map(_survives, values, array)):
            return array
    return np.fromiter(values, object, len(values))


def plain(leaf: Any) -> Any:
    """An array without axes as a Python value."""
    return leaf.item() if is_array(leaf) and leaf.ndim == 0 else leaf


def _survives(value: Any, found: np.ndarray) -> bool:
    """Whole numbers must stay exact. Others may be rounded, but not to 0 or infinity."""
    if np.asarray(value).dtype.kind != "f":
        return np.asarray(value).tolist() == found.tolist()
    is_small = np.abs(found) < float_limits(found.dtype).tiny  # JAX takes these for 0.
    is_lost = (is_small & (found != np.asarray(value))) | (np.isinf(found) & np.isfinite(value))
    return not is_lost.any()


def _as_text(value: Any) -> str:
    return repr(np.asarray(value, float).tolist())


def _is_numbers(value: Any) -> bool:
    if is_array(value):
        return value.dtype.kind in "biuf"
    return isinstance(value, int | float)


def _same(own: Any, value: Any) -> bool:
    if not (_is_numbers(own) and (_is_numbers(value) or isinstance(value, list))):
        return same_content(own, value)
    own, value = np.asarray(own), np.asarray(value)
    # A float32 run has rounded its choices.
    return same_content(own.astype(value.dtype) if value.dtype.kind == "f" else own, value)


def _like(constant: Any, array: AnyArray) -> np.ndarray:
    """The constant with the array's dtype and number of axes."""
    return np.array(constant, array.dtype, ndmin=array.ndim)

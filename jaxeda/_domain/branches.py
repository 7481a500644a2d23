"""A `Choice` whose values hold spaces.

It is searched as a `Switch`: the number of the value, beside the variables of all the values.
The user's point has only the chosen value in its place.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.checks import is_traced
from .._base.nesting import same_content
from .._base.struct import Hashed, PyTree
from .._spaces import (
    Binary,
    Box,
    Categorical,
    Choice,
    Integer,
    Permutation,
    Space,
    Subset,
    holds_spaces,
)
from .codes import Choices


class Switch(NamedTuple):
    choice: Any
    values: tuple[Any, ...]


def is_switch(node: object) -> bool:
    return isinstance(node, Switch)


def is_part(node: object) -> bool:
    return isinstance(node, Space) or is_constant(node)


def is_constant(node: object) -> bool:
    """Whether a part of a space holds something, but no space. None is structure, as ever."""
    return bool(jax.tree.leaves(node, is_leaf=_is_space)) and not holds_spaces(node)


def _is_space(node: object) -> bool:
    return isinstance(node, Space)


def _ends_walk(node: object) -> bool:
    return is_switch(node) or is_part(node)


def with_switches(space: PyTree) -> PyTree:
    def opened(part: object) -> PyTree:
        if not (isinstance(part, Choice) and holds_spaces(part.values)):
            return part
        return Switch(Choice(range(len(part.values))), tuple(map(with_switches, part.values)))

    return jax.tree.map(opened, space, is_leaf=is_part)


def has_switches(space: PyTree) -> bool:
    return any(map(is_switch, jax.tree.leaves(space, is_leaf=_ends_walk)))


def at_switches(space: PyTree, change: Callable[..., Any], *points: Any) -> PyTree:
    """The first point, with `change(switch, *parts)` in the place of each outermost switch."""

    def each(part: object, *own: Any) -> PyTree:
        return change(part, *own) if is_switch(part) else own[0]

    return jax.tree.map(each, space, *points, is_leaf=_ends_walk)


def chosen(space: PyTree, point: PyTree) -> PyTree:
    """One point, with each switch's value in its place."""

    def value(switch: Switch, own: Switch) -> PyTree:
        if not is_traced(own.choice):
            return chosen(switch.values[int(own.choice)], own.values[int(own.choice)])
        values = list(map(chosen, switch.values, own.values))
        try:
            return jax.tree.map(
                lambda *leaves: jnp.stack(leaves)[own.choice], *map(_arrays, values)
            )
        except (TypeError, ValueError):
            raise ValueError(
                "JAX can choose among spaces only if all values of the Choice are numbers of one "
                "structure and shape; wrap the objective in jaxeda.host"
            ) from None

    return at_switches(space, value, point)


def _arrays(value: object) -> Any:
    return jax.tree.map(jnp.asarray, value)


def unchosen(space: PyTree, point: PyTree, rows: int = 0) -> PyTree:
    """The inverse of `chosen`, for so many leading axes. Unused variables get any valid value."""

    def switched(switch: Switch, value: PyTree, rows: int = rows) -> Switch:
        if rows:
            each = [switched(switch, item, rows - 1) for item in value]
            return jax.tree.map(lambda _, *items: list(items), switch, *each, is_leaf=is_part)
        if is_traced(value):
            raise TypeError("a point of a Choice that holds spaces cannot be traced")
        number = _number_of(switch, value)
        if number is None:
            raise ValueError(f"{value!r} fits no value of its Choice")
        values = list(jax.tree.map(_any_value, switch.values, is_leaf=is_part))
        values[number] = unchosen(switch.values[number], value)
        return Switch(number, tuple(values))

    return at_switches(space, switched, point)


def _number_of(switch: Switch, value: object) -> int | None:
    """Of the values that fit, one with the same types comes first, since 1 may not mean 1.0."""
    fitting = [i for i, space in enumerate(switch.values) if _fits(space, value, _fits_part)]
    typed = (i for i in fitting if _fits(switch.values[i], value, _has_type_of))
    return next(typed, fitting[0] if fitting else None)


def _has_type_of(part: PyTree, value: PyTree) -> bool:
    if is_switch(part):
        return _fits(part.values[_number_of(part, value)], value, _has_type_of)
    is_number = isinstance(part, Space) and not isinstance(part, Choice)
    return not is_number or (np.asarray(value).dtype.kind == "f") == isinstance(part, Box)


def _fits(space: PyTree, value: object, test: Callable[[PyTree, PyTree], bool]) -> bool:
    structure: Any
    parts, structure = jax.tree.flatten(space, is_leaf=_ends_walk)
    try:
        return all(map(test, parts, structure.flatten_up_to(value)))
    except (TypeError, ValueError):
        return False


def _fits_part(part: PyTree, value: PyTree) -> bool:
    if is_switch(part):
        return _number_of(part, value) is not None
    if isinstance(part, Choice):
        return Choices(tuple(map(Hashed, part.values))).number_of(value, 0) >= 0
    if not isinstance(part, Space):
        return same_content(part, value)
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "iuf" or numbers.shape != np.shape(_any_value(part)):
        return False
    if isinstance(part, Box):  # A float32 run has rounded its bounds.
        low, high, numbers = (np.asarray(a, np.float32) for a in (part.lower, part.upper, numbers))
        return bool(np.all((low <= numbers) & (numbers <= high)))
    if isinstance(part, Integer):
        offsets, span, step = numbers - part.low, part.high - part.low, part.step
    else:
        counts = part.sizes if isinstance(part, Categorical) else vars(part)["n"]
        offsets, span, step = numbers, 1 if isinstance(part, Binary) else np.subtract(counts, 1), 1
    has_repeats = isinstance(part, Permutation | Subset) and len(set(numbers)) < len(numbers)
    return not has_repeats and bool(
        np.all((offsets >= 0) & (offsets <= span) & (offsets % step == 0))
    )


def _any_value(part: object) -> PyTree:
    match part:
        case Box():
            return (part.lower + part.upper) / 2
        case Integer():
            return part.low.astype(np.int32)
        case Choice():
            return part.values[0]
        case Binary():
            return np.zeros(part.n, np.int32)
        case Categorical():
            return np.zeros(np.shape(part.sizes), np.int32)
        case Permutation() | Subset():
            return np.arange(part.k if isinstance(part, Subset) else part.n, dtype=np.int32)
    return part

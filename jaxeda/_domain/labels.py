"""Points of a space that has constants, or variables with a code, as the user sees them."""

import functools
import math
import operator
from collections.abc import Callable
from types import UnionType
from typing import Any

import jax
import numpy as np

from .._base import exact
from .._base.checks import is_traced
from .._base.nesting import fresh_copy
from .._base.numeric import arrays_for
from .._base.struct import Hashed, PyTree, Struct, is_array, static
from .._spaces import Space, refuse_hidden_spaces
from . import branches
from .branches import is_constant, is_part
from .codes import Choices, Code, Doublings, Steps, coded, plain
from .held import Held


class Labels(Struct, eq=False):
    """Like `Held`. The searched point has None for a constant, and a number for a coded value."""

    held: Held | None
    searched_structure: Any = static()
    structure: Any = static()  # Of the space, down to its spaces and constants.
    roles: tuple[Code | Hashed | None, ...] = static()
    switches: Hashed | None = static(default=None)  # The space, if it is conditional.

    @property
    def is_plain(self) -> bool:
        """Whether a point's scalars are Python's own, as in a dict of settings."""
        return any(isinstance(role, Choices | Hashed) for role in self.roles)

    def fill(self, searched: list[Any], rows: tuple[int, ...] = ()) -> PyTree:
        if self.switches is None:
            return self._fill(searched, rows)
        space = self.switches.value
        if not rows:
            return branches.chosen(space, self._fill(searched, rows))
        if is_traced(searched):
            return jax.vmap(lambda leaves: self.fill(leaves, rows[1:]))(searched)
        searched = jax.device_get(searched)
        each = [self.fill([leaf[at] for leaf in searched]) for at in np.ndindex(rows)]

        def as_objects(_: object, __: Any, *values: Any) -> np.ndarray:
            return np.fromiter(values, object, len(values)).reshape(rows)

        return branches.at_switches(space, as_objects, self._fill(searched, rows), *each)

    def marks(self, searched: list[Any], others: Any = False) -> PyTree:
        """Something for each searched leaf, in the structure of a point.

        A `Choice` that holds spaces has one boolean for all, or else a list for its values.
        """
        point = self.searched_structure.unflatten(searched)
        point = point if self.held is None else self.held.marks(searched, others)
        parts = zip(self.roles, self.structure.flatten_up_to(point), strict=True)
        point = self.structure.unflatten(others if isinstance(r, Hashed) else p for r, p in parts)
        if self.switches is None:
            return point

        def joined(_: object, own: branches.Switch) -> Any:
            if others is not False:
                return list(own.values)
            leaves, axes = filter(is_array, jax.tree.leaves(own)), np.ndim(own.choice)
            each = (leaf.reshape(*leaf.shape[:axes], -1).any(axis=-1) for leaf in leaves)
            return functools.reduce(operator.or_, each)

        return branches.at_switches(self.switches.value, joined, point)

    def _fill(self, searched: list[Any], rows: tuple[int, ...]) -> PyTree:
        if self.is_plain and not is_traced(searched):
            searched = jax.device_get(searched)
        point = self.searched_structure.unflatten(searched)
        point = point if self.held is None else self.held.fill(searched, rows)
        is_plain = self.is_plain and not rows and not is_traced(searched)

        def repeated(leaf: Any) -> Any:
            return (
                arrays_for(leaf).broadcast_to(leaf, (*rows, *leaf.shape))
                if is_array(leaf)
                else leaf
            )

        def shown(role: Code | Hashed | None, part: object) -> PyTree:
            if isinstance(role, Hashed):
                if is_traced(searched):  # JAX itself refuses a Python integer that is too large.
                    arrays = list(filter(is_array, jax.tree.leaves(role.value)))
                    exact.for_jax("a constant of the space", arrays)
                own = fresh_copy(role.value)
                return jax.tree.map(repeated, own) if rows else own
            if isinstance(role, Choices):
                return role.value_of(part)
            part = part if role is None else role.value_of(part)
            return jax.tree.map(plain, part) if is_plain else part

        return self.structure.unflatten(map(shown, self.roles, self.structure.flatten_up_to(point)))

    def numbered(self, x: PyTree, rows: int) -> PyTree:
        """A point, or so many axes of them, with numbers for values and None for constants."""
        parts = self.structure.flatten_up_to(x)
        return self.structure.unflatten(
            part
            if role is None
            else None
            if isinstance(role, Hashed)
            else role.number_of(part, rows)
            for role, part in zip(self.roles, parts, strict=True)
        )

    def unchosen(self, x: PyTree, rows: int) -> PyTree:
        return x if self.switches is None else branches.unchosen(self.switches.value, x, rows)

    def searched(self, x: PyTree, rows: int) -> list[Any]:
        x = self.numbered(self.unchosen(x, rows), rows)
        return self.held.searched(x) if self.held else self.searched_structure.flatten_up_to(x)

    def fixed_leaves(self) -> list[Any]:
        def listed(role: Any) -> Any:
            if isinstance(role, Choices):
                return [item.value for item in role.values]
            return role.value if isinstance(role, Hashed) else role

        return [*map(listed, self.roles), *(self.held.fixed_leaves() if self.held else ())]

    def as_numbers(self, searched: list[Any]) -> list[Any]:
        """The searched leaves with each whole number's own value. A choice keeps its number."""
        return self._changed(searched, Steps | Doublings, lambda code, part: code.value_of(part))

    def from_numbers(self, numbers: list[Any]) -> list[Any]:
        """The inverse of `as_numbers`."""
        return self._changed(numbers, Steps | Doublings, lambda code, part: code.number_of(part))

    def last_numbers(self, searched: list[Any]) -> list[Any]:
        """For numbers that are the first to stand for their values, the last that do."""
        return self._changed(searched, Doublings, Doublings.last_like)

    def _changed(
        self, searched: list[Any], kind: type | UnionType, change: Callable[..., Any]
    ) -> list[Any]:
        parts = self.structure.flatten_up_to(self.searched_structure.unflatten(searched))
        pairs = zip(self.roles, parts, strict=True)
        return jax.tree.leaves(
            [change(*pair) if isinstance(pair[0], kind) else pair[1] for pair in pairs]
        )

    def repeats(self) -> tuple[int, int]:
        """How many numbers the variables have that repeat values, and how many values."""
        codes = [role for role in self.roles if isinstance(role, Doublings)]
        numbers = [np.subtract(*code.ends[::-1]) for code in codes]
        values = [np.subtract(code.high, code.low) for code in codes]
        return _combinations(numbers), _combinations(values)


def _combinations(widths: list[np.ndarray]) -> int:
    return math.prod(width + 1 for array in widths for width in array.ravel().tolist())


def split_labels(space: PyTree) -> tuple[Any, Labels | None]:
    """The space with None for its constants, and its labels if it needs any."""
    structure: Any
    opened = branches.with_switches(space)
    parts, structure = jax.tree.flatten(opened, is_leaf=is_part)
    if not any(isinstance(part, Space) for part in parts):
        return space, None
    roles = tuple(
        Hashed(part) if not isinstance(part, Space) else (own := coded(part)) and own.code
        for part in parts
    )
    if all(role is None for role in roles):
        return space, None
    refuse_hidden_spaces("a constant", [role.value for role in roles if isinstance(role, Hashed)])
    searched = structure.unflatten(part if isinstance(part, Space) else None for part in parts)
    switches = Hashed(opened, by_identity=True) if branches.has_switches(opened) else None
    return searched, Labels(None, None, structure, roles, switches)


def with_constants(space: PyTree, x: PyTree) -> PyTree:
    """A point may leave out the constants of a dict. This gives it a place for each."""
    if not (isinstance(space, dict) and isinstance(x, dict)):
        return x
    absent = {key: None for key, part in space.items() if is_constant(part) or part is None}
    return absent | {key: with_constants(space.get(key), part) for key, part in x.items()}

"""Frozen dataclasses that are pytrees."""

import dataclasses
from collections.abc import Callable, Iterable
from types import UnionType
from typing import Any, ClassVar, Self, dataclass_transform, get_args

import jax
import numpy as np

from .nesting import check_depth

PyTree = Any  # Arrays in nested containers, for which Python has no type.
AnyArray = jax.Array | np.ndarray  # For code that runs traced, and also in NumPy.
# A setting that is a leaf. `per_run` values may stand for one too.
Number = float | jax.Array
NumberLike = jax.typing.ArrayLike  # The same as a call takes it, before any check.
NumberOrSchedule = Number | Callable[[jax.Array], jax.typing.ArrayLike]


def static(*, default: Any = dataclasses.MISSING, kw_only: Any = dataclasses.MISSING) -> Any:
    """Declare a field that fixes a shape or a branch. Each value compiles a program of its own.

    Use it in an algorithm, a model or a selection. Other fields are pytree leaves.

    Args:
        default: the default value of the field. Values must be hashable.
        kw_only: whether the field must be given by keyword.

    Returns:
        A dataclass field.

    Examples:
        >>> class Best(jaxeda.selection.Selection):
        ...     count: int = jaxeda.static(default=3)
        ...     decay: float = 0.9
        >>> jax.tree.leaves(Best())
        [0.9]
    """
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


def checked(
    check: Callable[..., Any],
    *limits: Any,
    default: Any = dataclasses.MISSING,
    static: bool = False,
    kw_only: Any = dataclasses.MISSING,
    **options: Any,
) -> Any:
    """Declare a field whose value is stored as `check(name, value, *limits, **options)` gives it.

    None passes if the field's type has it. A subclass that gives another default keeps the check.
    """
    metadata = {"static": static, "check": lambda *given: check(*given, *limits, **options)}
    return dataclasses.field(default=default, kw_only=kw_only, metadata=metadata)


def check_of(kind: type["Struct"]) -> Callable[[str, Any], Any]:
    """Give the check that this class has for a field of the same name."""
    return lambda name, value: kind._checks[name](name, value)  # noqa: SLF001


def _with_none(field: dataclasses.Field[Any]) -> Callable[[str, Any], Any]:
    check, takes_none = field.metadata["check"], type(None) in get_args(field.type)
    return lambda name, value: None if value is None and takes_none else check(name, value)


def python_only() -> Any:
    """A field that is no part of the pytree, and is None in any copy that JAX makes."""
    return dataclasses.field(metadata={"python_only": True})


def is_built_in(kind: type) -> bool:
    """Whether the class is one of this library's."""
    return kind.__module__.partition(".")[0] == "jaxeda"


@dataclass_transform(
    frozen_default=True, field_specifiers=(static, checked, python_only, dataclasses.field)
)
class Struct:
    """Subclasses are frozen dataclasses and pytrees; fields not marked `static` hold leaves."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _checks: ClassVar[dict[str, Callable[[str, Any], Any]]] = {}

    def __init_subclass__(cls, *, kw_only: bool = False, eq: bool = True) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, kw_only=kw_only, eq=eq)(cls)
        fields = dataclasses.fields(cls)
        inherited = (getattr(base, "_checks", {}) for base in reversed(cls.__bases__))
        cls._checks = {name: check for own in inherited for name, check in own.items()}
        cls._checks |= {f.name: _with_none(f) for f in fields if "check" in f.metadata}
        fixed = [field.name for field in fields if field.metadata.get("static")]
        absent = {field.name: None for field in fields if field.metadata.get("python_only")}
        varying = [field.name for field in fields if field.name not in (*fixed, *absent)]

        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(self)
            return [values[name] for name in varying], tuple(values[name] for name in fixed)

        def flatten_with_keys(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children, constants = flatten(self)
            keys = map(jax.tree_util.GetAttrKey, varying)
            return list(zip(keys, children, strict=True)), constants

        def unflatten(constants: Iterable[Any], children: Iterable[Any]) -> Any:
            # JAX rebuilds trees around tracers and placeholders, which no check should see.
            self = object.__new__(cls)
            vars(self).update(zip(fixed, constants, strict=True))
            vars(self).update(zip(varying, children, strict=True), **absent)
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        for name, check in self._checks.items():
            self._set(**{name: check(name, getattr(self, name))})

    def replace(self, **changes: Any) -> Self:
        """Make a copy with some fields changed.

        Args:
            **changes: the new values, by the names of their fields.

        Returns:
            The copy.
        """
        return dataclasses.replace(self, **changes)

    def _set(self, **checked: Any) -> None:
        """Store the checked form of fields; for `__post_init__` alone."""
        vars(self).update(checked)


def is_array(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array)


def is_numeric(leaf: object) -> bool:
    """Whether JAX can trace the leaf. A Python bool is taken for a switch, not for a number."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


class Hashed:
    """Any object as part of a cache key: by value if it has a hash, else by identity."""

    def __init__(self, value: object, by_identity: bool = False) -> None:
        self.value = value
        try:
            hash(value)
        except TypeError:
            by_identity = True
        self._key = type(value), by_identity, id(value) if by_identity else _exactly(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hashed) and self._key == other._key


def _exactly(value: object) -> Any:
    """Python takes 1, 1.0 and True for equal, also in a tuple, and 0.0 for -0.0."""
    if isinstance(value, tuple):
        return tuple((type(item), _exactly(item)) for item in value)
    return repr(value) if isinstance(value, float | complex | np.inexact) else value


class PerRun(Struct, eq=False):
    """A pytree of arrays whose leading axis counts the runs."""

    values: PyTree

    def __mul__(self, factor: float) -> "PerRun":
        """optax turns the sign of a learning rate as it makes an optimizer."""
        if isinstance(factor, jax.core.Tracer) or np.ndim(factor):
            raise TypeError(
                "a per_run value is inside an object that cannot be searched for it, such as "
                "optax.MultiSteps; make one call for each value, or use jax.vmap over the call"
            )
        return PerRun(jax.tree.map(lambda values: factor * values, self.values))

    __rmul__ = __mul__

    def __neg__(self) -> "PerRun":
        return self * -1


def per_run(values: PyTree) -> Any:
    """Give each run a value of its own: run i sees `values[i]`.

    Args:
        values: a list with one entry per run, or an array or a dict of arrays with a leading axis
            of runs.

    Returns:
        An object to use in `args`, or as `x0`, `seed`, `target`, a budget or a hyperparameter.

    Examples:
        >>> space, budgets = jaxeda.Box(-5, 5, shape=2), jaxeda.per_run([100, 200, 300, 400])
        >>> fun, algorithm = jnp.linalg.norm, jaxeda.UMDAc()
        >>> result = jaxeda.minimize(fun, space, algorithm, runs=4, max_evals=budgets)
        >>> result.nfev.tolist()
        [100, 200, 300, 400]
    """
    check_depth(per_run=values)
    if type(values) in (list, tuple, range):
        if all(
            map(
                np.isscalar,
                jax.tree.leaves(list(values), lambda node: type(node) not in (list, tuple)),
            )
        ):
            values = _without_rounding(values)
        else:
            values = jax.tree.map(_stack, *values)
    for leaf in jax.tree.leaves(values):
        if np.ndim(leaf) == 0:
            raise ValueError(f"per_run needs arrays with one entry per run, got {leaf!r}")
    return PerRun(values)


def _without_rounding(numbers: Any) -> np.ndarray:
    """NumPy makes floats of whole numbers that stand among floats, or that no one type holds."""
    array = np.asarray(numbers)
    if array.dtype.kind == "f" and np.any(np.abs(array) >= 2**53):
        for given, found in zip(
            np.array(numbers, object).flat, array.ravel().tolist(), strict=True
        ):
            if isinstance(given, int | np.integer) and int(given) != found:
                raise ValueError(f"per_run would round {given}; no one type holds all its numbers")
    return array


def _stack(*leaves: Any) -> AnyArray:
    return (jax.numpy if isinstance(leaves[0], jax.Array) else np).stack(leaves)


def per_run_parts(tree: PyTree) -> list[PerRun]:
    leaves = jax.tree.leaves(tree, is_leaf=is_per_run)
    return [leaf for leaf in leaves if isinstance(leaf, PerRun)]


def of_run(tree: PyTree, run: int | AnyArray) -> Any:
    """The tree as one run sees it."""

    def pick(leaf: object) -> PyTree:
        if not isinstance(leaf, PerRun):
            return leaf
        as_array = jax.numpy.asarray if isinstance(run, jax.Array) else lambda values: values
        return jax.tree.map(lambda values: as_array(values)[run], leaf.values)

    return jax.tree.map(pick, tree, is_leaf=is_per_run)


def is_per_run(node: object) -> bool:
    return isinstance(node, PerRun)


def parts_of(kind: type | UnionType, tree: PyTree) -> list[Any]:
    """The outermost nodes of this kind in an algorithm, or in another pytree."""
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, kind))
    return [part for part in parts if isinstance(part, kind)]

"""An optax optimizer as a setting of an algorithm: a pytree whose leaves are its varying numbers.

optax keeps its numbers in closures. Those that vary by run or are traced are taken out of a copy
of these, and are put back for each use.
"""

import functools
import hashlib
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._backend.program_key import array_key
from .._backend.retracing import Trace, trace_afresh
from .._backend.tracing import Traced
from .._base.struct import Hashed, PerRun, PyTree, Struct, is_array, static
from .._domain.domain import Domain


class _Slot(NamedTuple):
    number: int


class _Template:
    """Two are equal if they are made of the very same functions, with equal fixed numbers."""

    def __init__(self, optimizer: Any) -> None:
        self.optimizer, parts = optimizer, list(_parts(optimizer, ()))
        self._key = tuple(map(_key_of, parts))
        words = " ".join(map(_text_of, parts))
        numbers = [f"{part:g}" for part in parts if isinstance(part, float)][:8]
        digest = hashlib.sha256(words.encode()).hexdigest()[:8]
        self.__name__ = f"optax[{', '.join(numbers)}]#{digest}"  # What stored files compare.

    def __call__(self, numbers: tuple[Any, ...]) -> Any:
        return _replaced(self.optimizer, _Slot, lambda slot: numbers[slot.number], ())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Template) and self._key == other._key

    def __repr__(self) -> str:
        return self.__name__


class Optimizer(Struct):
    numbers: tuple[Any, ...]
    template: _Template = static()

    def built(self) -> Any:
        import optax

        given = self.template(self.numbers)
        if isinstance(given, optax.MultiSteps):
            given = given.gradient_transformation()
        return optax.with_extra_args_support(given)

    def traced(self, params: PyTree, trace: Callable[..., Trace] = trace_afresh) -> Traced:
        """Its first state and one update, for parameters of these shapes."""

        def step(own: Optimizer, params: PyTree, value: object) -> Any:
            optimizer = own.built()
            with jax.numpy_dtype_promotion("standard"):
                return optimizer.update(params, optimizer.init(params), params, value=value)

        value = jax.ShapeDtypeStruct((), jax.tree.leaves(params)[0].dtype)
        return Traced.of(step, self, (params, value), reusable=False, trace=trace)


def parameter_shapes(domain: Domain) -> PyTree:
    """Give the shapes of what an optimizer gets."""
    shapes = (jax.ShapeDtypeStruct(block.shape, domain.dtype) for block in domain.blocks)
    return domain.structure.unflatten(shapes)


def optimizers_in(tree: PyTree) -> list[Optimizer]:
    parts = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Optimizer))
    return [part for part in parts if isinstance(part, Optimizer)]


def checked_optimizer(given: object) -> Optimizer | None:
    if given is None or isinstance(given, Optimizer):
        return given
    if not (callable(getattr(given, "init", None)) and callable(getattr(given, "update", None))):
        hint = "; to vary it by run, write optax.adam(jaxeda.per_run([0.01, 0.03]))"
        raise TypeError(
            f"optimizer must be an optax optimizer such as optax.adam(0.01), got {given!r}"
            + hint * isinstance(given, PerRun)
        )
    numbers: list[Any] = []

    def taken(number: object) -> _Slot:
        numbers.append(number)
        return _Slot(len(numbers) - 1)

    template = _Template(_replaced(given, (PerRun, jax.core.Tracer), taken, ()))
    return Optimizer(tuple(numbers), template)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # A variable that was never assigned, and so is never read.
        return None


def _children(node: object) -> list[Any]:
    if isinstance(node, types.FunctionType):
        return list(map(_contents, node.__closure__ or ()))
    if isinstance(node, functools.partial):
        return [node.func, node.args, node.keywords]
    if type(node) is dict:
        return list(node.values())
    return list(node) if isinstance(node, tuple | list) and not isinstance(node, _Slot) else []


def _with_children(node: Any, children: list[Any]) -> Any:
    if isinstance(node, types.FunctionType):
        cells = tuple(map(types.CellType, children))
        copy = types.FunctionType(node.__code__, node.__globals__, None, node.__defaults__, cells)
        copy.__kwdefaults__ = node.__kwdefaults__
        return copy
    if isinstance(node, functools.partial):
        return functools.partial(children[0], *children[1], **children[2])
    if type(node) is dict:
        return dict(zip(node, children, strict=True))
    return type(node)(*children) if hasattr(node, "_fields") else type(node)(children)


def _replaced(node: Any, kind: Any, change: Callable[[Any], Any], outer: tuple[int, ...]) -> Any:
    if isinstance(node, kind):
        return change(node)
    old = [] if id(node) in outer else _children(node)
    new = [_replaced(child, kind, change, (*outer, id(node))) for child in old]
    return node if all(a is b for a, b in zip(old, new, strict=True)) else _with_children(node, new)


def _parts(node: object, outer: tuple[int, ...]) -> Any:
    yield tuple(node) if type(node) is dict else node
    for child in [] if id(node) in outer else _children(node):
        yield from _parts(child, (*outer, id(node)))


def _key_of(part: object) -> Any:
    if isinstance(part, types.FunctionType):
        return Hashed(part.__code__, by_identity=True), Hashed(part.__defaults__)
    if is_array(part):
        return array_key(part)
    return (type(part), len(_children(part))) if _is_container(part) else Hashed(part)


def _is_container(part: object) -> bool:
    """The keys of a dict count by themselves."""
    children = _children(part)
    return bool(children) and not (type(part) is tuple and all(type(c) is str for c in children))


def _text_of(part: object) -> str:
    if is_array(part):
        return np.asarray(part).tobytes().hex()
    if isinstance(part, int | float | str | _Slot | None):
        return repr(part)
    return part.__code__.co_name if isinstance(part, types.FunctionType) else type(part).__name__

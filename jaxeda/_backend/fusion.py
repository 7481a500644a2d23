"""A jaxpr evaluated by lanes, in few kernels that compute nothing twice.

XLA's CPU backend makes a kernel for each result, and copies into it all the cheap operations that
lead there. A search has dozens of small results that share their logic, so that would take seconds
to compile. Here an operation with one reader joins that reader's kernel. The others are sorted by
how many kernels must come before them, and those of one depth and shape make one kernel.
"""

import collections
import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from .jaxprs import CALLS, AnyJaxpr, body_of, constants_of, nested
from .lane_rules import ELEMENTWISE, Value
from .lanes import applied, branch_for_cpu
from .reductions import HINT_NAMES, in_one_kernel

_MARKS = "optimization_barrier", "jaxeda_runs_in_lanes", "copy", *HINT_NAMES
_VIEWS = "broadcast_in_dim", "reshape", "squeeze", "slice", "transpose"
# XLA computes these once in any case.
_COSTLY = "div", "exp", "expm1", "log", "log1p", "pow", "sqrt", "rsqrt", "tanh"
_PLAIN_TYPES = "bool", "int32", "uint32", "int64", "uint64", "float32", "float64"
_LONGEST_CHAIN = 50  # Python's recursion follows it.
_FUSED = "concatenate", "stack", "pad", "dynamic_slice", "dot_general"

# The caller's `jit` has XLA's usual options, with which each kernel takes longer to compile.
_is_callers = contextvars.ContextVar("is_callers", default=False)


@contextlib.contextmanager
def in_callers_program() -> Iterator[None]:
    token = _is_callers.set(True)
    try:
        yield
    finally:
        _is_callers.reset(token)


@dataclasses.dataclass(eq=False)
class _Node:
    """One array of one run."""

    shape: tuple[int, ...]
    varies: bool
    value: Value | None = None
    equation: Any = None
    inputs: Sequence["_Node"] = ()
    siblings: Sequence["_Node"] = ()  # All results of its equation.
    readers: int = 0
    is_root: bool = False  # Whether it is computed by itself, and not in its one reader.
    is_kept: bool = False  # Whether it is written to memory.
    depth: int = 0
    links: int = 0  # In the longest chain from it to a root.

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def extent(self) -> tuple[int, ...]:
        return tuple(length for length in self.shape if length != 1)

    def is_in_step(self, part: "_Node") -> bool:
        """Whether each entry needs only the entry of this input that has the same place."""
        if not self.is_fused or part.extent != self.extent:
            return False
        if self.name == "transpose":
            return len(self.extent) < 2
        return self.name not in ("jaxeda_pinned", "dot_general")

    @property
    def is_fused(self) -> bool:
        """Other operations, such as loops, have kernels of their own."""
        if self.equation is None or not self.varies:
            return False
        name = self.name
        return name in (*ELEMENTWISE, *_VIEWS, *_FUSED) or name.startswith("reduce_")

    @property
    def gathers(self) -> bool:
        """Whether an entry needs several of an input. Beside many results, that stays scalar."""
        is_plain = self.name in ELEMENTWISE or all(map(self.is_in_step, self.inputs[:1]))
        return not (self.is_fused and is_plain)

    @property
    def source(self) -> "_Node":
        """The array of which this is a view, or itself."""
        return self.inputs[0].source if self.is_fused and self.name in _VIEWS else self


def in_few_kernels(
    jaxpr: AnyJaxpr, constants: Sequence[Value], inputs: Sequence[Value]
) -> list[Value]:
    """As `by_lanes`, for a jaxpr without effects."""
    operations = dict[Hashable, list[_Node]]()
    results = _inlined(jaxpr, list(map(_given, [*constants, *inputs])), operations)
    nodes = _needed([node for own in operations.values() for node in own], results)
    kernels = _kernels(nodes, results)
    for node in nodes:
        if not node.varies:
            _compute(node)
    for _, roots in sorted(kernels.items()):
        for node in roots:
            _compute(node)
        _keep([node for node in roots if node.is_kept and node.is_fused])
    return list(map(_compute, results))


def _keep(nodes: list[_Node]) -> None:
    """Write them to memory. XLA allows a kernel's results only one type of float."""
    by_type = collections.defaultdict(list)
    for node in nodes:
        array, axis = _compute(node)
        is_apart = node.name in _COSTLY and not _is_callers.get()
        if axis == -1 and not is_apart and str(array.dtype) in _PLAIN_TYPES:
            by_type[array.dtype if array.dtype.kind == "f" else None].append(node)
    others, groups = by_type.pop(None, []), list(by_type.values()) or [[]]
    for group in groups[0] + others, *groups[1:]:
        arrays = in_one_kernel([_compute(node).array for node in group], _is_callers.get())
        for node, array in zip(group, arrays, strict=True):
            node.value = Value(array, -1)


def _given(value: Value) -> _Node:
    return _Node(value.shape, value.axis is not None, value)


def _inlined(
    jaxpr: AnyJaxpr, given: list[_Node], operations: dict[Hashable, list[_Node]]
) -> list[_Node]:
    """Its results. `operations` gains those of each operation that it does not yet have."""
    body = body_of(jaxpr)
    known = dict(zip([*body.constvars, *body.invars], given, strict=True))

    def read(atoms: Sequence[Any]) -> list[_Node]:
        return [_given(Value(a.val)) if isinstance(a, Literal) else known[a] for a in atoms]

    def call(inner: AnyJaxpr, inputs: list[_Node]) -> list[_Node]:
        constants = [_given(Value(array)) for array in constants_of(inner)]
        return _inlined(inner, constants + inputs, operations)

    for equation in body.eqns:
        name, inputs = equation.primitive.name, read(equation.invars)
        if name in _MARKS:
            results = inputs
        elif name in CALLS:
            results = call(next(nested(equation)), inputs)
        elif (branch := branch_for_cpu(equation)) is not None:
            results = call(branch, inputs[1:])
        elif not (results := operations.setdefault(_identity(equation, inputs), [])):
            varies = any(node.varies for node in inputs)
            shapes = (getattr(result.aval, "shape", ()) for result in equation.outvars)
            results += [_Node(shape, varies, None, equation, inputs, results) for shape in shapes]
        known.update(zip(equation.outvars, results, strict=True))
    return read(body.outvars)


def _identity(equation: JaxprEqn, inputs: list[_Node]) -> Hashable:
    """Equal for two equations that compute the same, as a derivative's often do."""
    parts = (
        (atom.aval, np.asarray(atom.val).tobytes())
        if isinstance(atom, Literal) and not node.shape
        else node
        for atom, node in zip(equation.invars, inputs, strict=True)
    )
    is_plain = equation.primitive.name in (
        *ELEMENTWISE,
        *_VIEWS,
        "sin",
        "cos",
        "iota",
        "concatenate",
    )
    return (equation.primitive, tuple(equation.params.items()), *parts) if is_plain else object()


def _needed(nodes: list[_Node], results: list[_Node]) -> list[_Node]:
    needed = set(results)
    for node in reversed(nodes):
        needed.update(node.inputs if node in needed else ())
    return [node for node in nodes if node in needed]


def _kernels(nodes: list[_Node], results: list[_Node]) -> dict[Any, list[_Node]]:
    """The roots, by their depth and shape."""
    real = [node for node in nodes if node.varies and node.source is node]
    for node in real:
        for part in set(node.inputs):
            source = part.source
            source.readers += 1
            is_repeated = (
                math.prod(source.shape) < math.prod(node.shape) or node.name == "dot_general"
            )
            source.is_root |= source.readers > 1 or is_repeated or not node.is_fused
    for result in results:
        result.source.is_root = result.source.is_kept = True

    kernels = collections.defaultdict(list)
    for node in real:
        parts = (part.source for part in node.inputs)
        node.links = 1 + max((part.links for part in parts if not part.is_root), default=0)
        node.is_root |= node.gathers or node.links >= _LONGEST_CHAIN
        if not node.is_root:
            continue
        reads = list(_roots_read(node, not node.gathers))
        node.depth = max((root.depth + (not in_step) for root, in_step in reads), default=0)
        for root, _ in reads:
            root.is_kept |= root.depth < node.depth
        kernels[node.depth, node.gathers, node.extent].append(node)
    return kernels


def _roots_read(node: _Node, in_step: bool) -> Iterator[tuple[_Node, bool]]:
    """Each with whether the node reads only the entry that has its own place."""
    for part in node.inputs:
        source, is_same = part, in_step and node.is_in_step(part)
        while source is not part.source:
            source, is_same = source.inputs[0], is_same and source.is_in_step(source.inputs[0])
        if not source.varies or source.equation is None:
            continue
        if source.is_root:
            yield source, is_same and not source.gathers
        else:
            yield from _roots_read(source, is_same)


def _compute(node: _Node) -> Value:
    if node.value is None:
        with node.equation.ctx.manager:
            values = applied(node.equation, [_compute(part) for part in node.inputs])
        for sibling, value in zip(node.siblings, values, strict=True):
            sibling.value = value
    assert node.value is not None
    return node.value

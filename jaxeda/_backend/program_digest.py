"""A digest of traced functions that is the same in every process.

Names, logging, `jit` and the rules for derivatives and `vmap` do not count.
"""

import enum
import hashlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, Primitive

from .._base.numeric import is_key
from .jaxprs import CALLS, AnyJaxpr, body_of, constants_of, nested
from .tracing import Traced


class _Node(NamedTuple):
    digest: bytes
    inputs: Sequence["_Node"] = ()
    floats: np.ndarray | None = None  # They are left out of the digest.


def program_digest(parts: Iterable[Traced]) -> tuple[bytes, list[np.ndarray]]:
    """That of the operations and whole numbers, and beside it the floats that they use."""
    root = _node("outputs", [node for part in parts for node in _of_traced(part)])
    return root.digest, _floats(root)


def _node(text: str, inputs: Sequence[_Node] = (), floats: np.ndarray | None = None) -> _Node:
    digest = hashlib.sha256(b"".join([text.encode(), *(node.digest for node in inputs)]))
    return _Node(digest.digest(), inputs, floats)


def _of_traced(traced: Traced) -> list[_Node]:
    return _outputs(traced.program.jaxpr, traced.constants, None)


def _outputs(jaxpr: AnyJaxpr, constants: Sequence[Any], inputs: list[_Node] | None) -> list[_Node]:
    body = body_of(jaxpr)
    if inputs is None:
        inputs = [_node(f"input {place} {item.aval}") for place, item in enumerate(body.invars)]
    nodes = [*map(_constant, constants), *inputs]
    known = dict(zip([*body.constvars, *body.invars], nodes, strict=True))

    def read(atoms: Sequence[Any]) -> list[_Node]:
        return [_constant(a.val) if isinstance(a, Literal) else known[a] for a in atoms]

    for equation in body.eqns:
        name, operands, inner = equation.primitive.name, read(equation.invars), nested(equation)
        if name in CALLS:
            (called,) = inner
            results = _outputs(called, constants_of(called), operands)
        else:
            operands += [out for part in inner for out in _outputs(part, constants_of(part), None)]
            whole = _node(f"{name} {_text(sorted(equation.params.items()))}", operands)
            results = [_node(f"{i} {out.aval}", [whole]) for i, out in enumerate(equation.outvars)]
        known.update(zip(equation.outvars, results, strict=True))
    return read(body.outvars)


def _text(value: object) -> str:
    """A parameter, without whatever may differ between processes."""
    if isinstance(value, tuple | list):
        return f"({','.join(map(_text, value))})"
    if isinstance(value, np.ndarray):
        return str(value.tolist())
    is_plain = isinstance(value, int | float | str | np.generic | np.dtype | enum.Enum | Primitive)
    return str(value) if is_plain else ""


def _constant(value: Any) -> _Node:
    array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    array = np.stack([array.real, array.imag]) if array.dtype.kind == "c" else array
    if array.dtype.kind != "f":
        return _node(f"{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}")
    is_finite = np.isfinite(array)
    others = hashlib.sha256(is_finite.tobytes() + str(array[~is_finite].tolist()).encode())
    return _node(f"{array.shape} {others.hexdigest()}", floats=array[is_finite])


def _floats(root: _Node) -> list[np.ndarray]:
    """Those that the outputs depend on, in the order of their use."""
    waiting, seen, found = [root], set(), []
    while waiting:
        if id(node := waiting.pop()) not in seen:
            seen.add(id(node))
            waiting.extend(node.inputs)
            found += [] if node.floats is None else [node.floats]
    return found

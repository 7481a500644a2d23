"""A user's function as it computes at this moment: a program, and the arrays that it reads.

A function may read attributes, containers and globals that change between calls. So it is traced
at every call, and compiled programs are cached by the trace and not by the function.
"""

import copy
import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import numpy as np
from jax.extend.core import Literal

from .._base import exact
from .._base.numeric import full_precision_products
from .._base.struct import AnyArray, PerRun, Struct, is_numeric, is_per_run, static
from . import factorizations, meshes
from .cost import draws_per_batch, peak_bytes
from .jaxprs import (
    AnyJaxpr,
    body_of,
    constants_of,
    map_nested,
    once_per_jaxpr,
    rebuilt,
    used_inputs,
)
from .own_mesh import freed_from_mesh
from .program_key import array_key, nested_key, program_key
from .retracing import trace_afresh


class Program:
    """A jaxpr without its constants. Two are equal if they compute the same."""

    def __init__(self, jaxpr: AnyJaxpr, outputs: Any, callbacks: Hashable) -> None:
        self.jaxpr, self.outputs, self.callbacks = jaxpr, outputs, callbacks

    @functools.cached_property
    def key(self) -> tuple[int, Hashable]:
        key = program_key(self.jaxpr), self.outputs, self.callbacks
        return hash(key), key

    @functools.cached_property
    def is_serial(self) -> bool:
        """Whether it must take one point at a time, since `vmap` would change its values."""
        return draws_per_batch(self.jaxpr)

    def __hash__(self) -> int:
        return self.key[0]

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self.key == other.key)


class Traced(Struct, eq=False):
    """`function(data, *inputs)` as a pytree whose leaves are the numbers that it depends on."""

    program: Program = static()
    constants: tuple[Any, ...]  # The arrays that the function read from around it.
    numbers: tuple[Any, ...]  # Those of `data`.

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        data: Any,
        inputs: Any,
        reusable: bool,
        trace: Callable[..., Any] = trace_afresh,
    ) -> Self:
        """Trace on `inputs`, a tuple of shapes.

        If the program is to be `reusable`, every number in `data` is traced, so that new ones
        compile nothing. Otherwise only those given by `per_run` are.
        """
        leaves, structure = jax.tree.flatten(data, is_leaf=is_per_run)
        traced = [is_per_run(leaf) or (reusable and is_numeric(leaf)) for leaf in leaves]
        numbers = tuple(map(_with_all_runs, itertools.compress(leaves, traced)))
        exact.for_jax("args", [number for number in numbers if type(number) is int])

        def call(numbers: Any, inputs: Any) -> Any:
            given = iter(numbers)
            now = [next(given) if flag else leaf for leaf, flag in zip(leaves, traced, strict=True)]
            return function(jax.tree.unflatten(structure, now), *inputs)

        jaxpr, shapes, callbacks = trace(call, (tuple(map(_as_in_one_run, numbers)), inputs))
        jaxpr = jaxpr if reusable else freed_from_mesh(jaxpr)
        constants = tuple(
            np.array(value) if isinstance(value, np.ndarray) else value for value in jaxpr.consts
        )
        bare = _prepared(jaxpr, [None] * len(constants))
        program = Program(bare, jax.tree.structure(shapes), callbacks)
        return cls(program, constants, _narrowed_if_used(numbers, jaxpr))

    def first_results(self, count: int) -> Self:
        """Keep so many entries of the tuple that it returns."""
        old = self.program
        outputs: Any = jax.tree_util.treedef_tuple(old.outputs.children()[:count])
        jaxpr = rebuilt(old.jaxpr, outvars=body_of(old.jaxpr).outvars[: outputs.num_leaves])
        return self.replace(program=Program(jaxpr, outputs, old.callbacks))

    def key(self) -> Hashable:
        """Make a key that also covers the values of the constants."""
        return self.program, tuple(map(array_key, self.constants))

    def with_earlier_calls(self) -> Self:
        """Swap each loop and `jit` for an equal one of an earlier trace, which JAX has compiled.

        That suits evaluation outside any program, without derivatives.
        """

        def earlier(inner: AnyJaxpr) -> AnyJaxpr:
            return _first_equal(
                Program(inner, None, (self.program.callbacks, nested_key(inner)))
            ).jaxpr

        old = self.program
        equations = [e.replace(params=map_nested(earlier, e)) for e in body_of(old.jaxpr).eqns]
        program = Program(rebuilt(old.jaxpr, eqns=equations), old.outputs, old.callbacks)
        return self.replace(program=program)

    def output_shapes(self) -> Any:
        types = (atom.aval for atom in body_of(self.program.jaxpr).outvars)
        return self.program.outputs.unflatten(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types)

    def bytes_per_point(self, shared: int) -> int:
        """A rough bound on the memory for each point, if so many first inputs are shared."""
        return _bytes_per_point(self.program, shared)

    def __call__(self, *inputs: Any) -> Any:
        def evaluate(constants: Any, *arguments: Any) -> Any:
            return jax.core.eval_jaxpr(body_of(self.program.jaxpr), constants, *arguments)

        if self.program.is_serial:
            evaluate = jax.custom_batching.sequential_vmap(evaluate)
        with full_precision_products():  # For rules that JAX traces only now.
            outputs = evaluate(self.constants, *jax.tree.leaves((self.numbers, inputs)))
        return self.program.outputs.unflatten(outputs)


@functools.lru_cache(maxsize=256)
def _first_equal(program: Program) -> Program:
    return program


@functools.lru_cache(maxsize=32)
def _bytes_per_point(program: Program, shared: int) -> int:
    inputs = len(body_of(program.jaxpr).invars)
    return peak_bytes(program.jaxpr, [index >= shared for index in range(inputs)])


def _narrowed_if_used(numbers: Any, jaxpr: AnyJaxpr) -> Any:
    """Data may have a column of time stamps, say, that JAX could not hold and never reads."""
    leaves, structure = jax.tree.flatten(numbers)
    if not any(isinstance(leaf, np.ndarray | np.generic) for leaf in leaves):
        return numbers
    pairs = zip(leaves, used_inputs(jaxpr), strict=False)
    narrowed = (exact.for_jax("args", leaf) if is_used else leaf for leaf, is_used in pairs)
    return jax.tree.unflatten(structure, narrowed)


def _with_all_runs(number: object) -> Any:
    """Any device may take any run, so each needs the data of all."""
    return jax.tree.map(meshes.for_any_device, number) if is_per_run(number) else number


def _as_in_one_run(number: object) -> Any:
    def one_entry(values: AnyArray) -> jax.ShapeDtypeStruct:
        if isinstance(values, jax.Array) and meshes.varying_axes(values):
            return meshes.shape_of(values, skipped_axes=1)
        dtype = jax.dtypes.canonicalize_dtype(values.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(values.shape[1:], dtype)

    return jax.tree.map(one_entry, number.values) if isinstance(number, PerRun) else number


def _prepared(jaxpr: AnyJaxpr, constants: list[Any]) -> AnyJaxpr:
    """The jaxpr with its own copies of NumPy arrays, and with factorizations that cannot hang."""

    def copied(atoms: Any) -> list[Any]:
        return [Literal(_copy(a.val), a.aval) if isinstance(a, Literal) else a for a in atoms]

    body = body_of(jaxpr)
    equations = [
        factorizations.wrapped(
            item.replace(invars=copied(item.invars), params=map_nested(_nested_prepared, item))
        )
        for item in body.eqns
    ]
    return rebuilt(jaxpr, constants, eqns=equations, outvars=copied(body.outvars))


@once_per_jaxpr
def _nested_prepared(jaxpr: AnyJaxpr) -> AnyJaxpr:
    return _prepared(jaxpr, list(map(_copy, constants_of(jaxpr))))


def _copy(value: object) -> Any:
    return copy.copy(value) if isinstance(value, np.ndarray) else value

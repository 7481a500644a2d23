"""An objective's matrix factorizations, in batches that are too small to hang.

`lapack` says why a large one can. The batch grows with every `vmap` around the objective,
so each factorization is wrapped in an operation that is cut up only as it is lowered.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from .._base.struct import PyTree
from .jaxprs import AnyJaxpr, body_of, map_nested, rebuilt
from .lapack import OPERATIONS_A_CALL, in_groups

# Each operation's arithmetic, at most, as a multiple of that of a product of such matrices.
_COSTLY = """
    eig eigh geqp3 geqrf hessenberg householder_product ormqr qr schur svd tridiagonal
    tridiagonal_solve
"""
_COSTS = {"cholesky": 1, "lu": 1, "triangular_solve": 1} | dict.fromkeys(_COSTLY.split(), 30)
factorization = Primitive("jaxeda_factorization")
factorization.multiple_results = True


def wrapped(equation: JaxprEqn) -> JaxprEqn:
    """The equation, with our operation around it if it calls LAPACK."""
    primitive = equation.primitive
    if primitive.name not in _COSTS:
        return equation
    params = {"operation": primitive, "options": tuple(equation.params.items())}
    return equation.replace(primitive=factorization, params=params)


def _plain(*arrays: Array, operation: Primitive, options: Any) -> list[Array]:
    results = operation.bind(*arrays, **dict(options))
    return list(results) if operation.multiple_results else [results]


def _in_small_batches(*arrays: Array, **params: Any) -> list[Array]:
    rank = max(array.ndim for array in arrays) - 2
    batch, sides = arrays[0].shape[:rank], [a.shape[rank:] for a in arrays if a.ndim == rank + 2]
    cost = _COSTS[params["operation"].name] * max(m * n * max(m, n) for m, n in sides)
    size, count = max(1, OPERATIONS_A_CALL // max(cost, 1)), math.prod(batch)
    if count <= size:
        return _plain(*arrays, **params)
    stacks = [array.reshape(count, *array.shape[rank:]) for array in arrays]
    results = in_groups(functools.partial(_plain, **params), size, *stacks)
    return [result.reshape(*batch, *result.shape[1:]) for result in results]


def _all_wrapped(jaxpr: AnyJaxpr) -> Any:
    equations = (e.replace(params=map_nested(_all_wrapped, e)) for e in body_of(jaxpr).eqns)
    return rebuilt(jaxpr, eqns=list(map(wrapped, equations)))


def _batched(arrays: Any, axes: Any, **params: Any) -> tuple[list[Array], list[int]]:
    """By JAX's own rule, which may for instance solve for all right-hand sides at once."""
    mapped = jax.vmap(functools.partial(_plain, **params), tuple(axes))
    jaxpr = _all_wrapped(jax.make_jaxpr(mapped)(*arrays))
    results = jax.core.eval_jaxpr(body_of(jaxpr), jaxpr.consts, *arrays)
    return results, [0] * len(results)


def _shapes(*avals: Any, operation: Primitive, options: Any) -> list[Any]:
    results = operation.abstract_eval(*avals, **dict(options))[0]
    return list(results) if operation.multiple_results else [results]


def _derivative(primals: PyTree, tangents: PyTree, *, operation: Primitive, options: Any) -> Any:
    found = ad.primitive_jvps[operation](primals, tangents, **dict(options))
    return found if operation.multiple_results else ([found[0]], [found[1]])


def _transposed(cotangents: Any, *arrays: Any, operation: Primitive, options: Any) -> Any:
    return ad.get_primitive_transpose(operation)(*cotangents, *arrays, **dict(options))


def _lowering(function: Callable[..., Any]) -> Callable[..., Any]:
    def rule(context: Any, *args: Any, **params: Any) -> Any:
        # The caller's `jit` may lower outside our scope of float64.
        is_wide = jax.dtypes.canonicalize_dtype(float).itemsize == 8 or any(
            jax.dtypes.canonicalize_dtype(aval.dtype) != aval.dtype for aval in context.avals_in
        )
        with jax.enable_x64(is_wide):
            return mlir.lower_fun(function)(context, *args, **params)

    return rule


factorization.def_impl(_plain)
factorization.def_abstract_eval(_shapes)
batching.primitive_batchers[factorization] = _batched
ad.primitive_jvps[factorization] = _derivative
ad.primitive_transposes[factorization] = _transposed
mlir.register_lowering(factorization, _lowering(_plain))
mlir.register_lowering(factorization, _lowering(_in_small_batches), platform="cpu")

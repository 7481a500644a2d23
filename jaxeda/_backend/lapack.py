"""Matrix factorizations that stay in small batches under `vmap`, since large ones can hang."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# jaxlib 0.10 spreads a LAPACK batch of 200,000 operations or more over the thread pool that is
# running it, and waits: with every thread waiting so, the program hangs for good.
OPERATIONS_A_CALL = 150_000


def in_groups(function: Callable[..., Any], most: int, *stacks: Array) -> Any:
    """`function(*stacks)`, on equal groups of at most so many entries of the leading axis."""
    count = stacks[0].shape[0]
    calls = -(-count // most)
    size = -(-count // calls)

    def grouped(stack: Array) -> Array:
        padding = [(0, calls * size - count), *[(0, 0)] * (stack.ndim - 1)]
        return jnp.pad(stack, padding, "edge").reshape(calls, size, *stack.shape[1:])

    results = lax.map(lambda group: function(*group), list(map(grouped, stacks)))
    return jax.tree.map(lambda a: a.reshape(calls * size, *a.shape[2:])[:count], results)


def _in_small_batches(
    function: Callable[..., Any], cost: Callable[..., float]
) -> Callable[..., Any]:
    """`function` of matrices, such that `vmap` never hands LAPACK a large batch on a CPU."""

    @jax.custom_batching.custom_vmap
    def batched(*stacks: Array) -> Any:
        size = max(1, int(OPERATIONS_A_CALL / cost(*stacks[-1].shape[1:])))
        if stacks[0].shape[0] <= size:
            return jax.vmap(function)(*stacks)
        in_turn = functools.partial(in_groups, jax.vmap(function), size)
        return lax.platform_dependent(*stacks, cpu=in_turn, default=jax.vmap(function))

    @batched.def_vmap
    def merge_axes(size: int, mapped: list[bool], *stacks: Array) -> tuple[Any, Any]:
        full = (
            a if m else jnp.broadcast_to(a, (size, *a.shape))
            for a, m in zip(stacks, mapped, strict=True)
        )
        results = batched(*(a.reshape(-1, *a.shape[2:]) for a in full))
        results = jax.tree.map(lambda a: a.reshape(size, -1, *a.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return lambda *matrices: jax.tree.map(lambda a: a[0], batched(*(a[None] for a in matrices)))


cholesky = _in_small_batches(
    lambda matrix: lax.linalg.cholesky(matrix, symmetrize_input=False), lambda n, _: n**3 / 3 + 1
)
solve_lower = _in_small_batches(
    # LAPACK reads by columns, so the transposed system needs no copies.
    lambda factor, right: lax.linalg.triangular_solve(factor.T, right.T, left_side=False).T,
    lambda n, columns: n * columns * max(n, columns),
)
eigh = _in_small_batches(lambda matrix: tuple(jnp.linalg.eigh(matrix)), lambda n, _: 10 * n**3)

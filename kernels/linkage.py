"""Which discrete variables vary together, as nested groups."""

import jax.numpy as jnp
from jax import Array, lax

from .._backend.ranking import invert
from .linalg import matmul
from .selection import best_index

_MEMORY = 0.6  # The share of its pull on the next variable that a variable keeps after each step.


def dependencies(marks: Array, counts: Array) -> Array:
    """The squared correlation of each pair of columns, over the rows that count.

    It is 0 for a column that never changes. (n, D) bool, (n,) bool -> (D, D) float32.
    """
    weights = counts.astype(jnp.float32)[:, None]
    values = marks.astype(jnp.float32) * weights
    centred = (values - jnp.sum(values, axis=0, keepdims=True) / jnp.sum(weights)) * weights
    squares = jnp.sum(centred * centred, axis=0, keepdims=True)
    scaled = centred * jnp.where(squares > 0.1, lax.rsqrt(squares), 0)
    return jnp.square(matmul(scaled.T, scaled))


def level_dependencies(values: Array, counts: Array, levels: int) -> Array:
    """Likewise between the values of each pair, summed so that a one-to-one pair has about 1.

    Values count as equal if they are so modulo `levels`. (n, D) integers, (n,) bool -> (D, D).
    """
    n, dim = values.shape
    marks = (values % levels)[:, None, :] == jnp.arange(levels, dtype=values.dtype)[None, :, None]
    pairs = dependencies(marks.reshape(n, -1), counts).reshape(levels, dim, levels, dim)
    return jnp.sum(pairs, axis=(0, 2)) * ((levels - 1) / levels**2)


def nested_groups(dependencies: Array, tie_breaks: Array) -> tuple[Array, Array, Array]:
    """A linkage tree in O(D^2), as intervals in an order of the variables.

    As in Prim's algorithm, the next variable is the one most tied to those before it, here with
    more weight on the recent ones. Each link between neighbours then gives one group, which reaches
    to the next weaker link on either side. The first D groups are the single variables.

    (D, D), (D,) in (0, 1) -> each variable's place, and each group's first and last place (2 D,).
    A group has its first place after its last if it is the whole, or part of an inseparable one.
    """
    dim = len(tie_breaks)
    index = lax.iota(jnp.int32, dim)

    def visit(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        pull, strongest = carry
        chosen = best_index(-(pull + strongest))
        row = dependencies[chosen]
        pull = jnp.where(index == chosen, -jnp.inf, _MEMORY * pull + (1 - _MEMORY) * row)
        return (pull, jnp.maximum(strongest, row)), (chosen, strongest[chosen])

    start = jnp.zeros_like(tie_breaks), 1e-4 * tie_breaks
    order, links = lax.scan(visit, start, length=dim)[1]  # Link k joins places k - 1 and k.
    links = jnp.where(index == 0, -1, jnp.minimum(links, 0.999) + 1e-4 * tie_breaks)
    is_weaker, is_before = links[None, :] < links[:, None], index[None, :] < index[:, None]
    first = jnp.max(jnp.where(is_weaker & is_before, index[None, :], 0), axis=1)
    last = jnp.min(jnp.where(is_weaker & ~is_before, index[None, :], dim), axis=1) - 1
    first, last = jnp.concatenate([index, first]), jnp.concatenate([index, last])
    is_tight = jnp.append(links >= 0.999, False)
    is_dropped = is_tight[first] | is_tight[last + 1] | ((last - first == dim - 1) & (dim > 1))
    return invert(order, dim), jnp.where(is_dropped, dim, first), last

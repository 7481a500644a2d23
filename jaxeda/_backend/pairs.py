"""A random generator's pairs of results, each computed in one pass over its rounds."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .layouts import runs_in_lanes

_U32 = np.uint32
_MANY_ROWS = 1024


def words_together(key: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """The same two uint32 arrays, which were computed from `key`."""
    return lax.platform_dependent(key, a, b, cpu=_in_one_pass, default=lambda _, a, b: (a, b))


def scaled_pair(
    key: Array, factor: Array, function: Callable[[Array], Array], words: Array, step: int
) -> Array:
    """Stack `factor * function(words)` and `factor * function(words + 2**step)`."""

    def together() -> Array:
        return factor[None] * function(words[None] + (_zero_and_one(key, words.ndim) << _U32(step)))

    def apart() -> Array:
        """One kernel then makes both, from the rounds on."""
        halves = [factor * function(words + _U32(turn << step)) for turn in range(2)]
        first, second = runs_in_lanes(lax.optimization_barrier(halves))
        if len(words) >= _MANY_ROWS:  # A GPU joins long halves for nothing, and short ones slowly.
            return jnp.stack([first, second])
        is_first = lax.broadcasted_iota(_U32, (2, *words.shape), 0) == 0
        return jnp.where(is_first, first[None], second[None])

    return lax.platform_dependent(cpu=together, default=apart)


def _in_one_pass(key: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """A CPU fusion has one output, so two words would cost two passes through the rounds.

    A variadic reduction is the exception; this one adds only zeros.
    """
    keep = _zero_and_one(key, a.ndim) * _U32(0xFFFFFFFF)
    return lax.reduce(
        (a[None] & keep, b[None] & keep),
        (_U32(0), _U32(0)),
        lambda x, y: (x[0] | y[0], x[1] | y[1]),
        (0,),
    )


def _zero_and_one(key: Array, rank: int) -> Array:
    """[0, 1] with `rank` further axes, in a form that seems to depend on the key.

    XLA would move a constant out of a loop, and then fail to see that two draws are the same.
    """
    word = key[0] if key.ndim == 1 else key[:1]  # Keys may have the shape of their counters.
    return lax.broadcasted_iota(_U32, (2,) + (1,) * rank, 0) & (word | _U32(1))

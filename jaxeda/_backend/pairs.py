"""The two words of a block cipher, computed in one pass over its rounds."""

import numpy as np
from jax import Array, lax

_U32 = np.uint32


def words_together(key: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """The same two uint32 arrays, which were computed from `key`."""
    return lax.platform_dependent(key, a, b, cpu=_in_one_pass, default=lambda _, a, b: (a, b))


def _in_one_pass(key: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """A CPU fusion has one output, so two words would cost two passes through the rounds.

    A variadic reduction is the exception; this one adds only zeros.
    """
    # The mask seems to depend on the key, since XLA would move a constant out of a loop.
    word = key[0] if key.ndim == 1 else key[:1]  # Keys may have the shape of their counters.
    keep = (lax.broadcasted_iota(_U32, (2,) + (1,) * a.ndim, 0) & (word | _U32(1))) * ~_U32(0)
    return lax.reduce(
        (a[None] & keep, b[None] & keep),
        (_U32(0), _U32(0)),
        lambda x, y: (x[0] | y[0], x[1] | y[1]),
        (0,),
    )

"""Where the default's attempts begin, and how far they narrow.

Their chances are a Kronecker sequence from a random first entry. It covers the box more evenly than
independent draws do, and a turn need not run the generator in case its attempt ends.
"""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._domain.domain import Domain


@functools.cache
def _strides(count: int) -> np.ndarray:
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, int(n**0.5) + 1)))
    return np.sqrt(list(itertools.islice(primes, count))) % 1


def next_chances(chances: Array) -> Array:
    moved = chances + _strides(len(chances)).astype(chances.dtype)
    return moved - jnp.floor(moved)


def unit_for(domain: Domain, guess: Array, attempt: Array) -> Array:
    """The size of a start may show a variable's scale or be mere chance, so attempts take turns."""
    return jnp.where(attempt & 1 == 0, guess, domain.unit)


def anywhere(domain: Domain, unit: Array, chances: Array) -> Array:
    """Uniform in the box and, where that is unbounded, around the start."""
    around = domain.start + unit * (4 * chances - 2)
    return jnp.where(jnp.isfinite(domain.width), domain.ends[0] + domain.width * chances, around)

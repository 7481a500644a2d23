"""Which random key each evaluation of a noisy objective gets."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base import streams
from ..kernels import random

EACH, PAIRS, GENERATION = "point", "pair", "generation"


class Noise(NamedTuple):
    has_keys: bool = False  # Whether the objective takes a key.
    sharing: str = EACH  # What has one key to itself.
    reevaluates: bool = False  # Whether a noisy run ends with fresh evaluations.
    repeats: int = 0  # The evaluations of each finalist, or 0 if they follow from the budget.
    constraint_entries: tuple[int, int] = 0, 0  # The inequalities and the equalities.

    def keys(self, state: Any, n: int) -> Array:
        """The raw words for the n rows of a run's batch. -> (n, 2)."""
        rows, key = jnp.arange(n, dtype=jnp.int32), state.key
        if self.sharing == GENERATION:  # Only the first word of a run's key changes with a batch.
            key = jnp.stack([state.nit.astype(key.dtype), key[1]])
            return jnp.broadcast_to(
                random.fold_in(random.substream(key, streams.SHARED_NOISE), 0), (n, 2)
            )
        stream = random.substream(key, streams.OBJECTIVE_NOISE)
        return random.fold_in(stream, rows // 2 if self.sharing == PAIRS else rows)

"""A JAX objective's values at a few fixed points, which reveal a change to it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.struct import PyTree, of_run
from .._constraints import summed
from .._domain.domain import Domain
from .._objective.objective import Objective


def probe(objective: Objective, domain: Domain) -> list[str]:
    return [f"{value:.9g}" for value in np.asarray(_probe(objective, domain))]


@jax.jit
def _probe(objective: Objective, domain: Domain) -> jax.Array:
    objective, domain = of_run((objective, domain), jnp.int32(0))
    key = np.zeros(2, np.uint32)
    places = np.sin(np.arange(1, 1 + 3 * domain.dim)).reshape(-1, 3) * 1.7
    points = domain.confine(
        key, domain.start[:, None] + domain.scale[:, None] * places.astype(domain.dtype), "clip"
    )

    def values(x: PyTree) -> Any:
        # The violation is 0 wherever the constraints hold, so it alone would hide a change.
        value, each, *_ = objective.one(x, key)
        return value, summed(each), [item.size for item in each]

    leaves = jax.tree.leaves(domain.decode(points))
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(jax.vmap(values)(leaves))])


def values_agree(old: Any, new: list[str]) -> bool:
    """Compare, allowing for another processor's or compiler's rounding. `old` is from a file."""
    try:
        before = np.array(old, float)
    except (TypeError, ValueError, OverflowError):
        return False
    return before.shape == (len(new),) and bool(
        np.allclose(before, np.array(new, float), rtol=1e-5, atol=0, equal_nan=True)
    )

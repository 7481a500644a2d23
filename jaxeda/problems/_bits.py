"""Problems over a (D,) array of bits."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def onemax(bits: Array) -> Array:
    return -jnp.sum(bits.astype(float))


def trap5(bits: Array) -> Array:
    """A block of five scores 5 with five ones, and otherwise 4 minus its ones, which misleads."""
    ones = jnp.sum(bits.astype(float).reshape(-1, 5), axis=1)
    return -jnp.sum(jnp.where(ones == 5, 5, 4 - ones))


def ising(bits: Array, couplings: Array) -> Array:
    """The energy of a ring of spins, each coupled to the next."""
    spins = 2 * bits.astype(float) - 1
    return -jnp.sum(jnp.asarray(couplings).astype(spins.dtype) * spins * jnp.roll(spins, -1))


def ising_couplings(dim: int, instance: int) -> tuple[np.ndarray]:
    """Whole numbers, so that every energy is exact. RandomState's stream never changes."""
    return (np.random.RandomState(instance).choice([-3.0, -2.0, -1.0, 1.0, 2.0, 3.0], dim),)


def ising_ground_state(dim: int, couplings: np.ndarray) -> float:
    """Every bond can be satisfied, except the weakest if an odd number are negative."""
    frustrated = np.sum(couplings < 0) % 2
    return float(2 * frustrated * np.abs(couplings).min() - np.abs(couplings).sum())

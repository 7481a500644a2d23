"""Batches of fits, each to data of its own, and the value at which each counts as solved."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Fit(NamedTuple):
    model: Callable[[Array], Array]
    ranges: list[tuple[float, float]]
    runs: int
    noise: float
    is_robust: bool = False  # Whether the noise has heavy tails, and the loss is absolute.

    @property
    def bounds(self) -> np.ndarray:
        return np.array(self.ranges, np.float32).T

    def residuals(self, x: Array, data: Array) -> Array:
        return self.model(x) - data

    def loss(self, x: Array, data: Array) -> Array:
        return jnp.sum((jnp.abs if self.is_robust else jnp.square)(self.residuals(x, data)))

    def instances(self) -> tuple[np.ndarray, np.ndarray]:
        """The data, and the loss of the parameters that made it, with room for rounding."""
        rng, (lower, upper) = np.random.default_rng(0), self.bounds
        shares = rng.uniform(0.1, 0.9, (self.runs, len(lower))).astype(np.float32)
        with jax.default_matmul_precision("highest"):
            clean = np.asarray(jax.jit(jax.vmap(self.model))(lower + shares * (upper - lower)))
        draws = rng.standard_t(2, clean.shape) if self.is_robust else rng.normal(size=clean.shape)
        errors = self.noise * draws
        losses = np.sum(np.abs(errors) ** (1 if self.is_robust else 2), axis=1)
        return (clean + errors).astype(np.float32), 1.001 * losses + 1e-6


def _wave(x: Array) -> Array:
    height, damping, frequency, phase, offset = x
    time = np.linspace(0, 4, 64, dtype=np.float32)
    return offset + height * jnp.exp(-damping * time) * jnp.cos(frequency * time + phase)


def _two_decays(x: Array) -> Array:
    """The signal of a voxel in diffusion MRI."""
    signal, share, fast, slow = x
    weights = np.array([0, 1, 2, 4, 6, 8, 10, 15, 20, 30, 40, 60, 80, 100], np.float32) / 100
    return signal * (share * jnp.exp(-fast * weights) + (1 - share) * jnp.exp(-slow * weights))


def _hand(angles: Array) -> Array:
    """The place and two axes of the hand of an arm whose joints twist and bend by turns."""
    (x, y, z), place = jnp.eye(3), jnp.zeros(3)
    for joint, angle in enumerate(angles):
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        if joint % 2:
            z, x = cos * z + sin * x, cos * x - sin * z
        else:
            x, y = cos * x + sin * y, cos * y - sin * x
        place += 0.2 * z
    return jnp.concatenate([place, 0.3 * x, 0.3 * z])


def _softplus_regression(weights: Array) -> Array:
    rng = np.random.default_rng(1)
    features = rng.normal(size=(64, 20)) @ (np.eye(20) + 0.3 * rng.normal(size=(20, 20))) / 4
    return jax.nn.softplus(features.astype(np.float32) @ weights)


def _broken_line(x: Array) -> Array:
    offset, slope, bend, knot, height, frequency = x
    time = np.linspace(0, 1, 48, dtype=np.float32)
    line = offset + slope * time + bend * jax.nn.relu(time - knot)
    return line + height * jnp.sin(frequency * time)


def _thermostat(x: Array) -> Array:
    """A heater that switches on and off, so that the gradient says little."""
    wanted, slack, power, leak = x

    def minute(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        warmth, heats = state
        heats = (warmth < wanted - slack) | (heats & (warmth <= wanted + slack))
        warmth += jnp.where(heats, power, 0) - leak * warmth
        return (warmth, heats), warmth

    return lax.scan(minute, (jnp.zeros(()), jnp.ones((), bool)), length=40)[1]


FITS = {
    "waves": Fit(_wave, [(0.5, 3), (0, 1), (1, 20), (-3.2, 3.2), (-1, 1)], 1024, 0.05),
    "decays": Fit(_two_decays, [(0.5, 1.5), (0, 0.5), (5, 100), (0.2, 3)], 4096, 0.01),
    "arm": Fit(_hand, [*[(-2.9, 2.9), (-2, 2)] * 3, (-3, 3)], 1024, 0),
    "regression": Fit(_softplus_regression, [(-2, 2)] * 20, 512, 0.02),
    "outliers": Fit(
        _broken_line, [(-1, 1), (-2, 2), (-4, 4), (0, 1), (0.2, 1), (5, 30)], 512, 0.02, True
    ),
    "thermostat": Fit(_thermostat, [(0.5, 1), (0.05, 0.3), (0.1, 0.3), (0.02, 0.06)], 512, 0.02),
}

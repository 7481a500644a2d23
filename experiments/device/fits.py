"""Batches of fits, each to data of its own, and the value at which each counts as solved."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Fit(NamedTuple):
    model: Callable[[Array], Array]
    ranges: Sequence[tuple[float, float]]
    runs: int
    noise: float
    is_robust: bool = False  # Whether the noise has heavy tails, and the loss is absolute.
    is_forward: bool = False  # Whether only forward mode can differentiate it.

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


def _spectrum(x: Array) -> Array:
    heights, places, widths = x.reshape(3, 3, 1)
    axis = np.linspace(0, 1, 60, dtype=np.float32)[None, :]
    return jnp.sum(heights * jnp.exp(-jnp.square((axis - places) / widths)), axis=0)


def _prey(x: Array) -> Array:
    """Lotka and Volterra's equations, by Euler's method."""
    births, hunts, meals, deaths, *start = x

    def month(state: list[Array], _: None) -> tuple[list[Array], Array]:
        prey, hunters = state
        growth = births - hunts * hunters, meals * prey - deaths
        return [prey * (1 + 0.1 * growth[0]), hunters * (1 + 0.1 * growth[1])], prey

    return lax.scan(month, start, length=50)[1]


def _network(x: Array) -> Array:
    inputs = np.random.default_rng(2).normal(size=(80, 5)).astype(np.float32)
    return jnp.tanh(inputs @ x[:20].reshape(5, 4) + x[None, 20:24]) @ x[24:]


def _ranges(x: Array) -> Array:
    """The distances of a receiver from twelve beacons, by a clock with an offset."""
    beacons = np.random.default_rng(3).uniform(-1, 1, (12, 3)).astype(np.float32)
    return jnp.linalg.norm(beacons - x[None, :3], axis=1) + x[3]


def _orbit(x: Array) -> Array:
    """A star's speed along the line of sight. A loop of unknown length solves Kepler's equation."""
    size, rate, phase, eccentricity, angle = x
    mean = rate * np.linspace(0, 6, 24, dtype=np.float32) + phase

    def error(anomaly: Array) -> Array:
        return anomaly - eccentricity * jnp.sin(anomaly) - mean

    anomaly = lax.while_loop(
        lambda own: jnp.max(jnp.abs(error(own))) > 1e-4,
        lambda own: own - error(own) / (1 - eccentricity * jnp.cos(own)),
        mean,
    )
    along = jnp.sqrt(1 - eccentricity**2) * jnp.cos(anomaly) * jnp.cos(angle)
    speed = along - jnp.sin(anomaly) * jnp.sin(angle)
    return size * speed / (1 - eccentricity * jnp.cos(anomaly))


def _jumps(x: Array) -> Array:
    """Its gradient in the places of the two jumps is 0."""
    level, rise, start, fall, end = x
    time = np.linspace(0, 1, 50, dtype=np.float32)
    return level + jnp.where(time > start, rise, 0) - jnp.where(time > end, fall, 0)


FITS = {
    "waves": Fit(_wave, [(0.5, 3), (0, 1), (1, 20), (-3.2, 3.2), (-1, 1)], 1024, 0.05),
    "decays": Fit(_two_decays, [(0.5, 1.5), (0, 0.5), (5, 100), (0.2, 3)], 4096, 0.01),
    "arm": Fit(_hand, [*[(-2.9, 2.9), (-2, 2)] * 3, (-3, 3)], 1024, 0),
    "regression": Fit(_softplus_regression, [(-2, 2)] * 20, 512, 0.02),
    "outliers": Fit(
        _broken_line, [(-1, 1), (-2, 2), (-4, 4), (0, 1), (0.2, 1), (5, 30)], 512, 0.02, True
    ),
    "thermostat": Fit(_thermostat, [(0.5, 1), (0.05, 0.3), (0.1, 0.3), (0.02, 0.06)], 512, 0.02),
    "spectrum": Fit(_spectrum, [(0.3, 2)] * 3 + [(0, 1)] * 3 + [(0.03, 0.15)] * 3, 512, 0.02),
    "prey": Fit(
        _prey, [(0.5, 1.5), (0.3, 1), (0.3, 1), (0.5, 1.5), (0.5, 2), (0.5, 2)], 1024, 0.02
    ),
    "network": Fit(_network, [(-1.5, 1.5)] * 28, 128, 0.03),
    "beacons": Fit(_ranges, [(-3, 3)] * 3 + [(-1, 1)], 2048, 0.01, True),
    "orbit": Fit(
        _orbit, [(0.5, 2), (1, 4), (-3.2, 3.2), (0, 0.6), (-3.2, 3.2)], 512, 0.03, is_forward=True
    ),
    "jumps": Fit(_jumps, [(-1, 1), (0.3, 2), (0, 1), (0.3, 2), (0, 1)], 512, 0.03),
}

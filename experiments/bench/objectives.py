"""Objectives of the kinds that people bring, written as a user would write them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Objective = Callable[[Array], Array]


def rastrigin(dim: int) -> Objective:
    return lambda x: 10 * dim + jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x))


def rotated_ellipsoid(dim: int) -> Objective:
    rotation = jnp.asarray(np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0])
    weights = jnp.logspace(0, 6, dim)
    return lambda x: jnp.sum(weights * (rotation @ x) ** 2)


def damped_cosine(dim: int) -> Objective:
    """A least-squares fit to 64 noisy points."""
    t = jnp.linspace(0, 4, 64)

    def model(p: Array) -> Array:
        return p[0] * jnp.exp(-jnp.abs(p[1]) * t) * jnp.cos(p[2] * t + p[3]) + p[4]

    data = model(jnp.array([2, 0.5, 3, 0.3, 1])) + 0.05 * jax.random.normal(
        jax.random.key(0), (64,)
    )
    return lambda p: jnp.mean((model(p) - data) ** 2)


def point_mass_policy(dim: int) -> Objective:
    """A 4-16-2 tanh network steers a mass to the origin in 50 steps."""

    def cost(p: Array) -> Array:
        w1, b1, w2 = p[:64].reshape(16, 4), p[64:80], p[80:].reshape(2, 16)

        def step(state: Array, _: None) -> tuple[Array, Array]:
            force = jnp.tanh(w2 @ jnp.tanh(w1 @ state + b1))
            velocity = state[2:] + 0.1 * force
            position = state[:2] + 0.1 * velocity
            return jnp.concatenate([position, velocity]), jnp.sum(position**2)

        return jnp.sum(lax.scan(step, jnp.array([1.0, -1.0, 0.0, 0.0]), length=50)[1])

    return cost


def pendulum(dim: int) -> Objective:
    """The torques that swing a pendulum up."""

    def step(state: tuple[Array, Array], torque: Array) -> tuple[tuple[Array, Array], Array]:
        angle, speed = state
        speed = speed + 0.05 * (15 * jnp.sin(angle) + 3 * torque)
        angle = angle + 0.05 * speed
        return (angle, speed), 1 - jnp.cos(angle) + 0.1 * speed**2 + 0.001 * torque**2

    return lambda torques: jnp.sum(lax.scan(step, (jnp.array(jnp.pi), jnp.array(0.0)), torques)[1])


def predator_prey(dim: int) -> Objective:
    """The four rates of Lotka and Volterra's equations, fitted through 50 Runge-Kutta steps."""

    def solve(p: Array) -> Array:
        a, b, c, d = jnp.exp(p / 5)

        def slope(y: Array) -> Array:
            return jnp.array([y[0] * (a - b * y[1]), y[1] * (c * y[0] - d)])

        def step(y: Array, _: None) -> tuple[Array, Array]:
            k1 = slope(y)
            k2 = slope(y + 0.05 * k1)
            k3 = slope(y + 0.05 * k2)
            y = y + 0.1 / 6 * (k1 + 2 * k2 + 2 * k3 + slope(y + 0.1 * k3))
            return y, y

        return lax.scan(step, jnp.array([1.0, 0.5]), length=50)[1]

    data = solve(jnp.array([1.0, -1.0, 0.5, 2.0]))
    return lambda p: jnp.mean((solve(p) - data) ** 2)


def cart_pole(dim: int) -> Objective:
    """A 4-8-2 network balances the pole of gymnax's CartPole-v1 for 100 steps."""
    import gymnax

    environment, params = gymnax.make("CartPole-v1")

    def cost(p: Array) -> Array:
        w1, b1, w2 = p[:32].reshape(8, 4), p[32:40], p[40:].reshape(2, 8)

        def step(carry: Any, key: Array) -> tuple[Any, Array]:
            observation, state, alive = carry
            action = jnp.argmax(w2 @ jnp.tanh(w1 @ observation + b1))
            observation, state, reward, *ends, _ = environment.step(key, state, action, params)
            done = functools.reduce(jnp.logical_or, ends)
            return (observation, state, jnp.where(done, 0.0, alive)), alive * reward

        start = *environment.reset(jax.random.key(0), params), jnp.array(1.0)
        return -jnp.sum(lax.scan(step, start, jax.random.split(jax.random.key(1), 100))[1])

    return cost


def lennard_jones(dim: int) -> Objective:
    """The pairwise energy of 13 atoms."""
    first, second = np.triu_indices(dim // 3, 1)

    def energy(x: Array) -> Array:
        atoms = x.reshape(-1, 3) / 3
        inverse = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(inverse**2 - inverse)

    return energy


def logistic_likelihood(dim: int) -> Objective:
    """Logistic regression on 500 rows."""
    rng = np.random.default_rng(0)
    features = jnp.asarray(rng.normal(size=(500, dim)))
    signs = jnp.sign(features @ rng.normal(size=dim) + rng.logistic(size=500))
    return lambda w: -jnp.mean(jax.nn.log_sigmoid(signs * (features @ w)))


class Task(NamedTuple):
    title: str
    make: Callable[[int], Objective]
    dim: int
    runs: int
    population: int
    generations: int
    algorithm: str  # "separable" or "full" CMA-ES, or "default".
    under_vmap: bool = False  # Whether the runs are the user's own vmap of minimize.


HEADLINE = {
    "rastrigin": Task("Rastrigin", rastrigin, 30, 256, 64, 100, "separable"),
    "ellipsoid": Task("Rotated ellipsoid", rotated_ellipsoid, 40, 32, 15, 300, "full"),
    "fit": Task("Damped cosine fit", damped_cosine, 5, 2048, 8, 100, "full"),
    "fit_vmap": Task("The same under `vmap`", damped_cosine, 5, 2048, 8, 100, "full", True),
    "fit_default": Task(
        "The same with `Auto`, by values", damped_cosine, 5, 512, 8, 100, "default", True
    ),
    "policy": Task("Policy for a point mass", point_mass_policy, 112, 8, 64, 50, "separable"),
    "pendulum": Task("Pendulum's torques", pendulum, 30, 64, 256, 10, "separable"),
    "large": Task("Rastrigin, one run", rastrigin, 20_000, 1, 256, 10, "separable"),
}
TASKS = HEADLINE | {
    "ode": Task("Predator-prey ODE fit", predator_prey, 4, 256, 8, 100, "full"),
    "cart_pole": Task("gymnax CartPole", cart_pole, 56, 8, 64, 20, "separable"),
    "atoms": Task("Lennard-Jones, 13 atoms", lennard_jones, 39, 32, 16, 200, "full"),
    "likelihood": Task("Logistic likelihood", logistic_likelihood, 10, 128, 16, 50, "full"),
}

"""A receding-horizon planner that swings a pendulum up, by jaxeda and by a hand-written iCEM."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxeda

HORIZON, CYCLES, TORQUE = 30, 100, 2.0
POPULATION, ITERATIONS, ELITES, STD, EXPONENT = 64, 3, 6, 1.0, 2.0
_KEPT, _MOMENTUM = 2, 0.1
Controller = Callable[[Array, Array], tuple[Array, Array]]  # A key and a start: costs and angles.


def advance(plant: Array, torque: Array) -> tuple[Array, Array]:
    """The dynamics and the cost of Gym's Pendulum. The angle 0 is upright."""
    angle, speed = plant
    cost = ((angle + jnp.pi) % (2 * jnp.pi) - jnp.pi) ** 2 + 0.1 * speed**2 + 0.001 * torque**2
    speed = jnp.clip(speed + 0.05 * (15 * jnp.sin(angle) + 3 * torque), -8, 8)
    return jnp.stack([angle + 0.05 * speed, speed]), cost


def cost_of(plan: Array, plant: Array) -> Array:
    return jnp.sum(lax.scan(advance, plant, plan)[1])


def shifted(plan: Array) -> Array:
    return jnp.concatenate([plan[..., 1:], plan[..., -1:]], axis=-1)


def with_jaxeda(algorithm: jaxeda.Algorithm) -> Controller:
    def cycle(carry: Any, _: Any) -> tuple[Any, Any]:
        plant, state = carry
        for _ in range(ITERATIONS):
            state = algorithm.step(state, cost_of, args=(plant,))[0]
        plan = state.mean if isinstance(algorithm, jaxeda.MPPI) else state.best_x
        plant, cost = advance(plant, plan[0])
        return (plant, algorithm.warm_start(state, shifted(plan), STD)), (cost, plant[0])

    def control(key: Array, plant: Array) -> tuple[Array, Array]:
        space = jaxeda.Box(-TORQUE, TORQUE, shape=HORIZON)
        state = algorithm.init(key, space, x0=np.zeros(HORIZON), scale=STD)
        return lax.scan(cycle, (plant, state), length=CYCLES)[1]

    return control


def icem(key: Array, plant: Array) -> tuple[Array, Array]:
    """As in Pinneri et al. (2020): coloured noise, kept and shifted elites, and the best action."""

    def noise(key: Array) -> Array:
        gains = jnp.maximum(jnp.arange(HORIZON // 2 + 1), 1) ** (-EXPONENT / 2)
        white = jax.random.normal(key, (POPULATION, HORIZON))
        waves = jnp.fft.irfft(jnp.fft.rfft(white) * gains, HORIZON)
        return waves / jnp.linalg.norm(jnp.fft.irfft(gains, HORIZON))

    def cycle(carry: Any, key: Array) -> tuple[Any, Any]:
        (plant, mean, kept), std = carry, jnp.asarray(STD)
        for own_key in jax.random.split(key, ITERATIONS):
            plans = (mean + std * noise(own_key)).at[:_KEPT].set(kept).at[_KEPT].set(mean)
            plans = jnp.clip(plans, -TORQUE, TORQUE)
            elites = plans[jnp.argsort(jax.vmap(cost_of, (0, None))(plans, plant))[:ELITES]]
            mean = _MOMENTUM * mean + (1 - _MOMENTUM) * elites.mean(0)
            std, kept = _MOMENTUM * std + (1 - _MOMENTUM) * elites.std(0), elites[:_KEPT]
        plant, cost = advance(plant, kept[0, 0])
        return (plant, shifted(mean), shifted(kept)), (cost, plant[0])

    start = plant, jnp.zeros(HORIZON), jnp.zeros((_KEPT, HORIZON))
    return lax.scan(cycle, start, jax.random.split(key, CYCLES))[1]


_CEM: Any = {"smoothing": 0.9, "std_smoothing": 0.9, "elites": _KEPT}
CONTROLLERS: dict[str, Controller] = {
    "hand-written iCEM": icem,
    "`CEM`, coloured": with_jaxeda(jaxeda.CEM(POPULATION, noise_exponent=EXPONENT, **_CEM)),
    "`CEM`, white": with_jaxeda(jaxeda.CEM(POPULATION, **_CEM)),
    "`MPPI`, coloured": with_jaxeda(jaxeda.MPPI(POPULATION, noise_exponent=EXPONENT)),
}


def episodes(controller: Controller, seed: int, count: int) -> tuple[Array, Array]:
    """From random angles and speeds."""
    starting, planning = jax.random.split(jax.random.key(seed))
    plants = jax.random.uniform(starting, (count, 2), minval=-1) * jnp.array([jnp.pi, 1])
    return jax.jit(jax.vmap(controller))(jax.random.split(planning, count), plants)

"""What no Gaussian EDA can avoid: drawing the points and evaluating them, and nothing else."""

from typing import Any

import jax
import jax.numpy as jnp

import jaxeda

from .batching import rosenbrock
from .measure import LIMIT, Call, Setting, Workload
from .ours import minimize_call


class _Frozen(jaxeda.models.DiagonalGaussian):
    def fit(self, params: Any, *_: Any) -> Any:
        return params


class _Indifferent(jaxeda.selection.Selection):
    def weights(self, values: jax.Array, key: jax.Array, generation: jax.Array) -> jax.Array:
        return jnp.ones_like(values)


def prepare(name: str, workload: Workload, setting: Setting) -> Call:
    algorithm = jaxeda.EDA(workload.population, model=_Frozen(), selection=_Indifferent())
    return minimize_call(
        rosenbrock, jaxeda.Box(-LIMIT, LIMIT, shape=workload.dim), algorithm, workload, setting
    )

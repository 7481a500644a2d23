"""What the contenders share: the objective, and a way to batch a single run."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from .measure import Call, Setting, Workload


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def devices(setting: Setting) -> list[Any]:
    return jax.local_devices()[:1] if setting.devices == 1 else jax.local_devices()


def batched(run: Callable[[jax.Array], Any], workload: Workload, setting: Setting) -> Call:
    """`run` takes a key and returns a best value and a count of evaluations."""

    def share(keys: jax.Array) -> Any:
        return (
            jax.lax.map(run, keys, batch_size=setting.tile) if setting.tile else jax.vmap(run)(keys)
        )

    used = devices(setting)
    program: Callable[..., Any] = share
    if len(used) > 1:
        split = PartitionSpec("runs")
        program = jax.shard_map(
            share,
            mesh=Mesh(np.array(used), ("runs",)),
            in_specs=split,
            out_specs=split,
            check_vma=False,
        )
    runs = -(-workload.runs // len(used)) * len(used)
    compiled = jax.jit(lambda seed: program(jax.random.split(jax.random.key(seed), runs)))

    def call(seed: int) -> tuple[Any, int]:
        best, evaluations = compiled(seed)
        return best, int(np.sum(np.asarray(evaluations), dtype=np.int64))

    return call

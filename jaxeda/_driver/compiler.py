"""From a function of one device's queue to a program for all devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._backend.cost import draws_in_a_loop
from .._backend.options import Options, cpu_options
from .._core.phase import width_by_values
from .job import Job, Signature
from .sharing import POINTS_AXIS, RUNS_AXIS

KEPT_PROGRAMS = 24
_FEW_ENTRIES = 1024  # In a tile; up to here the cost of launching kernels dominates.
_LANES = 16
# Up to these, a run takes a small part of the time that compiling does.
_QUICK_ENTRIES, _QUICK_OPERATIONS, _QUICK_BUDGET = 300, 1000, 200_000
_QUICK_SPLIT_ENTRIES = 2048


def compiler_options(job: Job) -> Options:
    """Choose XLA's options, for the whole call: a run that changed them would round otherwise."""
    if job.context.devices[0].platform != "cpu":
        return ()
    objective, entries = job.objective, job.tiling.tile * job.algorithm.footprint(job.domain)
    if objective is None:  # Calling the search of a split job costs more than its arithmetic does.
        return cpu_options(has_short_rows=True, optimizes=entries > _QUICK_SPLIT_ENTRIES)
    return cpu_options(
        has_short_rows=width_by_values(job.phases) < _LANES or job.domain.has_gradients,
        has_large_arrays=entries > _FEW_ENTRIES,
        draws_in_a_loop=draws_in_a_loop(objective.value.program.jaxpr),
        optimizes=entries > _QUICK_ENTRIES or not _is_bound_by_compiling(job),
    )


def _is_bound_by_compiling(job: Job) -> bool:
    """Several phases make a long program, which one cheap run does not repay."""
    assert job.objective is not None
    is_cheap = job.objective.operations() <= _QUICK_OPERATIONS
    is_brief = np.max(jax.tree.leaves(job.limits.max_evals)) <= _QUICK_BUDGET
    return is_cheap and bool(is_brief) and job.tiling.capacity == 1 and len(job.phases) > 1


@functools.cache
def placement(devices: tuple[Any, ...], devices_per_run: int, own: Mesh | None) -> tuple[Any, Any]:
    """Where the job and the queue live. `own` is the mesh of the objective."""
    if own is not None:
        return None, NamedSharding(own, PartitionSpec())  # The objective's arrays stay as they lie.
    if len(devices) == 1:
        return (jax.sharding.make_single_device_sharding(devices[0]),) * 2
    mesh = Mesh(np.array(devices).reshape(-1, devices_per_run), (RUNS_AXIS, POINTS_AXIS))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(RUNS_AXIS))


def compiled(
    function: Callable[..., Any], job: Job, options: tuple[Any, ...], extras: int = 0
) -> Any:
    """`function(job, queue, *extras)` compiled, with each device working on its own queue."""
    places = placement(job.context.devices, job.tiling.devices_per_run, job.context.mesh)
    return _compiled(
        function, places, len(job.context.devices) > 1, options, extras, job.signature()
    )


# Each kernel takes memory mappings, of which Linux allows 65,530: under JAX's own, larger cache a
# process would abort after some 150 programs.
@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _compiled(
    function: Callable[..., Any],
    places: tuple[Any, Any],
    is_spread: bool,
    options: tuple[Any, ...],
    extras: int,
    signature: Signature,  # Only part of the cache's key.
) -> Callable[..., Any]:
    replicated, sharded = places
    specs = replicated, sharded, *[replicated] * extras

    def program(*args: Any) -> Any:  # A new function, so that JAX's caches let go with ours.
        if not is_spread:
            return function(*args)
        return jax.shard_map(
            lambda *args: function(*args),
            mesh=replicated.mesh,
            in_specs=tuple(place.spec for place in specs),
            out_specs=sharded.spec,
            check_vma=False,
        )(*args)

    return jax.jit(
        program,
        donate_argnums=1,
        in_shardings=specs,
        # Left to XLA, an empty array comes back replicated, and the next call compiles again.
        out_shardings=sharded,
        compiler_options=dict(options),
    )

"""From a function of one device's queue to a program for all devices."""

import contextlib
import functools
import gc
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._core.phase import width_by_values
from .._objective.cost import draws_in_a_loop
from .job import Job
from .sharing import POINTS_AXIS, RUNS_AXIS

KEPT_PROGRAMS = 24
_FEW_ENTRIES = 1024  # In a tile; up to here the cost of launching kernels dominates.
_LANES = 16
# Up to these, a run takes a small part of the time that compiling does.
_QUICK_ENTRIES, _QUICK_OPERATIONS, _QUICK_BUDGET = 300, 1000, 200_000


def compiler_options(job: Job) -> tuple[tuple[str, Any], ...]:
    """Those of our choices that this version of XLA knows.

    They hold for the whole call, since a run that changed compilers would change its rounding.
    """
    if job.origin.devices[0].platform != "cpu":
        return ()
    objective, entries = job.objective, job.tiling.tile * job.algorithm.footprint(job.domain)
    # XLA keeps to 256-bit vectors unless told otherwise; 512 doubles the generator's speed.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    options["xla_backend_optimization_level"] = 1  # Compiles sooner, and runs as fast.
    skipped = []
    if objective is not None and draws_in_a_loop(objective.value.program.jaxpr):
        pass  # Those of JAX's generator must become one kernel each, even at the cost of barriers.
    elif jax.__version_info__ < (0, 11):
        # The first pass would drop our barriers before fusion, and the second cannot take them.
        skipped += ["cse_barrier_expander", "small-while-loop-hoisting"]
    elif objective is not None and entries > _FEW_ENTRIES:
        # JAX 0.12 turns whole loops into one kernel: a gain for tiny arrays, a fourfold loss here.
        skipped += ["small-while-loop-hoisting"]
    if objective is None or width_by_values(job.phases) < _LANES or job.domain.has_gradients:
        # The older code generator compiles faster, and runs short rows up to three times as fast.
        options["xla_cpu_use_fusion_emitters"] = False
    if entries <= _QUICK_ENTRIES and _is_bound_by_compiling(job):
        options["xla_backend_optimization_level"] = 0
        skipped += ["simplification"]
    if skipped:
        options["xla_disable_hlo_passes"] = ",".join(skipped)
    return _known(tuple(options.items()))


def _is_bound_by_compiling(job: Job) -> bool:
    """Several phases make a long program. A host's must round as they did for its journals."""
    if job.objective is None:
        return False
    is_cheap = job.objective.operations() <= _QUICK_OPERATIONS
    is_short = np.max(jax.tree.leaves(job.limits.max_evals)) <= _QUICK_BUDGET
    return is_cheap and bool(is_short) and job.tiling.runs == 1 and len(job.phases) > 1


@functools.cache
def _known(options: tuple[tuple[str, Any], ...]) -> tuple[tuple[str, Any], ...]:
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return tuple(option for option in options if len(options) > 1 and _known((option,)))
    return options


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """Tracing makes many objects and little garbage, and collecting would take a third of it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@functools.cache
def placement(devices: tuple[Any, ...], sharers: int, own: Mesh | None) -> tuple[Any, Any]:
    """Where the job and the queue live. `own` is the mesh of the objective."""
    if own is not None:
        return None, NamedSharding(own, PartitionSpec())  # The objective's arrays stay as they lie.
    if len(devices) == 1:
        return (jax.sharding.make_single_device_sharding(devices[0]),) * 2
    mesh = Mesh(np.array(devices).reshape(-1, sharers), (RUNS_AXIS, POINTS_AXIS))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(RUNS_AXIS))


def compiled(
    function: Callable[..., Any], job: Job, options: tuple[Any, ...], extras: int = 0
) -> Any:
    """`function(job, queue, *extras)` compiled, with each device working on its own queue."""
    places = placement(job.origin.devices, job.tiling.sharers, job.origin.mesh)
    return _compiled(
        function, places, len(job.origin.devices) > 1, options, extras, job.signature()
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
    signature: Hashable,  # Only part of the cache's key.
) -> Callable[..., Any]:
    whole, split = places
    specs = whole, split, *[whole] * extras

    def program(*args: Any) -> Any:  # A new function, so that JAX's caches let go with ours.
        if not is_spread:
            return function(*args)
        return jax.shard_map(
            lambda *args: function(*args),
            mesh=whole.mesh,
            in_specs=tuple(place.spec for place in specs),
            out_specs=split.spec,
            check_vma=False,
        )(*args)

    return jax.jit(
        program,
        donate_argnums=1,
        in_shardings=specs,
        # Left to XLA, an empty array comes back replicated, and the next call compiles again.
        out_shardings=split,
        compiler_options=dict(options),
    )

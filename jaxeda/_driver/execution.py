"""Compiled programs over the pool, and the Python loop that calls them."""

import contextlib
import functools
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._core.numeric import precision
from . import pool as pools
from .arguments import Call
from .job import Job
from .planning import check_fit
from .polish import polish
from .pool import Pool

_SMALL_TILE = 1024  # Array entries, up to which the cost of launching kernels dominates.
_VECTOR = 16
_SMALL_ARRAY = 4096
_SECONDS_A_CALL = 0.25  # Between two looks at Ctrl-C and the progress bar.


def compiler_options(platform: str, small: bool, narrow: bool) -> tuple[tuple[str, Any], ...]:
    """Those of our choices that this version of XLA knows."""
    # XLA keeps to 256-bit vectors unless told otherwise; 512 doubles the generator's speed.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    options["xla_backend_optimization_level"] = 1  # Compiles sooner, and runs as fast.
    if jax.__version_info__ < (0, 11):
        # The first pass would drop our barriers before fusion, and the second cannot take them.
        options["xla_disable_hlo_passes"] = "cse_barrier_expander,small-while-loop-hoisting"
    elif not small:
        # JAX 0.12 turns whole loops into one kernel: a gain for tiny arrays, a fourfold loss here.
        options["xla_disable_hlo_passes"] = "small-while-loop-hoisting"
    if narrow:
        # The older code generator compiles faster, and runs short rows up to three times as fast.
        options["xla_cpu_use_fusion_emitters"] = False
    return tuple(filter(_is_known, options.items())) if platform == "cpu" else ()


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _placement(devices: tuple[Any, ...]) -> tuple[Any, Any]:
    """Where the job and the pool live."""
    if len(devices) == 1:
        return (jax.sharding.SingleDeviceSharding(devices[0]),) * 2
    mesh = Mesh(np.array(devices), ("runs",))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("runs"))


def _advance(job: Job, pool: Pool, generations: jax.Array) -> tuple[Pool, jax.Array, jax.Array]:
    pool = pools.advance(job, pool, generations)
    return pool, pools.unfinished(job, pool)[None], pools.progress(job, pool)


@functools.cache
def _program(
    function: Callable[..., Any],
    devices: tuple[Any, ...],
    options: tuple[Any, ...],
    extras: int = 0,
) -> Callable[..., Any]:
    """`function(job, pool, *extras)` compiled, with each device working on its own pool."""

    whole, split = _placement(devices)

    def on_each_device(job: Job, pool: Pool, *more: Any) -> Any:
        specs = whole.spec, split.spec, *[whole.spec] * extras
        return jax.shard_map(
            function, mesh=whole.mesh, in_specs=specs, out_specs=split.spec, check_vma=False
        )(job, pool, *more)

    return jax.jit(
        on_each_device if len(devices) > 1 else function,
        donate_argnums=1,
        in_shardings=(whole, split, *[whole] * extras),
        # Left to XLA, an empty array comes back replicated, and the next call compiles again.
        out_shardings=split,
        compiler_options=dict(options),
    )


def empty_pool(job: Job, devices: tuple[Any, ...]) -> Pool:
    """The devices' pools, joined, in NumPy arrays."""
    shapes = pools.blank(job)
    check_fit(job.plan, shapes, devices[0])
    pool = jax.tree.map(
        lambda a: np.zeros((len(devices) * a.shape[0], *a.shape[1:]), a.dtype), shapes
    )
    return pool._replace(device=np.arange(len(devices), dtype=np.int32))


def run_traced(job: Job) -> Pool:
    """The whole job as part of the caller's program."""
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), pools.blank(job))
    pool = pools.advance(job, zeros, None)
    return pool if job.polish is None else polish(job, pool)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold one Ctrl-C back while a program owns the only copy of the pool."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    caught: list[Any] = []

    def hold(*details: Any) -> None:
        caught.append(details)
        signal.signal(signal.SIGINT, previous)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if caught:
            previous(*caught[0])


class Execution:
    """A job under way on its devices. `pool` is valid whenever Python has control."""

    def __init__(self, call: Call, pool: Pool) -> None:
        self.devices, self.dtype = call.devices, call.job.domain.dtype
        whole = _placement(call.devices)[0]
        algorithm, domain = call.job.algorithm, call.job.domain
        self._options = compiler_options(
            call.devices[0].platform,
            small=call.job.plan.tile * algorithm._footprint(domain) <= _SMALL_TILE,
            narrow=min(algorithm._widths(domain)) < _VECTOR,
        )

        def place(leaf: Any) -> Any:
            # One device's program copies a small array ten times as fast as `device_put` does.
            small = not isinstance(leaf, jax.Array) and np.size(leaf) <= _SMALL_ARRAY
            return leaf if small and len(call.devices) == 1 else jax.device_put(leaf, whole)

        with precision(self.dtype):
            self.job, self.pool = jax.tree.map(place, call.job), pool

    def run(self, every_generation: bool) -> Iterator[float]:
        """Advance to the end, yielding the number of runs done now and then."""
        program, generations, unfinished = (
            _program(_advance, self.devices, self._options, 1),
            1,
            True,
        )
        while unfinished:
            began = time.perf_counter()
            with precision(self.dtype), uninterrupted():
                self.pool, left, done = program(self.job, self.pool, np.int32(generations))
            unfinished = bool(np.any(np.asarray(left)))
            if not every_generation:
                pace = _SECONDS_A_CALL / (time.perf_counter() - began)
                generations = int(np.clip(generations * min(pace, 64), 1, 2**24))
            yield float(np.sum(np.asarray(done)))

    def polish(self) -> None:
        with precision(self.dtype), uninterrupted():
            self.pool = _program(polish, self.devices, self._options)(self.job, self.pool)

"""The options of XLA's compiler for a CPU."""

import functools
from typing import Any

import jax

Options = tuple[tuple[str, Any], ...]


def cpu_options(
    *,
    has_short_rows: bool,
    has_large_arrays: bool = False,
    draws_in_a_loop: bool = False,
    optimizes: bool = True,
) -> Options:
    """Choose options for a program, among those that this version of XLA knows."""
    # XLA keeps to 256-bit vectors unless told otherwise; 512 doubles the generator's speed.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    # Level 1 compiles sooner than the usual one, and runs as fast.
    options["xla_backend_optimization_level"] = int(optimizes)
    skipped = [] if optimizes else ["simplification"]
    if draws_in_a_loop:
        pass  # Those of JAX's generator must become one kernel each, even at the cost of barriers.
    elif jax.__version_info__ < (0, 11):
        # The first pass would drop our barriers before fusion, and the second cannot take them.
        skipped += ["cse_barrier_expander", "small-while-loop-hoisting"]
    elif has_large_arrays:
        # JAX 0.12 turns whole loops into one kernel: a gain for tiny arrays, a fourfold loss here.
        skipped += ["small-while-loop-hoisting"]
    if has_short_rows:
        # The older code generator compiles faster, and runs short rows up to three times as fast.
        options["xla_cpu_use_fusion_emitters"] = False
    if skipped:
        options["xla_disable_hlo_passes"] = ",".join(skipped)
    return known(tuple(options.items()))


@functools.cache
def known(options: Options) -> Options:
    """Leave out the options that this version of XLA refuses."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return tuple(option for option in options if len(options) > 1 and known((option,)))
    return options

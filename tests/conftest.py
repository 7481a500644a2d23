import gc
import os
import sys
from pathlib import Path

import jax
import pytest

from jaxeda._backend import lanes, options
from jaxeda._cli.app import main
from jaxeda._driver import compiled, short, split

os.environ["JAXEDA_CACHE"] = "0"  # No test writes to the home folder.
# Compiling is most of the tests' time. `minimize` has options of its own: see `quick_compiler`.
jax.config.update("jax_disable_most_optimizations", True)
# The tests' processes keep the cores busy, so XLA gains nothing by splitting its work.
_flags = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]
_flags += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
os.environ["XLA_FLAGS"] = " ".join(_flags)
gc.set_threshold(50_000, 20, 20)  # Tracing makes many objects and little garbage.
jax.config.update("jax_num_cpu_devices", 4)
# The library must work for users who turn these on, so the whole suite runs under them.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
lanes.TOLERATED = ()  # A broken rule would otherwise show only as lost speed.

_compilations, _looks = [], [0]
jax.monitoring.register_event_duration_secs_listener(
    lambda name, _, **__: _compilations.append(name) if "backend_compile" in name else None
)


@pytest.fixture(autouse=True)
def few_programs():
    """Compiled programs use up Linux's 65,530 memory mappings, and the process then aborts."""
    maps = Path("/proc/self/maps")
    if len(_compilations) >= _looks[-1] + 20 and maps.exists():
        _looks.append(len(_compilations))
        if maps.read_bytes().count(b"\n") > 40_000:
            jax.clear_caches()
            gc.collect()


@pytest.fixture(autouse=True)
def quick_compiler(request, monkeypatch):
    """Halves the driver's compile time. Tests with large runs, or of its options, keep its own."""
    if request.node.get_closest_marker("own_options"):
        return
    choices = ("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False)
    known = options.known(choices)
    for module in compiled, short, split:
        monkeypatch.setattr(module, "compiler_options", lambda *_, **__: known)


@pytest.fixture
def compilations():
    """A function that counts the programs compiled so far."""
    return lambda: len(_compilations)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def lenient():
    """JAX's usual promotion rules, for code that users or other libraries wrote."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Runs the command in this process; gives its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(words):
        monkeypatch.setattr(sys, "argv", ["jaxeda", *words.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    yield call
    jax.config.update("jax_enable_x64", False)

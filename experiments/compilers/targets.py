"""The two compilers: where they are installed, and how a process loads one."""

import importlib.metadata
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

# Without the versions, XLA would keep branches and loops out of its CUDA graphs.
_H100 = """
gpu_device_info {
  threads_per_block_limit: 1024
  threads_per_warp: 32
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  threads_per_core_limit: 2048
  core_count: 132
  fpus_per_core: 128
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000
  l2_cache_size: 52428800
  clock_rate_ghz: 1.98
  device_memory_size: 85000000000
  registers_per_core_limit: 65536
  registers_per_block_limit: 65536
  cuda_compute_capability { major: 9 }
  driver_version: "12.8.0"
  runtime_version: "12.8.0"
}
platform_name: "CUDA"
runtime_version { major: 12 minor: 8 }
dnn_version_info { major: 9 minor: 10 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""
# Without these, libtpu asks a cloud's metadata server what machine this is.
_OFFLINE_TPU = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
}


TARGETS = {"gpu": "H100", "tpu": "TPU v5e"}


def default_folder() -> Path:
    return Path(os.environ.get("JAXEDA_COMPILERS", "~/.cache/jaxeda-compilers")).expanduser()


def is_installed(target: str, folder: Path) -> bool:
    return (folder / target / {"gpu": "jax_plugins", "tpu": "libtpu"}[target]).is_dir()


def install(target: str, folder: Path) -> None:
    """Apart from the venv, where JAX would find them and look for a device at every start."""
    version, needs = importlib.metadata.version("jaxlib"), importlib.metadata.requires("jax") or []
    packages = {
        "gpu": [f"jax-cuda12-{part}=={version}" for part in ("plugin", "pjrt")]
        + ["nvidia-cuda-nvcc-cu12"],
        "tpu": [need.partition(";")[0] for need in needs if need.startswith("libtpu")][:1],
    }
    pip = sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--upgrade"
    subprocess.run([*pip, "--target", str(folder / target), *packages[target]], check=True)


def run_with(target: str, folder: Path, *words: str) -> subprocess.CompletedProcess[str]:
    """Python with that compiler on its path, in a network namespace that reaches nothing."""
    if shutil.which("unshare") is None:
        sys.exit("the compilers run without a network, which needs Linux's `unshare`")
    offline = ["unshare", "-n" if os.geteuid() == 0 else "-rn"]
    paths = folder.absolute() / target, os.environ.get("PYTHONPATH"), Path(__file__).parents[2]
    settings = {
        "PYTHONPATH": os.pathsep.join(str(path) for path in paths if path),
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
        "XLA_FLAGS": "",
        "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
        "TPU_LOG_DIR": "disabled",
    }
    return subprocess.run(
        [*offline, sys.executable, "-P", *words],
        env=os.environ | _OFFLINE_TPU | settings,
        capture_output=True,
        text=True,
    )


def absent_device(target: str) -> Any:
    """One that can be compiled for. Call it only in a process of `run_with`."""
    from jax.experimental import topologies

    if target == "tpu":
        if any(os.environ.get(name) != value for name, value in _OFFLINE_TPU.items()):
            raise RuntimeError("libtpu may be loaded only in a process of `run_with`")
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    described = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=_H100)
    return described.devices[0]

"""A process's place in a sweep. The folder is all that they share, so most need no network."""

import importlib.util
import ipaddress
import os
import signal
import socket
import sys
import warnings
from typing import NamedTuple

import jax

# It catches SIGTERM for programs that poll it in lockstep, which a sweep's processes are not in.
_PREEMPTION = "jax_enable_preemption_service"
# Each has the process's number, their count, and its number on its node. Open MPI's are right even
# inside a Slurm job, so they come first.
_SCHEDULERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ("SLURM_PROCID", "SLURM_NTASKS", "SLURM_LOCALID"),
)


class Place(NamedTuple):
    process: int
    processes: int


def from_scheduler() -> Place | None:
    """It also leaves this process its own GPU. The hosts of a TPU pod must `join` instead."""
    if importlib.util.find_spec("libtpu"):
        return None
    for names in _SCHEDULERS:
        if all(name in os.environ for name in names):
            process, processes, on_node = (os.environ[name] for name in names)
            for option in "jax_cuda_visible_devices", "jax_rocm_visible_devices":
                jax.config.update(option, os.environ.get("JAX_LOCAL_DEVICE_IDS", on_node))
            return Place(int(process), int(processes))
    return None


def join(
    coordinator: str | None, processes: int | None, process_id: int | None, bind: str | None
) -> None:
    """JAX takes whatever is None from the cluster's environment."""
    bind = bind or os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or None
    if bind:
        _host("the bind address", bind)
    if address := coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS"):
        host = _host("the coordinator", address)
        # Left alone, JAX listens on every interface, without authentication.
        if not bind and (coordinator or _is_loopback(host)):
            bind = address
            if process_id == 0 and _is_loopback_here_only(host):
                print(
                    f"jaxeda: warning: {host} is a loopback address here, so no other host can "
                    f"join; if one should, add --bind-address '[::]:{address.rpartition(':')[2]}'",
                    file=sys.stderr,
                )
    jax.config.update(_PREEMPTION, False)
    jax.distributed.initialize(coordinator, processes, process_id, coordinator_bind_address=bind)


def warn_if_sigterm_is_caught() -> None:
    """For programs that have called `jax.distributed.initialize` themselves."""
    if (
        jax.distributed.is_initialized()
        and jax.config.values[_PREEMPTION]
        and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    ):
        warnings.warn(
            "SIGTERM will not stop this sweep, since JAX's preemption service catches it; call "
            f"jax.config.update({_PREEMPTION!r}, False) before jax.distributed.initialize",
            stacklevel=4,
        )


def _host(name: str, address: str) -> str:
    host, _, port = address.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and 0 < int(port) < 2**16):
        raise ValueError(f"{name} must be HOST:PORT, such as node1:1234, got {address!r}")
    return host.strip("[]")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _is_loopback_here_only(host: str) -> bool:
    """Debian, for one, gives a host's own name the address 127.0.1.1."""
    try:
        return not _is_loopback(host) and all(
            _is_loopback(str(found[4][0])) for found in socket.getaddrinfo(host, None)
        )
    except (OSError, UnicodeError):
        return False

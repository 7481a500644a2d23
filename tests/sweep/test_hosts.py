"""Joining other hosts, stopping, and telling a slow host from a dead one."""

import os
import signal
import socket
import subprocess
import sys
import time
import types

import jax
import pytest

from jaxeda import sweep
from jaxeda.sweep import _cluster, _heartbeat, _runner, _store

MANUAL = "--processes 2 --process-id 0 --coordinator"
BIND, ADDRESS = "JAX_COORDINATOR_BIND_ADDRESS", "JAX_COORDINATOR_ADDRESS"


@pytest.fixture
def start(cli, monkeypatch):
    """Runs the command up to JAX's `initialize`; gives the bind addresses and the errors."""
    binds = []

    def initialize(*_, coordinator_bind_address):
        binds.append(coordinator_bind_address)
        raise ValueError("far enough")

    def resolve(host, _):
        return [(0, 0, 0, "", ("127.0.1.1" if host == "debian" else "192.0.2.1", 0))]

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    for name in BIND, ADDRESS, "SLURM_PROCID", "OMPI_COMM_WORLD_RANK":
        monkeypatch.delenv(name, raising=False)
    yield lambda flags: (binds, cli(f"sweep spec.toml --out out {flags}")[2])
    jax.config.update("jax_enable_preemption_service", True)


@pytest.mark.parametrize(
    ("flags", "env", "bind"),
    [
        (f"{MANUAL} 127.0.0.1:9", {}, "127.0.0.1:9"),
        (f"{MANUAL} [::1]:9", {}, "[::1]:9"),
        (f"{MANUAL} localhost:9", {}, "localhost:9"),
        (f"{MANUAL} node:9", {}, "node:9"),
        (f"{MANUAL} debian:9", {}, "debian:9"),
        (f"{MANUAL} debian:9", {BIND: "0.0.0.0:9"}, "0.0.0.0:9"),
        (f"{MANUAL} debian:9 --bind-address [::]:9", {BIND: "0.0.0.0:9"}, "[::]:9"),
        ("--distributed", {}, None),
        ("--distributed", {ADDRESS: "node:9"}, None),
        ("--distributed", {ADDRESS: "localhost:9"}, "localhost:9"),
    ],
)
def test_where_the_coordinator_listens(flags, env, bind, start, monkeypatch):
    for name, value in env.items():
        monkeypatch.setenv(name, value)
    binds, errors = start(flags)
    assert binds == [bind]
    assert ("add --bind-address '[::]:9'" in errors) == (bind == "debian:9")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (f"{MANUAL} node", "the coordinator must be HOST:PORT"),
        (f"{MANUAL} node:9 --bind-address 0.0.0.0", "the bind address must be HOST:PORT"),
        ("--bind-address node:9", "needs --coordinator"),
    ],
)
def test_a_bad_address_is_refused(flags, message, start):
    binds, errors = start(flags)
    assert not binds and message in errors


@pytest.mark.parametrize(
    ("flags", "env"),
    [
        ("--distributed", {"SLURM_PROCID": "1", "SLURM_NTASKS": "4", "SLURM_LOCALID": "1"}),
        ("--processes 4 --process-id 1", {}),
    ],
)
def test_a_process_that_knows_its_place_opens_no_port(flags, env, start, monkeypatch):
    places, options = [], {}
    monkeypatch.setattr(_runner, "complete", lambda *call: places.append(call[-1]))
    monkeypatch.setattr(_cluster.jax.config, "update", options.__setitem__)
    for name, value in env.items():
        monkeypatch.setenv(name, value)
    assert start(flags) == ([], "") and places == [(1, 4)]
    assert options.get("jax_cuda_visible_devices") == env.get("SLURM_LOCALID")


def until(condition):
    while not condition():  # The tests' timeout ends a wait in vain.
        time.sleep(0.01)


@pytest.mark.long
def test_sigterm_stops_a_distributed_sweep(tmp_path):
    (tmp_path / "own.py").write_text(
        "import pathlib, time\npathlib.Path('joined').touch()\ntime.sleep(60)\n"
    )
    (tmp_path / "spec.toml").write_text('dims = 2\nalgorithms = "cem"\nproblems = "own.py:f"')
    with socket.create_server(("127.0.0.1", 0)) as spare:
        address = f"127.0.0.1:{spare.getsockname()[1]}"
    flags = f"spec.toml --out out --coordinator {address} --processes 1 --process-id 0"
    with subprocess.Popen(
        [sys.executable, "-m", "jaxeda", "sweep", *flags.split()],
        cwd=tmp_path,
        env=os.environ | {"JAX_LOCAL_DEVICE_IDS": "0"},  # So that JAX looks for no cluster.
    ) as process:
        until(lambda: (tmp_path / "joined").exists() or process.poll() is not None)
        process.terminate()
    assert process.returncode == -signal.SIGTERM


def test_a_program_that_leaves_sigterm_to_jax_is_warned(monkeypatch, tmp_path):
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: True)
    with pytest.warns(match="SIGTERM will not stop") as caught, pytest.raises(ValueError):
        sweep.run({}, tmp_path)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("beats", [50, 10])
def test_without_shared_locks_a_peer_is_awaited_while_it_beats(beats, tmp_path, monkeypatch):
    """Each look takes a minute, and the peer's share takes fifty."""
    store, minutes = _store.Store(tmp_path, ""), [0]
    path = store.heartbeat("job", 1)
    path.parent.mkdir()

    def sleep(_):
        minutes[0] += 1
        path.write_text(str(min(minutes[0], beats)))

    clock = types.SimpleNamespace(monotonic=lambda: 60 * minutes[0], sleep=sleep)
    for module in _heartbeat, _runner:
        monkeypatch.setattr(module, "time", clock)
    if beats == 50:
        _runner._wait_for(store, "job", 1, lambda _: minutes[0] < 50)
    else:
        with pytest.raises(RuntimeError, match="process 1 has stopped"):
            _runner._wait_for(store, "job", 1, lambda _: minutes[0] < 50)
    assert minutes[0] == min(50, beats + 3)


def test_the_heart_beats_while_the_gil_is_held_and_stops_with_a_kill(tmp_path):
    code = """
import itertools, pathlib, sys, _heartbeat
_heartbeat._SECONDS_PER_BEAT = 0.01
with _heartbeat.beating(pathlib.Path(sys.argv[1])):
    any(itertools.repeat(False))  # Never lets another thread run.
"""
    path, beats = tmp_path / "beat", set()
    peer = _heartbeat.Peer(path)
    folder = os.path.dirname(_heartbeat.__file__)
    with subprocess.Popen([sys.executable, "-B", "-c", code, path], cwd=folder) as process:
        try:
            until(path.exists)
            until(lambda: beats.add(path.read_bytes()) or len(beats) > 5)
            until(lambda: not peer.has_stopped() and peer._beat)
        finally:
            process.kill()
    until(lambda: not path.exists())
    assert peer.has_stopped()


def test_a_sweep_of_several_processes_beats(tmp_path, monkeypatch):
    def wait_for(store, job, *_):
        until(store.heartbeat(job, 0).exists)
        raise KeyboardInterrupt

    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setattr(_runner, "_wait_for", wait_for)
    monkeypatch.setattr(_runner, "_parts", lambda *_: [])
    with pytest.raises(KeyboardInterrupt):
        sweep.run({"dims": 2, "algorithms": "cem", "problems": "sphere"}, tmp_path, progress=False)
    until(lambda: not list((tmp_path / "heartbeats").iterdir()))

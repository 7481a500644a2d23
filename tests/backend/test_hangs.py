"""Calls that could hang, abort the process, or take all its memory."""

import concurrent.futures
import functools
import signal
import subprocess
import sys
import time
import tracemalloc

import jax
import numpy as np
import pytest
from helpers import job_of, python, sphere

import jaxeda
from jaxeda import Box, host, minimize

LIKELIHOOD = """
import jax.numpy as jnp, numpy as np
t = np.linspace(0, 9, 150)
gaps, y = (t[:, None] - t) ** 2, np.sin(t)

def fun(x):
    factor = jnp.linalg.cholesky(jnp.exp(x[0] - gaps * jnp.exp(x[1])) + 0.1 * jnp.eye(150))
    return jnp.sum(jnp.linalg.solve(factor, y) ** 2) / 2 + jnp.sum(jnp.log(jnp.diag(factor)))
"""


@pytest.mark.long
@pytest.mark.parametrize("lanes", ["1", "0"])
def test_a_gaussian_process_on_every_core(lanes, tmp_path):
    (tmp_path / "gp.py").write_text(LIKELIHOOD)
    words = "run gp.py:fun -a cmaes -d 2 --lower -2 --upper 2 --runs 8 --max-evals 600"
    # On a busy machine, OpenBLAS's own threads would spend minutes waiting for each other.
    env = {"JAXEDA_LANES": lanes, "OPENBLAS_NUM_THREADS": "1"}
    done = python("-m", "jaxeda", *words.split(), cwd=tmp_path, env=env)
    assert done.returncode == 0 and "100.0%" in done.stdout, done.stderr


@pytest.mark.long
def test_lapack_gets_one_large_matrix_at_a_time(lenient):
    def fun(x):
        matrices = x[:, None, None] + 200 * np.eye(150, dtype=np.float32)
        return jax.lax.scan(
            lambda c, _: (c + jax.numpy.linalg.eigvalsh(matrices), None),
            0 * matrices[:, 0],
            length=2,
        )[0].sum()

    def solve(seed):
        return minimize(fun, Box(0, 1, shape=2), jaxeda.CEM(8), seed=seed, runs=2, polish=True).fun

    text = jax.jit(jax.vmap(solve)).lower(np.arange(3)).as_text()
    calls = [line for line in text.splitlines() if "lapack_" in line and "custom_call" in line]
    assert calls and all("(tensor<1x150x150xf32>)" in line for line in calls)


SLOW_POINT = """
import jax, jax.numpy as jnp, numpy as np, jaxeda
from jaxeda._calls import Call, make_job

def fun(x):
    trips = jnp.where(jnp.all(x == 0), 100_000, 1)
    step = lambda _, m: jnp.tanh(m @ m / 99)
    return jax.lax.fori_loop(0, trips, step, x[0] + np.eye(64, dtype="f")).sum()

call = fun, jaxeda.Box(-1, 1, shape=2), jaxeda.CEM(8)
assert make_job(Call.of(*call)).tiling.devices_per_run == 2
print(jaxeda.minimize(*call, x0=np.zeros(2), max_evals=16).nfev)
"""


@pytest.mark.long
def test_devices_that_share_a_batch_wait_for_a_slow_point():
    limit = "--xla_cpu_collective_call_terminate_timeout_seconds=1"  # In place of 40.
    limit += " --xla_cpu_collective_call_warn_stuck_timeout_seconds=0"
    done = python("-c", SLOW_POINT, env={"JAX_NUM_CPU_DEVICES": "2", "XLA_FLAGS": limit})
    assert done.stdout == "16\n", done.stderr


@pytest.mark.long
def test_ctrl_c_ends_a_command_in_an_endless_computation(tmp_path):
    (tmp_path / "endless.py").write_text(
        "import jax\n"
        "def fun(x):\n"
        "    jax.debug.callback(lambda: print('begun', flush=True), ordered=False)\n"
        "    return jax.lax.while_loop(lambda v: v < 2, jax.numpy.sin, x[0])\n"
    )
    # A process started in the background inherits a SIGINT that is ignored.
    heed = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    words = "-m jaxeda run endless.py:fun -a cem -d 2 --lower 0 --upper 1"
    with subprocess.Popen(
        [sys.executable, *words.split()], cwd=tmp_path, stdout=subprocess.PIPE, preexec_fn=heed
    ) as command:
        try:
            assert command.stdout.readline() == b"begun\n"
            command.send_signal(signal.SIGINT)
            assert command.wait(60) == 130
        finally:
            command.kill()


def test_an_executor_that_is_shut_down_ends_the_call():
    executor, calls = concurrent.futures.ThreadPoolExecutor(1), []

    def fun(x):
        calls.append(x)
        if len(calls) == 20:
            time.sleep(0.2)  # Until the rest of the batch is in the queue.
            executor.shutdown(wait=False, cancel_futures=True)
        return x @ x

    with pytest.raises(RuntimeError, match="shut down") as caught:
        minimize(host(fun, executor), Box(-1, 1, shape=2), jaxeda.CEM(16))
    assert caught.value.result.nfev == 20


def nested(leaf, depth=5000):
    for _ in range(depth):
        leaf = {"a": leaf}
    return leaf


@pytest.mark.parametrize(
    "call",
    [
        lambda: minimize(sphere, nested(Box(0, 1))),
        lambda: minimize(sphere, x0=nested(0.5)),
        lambda: minimize(sphere, Box(0, 1), args=nested(0.5)),
        lambda: minimize(sphere, Box(0, 1), initial=nested([0.5])),
        lambda: jaxeda.CEM().init(0, nested(Box(0, 1))),
        lambda: Box(nested(0.0), 1),
        lambda: jaxeda.Choice([nested(0)]),
        lambda: jaxeda.per_run(nested(np.zeros(2))),
        lambda: jaxeda.save("unwritten", nested(np.zeros(2))),
    ],
)
def test_a_deep_tree_is_refused_before_jax_sees_it(call):
    with pytest.raises(ValueError, match="nested more than 100 deep"):
        call()
    assert job_of(lambda x: 1.0, nested(Box(0, 1), 90), jaxeda.CEM()).domain.dim == 1


@pytest.mark.parametrize(
    ("space", "algorithm", "advice"),
    [
        (lambda: Box(-1, 1, shape=10**8), jaxeda.CMAES(), "population_size"),
        (lambda: Box(1, 2, shape=(10**5, 10**5), log=True), None, "search fewer variables"),
        (lambda: jaxeda.Integer(1, 9, shape=10**9, log=True), None, "search fewer variables"),
        (lambda: jaxeda.Binary(10**9), None, "search fewer variables"),
        (lambda: {"order": jaxeda.Permutation(10**9)}, None, "order fewer items"),
    ],
)
def test_a_huge_space_is_refused_before_any_array_is_built(space, algorithm, advice, monkeypatch):
    monkeypatch.setattr(jaxeda._core.memory, "host_bytes", lambda: 32 * 2**30)
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match=advice):
            minimize(sphere, space(), algorithm)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()

"""What can be shown of GPUs and TPUs without one."""

import re
import types

import chex
import jax
import numpy as np
import pytest
from cases import every_algorithm
from helpers import bowl, space_for

import jaxeda
from experiments.bench.steps import run_as_on
from jaxeda._driver import make_job
from jaxeda._driver.sizing import largest_tile


@every_algorithm
def test_lowers_for_accelerators(algorithm):
    def solve(seed):
        return jaxeda.minimize(
            bowl, space_for(algorithm), algorithm, runs=8, seed=seed, history=5
        ).fun

    text = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(0).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(
        r"[<x]f64>|callback|lapack|all_reduce|all_gather|collective", re.sub(r"#loc.*", "", text)
    )
    for product in re.findall(r"stablehlo\.dot_general.*", text):
        assert "precision = [HIGHEST, HIGHEST]" in product


@pytest.mark.parametrize(
    ("algorithm", "problem", "most"),
    [
        (jaxeda.UMDAc(128), ("rosenbrock", 10), 0),
        (jaxeda.SRP(128), ("rosenbrock", 10), 16),
        (jaxeda.K2BOA(128, max_parents=2), ("trap5", 30), 16),
        (jaxeda.ClusteringEDA(128, max_clusters=2), ("rosenbrock", 4), 12),
    ],
    ids=["bisection", "maximin", "k2", "clustering"],
)
def test_their_branches_make_the_same_generation_in_few_steps(algorithm, problem, most):
    fun = jaxeda.problems.get(*problem)

    def step(state):
        return algorithm.step(state, fun)[0]

    state = step(step(algorithm.init(0, fun.space)))
    theirs, trips = jax.jit(lambda state: run_as_on("cuda", step, state))(state)
    chex.assert_trees_all_close(theirs, step(state), rtol=1e-4, atol=1e-5)
    assert trips <= most


def test_the_counter_sees_a_cpus_loops():
    values = np.arange(128, dtype=np.float32)
    weights = jaxeda.selection.Truncation().weights
    assert (
        jax.jit(lambda values: run_as_on("cpu", weights, values, np.zeros(2, np.uint32), 0))(
            values
        )[1]
        == 40
    )


def test_tiles_grow_with_the_devices_memory():
    job = make_job(bowl, jaxeda.Box(0, 1, shape=10), jaxeda.EMNA(128), maximize=False)

    def tile(gigabytes):
        stats = {"bytes_limit": gigabytes * 2**30}
        device = types.SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
        return largest_tile(job, [device], lockstep=False)

    assert tile(1) > 1000 and tile(16) == pytest.approx(16 * tile(1), rel=1e-3)

"""`per_run` as a bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import Box, per_run
from jaxeda._core import memory

pytestmark = pytest.mark.usefixtures("lenient")

LOWS = np.array([0.1, 1.0, -3.0])


def total(x):
    return sum(leaf.sum() for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    ("algorithm", "fun"),
    [(jaxeda.CMAES(), jaxeda.host(total)), pytest.param(None, total, marks=pytest.mark.long)],
    ids=["host", "default"],
)
def test_each_run_keeps_to_its_box(algorithm, fun, tmp_path):
    space = {"a": Box(per_run(LOWS), 5, shape=2), "b": Box(1, per_run([2, 3, 4]), log=True)}
    for _ in range(2):  # The second call resumes.
        settings = {"runs": 3, "max_evals": 1000, "checkpoint": tmp_path / "run", "record": True}
        result = jaxeda.minimize(fun, space, algorithm, **settings)
    np.testing.assert_allclose(result.fun, 2 * LOWS + 1, atol=1e-3)
    seen = result.evaluations.x
    assert np.all(np.nanmin(seen["a"], axis=(1, 2)) >= LOWS)
    assert np.all(np.nanmax(seen["b"], axis=1) <= [2, 3, 4]) and np.nanmax(seen["b"]) > 2
    assert np.all(result.at_bound["a"])


def test_bounds_by_run_may_be_traced_and_go_with_a_start():
    def solve(lows):
        space = Box(per_run(lows), np.inf)
        return jaxeda.minimize(total, space, jaxeda.CMAES(), x0=np.full(2, 4.0), runs=3).x

    np.testing.assert_allclose(jax.jit(solve)(jnp.array(LOWS)), np.c_[LOWS, LOWS], atol=1e-3)


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (lambda: Box(per_run(LOWS), 0.5), {}, r"lower \(1.0\) is above upper"),
        (lambda: Box(per_run(LOWS), per_run([7, 8])), {}, "need as many each"),
        (lambda: Box(per_run([1, 2]), 5), {}, "runs must be 2"),
        (lambda: Box(per_run(LOWS), 5), {"x0": 0.5}, "outside the bounds of run 1"),
        (lambda: Box(per_run(LOWS), 5), {"initial": [2.0]}, "cannot go with per_run bounds"),
    ],
)
def test_bad_bounds_by_run_are_refused(make, settings, message):
    with pytest.raises(ValueError, match=message):
        jaxeda.minimize(total, make(), jaxeda.CMAES(), runs=3, **settings)


def test_the_runs_do_not_count_as_variables_when_memory_is_checked():
    lower = jaxeda.per_run(np.zeros((200_000, 10), np.float32))
    memory.check_space(jaxeda.Box(lower, 1.0), np.dtype("float32"), jaxeda.EMNA(100_000))
    with pytest.raises(MemoryError, match="2,000,000 dimensions"):
        memory.check_space(jaxeda.Box(lower.values, 1.0), np.dtype("float32"), jaxeda.EMNA(100_000))

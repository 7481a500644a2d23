"""A new thing to keep is a new tracker, and nothing else."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import sphere

import jaxeda
from jaxeda._calls.solve import solve
from jaxeda._core.tracker import Tracker


class CountBelow(Tracker):
    level: float

    name: ClassVar[str] = "below"

    def init(self, state):
        return jnp.zeros((), jnp.int32)

    def update(self, own, step):
        is_below = step.batch.mask & (step.evaluated.values < self.level)
        return own + jnp.sum(is_below, dtype=jnp.int32), step.feedback


def tracked(fun=sphere, max_evals=200, checkpoint=None, **settings):
    settings |= {"callback": None, "progress": False, "max_seconds": None, "runs": 3}
    settings |= {"max_evals": max_evals, "checkpoint": checkpoint, "record": True}
    space, algorithm = jaxeda.Box(-5, 5, shape=2), jaxeda.CEM(32)
    return solve(fun, space, algorithm, trackers=(CountBelow(1.0),), **settings)


def resumed(path):
    tracked(max_evals=80, checkpoint=path)  # Its last batch is cut short.
    return tracked(checkpoint=path)


WAYS = {
    "short job": lambda _: tracked(),
    "one program": lambda _: tracked(tile_size=2),
    "host": lambda _: tracked(jaxeda.host(lambda x: np.sum(x * x))),
    "under jit": lambda _: jax.jit(lambda seed: tracked(seed=seed))(0),
    "resumed": resumed,
}


@pytest.mark.parametrize("way", WAYS)
def test_a_new_tracker_works_however_a_job_runs(way, tmp_path):
    result = jax.device_get(WAYS[way](tmp_path / "checkpoint"))
    expected = np.sum(result.evaluations.fun < 1, axis=1)
    assert (expected > 0).all() and (expected < 200).all()
    np.testing.assert_array_equal(result.tracked["below"], expected)

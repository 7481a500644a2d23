import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda._calls import Call, make_job

DIM = 4
ROOT = Path(__file__).parents[1]
KEY = np.array([7, 11], np.uint32)


def sphere(x):
    return jnp.sum(x * x)


def bowl(x, centre=0.0):
    return jnp.sum(jnp.square(x.astype(jnp.float32) - centre))


def dim_for(algorithm):
    return 3 * DIM if algorithm.discrete else DIM


def space_for(algorithm, shift=0):
    """Too large for chance: the discrete space has 531,441 points."""
    kind, reach = (jaxeda.Integer, 1) if algorithm.discrete else (jaxeda.Box, 2)
    return kind(shift - reach, shift + reach, shape=dim_for(algorithm))


def long(*values):
    """Parameters for which a test is `long`."""
    return [pytest.param(value, marks=pytest.mark.long) for value in values]


def one_device():
    return jax.local_devices()[:1]


def rtol(dtype):
    return 2e-5 if dtype == "float32" else 1e-12


def assert_same_bits(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


def assert_close(found, expected):
    """Up to the rounding of another processor or JAX."""
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


def blank(algorithm, space, **settings):
    """A state to load into, made without compiling."""
    shapes = jax.eval_shape(lambda: algorithm.init(0, space, **settings))
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def python(*args, cwd=None, env=None, timeout=300):
    """Run Python in a process of its own."""
    return subprocess.run(
        [sys.executable, *map(str, args)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=os.environ | (env or {}),
        timeout=timeout,
    )


def job_of(*call, **settings):
    return make_job(Call.of(*call, **settings))

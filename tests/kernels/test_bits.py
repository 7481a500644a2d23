"""The forms that a TPU takes for float64, tried on numbers that are sums of two float32."""

import re

import jax
import numpy as np
import pytest

import jaxeda
from jaxeda._backend import bits
from jaxeda.kernels import differences


@pytest.fixture
def pairs():
    rng = np.random.default_rng(0)
    high = np.repeat(np.float32(rng.normal(size=200) * 10.0 ** rng.integers(-20, 30, 200)), 5)
    low = np.float32(high * rng.uniform(-1, 1, 1000) * 2.0**-26)
    ends = [0, 1, -1, 1 + 2.0**-40, 1 - 2.0**-40, np.inf, -np.inf]
    with jax.enable_x64(True):
        yield jax.numpy.asarray(np.r_[np.float64(high) + low, ends])


def test_the_bits_of_pairs_keep_their_order_and_give_them_back(pairs):
    found = np.asarray(bits._pair_bits(pairs))
    np.testing.assert_array_equal(bits._pair_from_bits(found), pairs)
    np.testing.assert_array_equal(found < 0, pairs < 0)
    order = np.argsort(np.abs(pairs), kind="stable")
    np.testing.assert_array_equal(np.argsort(found & (2**63 - 1), kind="stable"), order)


def test_the_lowest_bit_of_pairs(pairs):
    sizes = abs(pairs[:-2])
    found = differences._lowest_bit_of_pair(sizes)
    np.testing.assert_array_equal(found, differences._lowest_bit(sizes))


@pytest.mark.long
@pytest.mark.parametrize("name", ["srp", "auto"])
def test_no_float64_is_reinterpreted_on_a_tpu(name):
    problem, algorithm = jaxeda.problems.get("rosenbrock", 5), jaxeda.ALGORITHMS[name]()

    def solve(seed):
        settings = {"seed": seed, "runs": 8, "constraints": lambda x: x[0]}
        return jaxeda.minimize(problem, problem.space, algorithm, **settings).fun

    def casts(platform):
        text = jax.export.export(jax.jit(solve), platforms=[platform])(0).mlir_module()
        return re.findall(r"bitcast_convert.*f64>", text)

    with jax.enable_x64(True):
        assert casts("cuda") and not casts("tpu")

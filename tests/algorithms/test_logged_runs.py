"""Every algorithm on a host objective, which sees each point, value and key."""

import numpy as np
import pytest
from cases import CASES, names
from helpers import assert_same_bits

import jaxeda

BUDGET = 1501


class Logged:
    def __init__(self, fails_at=None):
        self.points, self.values, self.keys, self.fails_at = [], [], [], fails_at

    def __call__(self, x, key):
        if len(self.values) == self.fails_at:
            raise KeyboardInterrupt
        self.points.append(x)
        self.keys.append(tuple(key))
        self.values.append(
            np.sum(np.sqrt(x["near"] - np.float64(0.1))) + np.sum(x["sign"] ** 2) + key[0] / 2**40
        )
        return self.values[-1]


@pytest.mark.long
@pytest.mark.parametrize("name", names("srp", part=8))
def test_a_logged_run_broken_off_and_resumed(name, tmp_path, compilations):
    algorithm = CASES[name].replace(population_size=16)
    # More dimensions than are selected; neither 0.1 nor 0.7 is a float32.
    near = jaxeda.Integer(1, 2, shape=2) if algorithm.discrete else jaxeda.Box(0.1, 0.7, shape=22)
    is_real = isinstance(algorithm, jaxeda.QuasiNewton)
    space = {"near": near, "sign": (jaxeda.Box if is_real else jaxeda.Integer)(-1, 1, shape=2)}

    def solve(fun, file):
        settings = {
            "max_evals": BUDGET,
            "tol": 0,
            "reevaluate": 0,
            "dtype": "float32",
            "checkpoint": tmp_path / file,
        }
        return jaxeda.minimize(jaxeda.host(fun), space, algorithm, **settings)

    is_mirrored = isinstance(algorithm, jaxeda.OpenES | jaxeda.PGPE | jaxeda.SNES)

    def least(values):
        """Where pairs share their keys, only the last whole generation counts."""
        return np.float32(min(values[: len(values) // 16 * 16][-16:] if is_mirrored else values))

    log = Logged()
    result = solve(log, "whole")
    assert len(log.values) == result.nfev == BUDGET
    assert len(set(log.keys)) == (-(-BUDGET // 2) if is_mirrored else BUDGET)
    assert result.fun == least(log.values) < log.values[0]
    near = np.array([x["near"] for x in log.points], np.float64)
    assert algorithm.discrete or (near.min() >= 0.1 and near.max() <= 0.7)
    assert is_real or set(np.ravel([x["sign"] for x in log.points]).tolist()) == {-1, 0, 1}
    assert all(np.isfinite(value).all() for value in result.model.values())

    before = compilations()
    broken = Logged(fails_at=BUDGET // 2)
    with pytest.raises(KeyboardInterrupt) as stop:
        solve(broken, "broken")
    assert stop.value.result.fun == least(broken.values) and compilations() == before
    assert_same_bits(solve(Logged(), "broken"), result)

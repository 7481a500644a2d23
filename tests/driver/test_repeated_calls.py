"""Neither a program nor a stored result serves a problem that has changed."""

import json
import os

import changing_problems
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, long, python, sphere
from scipy.interpolate import CubicSpline

import jaxeda
from jaxeda import Box, minimize, sweep
from jaxeda._base import reads
from jaxeda._storage import archives

pytestmark = pytest.mark.usefixtures("lenient")

BOX, CEM = Box(-5, 5, shape=2), jaxeda.CEM(64)
DRAWS = int(os.environ.get("JAXEDA_DRAWS", "1"))


@pytest.mark.parametrize(
    "seeds", [range(2), *long(*(range(n, n + 4) for n in range(2, 4 * DRAWS, 4)))], ids=str
)
def test_a_repeated_call_equals_a_call_in_a_fresh_process(seeds):
    fresh = python(ROOT / "tests/changing_problems.py", *seeds)
    assert fresh.returncode == 0, fresh.stderr
    for seed, expected in zip(seeds, json.loads(fresh.stdout), strict=True):
        found = changing_problems.last_result(seed, True)
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5, err_msg=f"seed {seed}")


def test_an_array_keeps_its_precision_after_a_float32_call():
    centre = np.full(2, 0.1)
    kept = jax.jit(lambda x: x - centre)
    kept(np.zeros(2))
    algorithm = jaxeda.UMDAc(8)
    state = algorithm.init(0, x0=np.zeros(2), dtype="float64")
    assert algorithm.step(state, lambda x: 0 * x[0] + (0 * x + centre)[0])[1].fun == 0.1


def test_a_users_algorithm_that_only_logs_compiles_once(compilations):
    seen, counts = [], {"updates": 0}

    class Logged(jaxeda.UMDAc):
        def update(self, key, domain, search, feedback):
            seen.append(domain.dim)
            counts["updates"] += 1
            return super().update(key, domain, search, feedback)

    minimize(sphere, BOX, Logged(8), max_evals=16)
    before = compilations()
    minimize(sphere, BOX, Logged(8), max_evals=24)
    assert compilations() == before and seen


def with_well(centre, xp=jnp):
    centre = np.array(centre, float)
    return lambda x: 1 + x @ x / 1000 - xp.exp(-xp.sum((x - centre) ** 2) * 40)


def resume(fun, path, **settings):
    return minimize(fun, BOX, CEM, max_evals=1280, checkpoint=path, x0=[3, -3], **settings)


def test_a_checkpoint_notices_a_small_well_wherever_it_is(tmp_path):
    first, path = with_well([3, -3]), tmp_path / "run"
    saved = resume(first, path)
    assert saved.fun < 0.1
    elsewhere = with_well([-3, -3])
    for other in elsewhere, lambda x: jnp.minimum(first(x), 2 * elsewhere(x)):
        with pytest.raises(ValueError, match="checkpoint of another call: its objective"):
            resume(other, path)

    def logged(x):
        jax.debug.callback(lambda _: None, x + 1)
        return jax.jit(with_well(np.nextafter(np.float32([3, -3]), 9)))(x)

    assert resume(logged, path).fun == saved.fun


def test_a_checkpoint_from_another_version_has_its_best_point_checked(tmp_path):
    saved = resume(with_well([3, -3]), path := tmp_path / "run")
    arrays, notes = archives.read(path, "checkpoint")
    archives.write(path, "checkpoint", arrays, notes | {"program": {"made by": "another"}})
    with pytest.raises(ValueError, match=r"at its best point, and this one gives 1\.01"):
        resume(with_well([-3, -3]), path)
    assert resume(with_well([3, -3]), path).fun == saved.fun


def test_a_checkpoint_notices_another_host_objective(tmp_path):
    path, calls, centre = tmp_path / "run", [], {"at": [3, -3]}

    def fun(x):
        calls.append(x)
        return with_well(centre["at"], np)(x)

    saved = resume(jaxeda.host(fun), path)
    assert resume(jaxeda.host(fun), path).fun == saved.fun and len(calls) == saved.nfev + 2
    centre["at"] = [-3, -3]
    with pytest.raises(ValueError, match=r"at a stored point, and this one gives 1\.01"):
        resume(jaxeda.host(fun), path)
    assert resume(jaxeda.host(with_well([3, -3], np)), path).fun == saved.fun


def test_a_digest_follows_what_the_code_reads_and_nothing_else():
    class Model:
        __slots__ = "calls", "centre", "curve", "losses", "unset"

        def move(self, centre):
            self.centre = centre

        def loss(self, x):
            self.calls += 1
            return self.curve(x - self.centre) + 10**5000

    model = Model()
    model.calls, model.centre, model.losses, model.curve = 0, 1, [], CubicSpline([0, 1], [0, 1])
    digests = [reads.digest_of(model.loss)]
    model.calls, model.losses = 7, [1.0]
    assert reads.digest_of(model.loss) == digests[0]
    model.move(2)
    digests.append(reads.digest_of(model.loss))
    model.curve = CubicSpline([0, 1], [0, 2])
    assert len({*digests, reads.digest_of(model.loss)}) == 3


@pytest.mark.long
@pytest.mark.filterwarnings("error")
def test_an_objectives_own_cache_is_no_change(tmp_path):
    cache = {}

    def look_up(table, x):
        return table.setdefault(x.tobytes(), x @ x)

    def fun(x):
        return look_up(cache, x)

    problem = {"name": fun, "lower": -5, "upper": 5, "host": True}
    for more in 1, 2:
        minimize(jaxeda.host(fun), BOX, CEM, max_evals=64 * more, checkpoint=tmp_path / "run")
    for more in 1, 2:
        spec = {
            "runs": more,
            "dims": 2,
            "max_evals": 64,
            "algorithms": "cem",
            "problems": [problem],
        }
        assert len(sweep.run(spec, tmp_path / "sweep", progress=False)) == more


@pytest.mark.long
@pytest.mark.parametrize("on_host", [False, True])
def test_a_sweep_notices_other_data(on_host, tmp_path):
    data = {"centre": np.array([3.0, -3.0])}

    def fun(x):
        return with_well(data["centre"], np if on_host else jnp)(x)

    problem = {"name": fun, "lower": -5, "upper": 5, "host": on_host}
    spec = {"runs": 1, "dims": 2, "max_evals": 128, "algorithms": "cem", "problems": [problem]}
    spec["dtype"] = "float32"
    sweep.run(spec, tmp_path, progress=False)
    assert sweep.plan(spec, tmp_path).runs_left == 0
    data["centre"][0] = -3
    with pytest.raises(ValueError, match="the spec contradicts"):
        sweep.plan(spec, tmp_path)


def test_a_bbob_instance_is_the_same_under_any_generator():
    def value():
        return float(jaxeda.problems.get("bbob_f7", 3, instance=2)(np.zeros(3, np.float32)))

    usual = value()
    with jax.default_prng_impl("rbg"), jax.threefry_partitionable(False):
        assert value() == usual

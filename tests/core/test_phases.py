"""Algorithms with several kinds of batch, whose runs in a tile take turns."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import job_of, long, one_device, sphere

import jaxeda
from jaxeda import Auto, Box, extend, minimize
from jaxeda.algorithms.compose._restarts import Staged
from jaxeda.algorithms.optima._pooling import PooledCMAES


def rugged(x, xp=np):
    x = x - 0.4 * xp.sum(x, axis=-1, keepdims=True)  # A reflection, which foils the scans.
    return xp.sum(x * x + 10 - 10 * xp.cos(2 * np.pi * x), axis=-1)


class Counting:
    """An objective that notes the points in each of its calls."""

    def __init__(self):
        self.sizes = []

    def on_host(self, x):
        x = np.asarray(x)  # A callback that calls JAX can deadlock.
        self.sizes.append(x[..., 0].size)
        return np.float32(rugged(x))

    def __call__(self, x):
        flat = jnp.concatenate([leaf.ravel().astype("f") for leaf in jax.tree.leaves(x)])
        return jax.pure_callback(self.on_host, flat[0], flat, vmap_method="expand_dims")


@pytest.mark.long
def test_a_callback_sees_each_batch_once():
    fun = Counting()
    result = minimize(fun, Box(-5, 5, shape=7), max_evals=1000)
    assert sum(fun.sizes[:-1]) < result.nfev == 1000 <= sum(fun.sizes)


class ThreeWidths(extend.Algorithm):
    """Its random numbers do not depend on how a batch is evaluated, and its values need no sum."""

    def default_population(self, dim):
        return 4

    def batch_plan(self, domain):
        return extend.Phase(4), extend.Phase(3, ends_generation=False), extend.Phase(45)

    def phase(self, domain, search):
        return search["phase"]

    def start(self, key, domain):
        return {"phase": jnp.int32(0), "mean": domain.start, "std": domain.scale}

    def propose(self, key, domain, search, phase):
        n = self.batch_plan(domain)[phase].width
        steps = jaxeda.kernels.random.normal(key, (domain.dim, n), domain.dtype)
        return search["mean"][:, None] + steps, (jnp.arange(n) // 9 != 2) & (jnp.arange(n) != 1)

    def update(self, key, domain, search, feedback):
        phase = (key[0] + key[1] // 7) * key[0] % 5 % 3
        mean = feedback.points[:, jnp.argmin(feedback.cost)]
        return search | {"phase": phase.astype(jnp.int32), "mean": mean}

    def summary(self, domain, search):
        return search


@pytest.mark.parametrize(
    "settings",
    [
        {"history": True},
        *long({"record": True, "constraints": jaxeda.Inequality(lambda x: x[1], (), True)}),
    ],
)
def test_runs_that_take_turns_give_what_a_host_does(settings):
    def noisy(x, key):
        return x[0] + jax.random.uniform(key, dtype="float32"), x[1]

    call = Box(-50, 50, shape=2), ThreeWidths()
    settings = settings | {"runs": 5, "max_evals": 333, "has_aux": True, "dtype": "float32"}
    found = jax.device_get(minimize(noisy, *call, tile_size=4, devices=one_device(), **settings))
    expected = jax.device_get(minimize(jaxeda.host(noisy), *call, **settings))
    assert found.nfev.tolist() == [333] * 5 and len(set(found.nit.tolist())) > 1
    for name in "x", "fun", "nit", "aux", "history", "evaluations", "model":
        chex.assert_trees_all_close(getattr(found, name), getattr(expected, name), atol=1e-3)


def test_under_vmap_a_turn_evaluates_one_phase_and_most_runs_are_in_it():
    fun, seeds = Counting(), np.arange(32)
    solve = jax.vmap(
        lambda seed: minimize(fun, Box(-5, 5, shape=2), ThreeWidths(), seed=seed, max_evals=2000)
    )
    result = jax.device_get(jax.jit(solve)(seeds))
    assert set(fun.sizes) == {32 * 3, 32 * 4, 32 * 45} and np.all(result.nfev == 2000)
    # With all phases in each turn, there would be four points for each that counts.
    assert sum(fun.sizes) < 2.8 * result.nfev.sum()


def test_no_run_waits_for_long():
    seen, call = [], (sphere, Box(-5, 5, shape=2), ThreeWidths())
    settings = {"runs": 16, "max_evals": 10**4, "devices": one_device()}
    minimize(*call, **settings, callback=lambda r: seen.append(r.nfev) or len(seen) == 121)
    assert np.all(np.diff(seen[::30], axis=0) > 0)


def test_a_class_that_describes_its_phases_by_methods_is_told_the_form():
    class Old(jaxeda.UMDAc):
        def batch_widths(self, domain):
            return (4,)

    with pytest.raises(TypeError, match=r"Old defines batch_widths.*batch_plan.*Phase\(width="):
        minimize(sphere, Box(0, 1), jaxeda.Restarts(Old()))


def test_a_hosts_callback_sees_the_given_points_and_then_each_generation():
    seen = []
    call = jaxeda.host(sum), Box(0, 1, shape=2), jaxeda.CEM(8)
    minimize(*call, initial=np.eye(2), max_generations=3, callback=lambda r: seen.append(r.nfev))
    assert seen == [2, 9, 17]  # The search begins at the best given point, whose value is known.


def test_members_in_a_tuple_hear_of_the_call():
    class Several(Staged):
        members: tuple = (jaxeda.UMDA(), Auto())

        def member_algorithms(self, domain):
            return self.members

    assert Several().discrete and Several().for_call(9, False).members[1].budget == 9


def test_a_history_has_room_for_generations_and_not_for_evaluations():
    for name, kind in jaxeda.ALGORITHMS.items():
        if name in ("niching", "lseda", "chaos_elitism", "step_size", "pareto", "restarts"):
            settings = {"history": True, "max_evals": 2**14, "runs": 1024}  # Few get spare room.
            job = job_of(sphere, Box(0, 1, shape=2), kind(), **settings)
            assert job.recorders.history.length <= 2**12, name


def test_combinators_pass_the_call_on():
    adapted = jaxeda.Lagrangian(jaxeda.Restarts(Auto(), stages=2)).for_call(500, True)
    assert adapted.algorithm.algorithm == Auto(budget=500, noisy=True)
    domain = jaxeda.UMDAc().init(0, Box(0, 1, shape=2)).domain
    plan = jaxeda.Restarts(jaxeda.SRP(8), stages=2).batch_plan(domain)
    assert plan == [extend.Phase(8, is_uneven=True), extend.Phase(16, is_uneven=True)]


@jax.enable_x64(True)
def test_a_pool_learns_as_one_generation_of_its_size():
    pooled, dim = PooledCMAES(8, sizes=(1, 3), level=1), 3
    state = pooled.init(0, x0=np.zeros(dim), scale=1, dtype="float64")
    domain = state.domain.replace(warm=False)

    @jax.jit
    def step(key, search, pool):
        points = pooled.propose(key, domain, search)
        batch = points, points[0] < jnp.inf, points[0], points[0], None
        feedback = extend.Feedback(*batch, 0, points[:, 0], 0.0, False)
        return *pooled.pooled(key, domain, search, pool, feedback), points

    search, pool, means = state.search, pooled.empty_pool(domain, state.search), []
    weights = np.log(4.5 / np.arange(1, 5))
    weights /= weights.sum()
    for seed in range(3):
        assert not search.mean.any() and pool.batches == seed
        search, pool, points = step(jax.random.PRNGKey(seed + 1), search, pool)
        means.append(np.asarray(points)[:, np.argsort(points[0])[:4]] @ weights)
    mu_eff = 3 / np.sum(weights**2)
    rate = (mu_eff + 2) / (dim + mu_eff + 5)
    np.testing.assert_allclose(search.mean, np.mean(means, axis=0))
    np.testing.assert_allclose(
        search.sigma_path, np.sqrt(rate * (2 - rate) * mu_eff) * np.mean(means, axis=0)
    )
    assert pool.batches == 0

"""An algorithm of five methods gets all that the library offers, and a broken one is named."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import by_chance
from helpers import assert_same_bits, one_device, sphere

import jaxeda
from jaxeda import Box, Status, extend, minimize, sweep

BOX = Box(-5, 5, shape=3)


class Search(NamedTuple):
    mean: jax.Array
    std: jax.Array


class Mine(extend.Algorithm[Search]):
    """Around the best point, wider after a success and narrower otherwise."""

    decay: float = 0.8

    def default_population(self, dim):
        return 8

    def start(self, key, domain):
        return Search(domain.start, domain.scale)

    def propose(self, key, domain, search):
        noise = jax.random.normal(key, (domain.dim, self.population(domain.dim)), domain.dtype)
        return search.mean[:, None] + search.std[:, None] * noise

    def update(self, key, domain, search, feedback):
        std = search.std * jnp.where(feedback.improved, 1.1, self.decay)
        return Search(feedback.best_point, std)

    def summary(self, domain, search):
        return search._asdict()


class EveryOther(Mine):
    def propose(self, key, domain, search):
        return super().propose(key, domain, search), np.arange(8) % 2 == 1


class Counting(extend.Wrapper):
    algorithm: extend.Algorithm = jaxeda.ScreeningEDA(20)

    def summary(self, domain, search):
        return super().summary(domain, search) | {"phase": self.phase(domain, search)}


def test_five_methods_keep_the_contract():
    assert extend.Algorithm is jaxeda.Algorithm
    assert extend.check_algorithm(Mine()) is None


def test_batches_bounds_constraints_and_checkpoints(tmp_path):
    def solve(budget, path):
        return minimize(
            lambda x: jnp.where(jnp.abs(x).max() > 5, -jnp.inf, sphere(x - 6)),
            BOX,
            Mine(decay=jaxeda.per_run([0.8, 0.9, 0.95])),
            runs=3,
            constraints=lambda x: x[0] - 2,
            max_evals=budget,
            checkpoint=tmp_path / path,
        )

    solve(101, "broken")
    result = solve(3000, "broken")
    assert_same_bits(result, solve(3000, "whole"))
    np.testing.assert_allclose(result.x, [[2, 5, 5]] * 3, atol=0.05)


@pytest.mark.long
def test_a_mask_with_gaps_and_x0_on_the_host():
    seen = []
    result = minimize(
        jaxeda.host(lambda x: seen.append(x) or np.sum(x * x)),
        BOX,
        EveryOther(),
        x0=[1, 2, 3],
        max_evals=402,
        history=True,
    )
    assert seen[0].tolist() == [1, 2, 3] and len(seen) == result.nfev == 402
    assert result.history.nfev.tolist() == [*range(4, 402, 4), 402] and result.fun < 1e-3


@pytest.mark.long
@pytest.mark.parametrize("wrap", [jaxeda.host, lambda fun: fun], ids=["host", "jax"])
def test_a_run_whose_masks_are_empty_ends(wrap):
    class Idle(Mine):
        def propose(self, key, domain, search):
            return super().propose(key, domain, search), np.zeros(8, bool)

    result = minimize(wrap(sphere), BOX, Idle(), tol=0)
    assert result.nfev == 0 and result.status == Status.NO_FINITE_VALUE


def test_propose_and_update_get_different_keys():
    class Keys(Mine):
        def propose(self, key, domain, search):
            jax.debug.callback(lambda key: keys.append(tuple(key.tolist())), key)
            return super().propose(key, domain, search)

        def update(self, key, domain, search, feedback):
            self.propose(key, domain, search)
            return super().update(key, domain, search, feedback)

    keys = []
    minimize(sphere, BOX, Keys(), max_generations=4)
    jax.effects_barrier()
    assert len(set(keys)) == len(keys) == 8


@pytest.mark.long
def test_sweeps_and_restarts_take_it(tmp_path):
    algorithms = [{"name": Mine(), "decay": [0.7, 0.9]}, jaxeda.Restarts(Mine(), stages=1)]
    spec = {"runs": 2, "dims": 2, "problems": "sphere", "algorithms": algorithms}
    table = sweep.run(spec, tmp_path, progress=False)
    assert len(table) == 6 and table["success"].all()


@pytest.mark.long
def test_a_wrapper_passes_on_every_method():
    found, expected = (
        minimize(sphere, BOX, algorithm, max_generations=3, devices=one_device())
        for algorithm in (Counting(30), jaxeda.ScreeningEDA(30))
    )
    assert found.model["phase"] == 0 and (found.nfev, found.nit) == (expected.nfev, 3)
    np.testing.assert_allclose(found.x, expected.x, rtol=1e-4)
    base = jaxeda.Algorithm.__mro__[1]
    methods = {name for name in vars(base) if not name.startswith("_")}
    passed_on = vars(extend.Wrapper) | vars(extend.Combinator)
    own = {"population", "population_size", "stores_batch", "suits_lanes"}
    assert methods - set(passed_on) == own


class Transposed(Mine):
    def propose(self, key, domain, search):
        return super().propose(key, domain, search).T


class Growing(Mine):
    def update(self, key, domain, search, feedback):
        return Search(jnp.tile(search.mean, 2), search.std)


class SinglePrecision(Mine):
    def start(self, key, domain):
        return Search(domain.start.astype(jnp.float32), domain.scale)


class Terse(Mine):
    def summary(self, domain, search):
        return {"mean": search.mean}


class Impure(Mine):
    def propose(self, key, domain, search):
        return super().propose(key, domain, search) + np.random.default_rng().random()


class Branching(Mine):
    def update(self, key, domain, search, feedback):
        return super().update(key, domain, search, feedback) if feedback.improved else search


class Fragile(Mine):
    def update(self, key, domain, search, feedback):
        spread = jnp.ptp(feedback.cost)
        return Search(feedback.best_point, search.std * spread / spread * 0.98)


class Uphill(Mine):
    def update(self, key, domain, search, feedback):
        return Search(feedback.points[:, jnp.argmax(feedback.cost)], search.std * 0.9)


@pytest.mark.parametrize(
    ("kind", "complaint"),
    [
        (Transposed, r"shape \(dim, n\) = \(6, 8\)"),
        (Growing, r"changed .mean from float32\[6\] to float32\[12\]"),
        (SinglePrecision, "dtypes in float64"),
        (Terse, '"std" of shape'),
        (Impure, "from its key alone"),
        (Branching, "use jnp.where.*boolean conversion"),
        (Fragile, "summary finite"),
        (Uphill, "better than random search"),
    ],
)
def test_a_broken_algorithm_is_told_what_is_wrong(kind, complaint, lenient):
    with pytest.raises(AssertionError, match=f"{kind.__name__} must .*{complaint}"):
        extend.check_algorithm(kind())


@pytest.mark.long
@by_chance
def test_chance_breaks_the_contract(algorithm):
    with pytest.raises(AssertionError, match="better than random search"):
        extend.check_algorithm(algorithm)


def test_a_missing_method_is_named():
    class Half(extend.Algorithm):
        start = Mine.start

    with pytest.raises(TypeError, match=r"default_population.*propose.*summary.*update"):
        Half()

"""`OpenES`, `PGPE` and `SNES`, beside their papers' formulas in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats
from helpers import assert_close, bowl, job_of

import jaxeda
from jaxeda import _names

START, STD = np.arange(1, 6, dtype=np.float32), 0.5


def one_generation(algorithm):
    """The second, since the first holds x0: the states around it, its deviates and its values."""
    state, points = algorithm.init(0, x0=START, scale=STD), []
    while state.nit < 1:
        state = algorithm.step(state, bowl)[0]
    before = state
    while state.nit < 2:
        batch, state = algorithm.ask(state)
        points.append(np.asarray(batch.x)[np.asarray(batch.mask)])
        state = algorithm.step(state, bowl)[0]
    points = np.concatenate(points)
    z = (points - np.asarray(before.mean)) / np.asarray(before.std)
    return before, state, z, np.sum(points**2, axis=1)


def centred_ranks(values):
    return 0.5 - (scipy.stats.rankdata(values) - 1) / (len(values) - 1)


@pytest.mark.parametrize(("n", "batch_size"), [(16, None), (15, 6)])
def test_open_es_follows_the_gradient_of_the_ranks(n, batch_size):
    algorithm = jaxeda.OpenES(n, optimizer=optax.sgd(0.3), weight_decay=0.01, batch_size=batch_size)
    before, after, z, values = one_generation(algorithm)
    assert len(z) == n and len(np.unique(z[::2].round(4), axis=0)) == 8
    assert_close(z[1::2], -z[: n // 2 * 2 : 2])
    gradient = centred_ranks(values) @ z / (n * STD) - 0.01 * np.asarray(before.mean)
    assert_close(after.mean, before.mean + 0.3 * gradient)


def test_pgpe_learns_each_deviation():
    before, after, z, values = one_generation(jaxeda.PGPE(16, optimizer=optax.sgd(0.3)))
    assert_close(after.std, before.std * (1 + 0.1 * centred_ranks(values) @ (z**2 - 1) / 16))


def test_snes_takes_the_natural_step():
    before, after, z, values = one_generation(jaxeda.SNES(16))
    utilities = np.maximum(np.log(9) - np.log(scipy.stats.rankdata(values)), 0)
    utilities = utilities / utilities.sum() - 1 / 16
    rate = (3 + np.log(5)) / (5 * 5**0.5)
    assert_close(after.mean, before.mean + before.std * (utilities @ z))
    assert_close(after.std, before.std * np.exp(rate / 2 * utilities @ (z**2 - 1)))


def test_a_plateau_moves_nothing_and_std_follows_its_schedule():
    algorithm = jaxeda.OpenES(8, std=optax.linear_schedule(1.0, 0.2, 4))
    result = jaxeda.minimize(lambda x: 0.0, None, algorithm, x0=START, max_generations=2)
    assert_close([result.mean, result.model["std"]], [START, [0.6] * 5])


def means(optimizer, **settings):
    algorithm = jaxeda.OpenES(8, optimizer=optimizer)
    return jaxeda.minimize(bowl, None, algorithm, x0=START, max_generations=5, **settings).mean


@pytest.mark.long
@pytest.mark.parametrize(
    "make",
    [
        optax.adam,
        lambda number: optax.inject_hyperparams(optax.sgd)(learning_rate=number),
        lambda number: optax.chain(optax.clip(1.0), optax.sgd(0.1, momentum=number)),
        lambda number: optax.adamw(0.1, weight_decay=number),
    ],
)
def test_an_optimizers_numbers_vary_by_run_and_under_vmap(make, compilations):
    numbers = [0.1, 0.5]
    expected = [means(make(number)) for number in numbers]
    assert not np.allclose(*expected)
    alike = {"runs": 2, "seed": jaxeda.per_run([jax.random.fold_in(jax.random.PRNGKey(0), 0)] * 2)}
    assert_close(means(make(jaxeda.per_run(numbers)), **alike), expected)
    assert_close(jax.vmap(lambda number: means(make(number)))(jnp.array(numbers)), expected)
    before = compilations()
    means(make(0.1)), means(make(jaxeda.per_run([0.2, 0.3])), **alike)
    assert compilations() == before


def test_an_optimizer_sees_the_structure_of_the_space():
    labels = {"free": "free", "frozen": "frozen"}
    optimizer = optax.multi_transform(
        {"free": optax.adam(0.1), "frozen": optax.set_to_zero()}, labels
    )
    start = {"free": np.ones((2, 2)), "frozen": np.ones(3)}
    algorithm = jaxeda.OpenES(16, optimizer=optimizer)
    result = jaxeda.minimize(
        lambda x: bowl(x["free"]) + bowl(x["frozen"]), None, algorithm, x0=start, max_generations=10
    )
    assert bowl(result.mean["free"]) < 1 and result.mean["frozen"].tolist() == [1, 1, 1]


def test_a_checkpoint_knows_its_optimizer(tmp_path):
    means(optax.adam(0.1), checkpoint=tmp_path / "run")
    means(optax.adam(0.1), checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="another call"):
        means(optax.adam(0.2), checkpoint=tmp_path / "run")


def test_memory_does_not_grow_with_the_population():
    def largest_array(n):
        job = job_of(bowl, None, jaxeda.OpenES(n), x0=np.zeros(10**6, np.float32))
        return job.algorithm.footprint(job.domain)

    assert largest_array(1024) == largest_array(100_000) == 8 * 10**6


def test_an_optimizer_by_name():
    by_name = _names.make_algorithm("open_es", {"optimizer": "adam(0.01)"})
    assert (
        by_name
        == jaxeda.OpenES(optimizer=optax.adam(0.01))
        != jaxeda.OpenES(optimizer=optax.adam(1.0))
    )


@pytest.mark.parametrize(
    ("kind", "settings", "complaint"),
    [
        (jaxeda.OpenES, {"optimizer": optax.adam}, "such as optax.adam"),
        (jaxeda.OpenES, {"std": 0}, "std must be"),
        (jaxeda.OpenES, {"batch_size": 3}, "must be even"),
        (jaxeda.SNES, {"std": optax.constant_schedule(1)}, "takes no schedule"),
        (jaxeda.MPPI, {"temperature": 0}, "temperature must be"),
        (jaxeda.CEM, {"noise_exponent": -1}, "noise_exponent must be"),
    ],
)
def test_bad_settings(kind, settings, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        kind(**settings)


def on_sphere(algorithm, **settings):
    space = jaxeda.Box(-5, 5, shape=5)
    return jaxeda.minimize(lambda x: x @ x, space, algorithm, max_evals=20_000, **settings)


@pytest.mark.parametrize("kind", [jaxeda.SNES, jaxeda.PGPE])
def test_learned_deviations_give_the_optimizer_the_natural_gradient(kind):
    assert on_sphere(kind(optimizer=optax.sgd(1.0)), runs=4).fun.max() < 1e-4


@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(optax.exponential_decay(0.1, 200, 0.5)),
        optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau(0.5)),
        optax.polyak_sgd(),
    ],
    ids=["schedule", "plateau", "polyak"],
)
def test_optimizers_with_a_schedule_or_a_value(optimizer):
    assert on_sphere(jaxeda.OpenES(optimizer=optimizer, std=0.1), runs=4).fun.max() < 0.05


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (optax.lbfgs(), "too little for optax.lbfgs"),
        (optax.lookahead(optax.sgd(0.1), 5, 0.5), "optax.lookahead"),
        (optax.MultiSteps(optax.adam(jaxeda.per_run([1e-5, 0.3])), 2), "per_run value is inside"),
    ],
    ids=["lbfgs", "lookahead", "hidden"],
)
def test_optimizers_that_cannot_work_are_refused(optimizer, message):
    with pytest.raises(TypeError, match=message):
        on_sphere(jaxeda.OpenES(optimizer=optimizer), runs=2)

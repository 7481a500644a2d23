"""The library on a user's own mesh of four devices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, assert_same_bits, bowl, job_of, long
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxeda
from jaxeda._calls import run
from jaxeda._driver import compiled, sharing, sizing

BOX, CEM = jaxeda.Box(-5, 5, shape=2), jaxeda.CEM(32)
SPLIT, WHOLE = PartitionSpec("d"), PartitionSpec()
CENTRES = np.arange(-4, 4, dtype=np.float32) / 2
both_kinds = pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])


def mesh_of(kind=AxisType.Explicit):
    return jax.make_mesh((4,), ("d",), axis_types=(kind,))


def spread(values, mesh):
    return jax.device_put(values, NamedSharding(mesh, SPLIT))


def solve(centre, algorithm=CEM, **settings):
    result = jaxeda.minimize(lambda x: bowl(x, centre), BOX, algorithm, max_evals=960, **settings)
    return result.x


def by_default(centre):
    return solve(centre, None, x0=jnp.zeros(2) * centre, constraints=lambda x: x[0] - centre - 1)


def polished(centre):
    return solve(centre, polish=True)


def by_steps(centre, algorithm=CEM):
    state = algorithm.init(centre.astype(jnp.int32), BOX)
    scanned = jax.lax.scan(lambda s, _: algorithm.step(s, bowl, args=(centre,)), state, length=30)
    return scanned[0].best_x


def by_default_steps(centre):
    return by_steps(centre, jaxeda.Auto())


def by_telling(centre):
    def turn(_, state):
        batch, state = CEM.ask(state)
        return CEM.tell(state, batch, jax.vmap(bowl, (0, None))(batch.x, centre))

    return jax.lax.fori_loop(0, 30, turn, CEM.init(centre.astype(jnp.int32), BOX)).best_x


CALLS = [solve, by_steps, *long(by_default, polished, by_default_steps, by_telling)]


def assert_solved_apart(function, centres):
    program = jax.jit(function).lower(centres).compile()
    x = program(centres)
    np.testing.assert_allclose(x, np.stack([CENTRES] * 2, axis=1), atol=0.05)
    assert x.sharding.spec[0] == "d"
    assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", program.as_text())


@pytest.mark.parametrize("call", CALLS)
def test_inside_shard_map(call):
    mesh = mesh_of()
    mapped = jax.shard_map(jax.vmap(call), mesh=mesh, in_specs=SPLIT, out_specs=SPLIT)
    assert_solved_apart(mapped, spread(CENTRES, mesh))


@pytest.mark.parametrize(
    ("call", "is_set"),
    [
        (solve, False),
        (by_steps, False),
        *(
            pytest.param(call, True, marks=pytest.mark.long)
            for call in (by_default, polished, by_telling)
        ),
    ],
)
def test_vmap_over_an_explicit_axis(call, is_set):
    mesh = mesh_of()
    with jax.set_mesh(mesh if is_set else None):
        assert_solved_apart(jax.vmap(call), spread(CENTRES, mesh))


def fitted(centre):
    return jaxeda.least_squares(lambda x, c: x - c, BOX, args=centre, max_evals=30).x


@pytest.mark.parametrize("call", [lambda centre: solve(centre, None), *long(fitted)])
def test_the_default_takes_gradients_inside_shard_map_without_vmap(call):
    mapped = jax.shard_map(
        lambda own: call(own[0])[None], mesh=mesh_of(), in_specs=SPLIT, out_specs=SPLIT
    )
    x = jax.jit(mapped)(spread(CENTRES[:4], mesh_of()))
    np.testing.assert_allclose(x, np.stack([CENTRES[:4]] * 2, axis=1), atol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("algorithm", [None, CEM], ids=["default", "cem"])
@pytest.mark.parametrize("way", ["python", "jit", "shard_map"])
def test_runs_whose_own_data_is_spread(way, algorithm):
    def by_run(centres):
        data = {"args": jaxeda.per_run(centres), "runs": len(centres)}
        return jaxeda.minimize(bowl, BOX, algorithm, max_evals=960, **data).x

    mesh, call = mesh_of(), by_run
    if way == "shard_map":
        call = jax.shard_map(by_run, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT)
    x = (call if way == "python" else jax.jit(call))(spread(CENTRES, mesh))
    np.testing.assert_allclose(x, np.stack([CENTRES] * 2, axis=1), atol=0.05)


@pytest.mark.long
def test_an_aux_that_is_spread():
    def fun(x, rows):
        return jnp.sum((x - rows) ** 2), x - rows

    result = jaxeda.minimize(fun, jaxeda.Box(-5, 5), args=spread(CENTRES, mesh_of()), has_aux=True)
    np.testing.assert_allclose(result.aux, CENTRES.mean() - CENTRES, atol=2e-3)


@pytest.mark.long
@both_kinds
def test_a_fit_to_data_that_is_spread(kind):
    mesh, ys = mesh_of(kind), CENTRES + CENTRES**2
    with jax.set_mesh(mesh):
        data = spread((CENTRES, ys), mesh)
        fit = jaxeda.least_squares(lambda x, t, y: x[0] * t + x[1] - y, BOX, args=data)
    x, covariance = np.polyfit(CENTRES, ys, 1, cov=True)
    np.testing.assert_allclose([fit.x, fit.stderr], [x, np.diag(covariance) ** 0.5], rtol=1e-3)


@pytest.mark.long
def test_a_derivative_inside_shard_map_is_each_devices_own():
    def slope(centre):
        return jax.grad(lambda c: solve(c * c, jaxeda.CMAES(8))[0])(centre[0] / 2)[None]

    mapped = jax.shard_map(slope, mesh=mesh_of(), in_specs=SPLIT, out_specs=SPLIT)
    assert_close(jax.jit(mapped)(spread(CENTRES[:4], mesh_of())), CENTRES[:4])


@pytest.mark.long
def test_an_objective_that_sums_over_the_devices_gives_them_one_result():
    def together(rows):
        def fun(x):
            return jax.lax.psum(jnp.sum(jnp.square(x[0] - rows)), "d")

        return jaxeda.minimize(fun, BOX, CEM, max_evals=960).x

    mapped = jax.shard_map(together, mesh=mesh_of(), in_specs=SPLIT, out_specs=WHOLE)
    assert abs(np.asarray(jax.jit(mapped)(spread(CENTRES, mesh_of())))[0] + 0.25) < 0.02


@both_kinds
def test_runs_under_set_mesh_are_those_without(kind):
    with jax.set_mesh(mesh_of(kind)):
        found = solve(1.0, runs=8)
        assert jnp.sum(found).shape == ()
    assert_close(found, solve(1.0, runs=8))


@both_kinds
@pytest.mark.parametrize("way", ["shard_map", *long("constraint", "array", "args", "set_mesh")])
def test_an_objective_that_spreads_its_own_data(kind, way):
    mesh = mesh_of(kind)
    rows = spread(CENTRES, mesh)

    def misfit(x, rows):
        return jnp.sum(jnp.square(x[0] - rows) + jnp.square(x[1] - 1))

    def by_shard_map(x):
        def summed(x, rows):
            return jax.lax.psum(misfit(x, rows), "d")

        own = {} if way == "set_mesh" else {"mesh": mesh}
        return jax.shard_map(summed, in_specs=(WHOLE, SPLIT), out_specs=WHOLE, **own)(x, rows)

    def by_constraint(x):
        place = (
            jax.sharding.reshard if kind == AxisType.Explicit else jax.lax.with_sharding_constraint
        )
        return misfit(x, place(jnp.asarray(CENTRES), NamedSharding(mesh, SPLIT)))

    funs = {"constraint": by_constraint, "array": lambda x: misfit(x, rows), "args": misfit}
    args = (rows,) if way == "args" else ()
    with jax.set_mesh(mesh if way == "set_mesh" else None):
        result = jaxeda.minimize(
            funs.get(way, by_shard_map), BOX, CEM, args=args, runs=3, max_evals=960, history=4
        )
    np.testing.assert_allclose(result.x, [[-0.25, 1]] * 3, atol=0.03)


def test_copies_of_a_shared_run_that_round_differently_stay_alike(monkeypatch):
    class Drifting(jaxeda.CEM):
        def update(self, key, domain, search, feedback):
            nudge = jax.lax.axis_index(sharing.POINTS_AXIS).astype(domain.dtype) / 10
            points = feedback.points + nudge
            return super().update(key, domain, search, feedback.replace(points=points))

    def copies_of_the_mean(algorithm):
        job = job_of(bowl, BOX, algorithm, max_generations=5, devices=jax.local_devices())
        runner = compiled.CompiledRunner(job, run.empty_queue(job))
        list(runner.run(False, run.Clock()))
        mean = runner.current_queue().slots.state.search.model["mean"]
        return [np.asarray(shard.data) for shard in mean.addressable_shards]

    monkeypatch.setattr(sizing, "_devices_per_run", lambda job: 4)
    first, *others = copies_of_the_mean(Drifting(32))
    assert_same_bits(others, [first] * 3)
    assert_close(first, copies_of_the_mean(CEM)[0])

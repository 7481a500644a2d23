from pathlib import Path

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from helpers import assert_same_bits, job_of, one_device, sphere

import jaxeda
from jaxeda import Box, minimize
from jaxeda._base.numeric import precision
from jaxeda._calls.run import empty_queue
from jaxeda._checkpoints import checkpoint
from jaxeda._storage import archives

BOX, EMNA = Box(-5, 5, shape=3), jaxeda.EMNA(30)


def stepped(state, generations):
    for _ in range(generations):
        state, _ = EMNA.step(state, sphere)
    return state


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_ten_generations_saved_and_ten_more_are_twenty(dtype, tmp_path):
    fresh = EMNA.init(0, BOX, dtype=dtype)
    jaxeda.save(tmp_path / "new" / "state", stepped(fresh, 10))
    loaded = jaxeda.load(tmp_path / "new" / "state", like=EMNA.init(1, BOX, dtype=dtype))
    assert loaded.best_fun.dtype == dtype and loaded.nit == 10
    assert_same_bits(stepped(loaded, 10), stepped(fresh, 20))


def test_batches_keys_and_plain_numbers_round_trip(tmp_path):
    states = jax.vmap(lambda key: EMNA.init(key, BOX))(jax.random.split(jax.random.key(0), 3))
    tree = {"states": states, "key": jax.random.key(4), "epoch": 7, "scores": np.arange(3.0)}
    jaxeda.save(tmp_path / "all", tree)
    loaded = jaxeda.load(tmp_path / "all", like=tree | {"key": jax.random.key(0), "epoch": 0})
    assert loaded.pop("key") == tree.pop("key") and type(loaded["epoch"]) is int
    assert_same_bits(loaded, tree)
    assert loaded["states"].best_x.shape == (3, 3)
    jaxeda.save(tmp_path / "warm", EMNA.init(0, BOX, x0=np.zeros(3)))
    assert jaxeda.load(tmp_path / "warm", like=EMNA.init(0, BOX)).domain.warm


def test_orbax_round_trips_a_state(tmp_path, lenient):
    state = stepped(EMNA.init(0, BOX), 2)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", state)
        restored = checkpointer.restore(tmp_path / "orbax", EMNA.init(1, BOX))
    assert_same_bits(stepped(restored, 1), stepped(state, 1))


def test_a_mismatched_file_says_how(tmp_path):
    path, state = tmp_path / "state", EMNA.init(0, BOX)
    jaxeda.save(path, state)
    with pytest.raises(ValueError, match=r"points it has float32\[3, 30\], not float32\[3, 40\]"):
        jaxeda.load(path, like=jaxeda.EMNA(40).init(0, BOX))
    with pytest.raises(ValueError, match=r"its space is \['x: real\[3\]'\], not \['x: integer"):
        jaxeda.load(path, like=EMNA.init(0, jaxeda.Integer(-5, 5, shape=3)))
    with pytest.raises(ValueError, match="holds a single state"):
        minimize(sphere, BOX, EMNA, checkpoint=path)
    with pytest.raises(FileNotFoundError):
        jaxeda.load(tmp_path / "nothing", like=state)


def test_fuzzed_files_load_whole_or_say_that_they_are_damaged(tmp_path):
    path, state, rng = tmp_path / "state", stepped(EMNA.init(0, BOX), 1), np.random.default_rng(0)
    jaxeda.save(path, state)
    good, refused = path.read_bytes(), 0
    for trial in range(600):
        data, place = bytearray(good), rng.integers(len(good))
        # Overwrite, cut short, insert, or delete.
        data[place : [place + 1, None, place, place + 9][trial % 4]] = rng.bytes(1 - trial % 2)
        path.write_bytes(data)
        try:
            assert_same_bits(jaxeda.load(path, like=state), state)
        except ValueError as error:
            assert "damaged" in str(error)
            refused += 1
    assert refused > 590


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    jaxeda.save(tmp_path / "file", np.arange(3))
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=r"cannot write .*file: No space"):
        jaxeda.save(tmp_path / "file", np.zeros(3, int))
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
    assert jaxeda.load(tmp_path / "file", like=np.zeros(3, int)).tolist() == [0, 1, 2]


def solve(path, fun=sphere, algorithm=EMNA, **settings):
    settings = {
        "runs": 7,
        "tile_size": 2,
        "devices": jax.local_devices()[:2],
        "history": True,
    } | settings
    return minimize(
        fun, BOX, algorithm, checkpoint=path, **{"max_generations": 20, "target": 1e-4} | settings
    )


@pytest.mark.own_options
def test_an_interrupted_call_resumes_to_the_same_bits(tmp_path):
    def interrupt(result):
        if np.sum(result.nfev > 0) > 4:
            raise KeyboardInterrupt

    expected = solve(None)
    assert len(set(expected.nit.tolist())) > 2
    with pytest.raises(KeyboardInterrupt):
        solve(tmp_path / "a", callback=interrupt)
    seen = []
    resumed = solve(tmp_path / "a", callback=lambda result: seen.append(result.nfev))
    assert_same_bits(resumed, expected)
    assert np.sum(seen[0] > 0) > 4  # A new call would begin with one run in each of its four slots.
    assert_same_bits(solve(tmp_path / "a"), expected)

    solve(tmp_path / "b", max_generations=10)
    assert_same_bits(solve(tmp_path / "b"), expected)
    solve(tmp_path / "c", max_generations=10)
    longer = solve(tmp_path / "c", max_generations=100, devices=one_device(), tile_size=None)
    np.testing.assert_allclose(longer.history.fun[:, :10], expected.history.fun[:, :10])


@pytest.mark.own_options
def test_a_larger_budget_takes_up_the_batch_that_was_cut(tmp_path):
    for budget in 20, 100, 100, 215:
        assert_same_bits(solve(tmp_path / "file", max_evals=budget), solve(None, max_evals=budget))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "its seed is"),
        (
            {"algorithm": jaxeda.EMNA(30, elites=1)},
            r"is EMNA\(population_size=30\), not EMNA\(elites=1, population_size=30\)",
        ),
        ({"runs": 8}, "number of runs is 7, not 8"),
        ({"fun": lambda x: sphere(x - 0.1)}, "its objective is"),
        ({"max_generations": 3}, "already past this budget"),
    ],
)
def test_another_call_is_refused_and_the_file_kept(change, message, tmp_path):
    solve(tmp_path / "file")
    before = (tmp_path / "file").read_bytes()
    with pytest.raises(ValueError, match=message):
        solve(tmp_path / "file", **change)
    assert (tmp_path / "file").read_bytes() == before


def opened(path, fun=sphere, algorithm=EMNA, space=BOX, **settings):
    """Open a checkpoint as `minimize` does, without compiling a run."""
    call = job_of(fun, space, algorithm, states=True, **settings)
    with precision(call.domain.dtype):
        checkpoint.Checkpoint(path, call).restore(empty_queue(call))


def edit(path, changes):
    arrays, notes = archives.read(path, "checkpoint")
    for name, value in changes.items():
        arrays[f"['runs'].{name}"][:] = value
    archives.write(path, "checkpoint", arrays, notes)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({"args": "a"}, {"args": "b"}),
        ({"args": True}, {"args": False}),
        ({"args": Path("a")}, {"args": Path("b")}),
        ({"args": {"a": 1}}, {"args": {"b": 1}}),
        ({"args": np.full(9, 1j)}, {"args": np.full(9, 2j)}),
        ({"constraints": np.sum}, {"constraints": jaxeda.Equality(np.sum)}),
        ({"constraints": jaxeda.Equality(np.sum)}, {"constraints": jaxeda.Equality(np.sum, 1)}),
        tuple(
            {
                "algorithm": jaxeda.CEM(
                    8, smoothing=optax.piecewise_constant_schedule(0.9, {at: 0.5})
                )
            }
            for at in (20, 50)
        ),
        ({"space": BOX}, {"space": Box(-1, 1, shape=3)}),
        (
            {"fun": sphere, "constraints": lambda x: x[0] - 10},
            {"fun": sphere, "constraints": lambda x: x[0] - 20},
        ),
    ],
)
def test_another_problem_is_refused_once_there_is_an_evaluation(old, new, tmp_path):
    path, fun = tmp_path / "file", {"fun": jaxeda.host(print)}
    opened(path, **fun | new)
    opened(path, **fun | old)
    edit(path, {"state.nfev": 1})
    opened(path, **fun | old)
    with pytest.raises(ValueError, match="checkpoint of another call"):
        opened(path, **fun | new)


def test_a_phase_that_does_not_exist_is_refused(tmp_path):
    call = tmp_path / "file", jaxeda.host(print), jaxeda.ScreeningEDA(30)
    opened(*call)
    edit(call[0], {"state.nfev": 1, "state.search.phase": 9})
    with pytest.raises(ValueError, match="counters are out of range"):
        opened(*call)


@pytest.mark.long
@pytest.mark.timeout(120, method="thread")  # A hang in compiled code takes no signal.
def test_fuzzed_checkpoints_give_a_result_or_a_clear_error(tmp_path):
    path, rng, outcomes = tmp_path / "file", np.random.default_rng(0), set()
    solve(path, max_generations=10)
    good = path.read_bytes()
    junk = None, "x", 7, [], ["x"] * 3, [[1], 2, 3], [{}] * 3, {"a": 1}, [10**400] * 3

    def pick(items):
        return list(items)[rng.integers(len(items))]

    for trial in range(350):
        path.write_bytes(good)
        (arrays, notes), kind = archives.read(path, "checkpoint"), trial % 7
        name = pick(sorted(arrays))
        if kind == 2:
            key = pick([*notes, *["objective"] * 9])
            notes = notes | {key: pick(junk)} if trial % 3 else pick(junk)
        elif kind == 3:
            old = arrays.pop(name)
            shapes = old[0], old[None], old[:-1], old[:0], old.ravel()
            arrays[name if trial % 5 else "other"] = np.array(pick(shapes))
        elif kind == 4:
            arrays[name] = np.ones_like(arrays[name], pick(["f2", "f8", "i1", "i8", "?"]))
        elif kind > 4:
            name = pick(sorted(key for key in arrays if arrays[key].dtype == np.int32))
            arrays[name][rng.integers(7)] = pick([-(2**31), -1, 0, 5, 2**31 - 1])
        archives.write(path, "checkpoint", arrays, notes)  # With a checksum that fits the edit.
        if kind < 2:
            data, place = bytearray(good), rng.integers(len(good))
            data[place : place + 1 if kind else None] = [data[place] ^ 1 << trial % 8] * kind
            path.write_bytes(data)
        try:
            result = solve(path)
            assert result.nfev.min() > 0 and 0 <= result.nit.min() <= result.nit.max() <= 20
            outcomes.add(True)
        except ValueError as error:
            assert str(error).startswith(str(path)), trial
            outcomes.add(False)
    assert outcomes == {True, False}


def test_a_host_objective_that_raises_repeats_only_that_call(tmp_path):
    calls = []

    def fun(x):
        calls.append(x)
        return 1 / (len(calls) != 100) * np.sum(x * x)

    def resume(path):
        return minimize(jaxeda.host(fun), BOX, EMNA, max_evals=300, checkpoint=path)

    with pytest.raises(ZeroDivisionError):
        resume(tmp_path / "file")
    result = resume(tmp_path / "file")
    assert len(calls) == 301 + 2  # Two stored points are checked.
    assert_same_bits(result, resume(tmp_path / "other"))

"""Files go where they were asked to, hold all that was given, and survive a full disk."""

import os
import re
import stat

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import python

import jaxeda
from jaxeda import Box, host, minimize, sweep

BOX, CEM = Box(-1, 1, shape=2), jaxeda.CEM(16)


@pytest.mark.parametrize(
    "dtype", [jnp.bfloat16, jnp.float8_e4m3fn, jnp.int4, ">f8", ">i2", "c16", ">c8", np.longdouble]
)
def test_any_type_of_number_makes_a_round_trip(dtype, tmp_path):
    tree = {"array": np.arange(6).reshape(2, 3).T.astype(dtype), "lone": np.ones((), dtype)}
    jaxeda.save(tmp_path / "tree", tree)
    found = jaxeda.load(tmp_path / "tree", like={k: np.zeros_like(v) for k, v in tree.items()})
    for name, array in tree.items():
        assert found[name].dtype == array.dtype and np.array_equal(found[name], array)


def test_saving_keeps_a_link_and_a_mode_and_refuses_a_pipe(tmp_path):
    real, link, pipe = (tmp_path / name for name in ("real", "link", "pipe"))
    real.touch(0o640)
    link.symlink_to(real)
    jaxeda.save(link, np.ones(2))
    assert link.is_symlink() and stat.S_IMODE(real.stat().st_mode) == 0o640
    assert jaxeda.load(real, like=np.zeros(2)).tolist() == [1, 1]
    os.mkfifo(pipe)
    for write in lambda: jaxeda.save(pipe, 1), lambda: minimize(jnp.sum, BOX, checkpoint=pipe):
        with pytest.raises(OSError, match="not a regular file"):
            write()
    assert pipe.is_fifo()


@pytest.mark.long
def test_a_checkpoint_stays_where_it_began_and_its_drafts_go(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "elsewhere").mkdir()
    for name in ".run[1].0123abcd.unfinished", ".other.0123abcd.unfinished":
        (tmp_path / name).touch()
    fun = host(lambda x: os.chdir(tmp_path / "elsewhere") or x @ x)
    minimize(fun, BOX, CEM, max_evals=32, checkpoint="run[1]")
    names = sorted(path.name for path in tmp_path.rglob("*"))
    assert names == [".other.0123abcd.unfinished", "elsewhere", "run[1]"]


FULL_DISK = """
import resource, jaxeda
from jaxeda._checkpoints import checkpoint
checkpoint._LEAST_SECONDS = 1e9
calls = []

def solve():
    fun = jaxeda.host(lambda x: calls.append(x.tobytes()) or (x @ x, "a" * 99))
    settings = dict(max_evals=1600, checkpoint="run", has_aux=True, record=False, tol=0)
    return jaxeda.minimize(fun, jaxeda.Box(-1, 1, shape=2), jaxeda.CEM(16), **settings)

usual = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (30_011, usual[1]))
try:
    solve()
except OSError as error:
    print(error)
resource.setrlimit(resource.RLIMIT_FSIZE, usual)
print(0 < len(calls) < 1600, solve().nfev, len(calls))
"""


@pytest.mark.long
def test_a_full_disk_names_the_journal_and_costs_no_evaluation(tmp_path):
    done = python("-c", FULL_DISK, cwd=tmp_path)
    # One or two stored points are checked.
    assert re.search(r"run.journal: File too large\nTrue 1600 160[12]\n$", done.stdout), done.stderr


def test_a_csv_file_holds_long_arrays_whole_and_its_headings_as_text(tmp_path):
    x = np.random.default_rng(0).normal(size=2000)
    table = pd.DataFrame({"x": [x], "=1+1": [-1], 3: [{"y": x}], "path": ["@a"]})
    sweep.to_csv(table, tmp_path / "rows.csv")
    found = pd.read_csv(tmp_path / "rows.csv")
    assert list(found) == ["x", "'=1+1", "3", "path"] and found.iloc[0, 1] == -1
    assert found.iloc[0, [0, 2, 3]].tolist() == [str(x.tolist()), str({"y": x.tolist()}), "'@a"]

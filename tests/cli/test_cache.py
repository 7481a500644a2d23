"""The command line's cache of compiled programs."""

import jax
import pytest
from helpers import python

from jaxeda._cli import cache


@pytest.fixture
def chosen(monkeypatch, tmp_path):
    """Calls the set-up, and gives the folder that it hands to JAX, if any."""
    updates = {}
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXEDA_CACHE")
    monkeypatch.setattr(cache.warnings, "showwarning", cache.warnings.showwarning)

    def call(users_folder=None):
        updates.clear()
        config = type("Config", (), {"values": {"jax_compilation_cache_dir": users_folder}})()
        config.update = updates.__setitem__
        with monkeypatch.context() as patch:
            patch.setattr(jax, "config", config)
            cache.keep_compiled_programs()
        return updates.get("jax_compilation_cache_dir")

    return call


def test_it_is_private_and_yields_to_the_users_choice(chosen, tmp_path, monkeypatch, capsys):
    assert chosen().startswith(str(tmp_path / "jaxeda"))
    assert (tmp_path / "jaxeda").stat().st_mode & 0o777 == 0o700
    assert chosen(users_folder="elsewhere") is None
    (tmp_path / "jaxeda").chmod(0o777)
    assert chosen() is None and "others can write" in capsys.readouterr().err
    (tmp_path / "jaxeda").chmod(0o700)
    monkeypatch.setenv("JAXEDA_CACHE", "0")
    assert chosen() is None


@pytest.mark.long
def test_a_repeated_command_compiles_nothing_and_a_damaged_file_is_replaced(tmp_path):
    def run():
        command = ["-m", "jaxeda", "run", "sphere", "-a", "cem", "-d", "2", "--no-progress"]
        settings = {"JAXEDA_CACHE": "1", "JAX_COMPILATION_CACHE_DIR": "", "JAX_LOG_COMPILES": "1"}
        done = python(*command, env=settings | {"XDG_CACHE_HOME": str(tmp_path)})
        assert "100.0% reached" in done.stdout and "Error" not in done.stderr
        return "cache hit for 'jit_one_turn'" in done.stderr

    assert [run(), run()] == [False, True]
    assert any(tmp_path.glob("jaxeda/*/*-atime"))  # By these JAX keeps the folder to its limit.
    (path,) = tmp_path.glob("jaxeda/*/jit_one_turn-*-cache")
    path.write_bytes(path.read_bytes()[:1000])
    assert [run(), run()] == [False, True]

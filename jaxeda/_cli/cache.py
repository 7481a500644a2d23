"""Compiled programs in the user's cache folder, so that a repeated command starts sooner."""

import contextlib
import hashlib
import os
import platform
import re
import shutil
import sys
import warnings
from pathlib import Path
from typing import Any

import jax

from .._base.checks import is_turned_off

MOST_BYTES = 500_000_000


def keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache, unless the user has set that up or turned ours off."""
    if is_turned_off("JAXEDA_CACHE") or jax.config.values["jax_compilation_cache_dir"]:
        return
    with contextlib.suppress(OSError, RuntimeError):  # A home that is missing or read-only.
        root = _users_cache() / "jaxeda"
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(root):
            print(f"jaxeda: warning: others can write to {root}; it is not used", file=sys.stderr)
            return
        folder = root / f"programs-{_processor()}"
        folder.mkdir(exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
            _empty_if_damaged(folder)


def _users_cache() -> Path:
    chosen = os.environ.get("XDG_CACHE_HOME", "")
    if os.path.isabs(chosen):
        return Path(chosen)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(folder: Path) -> bool:
    """The files are machine code, so whoever can write them can run code as this user."""
    if not hasattr(os, "getuid"):
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _processor() -> str:
    """A name for this kind of CPU, since the hosts that share a home folder may differ."""
    features = []
    with contextlib.suppress(OSError):
        features = re.findall(r"(?m)^(?:flags|Features)\b.*", Path("/proc/cpuinfo").read_text())
    return hashlib.sha256(f"{platform.machine()} {features[:1]}".encode()).hexdigest()[:12]


def _empty_if_damaged(folder: Path) -> None:
    """A kill can leave half a file, which JAX would warn of for ever and never replace."""
    show = warnings.showwarning

    def show_others(message: Any, *details: Any) -> None:
        if "persistent compilation cache entry" not in str(message):
            show(message, *details)
        elif "reading" in str(message):
            shutil.rmtree(folder, ignore_errors=True)
            with contextlib.suppress(OSError):
                folder.mkdir(exist_ok=True)

    warnings.showwarning = show_others  # type: ignore[assignment]

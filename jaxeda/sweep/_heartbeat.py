"""Signs of life through a shared folder, whose locks may be local to each host.

The beat comes from a small process that runs this file, since an objective can hold the GIL, and
so stall a thread, for as long as it likes. Hence this file imports nothing from the package.
"""

import contextlib
import math
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

_SECONDS_PER_BEAT = 2.0
_SECONDS_OF_SILENCE = 120.0  # Twice as long as NFS caches a folder by default.


@contextlib.contextmanager
def beating(path: Path) -> Iterator[None]:
    """`path` keeps changing during the block, and is removed if that fails or is killed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-I", "-S", __file__, str(path), str(_SECONDS_PER_BEAT)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as heart:
        try:
            yield
        except BaseException:
            heart.communicate(b".")  # Closing is not enough, if the objective has forked.
            raise
        heart.kill()  # The file stays, for peers that cannot see the last rows yet.


class Peer:
    """Another process, as its heartbeat shows it. The hosts' clocks need not agree."""

    def __init__(self, path: Path) -> None:
        self._path, self._beat, self._heard = path, b"", time.monotonic()

    def has_stopped(self) -> bool:
        try:
            beat = self._path.read_bytes()
        except FileNotFoundError:
            if self._beat:
                self._heard = -math.inf
        except OSError:
            pass  # Network folders fail briefly. A lasting failure counts as no heartbeat.
        else:
            if beat and beat != self._beat:
                self._beat, self._heard = beat, time.monotonic()
        return time.monotonic() - self._heard > _SECONDS_OF_SILENCE


def _beat(path: Path, seconds: float) -> None:
    # The pipe closes when the parent ends, however it does.
    parent = threading.Thread(target=os.read, args=(0, 1), daemon=True)
    parent.start()
    while parent.is_alive():
        with contextlib.suppress(OSError):
            path.write_text(os.urandom(8).hex())
        parent.join(seconds)
    path.unlink(missing_ok=True)


if __name__ == "__main__":
    _beat(Path(sys.argv[1]), float(sys.argv[2]))

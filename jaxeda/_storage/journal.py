"""A host objective's ledger as lines of text: in a checkpoint, and beside it since the last save.

A line is a CRC-32 and a JSON list. One that a crash has torn is left out, and evaluated again.
"""

import contextlib
import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._base.struct import PyTree
from .._objective.ledger import Entry
from .files import copy_access, naming

_HEADER = b"jaxeda journal 1\n"
_SPARE_BYTES = 256  # For each line, beyond its point.


def line_of(run: int, number: int, entry: Entry) -> bytes:
    fields = [run, number, entry.point.hex(), entry.value, _encoded(entry.aux), entry.failure]
    fields += [] if entry.residuals is None else [_encoded(entry.residuals)]
    text = json.dumps(fields).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def entries_in(lines: bytes) -> Iterator[tuple[int, int, Entry]]:
    for line in lines.splitlines():
        checksum, _, text = line.partition(b" ")
        if text and checksum == b"%08x" % zlib.crc32(text):
            run, number, point, value, *rest = json.loads(text)
            yield run, number, Entry(bytes.fromhex(point), value, *map(_decoded, rest))


def _encoded(aux: PyTree) -> Any:
    """Containers and arrays become dicts with one key, which names their kind."""
    if isinstance(aux, np.ndarray | np.generic) and aux.dtype.kind in "biufcU":
        kind = "array" if isinstance(aux, np.ndarray) else "scalar"
        return {kind: [aux.dtype.str, aux.shape, aux.tobytes().hex()]}
    if isinstance(aux, str | int | float | None):
        return aux
    if type(aux) in (list, tuple, dict):
        return {type(aux).__name__: list(map(_encoded, aux.items() if type(aux) is dict else aux))}
    raise TypeError(
        "with a checkpoint, aux may hold only numbers, text, None and arrays, in plain lists, "
        f"tuples and dicts, and so may residuals; got {type(aux).__name__}"
    )


def _decoded(data: Any) -> PyTree:
    if not isinstance(data, dict):
        return data
    ((kind, content),) = data.items()
    if kind in ("array", "scalar"):
        array = np.frombuffer(bytearray.fromhex(content[2]), content[0]).reshape(content[1])
        return array if kind == "array" else array[()]
    return {"list": list, "tuple": tuple, "dict": dict}[kind](map(_decoded, content))


class Journal:
    """Each line reaches the system before the next call starts, so it outlives a killed process.

    Room for a batch's lines is taken before its calls begin, so a full disk costs no evaluation.
    """

    def __init__(self, checkpoint: Path) -> None:
        self._checkpoint = checkpoint
        self._path = checkpoint.with_name(f"{checkpoint.name}.journal")
        self._file: BinaryIO | None = None
        self._written = self._size = self._longest = 0

    def read(self) -> bytes:
        data = self._path.read_bytes() if self._path.exists() else b""
        if not (data.startswith(_HEADER) or _HEADER.startswith(data)):
            raise ValueError(f"{self._path} is damaged, or needs a newer jaxeda")
        return data

    def reserve(self, lines: int, point_bytes: int) -> None:
        wanted = lines * max(2 * point_bytes + _SPARE_BYTES, self._longest * 5 // 4)
        if self._file is None:
            self._add(_HEADER)
        if self._written + wanted > self._size:
            self._write(self._size, bytes(self._written + wanted - self._size))

    def append(self, run: int, number: int, entry: Entry) -> None:
        line = line_of(run, number, entry)
        self._longest = max(self._longest, len(line))
        self._add(line if self._file else _HEADER + line)

    def _add(self, data: bytes) -> None:
        self._write(self._written, data)
        self._written += len(data)

    def _write(self, start: int, data: bytes) -> None:
        with naming(self._path):
            if self._file is None:
                self._file = self._path.open("wb", buffering=0)
                copy_access(self._checkpoint, self._path)
            self._file.seek(start)
            rest = memoryview(data)
            while rest:  # A write may take only a part.
                rest = rest[self._file.write(rest) :]
        self._size = max(self._size, start + len(data))

    def close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):
                self._file.truncate(self._written)
            self._file.close()
            self._file, self._written, self._size = None, 0, 0

    def clear(self) -> None:
        self.close()
        self._path.unlink(missing_ok=True)

"""A spec's text as people save it, and where in it a key stands."""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

MAX_BYTES = 1_000_000
# What word processors and web pages put in place of plain quotes and spaces.
_PLAIN = str.maketrans(
    {
        0xA0: " ",
        0x200B: "",
        0x201C: '"',
        0x201D: '"',
        0x2018: "'",
        0x2019: "'",
        0x2212: "-",
        0x1A: "",
    }
)
_STRING_OR_COMMENT = re.compile(
    r"""("{3}(?:\\[\s\S]|[^\\])*?(?:"{3,5}|\\?\Z)|'{3}[\s\S]*?(?:'{3,5}|\Z)"""
    r"""|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?)|#.*"""
)


class Source(NamedTuple):
    content: Mapping[str, Any]
    text: str
    name: str
    folder: Path  # Where the spec's relative paths start.

    def place(self, section: str = "", index: int = 0, word: Any = None) -> str:
        """The file and line of `word`, looking from the `index`-th table of `section` on."""
        lines = [line.partition("#")[0].lower() for line in self.text.split("\n")]
        stem = section.rstrip("s")
        headers = [
            i for i, line in enumerate(lines) if stem and re.match(rf"\s*\[+\s*{stem}", line)
        ]
        start = headers[index] if index < len(headers) else 0
        pattern = rf"(?<![\w.]){re.escape(str(word).lower())}(?![\w])"
        found = [
            i for i in range(start, len(lines)) if word is not None and re.search(pattern, lines[i])
        ]
        if found or headers:
            return f"{self.name}, line {(found or [start])[0] + 1}"
        return f"{self.name}, {section} {index + 1}" if section else self.name


def read_source(spec: str | os.PathLike[str] | Mapping[str, Any]) -> Source:
    if isinstance(spec, Mapping):
        return Source(spec, "", "the spec", Path.cwd())
    path = Path(spec)
    if not path.is_file():
        raise FileNotFoundError(f"there is no spec file {str(path)!r}")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} has over {MAX_BYTES:,} bytes, the limit for a spec")
    text = _read_text(path)
    try:
        try:
            content = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            content = tomllib.loads(_normalize_syntax(text))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    return Source(content, text, str(path), path.absolute().parent)


def _read_text(path: Path) -> str:
    """A byte that cannot be decoded becomes U+FFFD: harmless in a comment, refused elsewhere."""
    data = path.read_bytes()
    text = data.decode(json.detect_encoding(data), errors="replace")
    text = re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff"))
    # Before parsing, since the second byte of a character may read as a backslash or a bracket.
    # ISO-2022 is all ASCII, and shows by its escape sequence.
    found = re.search(r"\ufffd|\x1b\$", bare := _STRING_OR_COMMENT.sub(r"\1", text))
    if found:
        line = bare.count("\n", 0, found.start()) + 1
        raise ValueError(
            f"{path}, line {line}: the text is not UTF-8; its encoding may be a legacy one, such "
            "as cp932 (Shift JIS), GBK or cp1252; save the file as UTF-8"
        )
    return text


def _normalize_syntax(text: str) -> str:
    truth = re.compile(r"(?<=[=,\[])(\s*)(True|False|TRUE|FALSE)\b")
    return truth.sub(lambda match: match[0].lower(), text.translate(_PLAIN))

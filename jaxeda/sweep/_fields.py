"""The tables, keys and values of a spec, each checked where it stands."""

import contextlib
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from .. import _names
from .._base import checks
from ._source import Source

_SINGULARS = {name[:-1]: name for name in ("dims", "algorithms", "problems", "functions")}
_SPAN = re.compile(r"\s*([0-9]{1,10})\s*[-\u2013]\s*([0-9]{1,10})\s*")
_LONGEST_SPAN = 10_000
# Listed, since `isprintable` also refuses joiners and whatever is newer than Python's tables.
_CONTROL = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u2028\u2029"  # Controls and line breaks,
    r"\u202a-\u202e\u2066-\u2069"  # what can reverse the rest of a table's row,
    r"\ud800-\udfff\ufffe\uffff]"  # and what UTF-8 or SVG cannot hold.
)


def optional(check: Callable[..., Any], *limits: Any) -> Callable[[str, Any], Any]:
    return lambda name, value: None if value is None else check(name, scalar(name, value), *limits)


@contextlib.contextmanager
def at(source: Source, section: str = "", index: int = 0, word: Any = None) -> Iterator[None]:
    """Put the place in front of an error's message."""
    try:
        yield
    except (ValueError, TypeError, OverflowError) as error:
        placed = str(error).startswith(source.name)
        raise ValueError(
            error if placed else f"{source.place(section, index, word)}: {error}"
        ) from None


def listed(value: object) -> list[Any]:
    if isinstance(value, np.ndarray):
        return value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


def whole_numbers(name: str, values: Any) -> list[int]:
    """From a list, or from text such as "1-5, 71-80"."""
    numbers: list[int] = []
    for value in listed(values):
        for piece in value.split(",") if isinstance(value, str) else [value]:
            if not (isinstance(piece, str) and (span := _SPAN.fullmatch(piece))):
                numbers.append(checks.integer(name, scalar(name, piece), 0))
            elif 0 <= int(span[2]) - int(span[1]) < _LONGEST_SPAN - len(numbers):
                numbers += range(int(span[1]), checks.integer(name, int(span[2]), 0) + 1)
            else:
                raise ValueError(
                    f"a range of {name} must rise, by under {_LONGEST_SPAN:,}; got {piece!r}"
                )
    return numbers


def scalar(name: str, value: object) -> Any:
    if isinstance(value, list | tuple | dict):
        hint = "; give the number of seeds" * (name == "runs")
        raise ValueError(f"{name} takes one value here, got {value}{hint}")
    return _names.parse_value(value) if isinstance(value, str) else value


def checked_text(name: str, value: object) -> str:
    if not isinstance(value, str) or not value.strip() or len(value) > 200:
        raise ValueError(f"{name} must be text of 1 to 200 characters, got {value!r}")
    if "\ufffd" in value:
        raise ValueError(f"{name} {value!r} is not UTF-8; save the file as UTF-8")
    if found := _CONTROL.search(value.strip()):
        raise ValueError(f"{name} {value!r} holds a control character, U+{ord(found[0]):04X}")
    if all(unicodedata.category(sign) in ("Cf", "Zs") for sign in value.strip()):
        raise ValueError(f"{name} {value!r} has no visible character")
    return value.strip()


def checked_keys(
    source: Source, section: str, index: int, entry: Mapping[str, Any], known: Any
) -> dict[str, Any]:
    """The entry with its keys in their one spelling."""
    aliases = {
        alias: name for alias, name in _SINGULARS.items() if name in known and alias not in known
    }
    checked: dict[str, Any] = {}
    for key, value in entry.items():
        with at(source, section, index, key):
            name = checks.one_of("key", key, [*known, *aliases])
            name = aliases.get(name, name)
            if name in checked:
                raise ValueError(f"{name} is given twice")
            if isinstance(value, list | tuple | range | np.ndarray) and listed(value) == []:
                raise ValueError(f"{name} is an empty list")
            checked[name] = value
    return checked


def _has_name(entry: Mapping[str, Any]) -> bool:
    return any(str(key).strip().lower() == "name" for key in entry)


def entries(source: Source, section: str, top: dict[str, Any]) -> list[Mapping[str, Any]]:
    """Tables for `["name"]`, for `[[section]]` and for `[section.name]` alike."""
    value = top.get(section)
    if value is None or value == {}:
        raise ValueError(f"{source.name} has no {section}; add a [[{section}]] table with a name")
    if isinstance(value, Mapping) and all(isinstance(item, Mapping) for item in value.values()):
        return [
            {"label" if _has_name(entry) else "name": key, **entry} for key, entry in value.items()
        ]
    tables = [item if isinstance(item, Mapping) else {"name": item} for item in listed(value)]
    for index, entry in enumerate(tables):
        if not _has_name(entry):
            raise ValueError(
                f"{source.place(section, index)}: name is missing; "
                f"the keys are {', '.join(map(str, entry))}"
            )
    return tables

"""A suite in a spec's `problems`, which stands for one entry for each of its functions."""

from typing import Any, NamedTuple

from .._base import checks
from ..problems._catalog import SUITES
from ._fields import at, checked_text, whole_numbers
from ._source import Source

_USUAL = {"instances": range(1, 16), "runs": 1}  # COCO's custom: one run on each of 15 instances.


class Entry(NamedTuple):
    place: int  # Of its table among the spec's problems.
    keys: dict[str, Any]
    suite: str | None = None  # The label of the suite that it comes from.


def expanded(source: Source, index: int, keys: dict[str, Any], top: dict[str, Any]) -> list[Entry]:
    given = keys["name"]
    suite = given.strip().lower() if isinstance(given, str) else None
    if suite not in SUITES:
        if "functions" in keys:
            raise ValueError(
                f"{source.place('problems', index, 'functions')}: functions picks from a suite, "
                f"such as {', '.join(SUITES)}, and {given!r} is not one"
            )
        return [Entry(index, keys)]
    names, keys = SUITES[suite], dict(keys)
    with at(source, "problems", index, "functions"):
        numbers = whole_numbers("functions", keys.pop("functions", range(1, len(names) + 1)))
        numbers = [checks.integer(f"a function of {suite}", n, 1, len(names)) for n in numbers]
    with at(source, "problems", index, "label"):
        label = checked_text("label", keys.get("label", suite))
    usual = {name: value for name, value in _USUAL.items() if name not in top}
    return [
        Entry(index, usual | keys | {"name": names[n - 1], "label": f"{label}_f{n}"}, label)
        for n in numbers
    ]

"""A spec's `algorithms`: one method for each point of a table's grid."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import _names
from .._base.numeric import precision
from .._base.struct import Struct, per_run_parts
from .._core.algorithm import Algorithm
from .._storage.fingerprints import changed_fields, describe_setting
from ..algorithms import ALGORITHMS, Auto, QuasiNewton
from ._code import algorithm_code, file_code
from ._fields import at, checked_keys, checked_text, listed
from ._source import Source

# Each value is first checked alone, to find its line; these keep other options out of its way.
_ROOM = {"elites": {"population_size": 2**30}}


class Method(NamedTuple):
    label: str
    name: str
    options: dict[str, Any]  # As given, in one spelling.
    algorithm: Algorithm
    only: list[str] | None  # The labels of the problems that it runs on.
    place: str
    code: str  # The user's own.

    @property
    def takes_gradients(self) -> bool:
        """A comparison is by values alone, unless the spec asks."""
        return isinstance(self.algorithm, Auto | QuasiNewton) and bool(self.algorithm.gradients)


def options_text(options: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in sorted(options.items()))


class _Given(NamedTuple):
    """A name or a value of the spec. For `file.py:name`, `item` is what the file defines."""

    item: Any
    name: str | None = None
    code: str = ""


def _loaded(given: Any, source: Source, dtype: str) -> _Given:
    if not _names.names_file(given):
        return _Given(given)
    with precision(np.dtype(dtype)):  # For the arrays that the file makes as it loads.
        item, name = _names.load_algorithm(checked_text("name", given), source.folder)
    return _Given(item, name, file_code(_names.split_reference(given, source.folder)[0], name))


def read_methods(
    source: Source, index: int, entry: Mapping[str, Any], dtype: str
) -> Iterator[Method]:
    names = listed(next(v for key, v in entry.items() if str(key).strip().lower() == "name"))
    if not names:
        raise ValueError(f"{source.place('algorithms', index, 'name')}: name is an empty list")
    for given in names:
        with at(source, "algorithms", index, given):
            base = _loaded(given, source, dtype)
            name, kind, preset = _base(base.item)
            name = base.name or name
        known = "name", "label", "problems", *_names.option_names(kind)
        keys = checked_keys(source, "algorithms", index, entry, known)
        with at(source, "algorithms", index, "label"):
            label = checked_text("label", keys.pop("label", name))
        only = keys.pop("problems", None)
        del keys["name"]
        axes = []
        for key, values in keys.items():
            with at(source, "algorithms", index, key):
                axis = [
                    _loaded(value, source, dtype) if key == "algorithm" else _Given(value)
                    for value in listed(values)
                ]
                # The user's class may have fields without a default.
                for value in () if isinstance(base.item, type) else axis:
                    _names.make_algorithm(base.item, {key: value.item} | _ROOM.get(key, {}))
                axes.append(axis)
        for point in itertools.product(*axes):
            with at(source, "algorithms", index, given):
                chosen = {key: value.item for key, value in zip(keys, point, strict=True)}
                algorithm = _names.make_algorithm(base.item, chosen)
                if per_run_parts(algorithm):
                    raise ValueError("a sweep takes no per_run; give the option a list")
                options = {key: _plain(getattr(algorithm, key)) for key in (*preset, *keys)}
            codes = algorithm_code(algorithm), *(part.code for part in (base, *point))
            yield Method(
                label,
                name,
                options,
                algorithm,
                None if only is None else listed(only),
                source.place("algorithms", index, given),
                "\n".join(filter(None, codes)),
            )


def _base(given: object) -> tuple[str, type, list[str]]:
    """For a name, a class or an object: the name, the class, and the options that it sets."""
    if not _names.is_algorithm(given):
        name = _names.algorithm_name(given)
        return name, ALGORITHMS[name], []
    kind, preset = (given, {}) if isinstance(given, type) else (type(given), changed_fields(given))
    names = {kind: name for name, kind in ALGORITHMS.items()}
    return names.get(kind, kind.__name__.lower()), kind, list(preset)


def _plain(value: object) -> Any:
    """An option as JSON can hold it; a part is written as a spec would write it."""
    if isinstance(value, Struct):
        # The first field shows even at its default: truncation(ratio=0.5) says more.
        first = {item.name: getattr(value, item.name) for item in dataclasses.fields(value)[:1]}
        fields = {key: item for key, item in first.items() if item is not None}
        plain = {key: _plain(item) for key, item in (fields | changed_fields(value)).items()}
        return f"{type(value).__name__.lower()}({options_text(plain)})"
    if isinstance(value, str | int | float | None):
        return value
    return describe_setting(value)

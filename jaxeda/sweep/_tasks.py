"""A spec's `problems`: one task for each dimension and instance."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .. import _names, problems
from .._base import checks
from .._base.extras import require
from .._base.numeric import precision
from .._base.struct import PyTree
from .._core import memory
from .._core.front import LARGEST_FRONT
from .._domain.flatten import flatten
from .._objective.host import Host, host, unwrapped
from ..problems._catalog import CATALOG, SUITES
from ..problems._posing import (
    HOST_OPTIONS,
    PRECISION,
    default_dtype,
    hosted,
    implied_dim,
    pose,
    reference_point,
)
from ._code import file_code, function_code
from ._fields import at, checked_text, listed, optional, scalar, whole_numbers
from ._hits import stored_targets
from ._source import Source
from ._suites import Entry

MAX_RUNS = 50_000_000
_MOST_TARGETS = 1000
_OBJECTIVES_IN_A_HISTORY = 3  # With more, a hypervolume in each generation outweighs the search.
_front_size = optional(checks.integer, 2, LARGEST_FRONT)
_BUDGETS = {"max_evals", "max_evals_per_dim"}


def _targets(name: str, values: Any) -> list[float] | None:
    if values is None:
        return None
    if len(listed(values)) > _MOST_TARGETS:
        raise ValueError(f"{name} may hold {_MOST_TARGETS:,} values, got {len(listed(values)):,}")
    targets = [checks.number(name, scalar(name, value)) for value in listed(values)]
    if not np.isfinite(targets).all():
        raise ValueError(f"{name} must be finite, got {values}")
    return targets


# Keys that may stand at the top or in a problem: each one's default and check.
SETTINGS: dict[str, tuple[Any, Callable[[str, Any], Any]]] = {
    "runs": (30, optional(checks.integer, 1, MAX_RUNS)),
    "seed": (0, optional(checks.integer, 0)),
    "max_evals": (None, optional(checks.integer)),
    "max_evals_per_dim": (None, optional(checks.integer)),
    "max_generations": (None, optional(checks.integer)),
    "target": (None, optional(checks.number)),
    "targets": (None, _targets),
    "precision": (
        PRECISION,
        lambda name, value: None if value is False else checks.number(name, scalar(name, value), 0),
    ),
    "tol": (None, optional(checks.number, 0)),
    "dtype": (None, optional(checks.one_of, ["float32", "float64"])),
    "history": (
        50,
        lambda name, value: (
            50 * value if isinstance(value, bool) else checks.integer(name, value, 0, 10_000)
        ),
    ),
    "tile_size": (None, optional(checks.integer, 1, 2**20)),
}
PROBLEM_KEYS = (
    "name",
    "label",
    "dims",
    "instances",
    "functions",
    "lower",
    "upper",
    "x0",
    "scale",
    "maximize",
    "reference",
    "size",
    "host",
    *HOST_OPTIONS,
    *SETTINGS,
)


class Task(NamedTuple):
    label: str
    name: str
    fun: Any  # A `Host`, if Python evaluates it.
    own: bool  # Whether the user gave the function, rather than a name from the catalog.
    space: PyTree
    dim: int
    instance: int
    runs: int
    settings: dict[str, Any]  # All that a result depends on, beside the algorithm and the code.
    tile_size: int | None
    code: str
    optimum: float | None
    suite: str | None  # The label of the suite that it belongs to.

    @property
    def targets(self) -> np.ndarray:
        """The values whose hitting times a run records. The last is its `target`, if it has one."""
        own = self.settings["target"]
        return np.r_[stored_targets(self.optimum, self.settings), [] if own is None else own]

    @property
    def on_host(self) -> bool:
        return isinstance(self.fun, Host)

    @property
    def stored_settings(self) -> dict[str, Any]:
        stored = self.settings | {"name": "your function" if self.own else self.name}
        # A cache changes what counts as an evaluation, and a timeout which ones fail.
        return stored | {
            name: getattr(self.fun, name) or None for name in ("cache", "timeout") if self.on_host
        }


def _host_option(name: str, value: Any) -> Any:
    checked = host(abs, **{name: scalar(name, value) if name == "timeout" and value else value})
    return getattr(checked, name)


def changed_setting(old: dict[str, Any], new: dict[str, Any], same_instance: bool) -> str | None:
    """The first stored setting that differs. A target from `precision` goes with the instance."""
    for name, value in new.items():
        follows_optimum = name == "target" and not same_instance and new["precision"] is not None
        if old.get(name) != value and not follows_optimum:
            return name
    return None


def _inherited(source: Source, entry: Entry, top: dict[str, Any]) -> dict[str, Any]:
    """The keys at the top. A problem's own budget, of either kind, replaces the one there."""
    for keys, section in (top, ""), (entry.keys, "problems"):
        if all(keys.get(name) is not None for name in _BUDGETS):
            place = source.place(section, entry.place, "max_evals_per_dim")
            raise ValueError(f"{place}: give max_evals or max_evals_per_dim, and not both")
    replaced = _BUDGETS if _BUDGETS & entry.keys.keys() else ()
    return {name: value for name, value in top.items() if name not in replaced}


def _check_front(source: Source, entry: Entry, settings: dict[str, Any]) -> None:
    if settings["reference"] is None:
        if settings["size"] is not None:
            place = source.place("problems", entry.place, "size")
            raise ValueError(f"{place}: size is that of a front, so it needs a reference point")
        return
    require("sweep", "moocore")
    unfit = [name for name in ("target", "targets", "tol") if settings[name] is not None]
    with at(source, "problems", entry.place, "reference"):
        if unfit:
            raise ValueError(
                f"a problem with a reference has several objectives, and so no {unfit[0]}; "
                "give that only to the other problems"
            )
        if settings["maximize"]:
            raise ValueError("a front minimizes every objective; negate those to be maximized")


def read_tasks(source: Source, entry: Entry, top: dict[str, Any]) -> Iterator[Task]:
    index, keys, top = entry.place, entry.keys, _inherited(source, entry, top)

    def checked(name: str, default: Any, check: Callable[[str, Any], Any]) -> Any:
        with at(source, *(("problems", index) if name in keys else ("", 0)), word=name):
            return check(name, keys.get(name, top.get(name, default)))

    def numbers(name: str, values: Any) -> list[Any]:
        return [optional(checks.integer, 0)(name, value) for value in listed(values)]

    def instances(key: str, values: Any) -> list[Any]:
        found = whole_numbers(key, values)
        if np.isscalar(values) and str(values).strip().replace(".", "").isdigit():  # Maybe a count.
            raise ValueError(f'instances takes a list, such as [1, 2, 3] or "1-15", got {values!r}')
        if key not in keys and not has_instances():
            return [1]
        if found != [1] and not has_instances():
            complaint = f"{name} has only one instance; for more seeds, raise runs"
            if len(found) > 1:
                raise ValueError(complaint)
            checks.warn(complaint)  # Stored sweeps may have such a number in their cells' names.
        return found

    def has_instances() -> bool:
        return own is None and CATALOG[name].has_instances

    def vector(name: str, value: object) -> Any:
        return (
            None
            if value is None
            else np.asarray(
                checks.number(name, scalar(name, value) if isinstance(value, str) else value)
            ).tolist()
        )

    settings = {name: checked(name, *rule) for name, rule in SETTINGS.items()}
    settings["dtype"] = settings["dtype"] or default_dtype()
    vectors = {name: checked(name, None, vector) for name in ("lower", "upper", "x0", "scale")}
    settings |= vectors
    settings["maximize"] = checked("maximize", False, checks.switch)
    settings["reference"] = checked("reference", None, reference_point)
    settings["size"] = checked("size", settings["reference"] and 100, _front_size)
    if len(settings["reference"] or ()) > _OBJECTIVES_IN_A_HISTORY and "history" not in top | keys:
        settings["history"] = 0
    _check_front(source, entry, settings)
    options = {name: checked(name, usual, _host_option) for name, usual in HOST_OPTIONS.items()}
    on_host = checked("host", False, checks.switch)
    runs, tile, per_dim = map(settings.pop, ("runs", "tile_size", "max_evals_per_dim"))
    given = keys["name"]
    label = checked("label", None, lambda name, value: value and checked_text(name, value))

    own = space = None
    with at(source, "problems", index, given):
        if callable(given):
            own, plain = hosted(given, on_host, **options), unwrapped(given)
            name = getattr(plain, "__name__", getattr(plain, "name", "function"))
            space = getattr(plain, "space", None)
            code = function_code(plain, with_data=isinstance(own, Host))
        elif _names.names_file(name := checked_text("name", given)):
            # Arrays that the file makes as it loads must have the sweep's precision.
            with precision(np.dtype(settings["dtype"])):
                loaded, space, found = _names.load_function(name, source.folder)
            own = hosted(loaded, on_host, **options)
            code = file_code(_names.split_reference(name, source.folder)[0], found, "space")
        else:
            name, code = checks.one_of("problem", name, [*problems.NAMES, *SUITES]), ""
    dims = [None] if space is not None and "dims" not in keys else checked("dims", None, numbers)
    for dim, instance in itertools.product(dims, checked("instances", [1], instances)):
        with at(source, "problems", index, given):
            dim = implied_dim(vectors.values()) if dim is None else dim
            if dim is None and space is None:
                raise ValueError(f"{name} needs dims, here or at the top of the spec")
            fun, usual = own, space
            if own is None:
                assert dim is not None
                named = problems.get(name, dim, instance=instance if has_instances() else 1)
                fun, usual = hosted(named, on_host, **options), named.space
            posed = pose(
                fun, usual, dim, *(settings[key] for key in ("lower", "upper", "x0", "maximize"))
            )
            if settings["reference"] is not None:
                posed = posed._replace(optimum=None)
            margin, dtype = settings["precision"], settings["dtype"]
            memory.check_space(posed.space, np.dtype(dtype))
            aim: dict[str, Any] = {"precision": None}
            if settings["target"] is None and margin is not None and posed.optimum is not None:
                aim = {"target": posed.target(margin, dtype)}
            variables = flatten(
                posed.space, posed.x0, settings["scale"], np.dtype(dtype), False
            ).dim
            if per_dim is not None:
                aim["max_evals"] = checks.integer(
                    "max_evals_per_dim times dim", per_dim * variables
                )
            yield Task(
                label=label or name,
                name=name,
                fun=fun,
                own=own is not None,
                space=posed.space,
                dim=variables,
                instance=instance,
                runs=runs,
                settings=settings | aim | {"x0": posed.x0},
                tile_size=tile,
                code=code,
                optimum=posed.optimum,
                suite=entry.suite,
            )

"""The arrays of files from earlier releases, in the form of today's states.

A stored run is a record and a search. The record, which is all else in the state, only ever gains
fields. The search of a named algorithm does too. That of the default is tagged, and a release may
replace it: `carrying_over` then begins today's from the stored model. Nothing outside these two
files knows of earlier forms.
"""

import os
from typing import Any

import jax
import numpy as np

from .._base import checks
from .._base.struct import PyTree
from .._core.convergence import Convergence
from .._core.recent import Recent, Repeats
from .._core.state import State, Waiting
from ..algorithms.auto._auto import AutoSearch
from ..algorithms.auto._standing import Standing
from ..algorithms.linkage._loosening import Loosening
from ..algorithms.local._quasi_newton import Approach
from ..algorithms.offspring._equalities import Repairs
from ..algorithms.papers._srp import Search as SRPSearch
from .carrying_over import Place, carried_over, stored_summary
from .paths import Arrays, blank, fits, named, nodes, resized, under

# Zeros stand for nothing yet in these, and infinity in those of the last line.
_ADDED_KINDS = Waiting | Convergence | Recent | Repeats | Repairs
_ADDED_KINDS |= Standing | Approach | Loosening
_ADDED_FIELDS = (
    ".model['networks']",
    ".log_reach",
    ".idle_rounds",
    ".trail",
    ".log_boost",
    ".njev",
    ".warm_starts",
    ".anchor",
)
_ADDED_VALUES = ".repeats.value", ".batch_means", ".standing.top", ".standing.record"


def tags(tree: PyTree) -> dict[str, str]:
    """Those of its searches, by their paths. A file keeps them in its notes, as `searches`."""
    return dict.fromkeys(nodes(AutoSearch, tree), AutoSearch.TAG)


def drew_other_numbers(notes: dict[str, Any]) -> bool:
    """Whether a checkpoint is from before today's random generator."""
    return notes["format"] < 9


def migrated(
    arrays: Arrays, like: PyTree, source: str | os.PathLike[str], notes: dict[str, Any]
) -> tuple[Arrays, bool]:
    """Also whether a run will now ask for other points than it would have.

    Arrays that fit no known form are left as they are, for the caller to refuse.
    """
    added, version, stored_tags = _added_later(like), notes["format"], notes.get("searches", {})
    if not isinstance(stored_tags, dict):
        raise ValueError(f"{source} is damaged: its notes cannot be read")
    has_changed = drew_other_numbers(notes)
    for prefix, state in nodes(State, like).items():
        arrays = _without(arrays, f"{prefix}.trend.")
        for name, search in nodes(AutoSearch, state.search, f"{prefix}.search").items():
            place, tag = Place(prefix, state, name, search), stored_tags.get(name)
            new = None if tag == search.TAG else _todays_auto(arrays, place, tag, version, source)
            arrays, has_changed = new or arrays, has_changed or new is not None
        for name, srp in nodes(SRPSearch, state.search, f"{prefix}.search").items():
            if "factor" not in srp.model and f"{name}.model['factor']" in arrays:
                # On categories it had a Gaussian. Each generation fits its model anew.
                arrays = _without(arrays, f"{name}.model['factor']")
                added, has_changed = added | blank(srp.model, f"{name}.model"), True
        if state.summary is None:  # A checkpoint holds the model only for `carrying_over`.
            arrays = _without(arrays, f"{prefix}.summary[")
    return added | arrays, has_changed


def _without(arrays: Arrays, *prefixes: str) -> Arrays:
    return {name: array for name, array in arrays.items() if not name.startswith(prefixes)}


def _todays_auto(
    arrays: Arrays, place: Place, tag: str | None, version: int, source: str | os.PathLike[str]
) -> Arrays | None:
    """All arrays, with today's search in this place. None if the stored one is no earlier Auto."""
    (prefix, state, name, search), old = place, under(arrays, place.name)
    if not tag and not _is_of_auto(old, state, search, version):
        return None
    kept = {} if tag else _kept_members(old, search)
    is_replaced = len(kept) < len(search.searches)
    if not tag and is_replaced and not _may_be_replaced(state, search, version):
        return None
    if (new := carried_over(arrays, place, kept)) is None:
        return None
    if is_replaced:
        checks.warn(
            f"{source} holds a search of an earlier Auto. Its best point, counts and history "
            "carry over, and it goes on with today's Auto from the stored model"
        )
        arrays = _without(arrays, f"{prefix}.summary[") | stored_summary(arrays, place)
    if tag or version < 5:
        arrays = _with_room_for_waiting_rows(arrays, state.waiting, f"{prefix}.waiting")
    return _without(arrays, f"{name}.") | {name + path: array for path, array in new.items()}


def _kept_members(old: Arrays, search: AutoSearch) -> dict[int, Arrays]:
    """In a file without tags, the searches of those members that are still the same."""
    if any(path.endswith(".scan.base") for path in old) and not any(".pool." in p for p in old):
        return {}  # A portfolio of release 0.2 numbered its phases otherwise.
    kept, old = {}, {path: array for path, array in old.items() if ".pool." not in path}
    for index, member in enumerate(search.searches):
        like, added = named(member), _added_later(member)
        for place in ".chosen", f".chosen.searches[{index}]", ".companion.search":
            own = added | under(old, place)
            if all(fits(own.get(path), like.get(path)) for path in own | like):
                kept[index] = own
    return kept


def _may_be_replaced(state: State, search: AutoSearch, version: int) -> bool:
    """Where it cannot be, a search that does not fit belongs to other settings."""
    lacked_prices = bool(search.noisy and state.domain.constraint_rows)
    return version < 5 or state.domain.has_gradients or lacked_prices


def _is_of_auto(old: Arrays, state: State, search: AutoSearch, version: int) -> bool:
    """For a file without tags. In release 0.1, Auto was a portfolio, or one or two stages."""

    def has(field: str) -> bool:
        return any(name.startswith(field) for name in old)

    had_stages = bool(search.noisy or state.domain.discrete.any())
    has_stages = had_stages and has(".searches[0]") and not has(".searches[2]")
    return has(".chosen") or (version <= 2 and (has(".scan.base") or has_stages))


def _added_later(like: PyTree) -> Arrays:
    leaves = named(like).items()
    added = {name: np.zeros_like(leaf) for name, leaf in leaves if name.endswith(_ADDED_FIELDS)}
    for prefix, node in nodes(_ADDED_KINDS, like).items():
        added |= blank(node, prefix)
    added |= {name: np.full_like(a, np.inf) for name, a in leaves if name.endswith(_ADDED_VALUES)}
    for prefix, state in nodes(State, like).items():
        unknown = jax.tree.map(np.zeros_like, state.summary)  # `State.model` knows the mark.
        unknown = unknown and unknown | {"std": unknown["std"] - 1}
        added |= named(unknown, f"{prefix}.summary")
    return added


def _with_room_for_waiting_rows(arrays: Arrays, like: Waiting | None, prefix: str) -> Arrays:
    """The widest batch sets the room. Rows that lose theirs have been counted already."""
    rows = named(like and like.rows, f"{prefix}.rows").items()
    return arrays | {
        name: resized(np.atleast_1d(arrays[name]), leaf.shape[-1], axis=-1)
        for name, leaf in rows
        if name in arrays
    }

"""A search of today's default, for a stored run whose own method has been replaced."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from .._base import checks
from .._base.numeric import precision
from .._core.state import State
from .._domain.domain import Domain
from ..algorithms import Auto
from ..algorithms.auto._auto import AutoSearch
from .paths import Arrays, blank, fits, named, under

# Where searches keep each part of the model.
_FIELDS = {
    "mean": (".leader['mean']", ".chosen.mean", ".search.searches[0].mean"),
    "std": (".leader['std']", ".chosen.std", ".search.searches[0].std"),
    "step": (".sigma",),
    "restarts": (".restarts", ".descents.attempts"),
}


class Place(NamedTuple):
    """A search of today's and the state around it, each after its path."""

    prefix: str
    state: State
    name: str
    search: AutoSearch


def carried_over(arrays: Arrays, place: Place, kept: dict[int, Arrays]) -> Arrays | None:
    """The search's arrays. Members that are not `kept` begin at the stored model.

    None if the stored state is of another space.
    """
    prefix, like, name, search = place
    old, parts = under(arrays, prefix), (like.key, like.domain, like.nfev)
    paths = named(like.key, ".key") | named(like.domain, ".domain") | named(like.nfev, ".nfev")
    if not all(fits(old.get(path), leaf) for path, leaf in paths.items()):
        return None
    new = blank(search, "")
    if len(kept) < len(search.searches):
        key, domain, _ = jax.tree.unflatten(jax.tree.structure(parts), map(old.get, paths))
        new = _begun(search, key, domain, _stored_model(old))
    for index, own in kept.items():
        new |= {f".searches[{index}]{path}": array for path, array in own.items()}
    if search.turns is not None:
        stored = under(arrays, name)
        among_members = stored.get(
            ".chosen.leader", stored.get(".turns.leader", new[".turns.leader"])
        )
        leader = np.where(
            stored.get(".companion.leads", False), len(search.searches) - 1, among_members
        )
        new |= {".turns.nfev": old[".nfev"], ".turns.leader": leader.astype(np.int32)}
    return new


def stored_summary(arrays: Arrays, place: Place) -> Arrays:
    """The model that the state is to show until its next step."""
    model, like = _stored_model(under(arrays, place.prefix)), place.state.summary
    shown = {part: array for part, array in model.items() if part in (like or {})}
    return blank(like, f"{place.prefix}.summary") | named(shown, f"{place.prefix}.summary")


def _begun(search: AutoSearch, key: np.ndarray, domain: Domain, model: Arrays) -> Arrays:
    """A first search around the model's mean."""
    centre = np.where(np.isnan(model["mean"]), domain.start, model["mean"])
    around = domain.replace(start=np.clip(centre, domain.lower, domain.upper), warm=True)
    # Only whether there is a budget decides which members there are.
    for budget in None, checks.MAX_COUNT:
        algorithm = Auto(search.population_size, noisy=search.noisy, budget=budget)
        if len(algorithm.member_algorithms(around)) == len(search.searches):
            break
    start = functools.reduce(lambda f, _: jax.vmap(f), centre.shape[:-1], algorithm.start)
    with precision(domain.dtype):
        new = named(jax.device_get(jax.jit(start)(key, around)))

    steps = model["std"] / np.where(domain.scale > 0, domain.scale, 1)
    known = model | {"step": np.fmax(np.max(steps, axis=-1), np.finfo(domain.dtype).eps)}
    for part, fields in _FIELDS.items():
        own = np.asarray(known[part])
        places = (path for path in new if f".search{path}".endswith(fields))
        new |= {path: own for path in places if fits(own, new[path])}
    return new


def _stored_model(old: Arrays) -> Arrays:
    """Files before state format 4 and checkpoint format 8 have it only inside the search."""
    model = {"mean": old.get(".best_point", old[".domain.start"]), "std": old[".domain.scale"]}
    model["restarts"] = np.zeros_like(old[".nfev"])
    has_summary = np.all(old.get(".summary['std']", -1) >= 0)
    for part, usual in model.items():
        places = [f".summary['{part}']"] if has_summary else []
        places += sorted((name for name in old if name.endswith(_FIELDS[part])), key=len)
        model[part] = next((old[name] for name in places if fits(old.get(name), usual)), usual)
    return model

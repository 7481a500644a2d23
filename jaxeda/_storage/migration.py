"""The arrays of files from earlier releases, in the form of today's states.

Nothing outside this file knows of those forms.
"""

import functools
from typing import Any

import jax
import numpy as np

from .._base import checks
from .._base.numeric import precision
from .._core.convergence import Convergence
from .._core.recent import Recent, Repeats
from .._core.state import State, Waiting
from ..algorithms import Auto
from ..algorithms.auto._attempt_kinds import DIFFERENCES, GAUSSIAN, LINE, SCAN
from ..algorithms.auto._auto import AutoSearch, Companion
from ..algorithms.auto._pooling import Pool
from ..algorithms.auto._portfolio import Search as PortfolioSearch
from ..algorithms.compose._lagrangian import Search as LagrangianSearch
from ..algorithms.eda._parzen import MOST_POINTS
from ..algorithms.linkage._linkage import Search as LinkageSearch
from ..algorithms.linkage._linkage import has_long_moves
from ..algorithms.local._annealing import Search as AnnealingSearch
from ..algorithms.offspring._equalities import Repairs
from ..algorithms.papers._srp import Search as SRPSearch
from ..algorithms.strategies._low_rank import Search as LowRankSearch
from ..algorithms.strategies._mirrored import Search as MirroredSearch

Arrays = dict[str, np.ndarray]
# CEGNA's next generation learns its networks anew, and LowRankES begins without noise.
_BLANK_AT_FIRST = ".model['networks']", ".log_reach", ".idle_rounds", ".trail", ".log_boost"
_UNKNOWN_AT_FIRST = ".repeats.value", ".batch_means"
# Today's phase for each of a portfolio that had one for each size of Gaussian.
_PORTFOLIO_PHASES = np.array([GAUSSIAN] * 3 + [SCAN, LINE, DIFFERENCES], np.int32)


def migrated(arrays: Arrays, like: Any, source: Any, version: int) -> tuple[Arrays, bool]:
    """Also whether a run will now ask for other points than it would have.

    Arrays that fit no known form are left as they are, for the caller to refuse.
    """
    has_changed = False
    for prefix, state in _nodes(State, like).items():
        arrays = {k: a for k, a in arrays.items() if not k.startswith(f"{prefix}.trend.")}
        search, release = f"{prefix}.search", None
        for name, mark in _nodes(AutoSearch, state.search, search).items():
            if f"{name}.restarts" in arrays:
                arrays = _with_todays_auto(arrays, state, prefix, mark, name)
                release = release if f"{name}.restarts" in arrays else "0.1"
        for name, mark in _nodes(AutoSearch, state.search, search).items():
            if isinstance(mark.chosen, MirroredSearch) and f"{name}.chosen.stage" in arrays:
                arrays = _with_open_es(arrays, state, prefix, mark, name)
                release, has_changed = release or "0.2", True
        for name, portfolio in _nodes(PortfolioSearch, state.search, search).items():
            if f"{name}.phase" in arrays and f"{name}.pool.batches" not in arrays:
                has_changed |= state.domain.padding is not None  # Its batches have other widths.
                arrays, release = _with_pool(arrays, portfolio.pool, name), release or "0.2"
        for name, companion in _nodes(Companion, state.search, search).items():
            if f"{name}.spent" not in arrays and _fits(
                arrays.get(f"{prefix}.nfev"), companion.spent
            ):
                # Annealing takes its turn when that is due, and an estimator's turn is over.
                anneals, nfev = (
                    isinstance(companion.search, AnnealingSearch),
                    arrays[f"{prefix}.nfev"],
                )
                arrays = arrays | {
                    f"{name}.spent": nfev if anneals else np.full_like(nfev, MOST_POINTS)
                }
                release, has_changed = (
                    release or ("0.2" if anneals else None),
                    has_changed or anneals,
                )
        for name, mark in _nodes(AutoSearch, state.search, search).items() if version < 6 else ():
            arrays = _with_prices(arrays, mark, name)
        for name, srp in _nodes(SRPSearch, state.search, search).items():
            if "factor" not in srp.model and f"{name}.model['factor']" in arrays:
                # On categories it had a Gaussian. Each generation fits its model anew.
                blank = _named(jax.tree.map(np.zeros_like, srp.model), f"{name}.model")
                arrays, has_changed = blank | arrays, True
                del arrays[f"{name}.model['factor']"]
        has_changed |= version < 4 and _draws_by_the_proposals_key(state)
        if release:
            checks.warn(
                f"{source} holds a search of the Auto of release {release}. Its best point, its "
                "counts and its Gaussian carry over, and it goes on with today's Auto"
            )
            arrays = _with_room_for_waiting_rows(arrays, state.waiting, f"{prefix}.waiting")
            has_changed |= release == "0.1"
    return _added_later(like) | arrays, has_changed


def _draws_by_the_proposals_key(state: State) -> bool:
    """Before format 4, the library's own algorithms got another key in `propose` than a user's."""
    domain = state.domain
    kinds = {
        LinkageSearch: has_long_moves(domain),
        LowRankSearch: domain.discrete.any(),
        PortfolioSearch: domain.fitted(domain.dim + 1) > domain.dim + 1,
    }
    return any(draws and _nodes(kind, state.search) for kind, draws in kinds.items())


def _with_prices(arrays: Arrays, mark: AutoSearch, prefix: str) -> Arrays:
    """Under noise, Auto had no multipliers."""
    for name, priced in _nodes(LagrangianSearch, mark, prefix).items():
        if f"{name}.sigma" in arrays:
            arrays = {k.replace(f"{name}.", f"{name}.inner.", 1): a for k, a in arrays.items()}
            arrays |= _named(jax.tree.map(np.zeros_like, priced.prices), f"{name}.prices")
    return arrays


def _with_pool(arrays: Arrays, like: Pool, name: str) -> Arrays:
    phase = arrays[f"{name}.phase"]
    is_known = np.isin(phase, range(len(_PORTFOLIO_PHASES)))
    if phase.dtype == np.int32 and is_known.all():
        arrays = arrays | {f"{name}.phase": np.asarray(_PORTFOLIO_PHASES[phase])}
    return arrays | _named(jax.tree.map(np.zeros_like, like), f"{name}.pool")


def _nodes(kind: Any, tree: Any, prefix: str = "") -> dict[str, Any]:
    found = jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, kind))
    return {prefix + jax.tree_util.keystr(k): node for k, node in found if isinstance(node, kind)}


def _named(tree: Any, prefix: str = "") -> dict[str, Any]:
    return _nodes(np.ndarray | np.generic | jax.Array, tree, prefix)


def _added_later(like: Any) -> Arrays:
    leaves = _named(like).items()
    added = {name: np.zeros_like(leaf) for name, leaf in leaves if name.endswith(_BLANK_AT_FIRST)}
    kinds = Waiting | Convergence | Recent | Repeats | Companion | Repairs
    for prefix, node in _nodes(kinds, like).items():
        added |= _named(jax.tree.map(np.zeros_like, node), prefix)  # Zeros stand for nothing yet.
    added |= {
        name: np.full_like(a, np.inf) for name, a in leaves if name.endswith(_UNKNOWN_AT_FIRST)
    }
    for prefix, state in _nodes(State, like).items():
        unknown = jax.tree.map(np.zeros_like, state.summary)  # `State.model` knows the mark.
        unknown = unknown and unknown | {"std": unknown["std"] - 1}
        added |= _named(unknown, f"{prefix}.summary")
    return added


def _fresh_auto(
    arrays: Arrays, like: State, prefix: str, mark: AutoSearch, name: str
) -> Arrays | None:
    """A first search of today's, on the stored domain. None if that is another."""
    shapes = _named((like.key, like.domain))
    stored = _named(like.key, f"{prefix}.key") | _named(like.domain, f"{prefix}.domain")
    if not all(map(_fits, map(arrays.get, stored), shapes.values())):
        return None
    key, domain = jax.tree.unflatten(
        jax.tree.structure((like.key, like.domain)), [arrays[part] for part in stored]
    )
    start = Auto(mark.population_size, noisy=mark.noisy).start
    with precision(domain.dtype):
        start = functools.reduce(lambda f, _: jax.vmap(f), np.shape(like.nfev), start)
        return _named(jax.device_get(jax.jit(start)(key, domain)), name)


def _with_open_es(arrays: Arrays, like: State, prefix: str, mark: AutoSearch, name: str) -> Arrays:
    """Under noise in many dimensions, Auto had restarts of CMAES. Their leader carries over."""
    if (fresh := _fresh_auto(arrays, like, prefix, mark, name)) is None:
        return arrays
    for part in "mean", "std":
        old = arrays.get(f"{name}.chosen.leader['{part}']")
        if _fits(old, fresh[f"{name}.chosen.{part}"]):
            fresh[f"{name}.chosen.{part}"] = np.asarray(old)
    return {key: a for key, a in arrays.items() if not key.startswith(f"{name}.")} | fresh


def _with_todays_auto(
    arrays: Arrays, like: State, prefix: str, mark: AutoSearch, name: str
) -> Arrays:
    """A fresh search, in which the member that was the whole of the old one has its arrays."""
    if (fresh := _fresh_auto(arrays, like, prefix, mark, name)) is None:
        return arrays
    if isinstance(mark.chosen, MirroredSearch):  # It takes the form of the next release.
        return {key.replace(f"{name}.", f"{name}.chosen.", 1): a for key, a in arrays.items()}
    old = {key[len(name) :]: array for key, array in arrays.items() if key.startswith(f"{name}.")}
    sign = ".scan.base" if ".scan.base" in old else ".stage"  # Of a portfolio, or of stages.
    member = next((key.removesuffix(sign) for key in fresh if key.endswith(sign)), None)
    first = [key for key in old if key.startswith((".searches[0]", ".scan"))]
    if not (first and all(_fits(old[key], fresh.get(f"{member}{key}")) for key in first)):
        return arrays

    if ".spent" in old:  # Today there are more kinds of attempt, and a low-rank Gaussian.
        old[".spent"] = _resized(old[".spent"], fresh[f"{member}.spent"].shape[-1])
        old[".gaussian.diagonal"] = old.get(".gaussian.factor", np.zeros(0))
    elif not all(_fits(array, fresh.get(f"{member}{key}")) for key, array in old.items()):
        # The second stage is another today, so the first one goes on.
        old = {key: a for key, a in old.items() if not key.startswith((".stage", ".searches[1]"))}
    if (leader := f"{name}.chosen.leader") in fresh:  # Of two members that take turns.
        fresh[leader] = np.full_like(fresh[leader], str(member).endswith("[1]"))
    # A portfolio takes the form of the next release, from which it is migrated in turn.
    fresh = {key: array for key, array in fresh.items() if not key.startswith(f"{member}.pool.")}
    kept = {f"{member}{key}": a for key, a in old.items() if _fits(a, fresh.get(f"{member}{key}"))}
    return {key: a for key, a in arrays.items() if not key.startswith(f"{name}.")} | fresh | kept


def _with_room_for_waiting_rows(arrays: Arrays, like: Waiting | None, prefix: str) -> Arrays:
    rows = _named(like and like.rows, f"{prefix}.rows").items()
    return arrays | {k: _resized(arrays[k], leaf.shape[-1]) for k, leaf in rows if k in arrays}


def _fits(array: Any, like: Any) -> bool:
    both = array is not None and like is not None
    return both and (array.shape, array.dtype) == (like.shape, like.dtype)


def _resized(array: np.ndarray, length: int) -> np.ndarray:
    kept = np.atleast_1d(array)[..., :length]
    return np.pad(kept, [*[(0, 0)] * (kept.ndim - 1), (0, length - kept.shape[-1])])

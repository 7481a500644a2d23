"""Programs follow the user's own algorithms, models, selections and optimizers as they are now.

JAX tells their programs apart by class and static fields alone. It would miss a method that was
replaced, or a change in a global that one reads. So each call traces the methods that it needs, and
those traces are a version, which is part of the key of JAX's caches.

A trace past JAX's caches is too slow for every `ask` and `tell`. So a run takes one as it begins,
and another whenever a trace with the caches, which is what a direct call computes, shows a change.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import PyTreeDef

from .._backend import conversions
from .._backend.cost import has_effects
from .._backend.retracing import Trace, trace_afresh, trace_cached
from .._backend.tracing import Program, Traced
from .._base.numeric import cast, precision
from .._base.struct import PyTree, of_run
from .._domain.domain import Domain
from .._objective.optimizer import Optimizer, optimizers_in, parameter_shapes
from .front import empty_front
from .phase import Phase, possible
from .protocol import AlgorithmProtocol, checked_proposal
from .state import Feedback

_version = jax.make_user_context(None)  # JAX's caches are separate for each value.
_versions: dict[Hashable, Hashable] = {}  # By the cached trace, since the last run began.
_FIXED = "jaxeda", "builtins", "numpy"  # Packages whose code and data do not change.


class FeedbackKind(NamedTuple):
    """What kind of feedback `update` gets. Its code may take another branch for each."""

    is_constrained: bool = False
    is_told: bool = False  # Whether it comes through a user's `tell`.


def version_of(
    algorithm: AlgorithmProtocol,
    domain: Domain,
    search: PyTree = None,
    *,
    proposes: bool = False,
    learns_from: FeedbackKind | None = None,
) -> Hashable:
    """Trace the user's code in an algorithm, and give None if it has none.

    It covers `start` if there is no `search`, `propose` if `proposes` is set, and `update` for the
    feedback that it `learns_from`.
    """
    if _has_users_code(jax.tree.structure(algorithm, is_leaf=_is_optimizer)):
        inputs = algorithm, domain.replace(held=None), search, jax.ShapeDtypeStruct((2,), "uint32")
        methods = functools.partial(_methods, proposes, learns_from)
        parts = [functools.partial(Traced.of, methods, None, inputs, True)]
    elif learns_from is not None:
        shapes = parameter_shapes(domain)
        parts = [functools.partial(own.traced, shapes) for own in optimizers_in(algorithm)]
    else:
        parts = []
    if search is None:
        _versions.clear()
    if not parts:
        return None

    def key(trace: Callable[..., Trace]) -> Hashable:
        return tuple(part(trace).key() for part in parts)

    try:
        with precision(domain.dtype):
            if search is None:
                return key(trace_afresh)
            if (cached := (type(algorithm), key(trace_cached))) not in _versions:
                _versions[cached] = key(trace_afresh)
            return _versions[cached]
    except Exception:  # It may need what only the real call has, which reports any fault.
        return object()


def calls_back(version: Any) -> bool:
    """Whether the code of a version, or of a tuple of them, calls Python as it runs."""
    if isinstance(version, Program):
        return has_effects(version.jaxpr)
    return isinstance(version, tuple) and any(map(calls_back, version))


@contextlib.contextmanager
def scope(version: Hashable, dtype: Any = None) -> Iterator[None]:
    """Let JAX's caches serve only this version. With a `dtype`, it is also that of `precision`."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(precision(dtype))
        if version:
            conversions.forget()
            stack.callback(conversions.forget)
            stack.enter_context(_version(version))
        yield


def _methods(
    proposes: bool,
    learns_from: FeedbackKind | None,
    _: None,
    algorithm: AlgorithmProtocol,
    domain: Domain,
    search: PyTree,
    key: Array,
) -> list[Any]:
    algorithm, domain = of_run((cast(algorithm, domain.dtype), domain), jnp.int32(0))
    results = [search := algorithm.start(key, domain) if search is None else search]
    for number, phase in possible(algorithm.batch_plan(domain)).items():
        results += [number, *phase]
        if proposes:
            results += checked_proposal(algorithm, key, domain, search, number)
        if learns_from is not None:
            feedback = _blank_feedback(domain, number, phase, learns_from)
            results.append(algorithm.update(key, domain, search, feedback))
    methods = [algorithm.phase]
    if learns_from is not None or not proposes:
        methods += [algorithm.summary, algorithm.spread, algorithm.has_settled]
    return [*results, *(method(domain, search) for method in methods)]


def _blank_feedback(
    domain: Domain, number: int, phase: Phase, learns_from: FeedbackKind
) -> Feedback:
    def rows(*sizes: int) -> Array:
        return jnp.zeros((*sizes, phase.width), domain.dtype)

    points, values, zero = rows(domain.dim), rows(), jnp.int32(0)
    has_violations = learns_from.is_constrained and not domain.objectives
    has_rows = domain.constraint_rows and (learns_from.is_constrained or learns_from.is_told)
    return Feedback(
        points=points,
        mask=values == 0,
        cost=values,
        values=values,
        violations=values if has_violations else None,
        generation=zero,
        best_point=domain.start,
        best_cost=values[0],
        improved=zero == 0,
        phase=number,
        original=values.astype(jnp.int32) if learns_from.is_told else None,
        foreign=values == 0 if learns_from.is_told else None,
        constraints=rows(domain.constraint_rows) if has_rows else None,
        objectives=rows(domain.objectives) if domain.objectives else None,
        front=empty_front(domain, domain.objectives, phase.width) if domain.objectives else None,
        gradients=points if phase.takes_gradients else None,
        curvature=jnp.diag(domain.start) if domain.has_residuals else None,
    )


def _is_optimizer(node: object) -> bool:
    return isinstance(node, Optimizer)


@functools.lru_cache(maxsize=64)
def _has_users_code(structure: PyTreeDef) -> bool:
    """Whether a class or a static field in the tree is not the library's own."""
    kind, fields = structure.node_data() or (None, None)
    kind = None if kind is jax.tree_util.Partial else kind  # Its function is in `fields`.
    return _is_users((kind, fields)) or any(map(_has_users_code, structure.children()))


def _is_users(item: Any) -> bool:
    if type(item) in (tuple, list, frozenset):
        return any(map(_is_users, item))
    return str(getattr(item, "__module__", type(item).__module__)).split(".")[0] not in _FIXED

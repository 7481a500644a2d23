"""Programs follow the user's own algorithms, models and selections as they are now.

JAX tells their programs apart by class and static fields alone. It would miss a method that was
replaced, or a change in a global that one reads. So they are traced anew, and what they
compute is part of the key of JAX's caches.
"""

import contextlib
import functools
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from .._base import reads
from .._base.numeric import cast, precision
from .._base.struct import of_run
from .._domain.domain import Domain
from .._objective import conversions
from .._objective.objective import Evaluated
from .._objective.program_digest import program_digest
from .._objective.program_key import array_key
from .._objective.tracing import Traced
from . import generation
from .archive import Archive, Best, WithFront
from .phase import possible

_version = jax.make_user_context(None)  # JAX's caches are separate for each value.


def version_of(algorithm: Any, domain: Domain, *functions: Any, is_step: bool = False) -> Hashable:
    """None if no code of the user's is involved.

    A trace takes a hundred times as long as a step, so for one it is made only if it may tell more.
    """
    parts = _users_parts(jax.tree.structure(algorithm))
    roots = [*parts, *filter(reads.has_users_code, functions)]
    if not roots:
        return None
    # The digest covers what a plain generation does not reach, such as a branch for `tell`.
    is_traced = parts and (not is_step or reads.changes_its_data(*parts))
    return reads.digest_of(*roots), _program_of(algorithm, domain) if is_traced else None


@contextlib.contextmanager
def scope(version: Hashable, dtype: Any = None) -> Iterator[None]:
    """With a `dtype`, it is also that of `precision`."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(precision(dtype))
        if version:
            conversions.forget()
            stack.callback(conversions.forget)
            stack.enter_context(_version(version))
        yield


def _program_of(algorithm: Any, domain: Domain) -> Hashable:
    def every_phase(_: None, algorithm: Any, domain: Domain, key: jax.Array) -> Any:
        algorithm, domain = of_run((cast(algorithm, domain.dtype), domain), jnp.int32(0))
        archive: Archive = WithFront(Best(), 2) if domain.objectives else Best()
        state = archive.start(generation.new_state(algorithm, key, domain))
        for phase in possible(algorithm.batch_plan(domain)):
            offer = generation.propose(algorithm, state, phase)
            found = _made_up(domain, offer.points[0])
            state = generation.absorb(algorithm, archive, state, offer, found, phase)[0]
        return generation.with_summary(algorithm, state), algorithm.spread(domain, state.search)

    inputs = algorithm, domain.replace(held=None), jax.ShapeDtypeStruct((2,), jnp.uint32)
    try:
        with precision(domain.dtype):
            digest, floats = program_digest([Traced.of(every_phase, None, inputs, reusable=True)])
    except Exception:  # It may need what only the real call has, which reports any fault.
        return None
    return digest, tuple(map(array_key, floats))


def _made_up(domain: Domain, values: jax.Array) -> Evaluated:
    def rows(count: int) -> jax.Array | None:
        return jnp.broadcast_to(values, (count, len(values))) if count else None

    violations = values if domain.constraint_rows else None
    return Evaluated(
        values, violations, None, rows(domain.constraint_rows), None, rows(domain.objectives)
    )


@functools.lru_cache(maxsize=64)
def _users_parts(structure: Any) -> list[Any]:
    """The classes and static fields in a tree that lead to code of the user's."""
    own = filter(reads.has_users_code, structure.node_data() or ())
    return [*own, *(part for child in structure.children() for part in _users_parts(child))]

"""The operations and constants of an objective or an optimizer, as a stored file compares them.

Values at a few points miss a change elsewhere, such as a narrow well. This misses none, but it
holds only for one version of JAX and of this library.
"""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from .._backend.program_digest import program_digest
from .._backend.tracing import Traced
from .._base.struct import PyTree
from .._domain.domain import Domain
from .._objective.objective import Objective
from .._objective.optimizer import optimizers_in, parameter_shapes

_BLOCKS = 16  # Of a large array, each of which is summed.
_ROUNDINGS = 16  # By which another machine's constants may differ.


def program_fingerprint(objective: Objective) -> dict[str, Any]:
    return _fingerprint_of(filter(None, (objective.value, objective.constraints)))


def optimizers_fingerprint(algorithm: PyTree, domain: Domain) -> dict[str, Any] | None:
    """That of the optax optimizers in an algorithm, if it has any."""
    own = [part.traced(parameter_shapes(domain)) for part in optimizers_in(algorithm)]
    return _fingerprint_of(own) if own else None


def _fingerprint_of(parts: Iterable[Traced]) -> dict[str, Any]:
    from .. import __version__

    digest, floats = program_digest(parts)
    is_wide = jax.dtypes.canonicalize_dtype(float) == np.float64
    return {
        "made by": f"jaxeda {__version__}, jax {jax.__version__}, x64 {is_wide}",
        "operations": digest.hex()[:16],
        "constants": [pair for array in floats for pair in _sums(array)],
    }


def are_comparable(old: Any, new: dict[str, Any]) -> bool:
    """`old` is from a file."""
    return isinstance(old, dict) and old.get("made by") == new["made by"]


def difference(old: Any, new: dict[str, Any]) -> str | None:
    if not are_comparable(old, new):
        return None
    if old.get("operations") != new["operations"]:
        return "its operations or whole numbers have changed"
    now = np.array(new["constants"]).reshape(-1, 2)
    try:
        before = np.array(old.get("constants"), float).reshape(now.shape)
    except (TypeError, ValueError, OverflowError):
        return "its constants cannot be read"
    is_same = np.abs(before[:, 0] - now[:, 0]) <= now[:, 1]
    return None if is_same.all() else "a number or an array that it reads has changed"


def _sums(array: np.ndarray) -> list[list[float]]:
    """For each block a weighted sum, and how far rounding may move it."""
    weights = (2 + np.sin(np.arange(array.size))) / (4 * max(array.size, 1))  # It cannot overflow.
    blocks = np.array_split(array * weights, max(1, min(array.size, _BLOCKS)))
    slack = _ROUNDINGS * float(np.finfo(array.dtype).eps)
    return [[float(b.sum()), slack * float(np.hypot.reduce(np.abs(b), initial=0))] for b in blocks]

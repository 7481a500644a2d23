"""A function with the bounds, start and direction that a command or a spec gives it."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._backend.platforms import has_float64
from .._base import checks
from .._base.struct import PyTree
from .._objective.host import Host, host, unwrapped
from .._spaces import Box
from ._catalog import CATALOG, MAX_DIM, Problem

PRECISION = 1e-8
HOST_OPTIONS = {"workers": 1, "on_error": "raise", "timeout": None, "cache": False}


class Posed(NamedTuple):
    space: PyTree
    x0: PyTree
    optimum: float | None  # The best value in this space and direction, if it is known.
    maximize: bool

    def target(self, precision: float, dtype: str) -> float | None:
        """The value within `precision` of the optimum, or as near as the dtype can resolve."""
        if self.optimum is None:
            return None
        margin = max(precision, 4 * float(np.finfo(dtype).eps) * abs(self.optimum))
        return self.optimum + (-margin if self.maximize else margin)


def default_dtype() -> str:
    """Float64, where the device has it."""
    platform = jax.default_backend()
    return "float64" if has_float64(platform) and platform != "tpu" else "float32"


def implied_dim(vectors: Iterable[Any]) -> int | None:
    """The length of the first bound, start or scale that has one."""
    return next((len(vector) for vector in vectors if np.ndim(vector) == 1), None)


def hosted(fun: Callable[..., Any], on_host: bool, **options: Any) -> Any:
    """The function as `minimize` takes it. One that is wrapped already keeps its other settings."""
    given = {name: value for name, value in options.items() if value != HOST_OPTIONS[name]}
    if isinstance(fun, Host):
        return host(**(vars(fun) | given))
    return host(fun, **given) if on_host or given else fun


@contextlib.contextmanager
def in_own_words(remedies: Mapping[str, str]) -> Iterator[None]:
    """An error's remedy for Python is replaced by that for a command or a spec."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            for python, own in remedies.items():
                error.args = (error.args[0].replace(python, own),)
        raise


def reference_point(name: str, value: object) -> list[float] | None:
    if value is None:
        return None
    point = np.asarray(checks.number(name, value))
    if point.ndim != 1 or len(point) < 2 or not np.isfinite(point).all():
        raise ValueError(f"{name} needs a finite number for each objective, got {value}")
    return point.tolist()


def pose(
    fun: Any, usual: PyTree, dim: int | None, lower: Any, upper: Any, x0: PyTree, maximize: bool
) -> Posed:
    """`usual` is the function's own space, or None."""
    space = _space(usual, dim, lower, upper)
    if isinstance(space, Box) and x0 is not None and np.ndim(x0) == 0:
        x0 = np.full(np.shape(space.lower), x0).tolist()
    return Posed(space, x0, _optimum(unwrapped(fun), usual, space, maximize), maximize)


def _space(usual: PyTree, dim: int | None, lower: Any, upper: Any) -> PyTree:
    if usual is not None and not isinstance(usual, Box):
        if lower is not None or upper is not None:
            raise ValueError("this problem's space takes no lower or upper")
        return usual
    usual = usual or Box()
    shape = getattr(usual.lower, "shape", None) or usual.shape  # Bounds may be a pytree.
    return Box(
        usual.lower if lower is None else lower,
        usual.upper if upper is None else upper,
        shape=shape if dim is None else checks.integer("dim", dim, 1, MAX_DIM),
        log=usual.log,
        periodic=usual.periodic,
    )


def _optimum(fun: Callable[..., Any], usual: PyTree, space: PyTree, maximize: bool) -> float | None:
    optimum = getattr(fun, "optimum", None)
    if optimum is None or (maximize and isinstance(fun, Problem)):  # A Problem has only a minimum.
        return None
    if isinstance(usual, Box) and not _same_bounds(usual, space):
        entry = CATALOG.get(fun.name) if isinstance(fun, Problem) else None
        if entry is None or not entry.keeps_optimum(space.lower, space.upper):
            return None
    return float(optimum)


def _same_bounds(first: Box, second: Box) -> bool:
    old, new = (jax.tree.leaves((box.lower, box.upper)) for box in (first, second))
    return len(old) == len(new) and all(np.all(a == b) for a, b in zip(old, new, strict=True))

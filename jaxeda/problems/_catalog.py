"""The table of problems, and the object that `get` makes of a row."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import checks
from .._base.numeric import full_precision_products
from .._base.struct import PyTree, Struct, static
from .._spaces import Binary, Box
from . import _bbob, _bits, _circles, _fast_fractal
from . import _functions as functions

MAX_DIM = 10**6


class Problem(Struct, eq=False):
    """A test function with its search space. `get` makes one, and you call it on one point.

    Attributes:
        name: the name of the problem.
        dim: the number of variables.
        optimum: the least value, or None where it is unknown.
        space: the `Box` or `Binary` space to search.
        data: the arrays that define this instance, if the problem has any.

    Examples:
        >>> problem = jaxeda.problems.get("onemax", 4)
        >>> int(problem([1, 0, 1, 1])), problem.optimum
        (-3, -4.0)
    """

    name: str = static()
    dim: int = static()
    optimum: Any
    _bounds: tuple[Any, Any] | None  # None for bits.
    _function: Callable[..., Array] = static()
    _data: tuple[Any, ...]

    @property
    def space(self) -> Box | Binary:
        return Binary(self.dim) if self._bounds is None else Box(*self._bounds, shape=self.dim)

    @property
    def data(self) -> tuple[Any, ...]:
        """The arrays that define this instance, if the problem has any."""
        return self._data

    def __call__(self, x: PyTree) -> Array:
        x = jnp.asarray(x)
        if x.shape != (self.dim,):
            raise ValueError(f"{self.name} takes a point of shape ({self.dim},), got {x.shape}")
        if self._bounds is not None and x.dtype.kind != "f":
            x = x.astype(float)
        with full_precision_products():
            return _evaluate(self._function, x, self._data)

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, dim={self.dim})"


@functools.partial(jax.jit, static_argnums=0)  # So that a call of minimize need not trace it anew.
def _evaluate(function: Callable[..., Array], x: Array, data: tuple[Any, ...]) -> Array:
    return function(x, *data)


class Entry(NamedTuple):
    function: Callable[..., Array]
    bounds: tuple[float, float] | None
    summary: str
    optimum: Callable[..., float | None] = lambda dim, *data: 0.0
    data: Callable[[int, int], tuple[Any, ...]] = lambda dim, instance: ()
    least_dim: int = 1
    dim_step: int = 1
    has_instances: bool = False
    minimizer: float | None = 0.0  # Each variable at the optimum; None for anywhere in `bounds`.
    lower_outside: bool = False  # Whether values below the optimum may lie beyond `bounds`.

    def keeps_optimum(self, lower: Any, upper: Any) -> bool:
        """Whether `optimum` is sure to be the least value within these other bounds."""
        assert self.bounds is not None
        low, high = self.bounds if self.minimizer is None else (self.minimizer,) * 2
        holds_it = np.all(lower <= low) and np.all(high <= upper)
        is_inside = np.all(self.bounds[0] <= lower) and np.all(upper <= self.bounds[1])
        return bool(holds_it and (is_inside or not self.lower_outside))


CATALOG = {
    "sphere": Entry(functions.sphere, (-100, 100), "sum of squares"),
    "rosenbrock": Entry(
        functions.rosenbrock, (-10, 10), "a narrow curved valley", least_dim=2, minimizer=1
    ),
    "ackley": Entry(functions.ackley, (-32, 32), "a rippled funnel"),
    "griewank": Entry(functions.griewank, (-600, 600), "a bowl with fine ripples"),
    "rastrigin": Entry(functions.rastrigin, (-5.12, 5.12), "a grid of local minima"),
    "schwefel": Entry(
        functions.schwefel,
        (-500, 500),
        "the best minimum is far from the next",
        lambda dim: dim * functions.SCHWEFEL_MINIMUM,
        minimizer=420.968746,
        lower_outside=True,
    ),
    "ellipsoid": Entry(functions.ellipsoid, (-10, 5), "quadratic, condition 1e6"),
    "cigar": Entry(functions.cigar, (-10, 5), "quadratic, one long axis"),
    "cigar_tablet": Entry(
        functions.cigar_tablet, (-10, 5), "one long axis, one short", least_dim=2
    ),
    "two_axes": Entry(functions.two_axes, (-10, 5), "half the axes long, half short"),
    "different_powers": Entry(functions.different_powers, (-10, 5), "powers from 2 to 12"),
    "schwefel_1_2": Entry(functions.schwefel_1_2, (-100, 100), "squares of running sums"),
    "schwefel_2_22": Entry(functions.schwefel_2_22, (-10, 10), "sum and product of sizes"),
    "sumcan": Entry(
        functions.sumcan, (-0.16, 0.16), "summation cancellation, a needle", lambda dim: -1e5
    ),
    "rosenbrock_unscaled": Entry(
        functools.partial(functions.rosenbrock, steepness=1),
        (-2, 2),
        "without the factor 100",
        least_dim=2,
        minimizer=1,
    ),
    "ackley_30": Entry(
        functools.partial(functions.ackley, divisor=30),
        (-15, 30),
        "with 1/30 in any dimension",
        lambda dim: math.e - math.exp(dim / 30),
    ),
    "fast_fractal": Entry(
        _fast_fractal.fast_fractal,
        (-1, 1),
        "CEC'2008 F7",
        lambda dim, *dips: None,
        _fast_fractal.dips,
    ),
    "circle_packing": Entry(
        _circles.circle_packing,
        (0, 1),
        "dim / 2 circles in a square",
        _circles.optimum,
        least_dim=4,
        dim_step=2,
        minimizer=None,
        lower_outside=True,
    ),
    "onemax": Entry(_bits.onemax, None, "the number of ones", lambda dim: -float(dim)),
    "trap5": Entry(
        _bits.trap5,
        None,
        "deceptive blocks of five",
        lambda dim: -float(dim),
        least_dim=5,
        dim_step=5,
    ),
    "ising": Entry(
        _bits.ising,
        None,
        "a spin glass on a ring",
        _bits.ising_ground_state,
        _bits.ising_couplings,
        least_dim=3,
        has_instances=True,
    ),
}
CATALOG |= {
    f"bbob_f{index + 1}": Entry(
        functools.partial(_bbob.evaluate, index),
        (-5, 5),
        f"BBOB: {title}",
        data=functools.partial(_bbob.instance_data, index),
        least_dim=2,
        has_instances=True,
        minimizer=None,
    )
    for index, title in enumerate(_bbob.TITLES)
}
SUITES = {"bbob": tuple(name for name in CATALOG if name.startswith("bbob_f"))}
NAMES = tuple(CATALOG)
"""The names that `get` accepts. `jaxeda list` describes each problem.

Examples:
    >>> "rastrigin" in jaxeda.problems.NAMES
    True
"""


def get(
    name: str, dim: int, *, bounds: tuple[float, float] | None = None, instance: int = 1
) -> Problem:
    """Make a test problem.

    Args:
        name: one of `NAMES`.
        dim: the number of variables.
        bounds: a pair (lower, upper) that replaces the usual range of every variable. `optimum` is
            then None, unless it is certain to hold there too.
        instance: which of its random forms to use. Only `ising` and the BBOB functions have any.

    Returns:
        The problem, which is an objective for `minimize`.

    Examples:
        >>> jaxeda.problems.get("sphere", 10, bounds=(-1, 1)).optimum
        0.0
        >>> jaxeda.problems.get("sphere", 10, bounds=(1, 2)).optimum is None
        True
    """
    name = checks.one_of("problem", name, CATALOG)
    entry = CATALOG[name]
    dim = checks.integer(f"dim of {name}", dim, entry.least_dim, MAX_DIM)
    if dim % entry.dim_step:
        raise ValueError(f"dim of {name} must be a multiple of {entry.dim_step}, got {dim}")
    if bounds is not None and entry.bounds is None:
        raise ValueError(f"{name} is a problem of bits and takes no bounds")
    chosen = entry.bounds if bounds is None else bounds
    if chosen is not None:
        if len(chosen) != 2:
            raise ValueError(f"bounds must be a pair (lower, upper), got {bounds!r}")
        box = Box(*chosen, shape=())
        chosen = float(box.lower), float(box.upper)
    instance = checks.integer("instance", instance, 0)
    if instance != 1 and not entry.has_instances:
        raise ValueError(f"{name} has only one form, so it takes no instance; got {instance}")
    data = entry.data(dim, instance)
    known = chosen is None or bounds is None or entry.keeps_optimum(*chosen)
    optimum = entry.optimum(dim, *data) if known else None
    return Problem(name, dim, optimum, chosen, entry.function, data)

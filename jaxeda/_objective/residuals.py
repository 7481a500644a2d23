"""The residuals of `least_squares`, and the loss that makes one value of them."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.typing import DTypeLike

from .._base import checks
from .._base.struct import AnyArray, Number, NumberLike, PyTree, Struct, static

# Far from the minimum, the true curvature of a robust loss would allow steps of any length.
_LEAST_CURVATURE = 0.25  # As a share of the loss's slope.


def _soft_l1(z: AnyArray, xp: ModuleType) -> tuple[AnyArray, AnyArray, AnyArray]:
    root = xp.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3


def _huber(z: AnyArray, xp: ModuleType) -> tuple[AnyArray, AnyArray, AnyArray]:
    root = xp.sqrt(xp.where(z <= 1, 1, z))
    return xp.where(z <= 1, z, 2 * root - 1), 1 / root, xp.where(z <= 1, 0, -0.5 / root**3)


# Of a squared residual, each with its first and second derivative.
_LOSSES: dict[str, Callable[[Any, ModuleType], Any]] = {
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": lambda z, xp: (xp.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2),
    "arctan": lambda z, xp: (xp.arctan(z), 1 / (1 + z * z), -2 * z / (1 + z * z) ** 2),
}


class Terms(NamedTuple):
    """The residuals at one point, and what each counts for."""

    tree: PyTree  # As the function gave them.
    flat: Any  # (m,)
    slopes: AnyArray  # Half the loss's derivative in each.
    weights: Any = None  # Half its second derivative, or None if that is 1.
    safe_weights: Any = None  # The same, raised where a step could not trust it.

    def normal_equations(
        self, jacobian: AnyArray, products: Callable[[Any, Any], Any]
    ) -> tuple[AnyArray, AnyArray]:
        """The loss's gradient and its Gauss-Newton Hessian, for a (k, m) Jacobian.

        `products(a, b)` is `a @ b.T`.
        """
        weighted = jacobian if self.weights is None else jacobian * self.safe_weights[None, :]
        return 2 * products(jacobian, self.slopes[None, :]), 2 * products(weighted, jacobian)


class Loss(Struct, eq=False):
    """The settings of `least_squares`."""

    f_scale: Number
    rho: str | Callable[[Any], Any] = static()
    absolute_sigma: bool = static()

    @classmethod
    def checked(
        cls, loss: str | Callable[[Any], Any], f_scale: NumberLike, absolute_sigma: bool
    ) -> Self:
        f_scale = checks.number("f_scale", f_scale, 0, np.finfo(float).max, above=True)
        if np.ndim(f_scale):
            raise ValueError(
                f"f_scale has shape {np.shape(f_scale)}; for one value per run, wrap it in "
                "jaxeda.per_run, and for one per residual, divide the residuals by it"
            )
        rho = loss if callable(loss) else checks.one_of("loss", loss, ["linear", *_LOSSES])
        return cls(f_scale, rho, checks.switch("absolute_sigma", absolute_sigma))

    def __call__(self, residuals: PyTree, xp: ModuleType) -> tuple[Any, Terms]:
        """The value and the terms, for residuals from `as_arrays`."""
        flat = flattened(residuals, xp)
        if self.rho == "linear":
            return xp.sum(flat * flat), Terms(residuals, flat, flat)
        scale = xp.asarray(self.f_scale, flat.dtype)
        z = xp.square(flat / scale)
        found = self.rho(z) if callable(self.rho) else _LOSSES[self.rho](z, xp)
        if (shape := xp.shape(xp.asarray(found))) != (3, len(flat)):
            raise ValueError(
                "loss must return its values and their first and second derivatives, with shape "
                f"(3, {len(flat)}), got {shape}"
            )
        values, first, second = found
        weights = xp.maximum(first + 2 * z * second, 0)
        safe = xp.maximum(weights, _LEAST_CURVATURE * first)
        return scale * scale * xp.sum(values), Terms(residuals, flat, first * flat, weights, safe)


def flattened(residuals: PyTree, xp: ModuleType) -> AnyArray:
    return xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(residuals)])


def as_arrays(returned: PyTree, xp: ModuleType, dtype: DTypeLike) -> PyTree:
    """What the user's function returned, with a new array of floats for each leaf."""

    def checked(leaf: Any) -> AnyArray:
        leaf = leaf.compressed() if isinstance(leaf, np.ma.MaskedArray) else leaf
        array = xp.asarray(leaf if hasattr(leaf, "dtype") else np.asarray(leaf))
        if array.dtype.kind == "c":
            raise TypeError("residuals must be real; for complex ones, return (r.real, r.imag)")
        return array.astype(dtype)

    def is_numbers(node: object) -> bool:
        return isinstance(node, list) and bool(node) and all(map(np.isscalar, node))

    for leaf in jax.tree.leaves(returned):
        if not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype.kind in "OUS":
            raise TypeError(
                f"residuals must be an array of numbers, or a pytree of them, got {leaf!r}; "
                "for (residuals, aux), pass has_aux=True"
            )
    arrays = jax.tree.map(checked, returned, is_leaf=is_numbers)
    if not sum(leaf.size for leaf in jax.tree.leaves(arrays)):
        raise ValueError(f"the function must return at least one residual, got {returned!r}")
    return arrays

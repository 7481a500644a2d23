"""What a model is: it is fitted to weighted points, and sampled."""

from typing import ClassVar

from jax import Array

from .._base.struct import Struct
from .._domain.domain import Domain

Params = dict[str, Array]


class Model(Struct):
    """The base class of models. Subclass it and write `fit` and `sample`.

    Annotated attributes become pytree leaves. One that fixes a shape or a branch is declared with
    `jaxeda.static(default=...)`.

    Points are (dim, n) arrays, and `domain` is a `jaxeda.extend.Domain`. The parameters are a dict
    of arrays whose shapes and dtypes never change, with at least the (dim,) arrays `mean` and
    `std`. They become `result.model`, except for names that start with an underscore.

    Examples:
        >>> class Cauchy(jaxeda.models.Model):
        ...     def fit(self, params, points, weights, domain, generation):
        ...         mean = points @ weights
        ...         return {"mean": mean, "std": jnp.abs(points - mean[:, None]) @ weights}
        ...
        ...     def sample(self, params, key, n, domain):
        ...         noise = jax.random.cauchy(key, (domain.dim, n), domain.dtype)
        ...         return params["mean"][:, None] + params["std"][:, None] * noise
        >>> algorithm = jaxeda.EDA(model=Cauchy())
    """

    discrete: ClassVar[bool] = False
    """Whether the model is for discrete spaces only. Its samples are then used as they are."""

    def start(self, domain: Domain) -> Params:
        """Make the parameters before the first generation, which is uniform or around `x0`.

        Args:
            domain: the search space.

        Returns:
            The initial parameters. By default they are `mean` and `std` alone.
        """
        return {"mean": domain.start, "std": domain.scale}

    def fit(
        self, params: Params, points: Array, weights: Array, domain: Domain, generation: Array
    ) -> Params:
        """Fit the model to weighted points.

        Args:
            params: the current parameters.
            points: the (dim, n) points of this generation.
            weights: their (n,) weights, which sum to 1.
            domain: the search space.
            generation: the number of the generation, from 0.

        Returns:
            The next parameters.
        """
        raise NotImplementedError

    def sample(self, params: Params, key: Array, n: int, domain: Domain) -> Array:
        """Sample points from the model.

        Args:
            params: the current parameters.
            key: a random key, as a uint32 array of shape (2,).
            n: the number of points.
            domain: the search space.

        Returns:
            A (dim, n) array. The algorithm brings the points within the bounds.
        """
        raise NotImplementedError

    def footprint(self, domain: Domain, n: int) -> int:
        """Give the size from which the memory of a run is estimated.

        Args:
            domain: the search space.
            n: the number of points.

        Returns:
            The number of entries of the largest array in a fit to n points.
        """
        return domain.dim * n


def sample_inside(
    model: Model, params: Params, key: Array, n: int, domain: Domain, bound_rule: str
) -> Array:
    """(dim, n) samples within the space, from a model that may be the user's."""
    points = model.sample(params, key, n, domain).astype(domain.dtype)
    if points.shape != (domain.dim, n):
        raise ValueError(
            f"a model must sample points of shape (dim, n) = {(domain.dim, n)}, got {points.shape}"
        )
    return points if model.discrete else domain.repair(key, points, bound_rule)


def shown(params: Params) -> Params:
    """The parameters that become `result.model`."""
    return {name: value for name, value in params.items() if not name.startswith("_")}

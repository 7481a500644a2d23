from typing import ClassVar

from jax import Array

from .._base.struct import Struct
from .._domain.domain import Domain

Params = dict[str, Array]


class Model(Struct):
    """Subclass this and write `fit` and `sample`. Annotated attributes become pytree leaves.

    One that fixes a shape or a branch takes `jaxeda.static(default=...)`. With `discrete = True`
    the model is for discrete spaces only, and its samples are taken as they are.

    Points are (dim, n) arrays. The parameters are a dict of arrays whose shapes and dtypes never
    change, with at least the (dim,) arrays `mean` and `std`. They end up as `result.model`, but
    for names that start with an underscore. `domain` has `dim`, `dtype`, and the (dim,) arrays
    `lower`, `upper`, `start` and `scale`; for discrete variables also `sizes`, their maximum
    `levels`, `to_levels(points)` and `from_levels(levels)`.
    """

    discrete: ClassVar[bool] = False

    def start(self, domain: Domain) -> Params:
        """The parameters before the first generation, which is uniform or around `x0`."""
        return {"mean": domain.start, "std": domain.scale}

    def fit(
        self, params: Params, points: Array, weights: Array, domain: Domain, generation: Array
    ) -> Params:
        """The next parameters. The (n,) weights sum to 1."""
        raise NotImplementedError

    def sample(self, params: Params, key: Array, n: int, domain: Domain) -> Array:
        """n points; the algorithm brings them into the box. `key` is a raw (2,) uint32 key."""
        raise NotImplementedError

    def footprint(self, domain: Domain, n: int) -> int:
        """The entries of the largest array in fitting to n points, for estimates of memory."""
        return domain.dim * n

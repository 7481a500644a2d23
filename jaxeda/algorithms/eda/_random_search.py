"""Random search, the baseline that learns nothing."""

import jax.numpy as jnp
from jax import Array

from ..._core.algorithm import Algorithm
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ...kernels import random

_OPEN_STREAM = 0


class RandomSearch(Algorithm[tuple[()]], kw_only=True):
    """The baseline: every point is drawn anew, and nothing is learned.

    Points are uniform in any kind of space, and log-uniform in a variable with `log=True`. A
    variable with an infinite bound is Gaussian around `x0`, with the deviation `scale`.

    Args:
        population_size: the number of points per generation, at least 4. The default is 64.

    References:
        Brooks, "A discussion of random methods for seeking maxima", 1958.

    Examples:
        >>> space = jaxeda.Box(-5, 5, shape=2)
        >>> result = jaxeda.minimize(jnp.linalg.norm, space, jaxeda.RandomSearch(), target=0.5)
        >>> bool(result.success)
        True
    """

    def default_population(self, dim: int) -> int:
        return 64

    def start(self, key: Array, domain: Domain) -> tuple[()]:
        return ()

    def propose(self, key: Array, domain: Domain, search: tuple[()]) -> Array:
        n = self.population(domain.dim)
        points = domain.uniform_points(key, n)
        if not domain.warm:
            return points
        noise = random.normal(random.substream(key, _OPEN_STREAM), points.shape, domain.dtype)
        around = domain.start[:, None] + domain.scale[:, None] * noise
        is_bounded = jnp.isfinite(domain.width)[:, None]
        return jnp.where(is_bounded, points, domain.confine(key, around, "reflect"))

    def update(
        self, key: Array, domain: Domain, search: tuple[()], feedback: Feedback
    ) -> tuple[()]:
        return search

    def summary(self, domain: Domain, search: tuple[()]) -> Summary:
        return {"mean": domain.start, "std": domain.scale}

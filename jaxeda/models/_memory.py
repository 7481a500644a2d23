"""A wrapper that fits a model to earlier generations too."""

import jax.numpy as jnp
from jax import Array

from .._backend.gathers import take_columns
from .._base import checks
from .._base.struct import NumberOrSchedule, checked
from .._domain.domain import Domain
from .._objective.schedule import at_generation, number_or_schedule
from ..kernels.selection import best_mask, true_indices
from ._base import Model, Params
from ._gaussian import FullGaussian

_POINTS, _WEIGHTS = "_remembered_points", "_remembered_weights"


class WithMemory(Model):
    """A model that also learns from the weighted points of earlier generations.

    Each point keeps the weight that its own generation's selection gave it, times `decay` for each
    generation since. So a small population can fit a large model, and the model stretches along the
    way that its mean has come. It also contracts more slowly.

    Valdez, Hernández and Botello name the use of earlier selection distributions as future work.
    The method is ours.

    Args:
        inner: the model to fit and sample. Its parameters are those of `result.model`.
        decay: the factor on an old point's weight in each generation, from 0 to 1, as a number or a
            schedule.
        size: the number of old points that are kept. They are those with the greatest weights.

    References:
        Valdez, Hernández and Botello, "Approximating the search distribution to the selection
        distribution in EDAs", 2009, section 7.

    Examples:
        >>> model = jaxeda.models.WithMemory(jaxeda.models.FullGaussian(), decay=0.7)
        >>> state = jaxeda.EDA(32, model=model).init(0, jaxeda.Box(-5, 5, shape=2))
        >>> sorted(state.model)
        ['factor', 'mean', 'std']
    """

    inner: Model = checked(
        checks.instance, Model, "jaxeda.models.FullGaussian()", default=FullGaussian()
    )
    decay: NumberOrSchedule = checked(number_or_schedule, 0, 1, default=0.5)
    size: int = checked(checks.integer, 1, 10**7, default=2048, static=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.inner, WithMemory):
            raise ValueError("inner has a memory already; change its decay and size instead")

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.inner.discrete

    def start(self, domain: Domain) -> Params:
        return self.inner.start(domain) | {
            _POINTS: jnp.broadcast_to(domain.start[:, None], (domain.dim, self.size)),
            _WEIGHTS: jnp.zeros(self.size, domain.dtype),
        }

    def fit(
        self, params: Params, points: Array, weights: Array, domain: Domain, generation: Array
    ) -> Params:
        decay = at_generation(self.decay, generation, domain.dtype)
        points = jnp.hstack([points, params[_POINTS]])
        weights = jnp.concatenate([weights, decay * params[_WEIGHTS]])
        fitted = self.inner.fit(
            _of_inner(params), points, weights / jnp.sum(weights), domain, generation
        )
        kept = true_indices(best_mask(-weights, self.size), self.size)
        return fitted | {_POINTS: take_columns(points, kept), _WEIGHTS: weights[kept]}

    def sample(self, params: Params, key: Array, n: int, domain: Domain) -> Array:
        return self.inner.sample(_of_inner(params), key, n, domain)

    def footprint(self, domain: Domain, n: int) -> int:
        return self.inner.footprint(domain, n + self.size)


def _of_inner(params: Params) -> Params:
    return {name: value for name, value in params.items() if name not in (_POINTS, _WEIGHTS)}

"""An EDA whose model is a Gaussian copula."""

from ..._base.struct import Number, check_of, checked
from ...models import GaussianCopula, Model
from ...selection import Selection
from ._eda import Selecting, round_population


class CopulaEDA(Selecting, kw_only=True):
    """The Gaussian copula EDA, with a kernel density estimate of each variable.

    It can follow several peaks of a variable at once. The kernels also widen each generation a
    little, so it goes further along a slope than `EMNA`. The marginals and their correlations are
    in `result.model`; see `jaxeda.models.GaussianCopula`.

    Departures from the paper: beside those of the model, half of the points are selected in place
    of 30%, the default population grows with the dimension, and samples are clipped to the box.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is 32 D, kept from 128 to 4096.
        elites: how many of the best points survive into the next generation without a second
            evaluation. None keeps the better half.
        bound_rule: what happens to a coordinate that is sampled outside its bounds. "clip" moves it
            to the bound, "reflect" mirrors it, and "redraw" draws it uniformly.
        selection: the rule that turns values into weights, from `jaxeda.selection`.
        smoothing: a factor on the kernels' bandwidth, from 0.01 to 100.

    References:
        González-Fernández and Soto, "copulaedas: an R package for estimation of distribution
        algorithms based on copulas", 2014.

    Examples:
        >>> problem = jaxeda.problems.get("sphere", 3)
        >>> result = jaxeda.minimize(problem, problem.space, jaxeda.CopulaEDA(), target=1e-3)
        >>> bool(result.success), result.model["cdf"].shape
        (True, (3, 64))
    """

    smoothing: Number = checked(check_of(GaussianCopula), default=1.0)

    def _parts(self) -> tuple[Selection, Model]:
        return self.selection, GaussianCopula(self.smoothing)

    def default_population(self, dim: int) -> int:
        return round_population(32 * dim, 128, 4096)

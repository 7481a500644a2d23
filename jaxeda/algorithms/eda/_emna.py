"""The estimation of multivariate normal algorithm, with a full covariance."""

from ..._base.struct import check_of, checked
from ...models import FullGaussian, Model
from ...selection import Selection
from ._eda import Selecting, round_population


def full_covariance_population(dim: int) -> int:
    return round_population(24 * dim**1.5, 128, 4096)


class EMNA(Selecting, kw_only=True):
    """One Gaussian with a full covariance matrix (EMNA-global).

    Each generation estimates the mean and the covariance by maximum likelihood, from the points x
    and their selection weights w:

        mean = sum(w[i] * x[i])
        covariance = sum(w[i] * outer(x[i] - mean, x[i] - mean))

    It converges prematurely unless the population is large compared with the dimension.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is 24 D^1.5, rounded up to a multiple of 32 and kept from 128 to 4096.
        elites: how many of the best points survive into the next generation without a second
            evaluation. None keeps the better half.
        bound_rule: what happens to a coordinate that is sampled outside its bounds. "clip" moves it
            to the bound, "reflect" mirrors it, and "redraw" draws it uniformly.
        selection: the rule that turns values into weights, from `jaxeda.selection`.
        repair: how a singular covariance is repaired: "shrink", "cmr", "ecmr" or "ecmr0". See
            `jaxeda.models.FullGaussian`.

    References:
        Larrañaga and Lozano, "Estimation of Distribution Algorithms", 2001.

    Examples:
        >>> problem = jaxeda.problems.get("sphere", 3)
        >>> algorithm = jaxeda.EMNA(population_size=256)
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, target=1e-3)
        >>> bool(result.success)
        True
    """

    repair: str = checked(check_of(FullGaussian), default="shrink", static=True)

    def _parts(self) -> tuple[Selection, Model]:
        return self.selection, FullGaussian(self.repair)

    def default_population(self, dim: int) -> int:
        return full_covariance_population(dim)

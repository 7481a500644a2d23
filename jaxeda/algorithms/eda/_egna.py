"""The estimation of Gaussian networks algorithm, with a sparse Gaussian."""

from ..._base.struct import check_of, checked
from ...models import GaussianNetwork, Model
from ...selection import Selection
from ._eda import Selecting, round_population


class EGNA(Selecting, kw_only=True):
    """The estimation of Gaussian networks algorithm: a sparse Gaussian, learned in each generation.

    It suits many variables of which each interacts with a few others, where `EMNA` would need a far
    larger population. The network is in `result.model`; see `jaxeda.models.GaussianNetwork`.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is 96 sqrt(D), rounded up to a multiple of 32 and kept from 128 to 2048.
        elites: how many of the best points survive into the next generation without a second
            evaluation. None keeps the better half.
        bound_rule: what happens to a coordinate that is sampled outside its bounds. "clip" moves it
            to the bound, "reflect" mirrors it, and "redraw" draws it uniformly.
        selection: the rule that turns values into weights, from `jaxeda.selection`.
        max_parents: the largest number of parents per variable, from 1 to 16.

    References:
        Larrañaga, Etxeberria, Lozano and Peña, "Optimization in continuous domains by learning and
        simulation of Gaussian networks", 2000.

    Examples:
        >>> problem = jaxeda.problems.get("sphere", 3)
        >>> result = jaxeda.minimize(problem, problem.space, jaxeda.EGNA(), target=1e-3)
        >>> bool(result.success), result.model["edges"].shape
        (True, (3, 3))
    """

    max_parents: int = checked(check_of(GaussianNetwork), default=4, static=True)

    def _parts(self) -> tuple[Selection, Model]:
        return self.selection, GaussianNetwork(self.max_parents)

    def default_population(self, dim: int) -> int:
        return round_population(96 * dim**0.5, 128, 2048)

"""The Bayesian optimization algorithm, with a network learned by K2."""

from ..._base.struct import Number, check_of, checked, static
from ...models import BayesianNetwork, Model
from ...selection import Selection
from ._eda import Selecting, round_population


class K2BOA(Selecting, kw_only=True):
    """A Bayesian network over discrete variables, learned again in each generation.

    The network is in `result.model`; see `jaxeda.models.BayesianNetwork`.

    Departures from the paper: equation 5 gets its missing factorial, and counts stay fractional.
    The better half of the population survives, as in Pelikan's BOA, because otherwise building
    blocks die out before K2 has found them. K2 needs an order of the variables, and uses the one in
    which they are given.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is 64 D, kept from 256 to 8192.
        elites: how many of the best points survive into the next generation without a second
            evaluation. None keeps the better half.
        bound_rule: must stay "clip", because a discrete model never leaves its space.
        selection: the rule that turns values into weights, from `jaxeda.selection`.
        max_parents: the largest number of parents per variable. The default is 4, or fewer if a
            table would have more than 256 entries.
        sample_size: the number of points that the weights count as in the K2 score. The default is
            their effective number.

    References:
        Valdez, Hernández and Botello, "Approximating the search distribution to the selection
        distribution in EDAs", 2009, section 5.3.

    Examples:
        >>> problem = jaxeda.problems.get("trap5", 10)
        >>> algorithm = jaxeda.K2BOA()
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, target=-10)
        >>> bool(result.success)
        True
    """

    elites: int | None = static(default=None)
    max_parents: int | None = checked(check_of(BayesianNetwork), default=None, static=True)
    sample_size: Number | None = checked(check_of(BayesianNetwork), default=None)

    def _parts(self) -> tuple[Selection, Model]:
        return self.selection, BayesianNetwork(self.max_parents, self.sample_size)

    def default_population(self, dim: int) -> int:
        return round_population(64 * dim, 256, 8192)

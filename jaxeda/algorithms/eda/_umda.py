"""The univariate marginal distribution algorithm, for discrete variables."""

from ..._base.struct import NumberOrSchedule, check_of, checked
from ...models import Marginals, Model
from ...selection import Selection
from ._eda import Selecting


class UMDA(Selecting, kw_only=True):
    """Independent discrete variables, each with any number of values.

    The probability of each value is its frequency among the selected points.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is 40 sqrt(D), rounded up to a multiple of 32 and kept from 128 to 1024.
        elites: how many of the best points survive into the next generation without a second
            evaluation. None keeps the better half.
        bound_rule: must stay "clip", because a discrete model never leaves its space.
        selection: the rule that turns values into weights, from `jaxeda.selection`.
        mutation: the fraction of the uniform distribution that is mixed into the probabilities, as
            a number or a schedule. With 0, as in the paper, a value that drops out of the selected
            points never returns.

    References:
        Mühlenbein and Paaß, "From recombination of genes to the estimation of distributions I",
        1996.

    Examples:
        >>> problem = jaxeda.problems.get("onemax", 20)
        >>> algorithm = jaxeda.UMDA(mutation=0.01)
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, target=-20)
        >>> bool(result.success)
        True
    """

    mutation: NumberOrSchedule = checked(check_of(Marginals), default=0.0)

    def _parts(self) -> tuple[Selection, Model]:
        return self.selection, Marginals(mutation=self.mutation)

"""Population-based incremental learning, for discrete variables."""

from ..._base.struct import NumberOrSchedule, check_of, checked
from ...models import Marginals, Model
from ...selection import Selection, Truncation
from ._eda import Selecting


class PBIL(Selecting, kw_only=True):
    """Discrete marginals that move a little towards the best points in each generation.

    The table of probabilities p moves towards the frequencies among the selected points:

        p += learning_rate * (frequencies - p)
        p += mutation * (uniform - p)

    Departures from the paper: a variable may have any number of values, and the model learns from
    the best 5% of the points, not from the single best. Mutation is replaced by its expected
    effect, a pull of 0.02 x 0.05 towards the uniform distribution.

    Args:
        population_size: the number of points per generation, at least 4. The default is 128.
        elites: how many of the best points survive into the next generation without a second
            evaluation. None keeps the better half.
        bound_rule: must stay "clip", because a discrete model never leaves its space.
        selection: the rule that turns values into weights, from `jaxeda.selection`.
        learning_rate: the step towards the frequencies, as a number or a schedule.
        mutation: the step towards the uniform distribution, as a number or a schedule.

    References:
        Baluja, "Population-based incremental learning", 1994.

    Examples:
        >>> problem = jaxeda.problems.get("onemax", 20)
        >>> algorithm = jaxeda.PBIL()
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, target=-20)
        >>> bool(result.success)
        True
    """

    selection: Selection = Truncation(0.05)
    learning_rate: NumberOrSchedule = checked(check_of(Marginals), default=0.1)
    mutation: NumberOrSchedule = checked(check_of(Marginals), default=0.001)

    def _parts(self) -> tuple[Selection, Model]:
        return self.selection, Marginals(self.learning_rate, self.mutation)

    def default_population(self, dim: int) -> int:
        return 128

from .._base.struct import NumberOrSchedule
from ..models import Marginals, Model
from ..selection import Selection, Truncation
from ._eda import Selecting


class PBIL(Selecting, kw_only=True):
    """Discrete marginals that move a little towards the best points each generation.

    Baluja, "Population-based incremental learning", 1994. Departures: variables may have any
    number of values, the best 5% teach rather than the one best, and mutation is its expected
    effect, a pull of 0.02 x 0.05 towards uniform.
    """

    selection: Selection = Truncation(0.05)
    learning_rate: NumberOrSchedule = 0.1
    mutation: NumberOrSchedule = 0.001

    def _parts(self) -> tuple[Selection, Model]:
        return self.selection, Marginals(self.learning_rate, self.mutation)

    def default_population(self, dim: int) -> int:
        return 128

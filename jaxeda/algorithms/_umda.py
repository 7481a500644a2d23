from .._base.struct import NumberOrSchedule
from ..models import Marginals, Model
from ..selection import Selection
from ._eda import Selecting


class UMDA(Selecting, kw_only=True):
    """Independent discrete variables, each with any number of values.

    Mühlenbein and Paaß, "From recombination of genes to the estimation of distributions I",
    1996. A value that drops out of the selected set is lost for good, as in the paper, unless
    `mutation` mixes that share of the uniform distribution back in.
    """

    mutation: NumberOrSchedule = 0.0

    def _parts(self) -> tuple[Selection, Model]:
        return self.selection, Marginals(mutation=self.mutation)

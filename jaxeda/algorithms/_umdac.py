from ..models import DiagonalGaussian, Model
from ..selection import Selection
from ._eda import Selecting


class UMDAc(Selecting):
    """An independent Gaussian for each variable: the fastest, in any dimension.

    Larrañaga, Etxeberria, Lozano and Peña, "Optimization by learning and simulation of Bayesian
    and Gaussian networks", 1999. Maximum likelihood shrinks the deviations even on a slope, so
    the optimum must lie within about two deviations of the start.
    """

    def _parts(self) -> tuple[Selection, Model]:
        return self.selection, DiagonalGaussian()

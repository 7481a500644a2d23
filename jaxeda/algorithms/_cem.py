from .._base.struct import NumberOrSchedule
from .._objective.schedule import number_or_schedule
from ..models import Model
from ..models._gaussian import SmoothedGaussian
from ..selection import Selection, Truncation
from ._eda import Selecting


class CEM(Selecting, kw_only=True):
    """The cross-entropy method: independent Gaussians, smoothed towards the best tenth.

    Kroese, Porotsky and Rubinstein, "The cross-entropy method for continuous multi-extremal
    optimization", 2006. The mean moves `smoothing` of the way to its estimate, and the deviations
    `std_smoothing`; either may be a schedule. The slower default for the deviations is our choice,
    in place of their decaying rate, and delays early convergence as that does.
    """

    selection: Selection = Truncation(0.1)
    smoothing: NumberOrSchedule = 0.8
    std_smoothing: NumberOrSchedule = 0.2

    def __post_init__(self) -> None:
        for name in "smoothing", "std_smoothing":
            self._set(**{name: number_or_schedule(name, getattr(self, name), 0, 1, above=True)})
        super().__post_init__()

    def _parts(self) -> tuple[Selection, Model]:
        return self.selection, SmoothedGaussian(self.smoothing, self.std_smoothing)

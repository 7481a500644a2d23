from .._base.struct import static
from ..models import FullGaussian, Model
from ..selection import Selection
from ._eda import Selecting, in_lanes


def full_covariance_population(dim: int) -> int:
    return in_lanes(24 * dim**1.5, 128, 4096)


class EMNA(Selecting, kw_only=True):
    """One Gaussian with a full covariance matrix (EMNA-global).

    Larrañaga and Lozano, "Estimation of Distribution Algorithms", 2001. It needs a population
    that is large beside the dimension, or it converges early. `repair` is "shrink", "cmr",
    "ecmr" or "ecmr0"; see `models.FullGaussian`.
    """

    repair: str = static(default="shrink")

    def _parts(self) -> tuple[Selection, Model]:
        return self.selection, FullGaussian(self.repair)

    def default_population(self, dim: int) -> int:
        return full_covariance_population(dim)

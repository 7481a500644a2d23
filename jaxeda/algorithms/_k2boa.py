from .._base.struct import Number, static
from ..models import BayesianNetwork, Model
from ..selection import Selection
from ._eda import Selecting, in_lanes


class K2BOA(Selecting, kw_only=True):
    """A Bayesian network over discrete variables, learned anew each generation.

    Valdez, Hernández and Botello, "Approximating the search distribution to the selection
    distribution in EDAs", 2009, section 5.3. Departures: equation 5 gets its missing factorial,
    counts stay fractional, and the better half survives (`elites=None`), as in Pelikan's BOA:
    without it, building blocks die out before K2 has found them. K2 needs an order, and takes
    the variables' own. `max_parents` is 4 by default, or fewer if a table would pass 256 entries.
    The network is in `result.model`; see `models.BayesianNetwork`.
    """

    elites: int | None = static(default=None)
    max_parents: int | None = static(default=None)
    sample_size: Number | None = None

    def _parts(self) -> tuple[Selection, Model]:
        return self.selection, BayesianNetwork(self.max_parents, self.sample_size)

    def default_population(self, dim: int) -> int:
        return in_lanes(64 * dim, 256, 8192)

"""The algorithms, each in the file that the imports below name.

The other files are parts. `Auto` chooses among `_portfolio` (with `_attempt`, `_attempt_kinds`,
`_excursion` and `_scan`), `_alternating`, `_orderings` and `_mixed_orderings`. `QuasiNewton` has
`_descent` and `_line_search`, and `LinkagePyramid` has `_pyramid`. The histograms and `ParetoEDA`
share `_offspring`, which samples by `_reordering` and `_mixture`. `_seeded` serves `initial`.
"""

from types import MappingProxyType

from .._core.algorithm import Algorithm
from ._amalgam import AMaLGaM
from ._auto import Auto
from ._cem import CEM
from ._chaos_elitism import ChaosElitismEDA
from ._clustering import ClusteringEDA
from ._cmaes import CMAES
from ._copula import CopulaEDA
from ._eda import EDA
from ._eeda import EEDA
from ._egna import EGNA
from ._emna import EMNA
from ._histograms import EHBSA, NHBSA
from ._k2boa import K2BOA
from ._lagrangian import Lagrangian
from ._linkage import LinkagePyramid
from ._low_rank import LowRankES
from ._lseda import LSEDA
from ._niching import NichingEDA
from ._pareto import ParetoEDA
from ._pbil import PBIL
from ._quasi_newton import QuasiNewton
from ._restarts import Restarts
from ._screening import ScreeningEDA
from ._srp import SRP
from ._step_size import StepSizeEDA, step_size_bounds
from ._umda import UMDA
from ._umdac import UMDAc

__all__ = [
    "ALGORITHMS",
    "CEM",
    "CMAES",
    "EDA",
    "EEDA",
    "EGNA",
    "EHBSA",
    "EMNA",
    "K2BOA",
    "LSEDA",
    "NHBSA",
    "PBIL",
    "SRP",
    "UMDA",
    "AMaLGaM",
    "Auto",
    "ChaosElitismEDA",
    "ClusteringEDA",
    "CopulaEDA",
    "Lagrangian",
    "LinkagePyramid",
    "LowRankES",
    "NichingEDA",
    "ParetoEDA",
    "QuasiNewton",
    "Restarts",
    "ScreeningEDA",
    "StepSizeEDA",
    "UMDAc",
    "step_size_bounds",
]

ALGORITHMS: MappingProxyType[str, type[Algorithm]] = MappingProxyType(
    {
        "auto": Auto,
        "umdac": UMDAc,
        "emna": EMNA,
        "srp": SRP,
        "screening": ScreeningEDA,
        "step_size": StepSizeEDA,
        "chaos_elitism": ChaosElitismEDA,
        "umda": UMDA,
        "k2boa": K2BOA,
        "eeda": EEDA,
        "lseda": LSEDA,
        "clustering": ClusteringEDA,
        "niching": NichingEDA,
        "pbil": PBIL,
        "cem": CEM,
        "amalgam": AMaLGaM,
        "cmaes": CMAES,
        "restarts": Restarts,
        "quasi_newton": QuasiNewton,
        "lagrangian": Lagrangian,
        "low_rank": LowRankES,
        "linkage": LinkagePyramid,
        "egna": EGNA,
        "copula": CopulaEDA,
        "ehbsa": EHBSA,
        "nhbsa": NHBSA,
        "pareto": ParetoEDA,
    }
)
"""The algorithm classes, by the names that the command line and sweeps use.

Examples:
    >>> jaxeda.ALGORITHMS["srp"] is jaxeda.SRP
    True
"""

"""Estimation of Distribution Algorithms in JAX: thousands of runs in one call."""

import importlib as _importlib
import os as _os
from types import ModuleType as _ModuleType

# In a clone without symlinks, the link to the top-level `kernels` is a text file.
if not _os.path.isdir(_os.path.join(__path__[0], "kernels")):
    __path__.append(_os.path.dirname(__path__[0]))

from . import extend, kernels, models, problems, schedules, selection
from ._base.struct import per_run, static
from ._calls.least_squares import least_squares
from ._calls.minimize import maximize, minimize
from ._calls.optima import optima
from ._calls.pareto import pareto
from ._constraints import Equality, Inequality
from ._core.algorithm import Algorithm
from ._core.state import Batch, Info, State
from ._fit_result import FitResult
from ._objective.host import host
from ._optima_result import OptimaResult
from ._pareto_result import ParetoResult
from ._result import Evaluations, History, Result, Status
from ._scipy import scipy_method
from ._spaces import Binary, Box, Categorical, Choice, Integer, Permutation, Subset
from ._storage.archives import load, save
from .algorithms import (
    ALGORITHMS,
    CEM,
    CMAES,
    EDA,
    EEDA,
    EGNA,
    EHBSA,
    EMNA,
    K2BOA,
    LSEDA,
    MPPI,
    NHBSA,
    PBIL,
    PGPE,
    SNES,
    SRP,
    UMDA,
    AMaLGaM,
    Auto,
    ChaosElitismEDA,
    ClusteringEDA,
    CopulaEDA,
    Lagrangian,
    LinkagePyramid,
    LowRankES,
    NichingEDA,
    OpenES,
    ParetoEDA,
    QuasiNewton,
    RandomSearch,
    Restarts,
    ScreeningEDA,
    StepSizeEDA,
    UMDAc,
    step_size_bounds,
)

__version__ = "0.4.0"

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
    "MPPI",
    "NHBSA",
    "PBIL",
    "PGPE",
    "SNES",
    "SRP",
    "UMDA",
    "AMaLGaM",
    "Algorithm",
    "Auto",
    "Batch",
    "Binary",
    "Box",
    "Categorical",
    "ChaosElitismEDA",
    "Choice",
    "ClusteringEDA",
    "CopulaEDA",
    "Equality",
    "Evaluations",
    "FitResult",
    "History",
    "Inequality",
    "Info",
    "Integer",
    "Lagrangian",
    "LinkagePyramid",
    "LowRankES",
    "NichingEDA",
    "OpenES",
    "OptimaResult",
    "ParetoEDA",
    "ParetoResult",
    "Permutation",
    "QuasiNewton",
    "RandomSearch",
    "Restarts",
    "Result",
    "ScreeningEDA",
    "State",
    "Status",
    "StepSizeEDA",
    "Subset",
    "UMDAc",
    "extend",
    "host",
    "kernels",
    "least_squares",
    "load",
    "maximize",
    "minimize",
    "models",
    "optima",
    "pareto",
    "per_run",
    "problems",
    "save",
    "schedules",
    "scipy_method",
    "selection",
    "static",
    "step_size_bounds",
]


def __getattr__(name: str) -> _ModuleType:
    if name == "sweep":  # On first use, since it loads pandas.
        return _importlib.import_module(".sweep", __name__)
    raise AttributeError(f"module 'jaxeda' has no attribute {name!r}")

"""Models: each is fitted to weighted points, and sampled."""

from ._base import Model
from ._copula import GaussianCopula
from ._discrete import BayesianNetwork, Marginals
from ._gaussian import DiagonalGaussian, FullGaussian
from ._gaussian_network import GaussianNetwork

__all__ = [
    "BayesianNetwork",
    "DiagonalGaussian",
    "FullGaussian",
    "GaussianCopula",
    "GaussianNetwork",
    "Marginals",
    "Model",
]

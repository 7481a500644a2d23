"""The defaults of Hansen, "The CMA evolution strategy: a tutorial", 2016, Table 1."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np


class Rates(NamedTuple):
    """Python's numbers, or arrays where the population is chosen during a run."""

    weights: Any  # By rank; the negative ones make the update active.
    mu_eff: Any  # The variance-effective number of points selected.
    c_c: Any  # The learning rate of the covariance's path.
    c_sigma: Any  # That of the step size's path.
    d_sigma: Any  # The damping of the step size.
    c_1: Any  # The learning rate of the rank-one update.
    c_mu: Any  # That of the rank-mu update.
    total: Any  # The sum of the weights.
    gap: Any  # The generations for which a factor of the covariance serves.
    batches: Any


@functools.cache
def default_rates(
    dim: int, population: int, separable: bool, active: bool, batches: int = 1
) -> Rates:
    """With several `batches` of this population, each is ranked by itself."""
    raw = math.log((population + 1) / 2) - np.log(np.arange(1, population + 1))  # Equation 49.
    good, bad = np.maximum(raw, 0), np.maximum(-raw, 0)
    mu_eff, mu_bad = (batches * float(part.sum() ** 2 / np.sum(part**2)) for part in (good, bad))

    # Equations 57 and 58. A diagonal has less to learn, so it goes faster (Ros and Hansen, 2008).
    speed = (dim + 2) / 3 if separable else 1
    c_1 = speed * 2 / ((dim + 1.3) ** 2 + mu_eff)
    c_mu = min(1 - c_1, speed * 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / ((dim + 2) ** 2 + mu_eff))

    # Equations 50 to 53.
    negative = min(1 + c_1 / c_mu, 1 + 2 * mu_bad / (mu_eff + 2), (1 - c_1 - c_mu) / (dim * c_mu))
    weights = good / good.sum() - active * negative * bad / bad.sum()

    # Equations 55 and 56.
    c_sigma = (mu_eff + 2) / (dim + mu_eff + 5)
    d_sigma = 1 + 2 * max(0, math.sqrt((mu_eff - 1) / (dim + 1)) - 1) + c_sigma
    c_c = (4 + mu_eff / dim) / (dim + 4 + 2 * mu_eff / dim)
    gap = max(1, int(1 / (5 * dim * (c_1 + c_mu))))
    return Rates(
        weights, mu_eff, c_c, c_sigma, d_sigma, c_1, c_mu, float(weights.sum()), gap, batches
    )

"""The minima that a run of `optima` reports."""

from typing import ClassVar

import jax.numpy as jnp

from ..._core.best import feasible_best
from ..._core.protocol import AlgorithmProtocol
from ..._core.state import State
from ..._core.tracker import Record, Tracker
from ...kernels.feasibility import feasible_first
from ._basins import Points
from ._hill_valley import HillValley


class Minima(Tracker):
    """It has no state, since the search itself holds them."""

    name: ClassVar[str] = "minima"

    def result(self, algorithm: AlgorithmProtocol, state: State, record: Record) -> Record:
        assert isinstance(algorithm, HillValley) and state.convergence is not None
        domain, cost = state.domain, feasible_first(state.best_fun, state.best_violation)
        cost = cost if domain.constraint_rows else state.best_fun
        best = Points(state.best_point, cost, state.best_fun)
        has_converged = state.convergence.holds(domain, *feasible_best(state))
        found = algorithm.found(domain, state.search, best, has_converged)
        return record._replace(
            has_converged=algorithm.has_found_all(state.search), has_gained=jnp.ones((), bool)
        ).with_entry(self.name, (domain.decode(found.points), found.values))

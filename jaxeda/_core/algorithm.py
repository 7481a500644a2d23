"""The base of every algorithm, with the methods for a loop of your own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import checks
from .._base.numeric import cast, float_dtype, key_words, precision
from .._domain.domain import Domain
from .._domain.flatten import flatten
from .._domain.held import dtype_of_module
from .._objective.host import Host, HostObjective
from .._objective.objective import Objective, Statement, noise_keys
from . import generation, memory, telling
from .protocol import AlgorithmProtocol
from .state import Batch, Info, Search, State


class Algorithm(AlgorithmProtocol[Search]):
    """The base of every algorithm: a frozen pytree of settings.

    `minimize` runs an algorithm, and `init`, `ask`, `tell` and `step` are for your own loop. To
    write an algorithm, subclass this and define `default_population`, `start`, `propose`, `update`
    and `summary`. Annotated attributes become its settings.
    """

    def init(
        self, key: Any, space: Any = None, *, x0: Any = None, scale: Any = None, dtype: Any = None
    ) -> State[Search]:
        """The state before any evaluation. `key` is a JAX key or an integer."""
        dtype = float_dtype(dtype_of_module(x0) if dtype is None else dtype)
        with precision(dtype):
            domain = domain_for(self, space, x0, scale, dtype)
            memory.check_run(self, domain)
            return telling.first_state(cast(self, dtype), key_words(key, "key"), domain)

    def ask(self, state: State[Search]) -> tuple[Batch, State[Search]]:
        """The next points. Asking again before `tell` gives the same ones."""
        with precision(state.domain.dtype):
            return telling.ask(self, state), state

    def tell(
        self, state: State[Search], batch: Batch, values: Any, violations: Any = None
    ) -> State[Search]:
        """Learn from a value for each row of `batch.x`; less is better.

        The rows may come in any order and number, and may be changed, your own, or those of an
        earlier generation. Fewer than half a batch wait in the state for more. `violations`, if
        given, hold 0 for a feasible row and a positive number for any other.

        A row outside the space is refused, and so is an incomplete design of `ScreeningEDA`.
        Under `jit` or `vmap`, such a row counts as an evaluation and is otherwise ignored, and
        after such a design the best point is kept and the same design is asked again.
        """
        with precision(state.domain.dtype):
            return telling.tell(self, state, batch, values, violations)

    def step(
        self, state: State[Search], fun: Callable[..., Any], args: Any = (), constraints: Any = None
    ) -> tuple[State[Search], Info]:
        """Ask, evaluate `fun(x, *args)` and tell. Fit for `jit`, `vmap` and `scan`."""
        domain, statement = state.domain, Statement.of(fun, args, constraints)

        lanes = checks.is_traced(state)  # An eager step would compile for each new objective.

        def take_turn(phase: int) -> tuple[State[Search], Info]:
            points, mask, x = generation.offer(self, state, phase)
            if isinstance(objective, HostObjective):
                keys = noise_keys(state.key, mask.shape[0]) if statement.noisy else None
                evaluated = objective.batch(x, mask, keys)
            else:
                evaluated = objective.batch(domain, points, objective.keys(state.key, len(mask)))
            return generation.finish(self, state, points, mask, evaluated, phase)

        with precision(domain.dtype):
            objective = (
                HostObjective(statement, domain)
                if isinstance(fun, Host)
                else Objective.of(statement, domain, reusable=False, lanes=lanes)
            )
            return generation.in_phase(self, state, take_turn)


def domain_for(algorithm: Algorithm, space: Any, x0: Any, scale: Any, dtype: np.dtype) -> Domain:
    """The domain of a call, once the algorithm has accepted it."""
    domain = flatten(space, x0, scale, dtype, algorithm.discrete)
    algorithm.validate(domain)
    return domain

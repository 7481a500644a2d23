"""The base of every algorithm: the public pure core, and the bookkeeping that all share."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._objective.host import Host, HostObjective
from .._objective.objective import Objective, Statement, noise_keys
from . import checks, generation, memory, telling
from .domain import Domain
from .flatten import flatten
from .held import dtype_of_module
from .numeric import cast, float_dtype, key_words, precision
from .state import Batch, Feedback, Info, State
from .struct import Struct, static


class Algorithm(Struct):
    """A frozen pytree of settings. `minimize` runs it; the methods here are for your own loop.

    For an algorithm of your own, give `EDA` a selection and a model: the hooks here are private.
    """

    population_size: int | None = static(default=None)

    _discrete: ClassVar[bool] = False  # Whether it needs a space of discrete variables only.
    _restarts: ClassVar[bool] = False  # Whether it starts anew by itself after a collapse.

    def __post_init__(self) -> None:
        if self.population_size is not None:
            self._set(population_size=checks.whole("population_size", self.population_size, 4))

    def init(
        self, key: Any, space: Any = None, *, x0: Any = None, scale: Any = None, dtype: Any = None
    ) -> State:
        """The state before any evaluation. `key` is a JAX key or an integer."""
        dtype = float_dtype(dtype_of_module(x0) if dtype is None else dtype)
        with precision(dtype):
            domain = self._domain(space, x0, scale, dtype)
            memory.check_run(self, domain)
            return telling.first_state(cast(self, dtype), key_words(key, "key"), domain)

    def ask(self, state: State) -> tuple[Batch, State]:
        """The next points. Asking again before `tell` gives the same ones."""
        with precision(state.domain.dtype):
            return telling.ask(self, state), state

    def tell(self, state: State, batch: Batch, values: Any, violations: Any = None) -> State:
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
        self, state: State, fun: Callable[..., Any], args: Any = (), constraints: Any = None
    ) -> tuple[State, Info]:
        """Ask, evaluate `fun(x, *args)` and tell. Fit for `jit`, `vmap` and `scan`."""
        domain, statement = state.domain, Statement.of(fun, args, constraints)

        def take_turn(phase: int) -> tuple[State, Info]:
            points, mask, x = generation.offer(self, state, phase)
            if isinstance(objective, HostObjective):
                keys = noise_keys(state.key, mask.shape[0]) if statement.noisy else None
                evaluated = objective.batch(x, mask, keys)
            else:
                evaluated = objective.batch(domain, state.key, points)
            return generation.finish(self, state, points, mask, evaluated, phase)

        with precision(domain.dtype):
            objective = (
                HostObjective(statement, domain)
                if isinstance(fun, Host)
                else Objective.of(statement, domain, reusable=False)
            )
            return generation.in_phase(self, state, take_turn)

    # Hooks. A subclass keeps its memory in a pytree, the search. One whose batches differ in width
    # numbers the widths as phases, each compiled apart.

    def _default_population(self, dim: int) -> int:
        raise NotImplementedError

    def _start(self, key: Array, domain: Domain) -> Any:
        """The first search."""
        raise NotImplementedError

    def _propose(self, key: Array, domain: Domain, search: Any, phase: int) -> tuple[Array, Array]:
        """(dim, width) points inside the box, and a mask of one unbroken stretch of them.

        By default the search holds both. Sampling at the end of `_update` and carrying the points
        keeps XLA from sampling again in each of their consumers.
        """
        return search.points, search.mask

    def _update(self, key: Array, domain: Domain, search: Any, told: Feedback, phase: int) -> Any:
        """The next search."""
        raise NotImplementedError

    def _model(self, domain: Domain, search: Any) -> dict[str, Array]:
        """What the run has learned, with at least `mean` and `std`."""
        return {name: value for name, value in search.model.items() if not name.startswith("_")}

    def _spread(self, domain: Domain, search: Any) -> Array:
        model = self._model(domain, search)
        return domain.spread(model["mean"], model["std"])

    def _widths(self, domain: Domain) -> tuple[int, ...]:
        """The rows of a batch in each phase."""
        return (self._population(domain.dim),)

    def _phase(self, domain: Domain, search: Any) -> Array:
        return jnp.zeros((), jnp.int32)

    def _ends_generation(self, domain: Domain, phase: int) -> bool:
        return True

    def _is_design(self, domain: Domain, phase: int) -> bool:
        """Whether the phase can learn only from exactly the points that it proposed."""
        return False

    def _fewest_evaluations(self, domain: Domain) -> int:
        """A lower bound on the evaluations of one generation."""
        return min(self._widths(domain))

    def _footprint(self, domain: Domain) -> int:
        """The entries of the largest array that a generation works on."""
        return domain.dim * max(self._widths(domain))

    def _suited_to(self, budget: Any, noisy: bool) -> Self:
        """The algorithm with whatever it takes from the call of `minimize`."""
        return self

    def _check(self, domain: Domain) -> None:
        """Refuse settings that cannot work on this space."""

    # Shared by the public methods and the driver.

    def _population(self, dim: int) -> int:
        return self.population_size or self._default_population(dim)

    def _domain(self, space: Any, x0: Any, scale: Any, dtype: np.dtype) -> Domain:
        domain = flatten(space, x0, scale, dtype, self._discrete)
        self._check(domain)
        return domain

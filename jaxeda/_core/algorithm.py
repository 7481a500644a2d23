"""The base of every algorithm: the public pure core, and the bookkeeping that all share."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels import random
from ..kernels.feasibility import feasible_first
from ..kernels.reductions import apart, choose, count, first_true, least
from ..kernels.selection import order_keys
from . import checks, memory
from .domain import Domain
from .flatten import flatten
from .host import Host, HostObjective
from .numeric import cast, float_dtype, key_words, precision
from .objective import Objective, noise_keys
from .state import Batch, Feedback, Info, State
from .struct import Struct, static

_T = TypeVar("_T")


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
        dtype = float_dtype(dtype)
        with precision(dtype):
            domain = self._domain(space, x0, scale, dtype)
            memory.check_run(self, domain)
            return first_state(cast(self, dtype), key_words(key, "key"), domain)

    def ask(self, state: State) -> tuple[Batch, State]:
        """The next points. Asking again before `tell` gives the same ones."""
        with precision(state.domain.dtype):
            return _ask(self, state), state

    def tell(self, state: State, batch: Batch, values: Any, violations: Any = None) -> State:
        """Learn from a value for each row of `batch.x`; less is better.

        `violations`, if given, hold 0 for a feasible row and a positive number for any other.
        """
        dtype, rows = state.domain.dtype, batch.mask.shape[0]
        with precision(dtype):
            values = _one_a_row("values", values, rows, dtype)
            if violations is not None:
                violations = _one_a_row("violations", violations, rows, dtype)
            return _tell(self, state, batch, values, violations)

    def step(
        self, state: State, fun: Callable[..., Any], args: Any = (), constraints: Any = None
    ) -> tuple[State, Info]:
        """Ask, evaluate `fun(x, *args)` and tell. Fit for `jit`, `vmap` and `scan`."""
        dtype = state.domain.dtype
        kind: Any = HostObjective if isinstance(fun, Host) else Objective
        objective = kind.of(fun, args, constraints)

        def take_turn(phase: int) -> tuple[State, Info]:
            points, mask, x = _offer(self, state, phase)
            if isinstance(objective, HostObjective):
                keys = noise_keys(state.key, mask.shape[0]) if objective.noisy else None
                values, violations = objective.batch(x, mask, keys, dtype)
            else:
                values, violations = objective.batch(state, points)
            return _finish_step(self, state, points, mask, values, violations, phase)

        with precision(dtype):
            return self._in_phase(state, take_turn)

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

    def _in_phase(self, state: State, act: Callable[[int], _T]) -> _T:
        phases = range(len(self._widths(state.domain)))
        if len(phases) == 1:
            return act(0)
        phase = self._phase(state.domain, state.search)
        if not checks.is_traced(phase):
            return act(int(phase))
        return lax.switch(phase, [functools.partial(act, index) for index in phases])

    def _absorb(
        self,
        state: State,
        points: Array,
        mask: Array,
        values: Array,
        violations: Array | None,
        phase: int,
        complete: Array | bool = True,
    ) -> tuple[State, Array]:
        """Count a batch, keep its best point and learn from it. Also gives that point's value.

        A batch that is not `complete`, since the budget cut it short or the run has stopped,
        leaves the search as it was.
        """
        if violations is None:
            cost, best_cost = values, state.best_fun
        else:
            cost = feasible_first(values, violations)
            best_cost = feasible_first(state.best_fun, state.best_violation)
        keys, evaluated = order_keys(cost, mask), count(mask)
        is_best = keys == least(keys)
        best = first_true(is_best)
        improved = (evaluated > 0) & ((state.nfev == 0) | (keys[best] < order_keys(best_cost)))
        violation = jnp.zeros_like(best_cost) if violations is None else violations[best]
        improved, found = apart((improved, (points[:, best], values[best], violation, cost[best])))
        best_point, best_fun, best_violation, best_cost = choose(
            improved,
            found,
            (state.best_point, state.best_fun, state.best_violation, best_cost),
        )

        def usable(numbers: Array) -> Array:
            return jnp.where(mask & ~jnp.isnan(numbers), numbers, jnp.inf)

        told = Feedback(
            points,
            mask,
            usable(cost),
            usable(values),
            None if violations is None else usable(violations),
            state.nit,
            best_point,
            jnp.where(jnp.isnan(best_cost), jnp.inf, best_cost),
            improved,
        )
        key = random.advance(state.key)
        search = self._update(key, state.domain, state.search, told, phase)
        _check_unchanged_types(state.search, search)
        flat = (count(is_best) == evaluated) & ~improved
        key, search, flat_batches = choose(
            jnp.asarray(complete),
            (key, search, jnp.where(flat, state.flat_batches + 1, 0)),
            (state.key, state.search, state.flat_batches),
        )
        ended = jnp.where(complete, self._ends_generation(state.domain, phase), evaluated > 0)
        nfev, nit = state.nfev + evaluated, state.nit + ended.astype(jnp.int32)
        state = State(
            key, state.domain, search, best_point, best_fun, best_violation, nfev, nit, flat_batches
        )
        return state, found[1]


def _check_unchanged_types(old: Any, new: Any) -> None:
    for (path, before), after in zip(
        jax.tree.leaves_with_path(old), jax.tree.leaves(new), strict=False
    ):
        if (before.shape, before.dtype) != (jnp.shape(after), jnp.result_type(after)):
            raise TypeError(
                f"a generation changed {jax.tree_util.keystr(path)} from "
                f"{before.dtype}{list(before.shape)} to "
                f"{jnp.result_type(after)}{list(jnp.shape(after))}"
            )


def _one_a_row(name: str, values: Any, rows: int, dtype: np.dtype) -> Any:
    values = jnp.asarray(values) if checks.is_traced(values) else np.asarray(values)
    if values.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"{name} must have shape ({rows},), one a row of batch.x, got {values.shape}"
        )
    with np.errstate(over="ignore"):
        return values.reshape(rows).astype(dtype)


@jax.jit
def first_state(algorithm: Algorithm, key: Array, domain: Domain) -> State:
    zero = jnp.zeros((), jnp.int32)
    search = algorithm._start(key, domain)
    # A weakly typed leaf would make the second step compile again.
    search = jax.tree.map(
        lambda leaf: lax.convert_element_type(leaf, jnp.result_type(leaf)), search
    )
    worst, none = jnp.full((), jnp.inf, domain.dtype), jnp.zeros((), domain.dtype)
    return State(key, domain, search, domain.start, worst, none, zero, zero, zero)


@functools.partial(jax.jit, static_argnums=2)
def _offer(algorithm: Algorithm, state: State, phase: int) -> tuple[Array, Array, Any]:
    algorithm = cast(algorithm, state.domain.dtype)
    points, mask = algorithm._propose(state.key, state.domain, state.search, phase)
    return points, mask, state.domain.decode(points)


@functools.partial(jax.jit, static_argnums=6)
def _finish_step(
    algorithm: Algorithm,
    state: State,
    points: Array,
    mask: Array,
    values: Array,
    violations: Array | None,
    phase: int,
) -> tuple[State, Info]:
    algorithm = cast(algorithm, state.domain.dtype)
    state, fun = algorithm._absorb(state, points, mask, values, violations, phase)
    return state, Info(
        fun, state.best_fun, state.nfev, algorithm._spread(state.domain, state.search)
    )


@jax.jit
def _ask(algorithm: Algorithm, state: State) -> Batch:
    widest = max(algorithm._widths(state.domain))

    def padded(phase: int) -> tuple[Array, Array]:
        points, mask, _ = _offer(algorithm, state, phase)
        extra = widest - mask.shape[0]
        return jnp.pad(points, [(0, 0), (0, extra)], mode="edge"), jnp.pad(mask, (0, extra))

    points, mask = algorithm._in_phase(state, padded)
    return Batch(state.domain.decode(points), mask, points)


@jax.jit
def _tell(
    algorithm: Algorithm, state: State, batch: Batch, values: Array, violations: Array | None
) -> State:
    rows = state.domain.encode(batch.x, batch._points), batch.mask, values, violations

    def learn(phase: int) -> State:
        width = algorithm._widths(state.domain)[phase]
        used = jax.tree.map(lambda array: array[..., :width], rows)
        return _finish_step(algorithm, state, *used, phase)[0]

    return algorithm._in_phase(state, learn)

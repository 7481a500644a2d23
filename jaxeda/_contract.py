"""The contract that every algorithm keeps, as a test that anyone can run."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._base import checks
from ._base.numeric import cast, float_dtype, precision
from ._base.struct import AnyArray, PyTree, per_run
from ._calls.minimize import minimize
from ._core import generation
from ._core.algorithm import Algorithm, domain_for
from ._core.protocol import Summary, checked_summary
from ._core.state import State
from ._domain.domain import Domain
from ._objective.objective import Evaluated
from ._result import Result
from ._spaces import Box, Integer, Permutation

_RUNS_ON_THE_BOWL = 5
_LEAST_BUDGET, _GENERATIONS, _STAGES = 5000, 60, 8
_CENTRE = 1  # Of the bowl. It is not the middle of the space.
# The objectives of the further runs, as (share of the space that is NaN, weight of the bowl).
_HALF_FAILS, _ALL_FAILS, _CONSTANT = (0.5, 1.0), (1.0, 1.0), (0.0, 0.0)


def check_algorithm(algorithm: Algorithm, space: PyTree = None) -> None:
    """Check that an algorithm keeps the contract on which the library relies.

    The five methods must return arrays of the right shapes, and keep those shapes and their dtypes,
    in float32 and in float64. They must be pure, and work under `jit` and `vmap`. The summary must
    stay finite when values are NaN or all equal. On a quadratic function the algorithm must do at
    least twice as well as random search. The check compiles, which takes some seconds.

    Args:
        algorithm: the algorithm, with its settings.
        space: a `Permutation`, or a space of one array with finite bounds. The default is a box in
            6 dimensions, or 20 integers from -1 to 1 for a discrete algorithm.

    Raises:
        AssertionError: if the contract is broken. The message says which part.

    Examples:
        >>> jaxeda.extend.check_algorithm(jaxeda.CEM(32))
    """
    import chex  # On first use, to keep `import jaxeda` quick.

    checks.instance("algorithm", algorithm, Algorithm, "jaxeda.EMNA()")
    if space is None:
        space = Integer(-1, 1, shape=20) if algorithm.discrete else Box(-2, 2, shape=6)
    for dtype in "float32", "float64":
        with _clause(algorithm, f"keep its shapes and dtypes in {dtype}"):
            _check_shapes(algorithm, space, np.dtype(dtype))
    with _clause(algorithm, "draw random numbers from its key alone, and keep no hidden state"):
        _check_purity(algorithm, space)
    with _clause(algorithm, "run under jit and vmap"):
        result, budget = _run(algorithm, space)
    with _clause(algorithm, "keep its summary finite when values are NaN or all equal"):
        chex.assert_tree_all_finite(result.model)
    with _clause(algorithm, "do better than random search, where less is better"):
        _check_progress(algorithm, space, result, budget)
    with _clause(algorithm, "learn through ask and tell"):
        _check_ask_and_tell(algorithm, space)


@contextlib.contextmanager
def _clause(algorithm: Algorithm, duty: str) -> Iterator[None]:
    try:
        yield
    except jax.errors.ConcretizationTypeError as error:
        advice = "use jnp.where or lax.cond in place of Python's if, float or int on an array"
        raise AssertionError(f"{type(algorithm).__name__} must {advice}: {error}") from error
    except (AssertionError, TypeError, ValueError, IndexError, KeyError) as error:
        raise AssertionError(f"{type(algorithm).__name__} must {duty}: {error}") from error


def _bowl(x: PyTree, space: PyTree) -> AnyArray:
    """Along the last axis. For a permutation, the minimum is at the falling order."""
    centre = np.arange(space.n)[::-1] if isinstance(space, Permutation) else _CENTRE
    return ((x.astype(np.float32) - np.broadcast_to(centre, x.shape).astype(np.float32)) ** 2).sum(
        -1
    )


def _every_phase(algorithm: Algorithm, state: State) -> list[tuple[State, Summary]]:
    """The state and the summary after a batch of each phase."""
    outcomes = []
    for phase in range(len(algorithm.batch_plan(state.domain))):
        plan = generation.Plan(algorithm)
        batch = generation.ask(plan, state, phase)
        evaluated = Evaluated(jnp.sum(jnp.square(batch.points), axis=0), None)
        after, _ = generation.tell(plan, state, batch, evaluated, phase)
        after = generation.with_summary(algorithm, after)
        outcomes.append((after, checked_summary(algorithm, state.domain, after.search)))
    return outcomes


def _check_shapes(algorithm: Algorithm, space: PyTree, dtype: np.dtype) -> None:
    import chex

    with precision(dtype):
        first = jax.eval_shape(lambda: algorithm.init(0, space, dtype=dtype))
        outcomes = jax.eval_shape(_every_phase, cast(algorithm, dtype), first)
    for after, summary in outcomes:
        chex.assert_trees_all_equal_shapes_and_dtypes(first, after)
        chex.assert_trees_all_equal_shapes_and_dtypes(outcomes[0][1], summary)


def _check_purity(algorithm: Algorithm, space: PyTree) -> None:
    """Two traces differ if a method reads NumPy's generator, a counter or the clock."""
    import chex

    dtype = float_dtype(None)
    domain = domain_for(algorithm, space, None, None, dtype)
    state = jax.eval_shape(lambda: algorithm.init(0, space))

    def methods(algorithm: Algorithm, domain: Domain, state: State) -> Any:
        return algorithm.start(state.key, domain), _every_phase(algorithm, state)

    def trace() -> Any:
        fresh = jax.make_jaxpr(lambda *args: methods(*args))
        return fresh(cast(algorithm, dtype), domain, state)

    first, second = trace(), trace()
    assert str(first) == str(second), "two traces of its methods differ"
    chex.assert_trees_all_equal(first.consts, second.consts)


def _run(algorithm: Algorithm, space: PyTree) -> tuple[Result, int]:
    """Some runs on the bowl, and one on each awkward objective."""
    domain = domain_for(algorithm, space, None, None, float_dtype(None))
    budget = max(_LEAST_BUDGET, _GENERATIONS * algorithm.population(domain.dim))
    budget = max(budget, _GENERATIONS * algorithm.fewest_evaluations(domain))
    cases = np.array(
        [*[(0, 1)] * _RUNS_ON_THE_BOWL, _HALF_FAILS, _ALL_FAILS, _CONSTANT], np.float32
    )
    low, width = float(domain.lower[0]), float(domain.upper[0] - domain.lower[0])

    def objective(x: Array, case: Array) -> Array:
        fails = x.ravel()[0].astype(jnp.float32) <= low + case[0] * width
        return jnp.where(fails & (case[0] > 0), jnp.nan, case[1] * _bowl(x.ravel(), space))

    result = minimize(
        objective,
        space,
        algorithm,
        runs=len(cases),
        args=per_run(cases),
        max_evals=budget,
        history=_STAGES,
        tile_size=2,
        devices=jax.local_devices()[:1],
    )
    return jax.device_get(result), budget


def _check_progress(algorithm: Algorithm, space: PyTree, result: Result, budget: int) -> None:
    domain = domain_for(algorithm, space, None, None, float_dtype(None))
    rng = np.random.default_rng(0)

    def by_chance() -> np.ndarray:
        points = rng.uniform(domain.lower, domain.upper, (budget, domain.dim))
        points = np.where(domain.discrete, np.round(points), points)
        x = np.argsort(rng.random(points.shape)) if domain.permutations else points
        return np.minimum.accumulate(_bowl(x, space))

    # At any stage of the budget, since a small population may be ahead at first and then stall.
    assert result.history is not None
    values, used = (part[:_RUNS_ON_THE_BOWL] for part in result.history[:2])
    found = np.median(values, axis=0)
    chance = np.median([by_chance()[np.maximum(counts, 1) - 1] for counts in used], axis=0)
    assert np.any(found <= chance / 2), (
        f"in {budget:,} evaluations of a bowl it reached {found[-1]:.3g}, "
        f"and chance {chance[-1]:.3g}"
    )


def _check_ask_and_tell(algorithm: Algorithm, space: PyTree) -> None:
    import chex

    first = state = algorithm.init(0, space)
    told = 0
    for _ in range(3):
        batch, state = algorithm.ask(state)
        x = np.asarray(batch.x, float).reshape(len(batch.mask), -1)
        state = algorithm.tell(state, batch, _bowl(x, space))
        told += int(np.sum(np.asarray(batch.mask)))
    chex.assert_trees_all_equal_shapes_and_dtypes(first, state)
    assert state.nfev == told > 0, "its masks leave no point to evaluate"

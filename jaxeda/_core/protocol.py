"""The methods through which the library runs any algorithm."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import checks
from .._base.struct import Struct, is_built_in, of_run, static
from .._domain.domain import Domain
from .state import Feedback, Search

Proposal = Array | tuple[Array, Array]
Summary = dict[str, Array]


class AlgorithmProtocol(Struct, Generic[Search], abc.ABC):
    """The half of `Algorithm` that a subclass writes. The first five methods are required."""

    population_size: int | None = static(default=None)

    discrete: ClassVar[bool] = False
    """Whether the algorithm works only on spaces whose variables are all discrete."""

    restarts_itself: ClassVar[bool] = False
    """Whether it restarts after converging. By default its runs then do not stop for `tol`."""

    has_uneven_steps: ClassVar[bool] = False
    """Whether a generation's time varies much from run to run. A CPU then steps fewer together."""

    separates_constraints: ClassVar[bool] = False
    """Whether it wants each constraint's own value, in `Feedback.constraints`."""

    def __post_init__(self) -> None:
        if self.population_size is not None:
            self._set(population_size=checks.whole("population_size", self.population_size, 4))

    @abc.abstractmethod
    def default_population(self, dim: int) -> int:
        """Choose the population size when `population_size` is None. Required.

        Args:
            dim: the number of variables.

        Returns:
            The number of points per generation.
        """

    @abc.abstractmethod
    def start(self, key: Array, domain: Domain) -> Search:
        """Make the search state before any evaluation. Required.

        Args:
            key: a random key, as a uint32 array of shape (2,).
            domain: the search space.

        Returns:
            Any pytree of arrays. It holds all that the algorithm remembers.
        """

    @abc.abstractmethod
    def propose(self, key: Array, domain: Domain, search: Search) -> Proposal:
        """Sample the next points. Required.

        The library moves points outside the space to the nearest bound, and puts `x0`, if there is
        one, into the first batch.

        Args:
            key: a random key, as a uint32 array of shape (2,).
            domain: the search space.
            search: the current search state.

        Returns:
            A (dim, n) array with a column for each point, where n is `self.population(domain.dim)`.
            Or a pair of that array and an (n,) boolean mask of the points to evaluate.
        """

    @abc.abstractmethod
    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        """Learn from an evaluated batch. Required.

        Args:
            key: a random key, which differs from that of `propose`.
            domain: the search space.
            search: the current search state.
            feedback: the points and their costs.

        Returns:
            The next search state, with the same structure, shapes and dtypes.
        """

    @abc.abstractmethod
    def summary(self, domain: Domain, search: Search) -> Summary:
        """Describe the search distribution. Required.

        Args:
            domain: the search space.
            search: the current search state.

        Returns:
            The arrays of `result.model`, with at least `mean` and `std` of shape (dim,).
        """

    def population(self, dim: int) -> int:
        """Get the population size.

        Args:
            dim: the number of variables.

        Returns:
            `population_size`, or else the default for this dimension.
        """
        return self.population_size or self.default_population(dim)

    def validate(self, domain: Domain) -> None:
        """Raise a `ValueError` for settings that cannot work on this domain.

        Args:
            domain: the search space.
        """

    def for_call(self, budget: Any, noisy: bool) -> Self:
        """Adapt the settings to a call of `minimize`.

        Args:
            budget: the `max_evals` of the call.
            noisy: whether the objective takes a random key.

        Returns:
            The algorithm to run, which by default is this one.
        """
        return self

    def spread(self, domain: Domain, search: Search) -> Array:
        """Measure how far the search is from having converged.

        Args:
            domain: the search space.
            search: the current search state.

        Returns:
            The number that is compared with `tol`. By default it is the largest standard deviation,
            as a fraction of its initial value.
        """
        summary = checked_summary(self, domain, search)
        return domain.spread(summary["mean"], summary["std"])

    def footprint(self, domain: Domain) -> int:
        """Give the size from which the memory of a run is estimated.

        Args:
            domain: the search space.

        Returns:
            The number of entries of the largest array in a generation.
        """
        return domain.dim * max(self.batch_widths(domain))

    def batch_widths(self, domain: Domain) -> tuple[int, ...]:
        """List the batch sizes that the algorithm uses.

        Shapes cannot change inside a program, so each size is a phase that is compiled separately.
        With more than one, `propose` also gets the Python integer `phase` as a keyword.

        Args:
            domain: the search space.

        Returns:
            The number of points in a batch, for each phase.
        """
        return (self.population(domain.dim),)

    def phase(self, domain: Domain, search: Search) -> Array:
        """Say which phase comes next.

        Args:
            domain: the search space.
            search: the current search state.

        Returns:
            An int32 index into `batch_widths`.
        """
        return jnp.zeros((), jnp.int32)

    def possible_phases(self, domain: Domain) -> Sequence[int]:
        """List the phases that a run can reach, so that `minimize` need compile no others.

        Args:
            domain: the search space.

        Returns:
            Indices into `batch_widths`, in rising order. By default, all of them.
        """
        return range(len(self.batch_widths(domain)))

    def ends_generation(self, domain: Domain, phase: int) -> bool:
        """Say whether a batch of this phase completes a generation.

        Args:
            domain: the search space.
            phase: an index into `batch_widths`.

        Returns:
            True if the batch adds one to `nit`.
        """
        return True

    def is_design(self, domain: Domain, phase: int) -> bool:
        """Say whether this phase needs exactly the points that it proposed.

        Args:
            domain: the search space.
            phase: an index into `batch_widths`.

        Returns:
            True if `tell` must refuse a batch with changed or missing points.
        """
        return False

    def fewest_evaluations(self, domain: Domain) -> int:
        """Give a lower bound on the evaluations in one generation.

        Args:
            domain: the search space.

        Returns:
            The bound, from which the length of `history=True` is worked out.
        """

        def first_proposal(parts: tuple[Self, Domain]) -> Proposal:
            algorithm, domain = of_run(parts, jnp.int32(0))
            key = jnp.zeros(2, jnp.uint32)
            return _call_propose(algorithm, key, domain, algorithm.start(key, domain), 0)

        if is_all_built_in(self):
            return usual_width(self, domain)
        has_mask = isinstance(jax.eval_shape(first_proposal, (self, domain)), tuple)
        return 1 if has_mask else usual_width(self, domain)


def usual_width(algorithm: AlgorithmProtocol, domain: Domain) -> int:
    """The narrowest batch that completes a generation."""
    widths = enumerate(algorithm.batch_widths(domain))
    return min(width for phase, width in widths if algorithm.ends_generation(domain, phase))


def phases_in_turn(
    algorithms: Sequence[AlgorithmProtocol], domain: Domain
) -> list[tuple[int, int]]:
    """The phases of several algorithms, each as an algorithm's number and a phase of its own."""
    counts = (len(algorithm.batch_widths(domain)) for algorithm in algorithms)
    return [(number, phase) for number, count in enumerate(counts) for phase in range(count)]


def is_all_built_in(algorithm: AlgorithmProtocol) -> bool:
    """Whether the algorithm, and any that it wraps, is one of this library's."""
    parts = (getattr(algorithm, field.name) for field in dataclasses.fields(algorithm))
    inner = (part for part in parts if isinstance(part, AlgorithmProtocol))
    return is_built_in(type(algorithm)) and all(map(is_all_built_in, inner))


def _call_propose(
    algorithm: AlgorithmProtocol, key: Array, domain: Domain, search: Any, phase: int
) -> Proposal:
    keywords = {"phase": phase} if len(algorithm.batch_widths(domain)) > 1 else {}
    return algorithm.propose(key, domain, search, **keywords)


def points_and_mask(
    algorithm: AlgorithmProtocol, key: Array, domain: Domain, search: Any, phase: int
) -> tuple[Array, Array]:
    """Call `propose`, and check what it gives."""
    proposal = _call_propose(algorithm, key, domain, search, phase)
    shape = domain.dim, algorithm.batch_widths(domain)[phase]
    points, mask = proposal if isinstance(proposal, tuple) else (proposal, np.ones(shape[1], bool))
    name = f"{type(algorithm).__name__}.propose"
    if jnp.shape(points) != shape:
        raise ValueError(
            f"{name} must give points of shape (dim, n) = {shape}, with a column for each point, "
            f"got {jnp.shape(points)}"
        )
    if jnp.shape(mask) != shape[1:] or jnp.result_type(mask) != np.bool_:
        raise ValueError(
            f"{name} must give a mask of {shape[1]} booleans, "
            f"got {jnp.result_type(mask)}{list(jnp.shape(mask))}"
        )
    return jnp.asarray(points).astype(domain.dtype), jnp.asarray(mask)


def checked_summary(algorithm: AlgorithmProtocol, domain: Domain, search: Any) -> Summary:
    summary = algorithm.summary(domain, search)
    for name in "mean", "std":
        found = jnp.shape(summary[name]) if name in summary else "nothing"
        if found != (domain.dim,):
            raise ValueError(
                f'{type(algorithm).__name__}.summary must give a dict with "{name}" of shape '
                f"({domain.dim},), got {found}"
            )
    return summary | {name: jnp.asarray(summary[name], domain.dtype) for name in ("mean", "std")}

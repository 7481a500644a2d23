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
    """Whether it starts anew after a collapse. Its runs then do not stop for `tol` by default."""

    has_uneven_steps: ClassVar[bool] = False
    """Whether a generation's time varies much from run to run. A CPU then steps fewer together."""

    def __post_init__(self) -> None:
        if self.population_size is not None:
            self._set(population_size=checks.whole("population_size", self.population_size, 4))

    @abc.abstractmethod
    def default_population(self, dim: int) -> int:
        """The points in a generation in `dim` dimensions, if `population_size` is None."""

    @abc.abstractmethod
    def start(self, key: Array, domain: Domain) -> Search:
        """The search before any evaluation: a pytree of arrays that holds all the run's memory."""

    @abc.abstractmethod
    def propose(self, key: Array, domain: Domain, search: Search) -> Proposal:
        """The next (dim, n) points, where n is `self.population(domain.dim)`.

        They may come with an (n,) boolean mask of those to evaluate. The library moves stray
        points to the nearest bound, and puts `x0`, if there is one, into the first batch.
        """

    @abc.abstractmethod
    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        """The next search, with the same structure, shapes and dtypes."""

    @abc.abstractmethod
    def summary(self, domain: Domain, search: Search) -> Summary:
        """The arrays of `result.model`, with at least `mean` and `std` of shape (dim,)."""

    def population(self, dim: int) -> int:
        """`population_size`, or else the default for `dim` dimensions."""
        return self.population_size or self.default_population(dim)

    def validate(self, domain: Domain) -> None:
        """Raise a `ValueError` for settings that cannot work on this domain."""

    def for_call(self, budget: Any, noisy: bool) -> Self:
        """The algorithm, adapted to the `max_evals` of a call of `minimize` and to noise."""
        return self

    def spread(self, domain: Domain, search: Search) -> Array:
        """The number that `tol` is compared with: the largest `std`, as a share of its first."""
        summary = checked_summary(self, domain, search)
        return domain.spread(summary["mean"], summary["std"])

    def footprint(self, domain: Domain) -> int:
        """The entries of the largest array in a generation, from which memory is estimated."""
        return domain.dim * max(self.batch_widths(domain))

    def batch_widths(self, domain: Domain) -> tuple[int, ...]:
        """The number of points in a batch, for each phase.

        Shapes cannot change inside a program, so each width is a phase that is compiled apart.
        With more than one, `propose` also gets the Python integer `phase` as a keyword.
        """
        return (self.population(domain.dim),)

    def phase(self, domain: Domain, search: Search) -> Array:
        """The phase of the next batch, as an int32 index into `batch_widths`."""
        return jnp.zeros((), jnp.int32)

    def possible_phases(self, domain: Domain) -> Sequence[int]:
        """The phases that a run from its start can reach. `minimize` compiles no others."""
        return range(len(self.batch_widths(domain)))

    def ends_generation(self, domain: Domain, phase: int) -> bool:
        """Whether a batch of this phase completes a generation, which `nit` counts."""
        return True

    def is_design(self, domain: Domain, phase: int) -> bool:
        """Whether the phase needs exactly the points that it proposed, so `tell` must insist."""
        return False

    def fewest_evaluations(self, domain: Domain) -> int:
        """A lower bound on the evaluations in one generation, which sizes `history=True`."""

        def first_proposal(parts: tuple[Self, Domain]) -> Proposal:
            algorithm, domain = of_run(parts, jnp.int32(0))
            key = jnp.zeros(2, jnp.uint32)
            return _call_propose(algorithm, key, domain, algorithm.start(key, domain), 0)

        if is_all_built_in(self):
            return min(self.batch_widths(domain))
        has_mask = isinstance(jax.eval_shape(first_proposal, (self, domain)), tuple)
        return 1 if has_mask else min(self.batch_widths(domain))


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

"""The methods through which the library runs any algorithm."""

import abc
from collections.abc import Sequence
from typing import ClassVar, Generic, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import checks
from .._base.struct import Number, PyTree, Struct, checked, of_run
from .._domain.domain import Domain
from .phase import Phase, usual_width, widest
from .state import Feedback, Search

Proposal = Array | tuple[Array, Array]
Summary = dict[str, Array]


class AlgorithmProtocol(Struct, Generic[Search], abc.ABC):
    """The half of `Algorithm` that a subclass writes. The first five methods are required."""

    population_size: int | None = checked(checks.integer, 4, default=None, static=True)

    discrete: ClassVar[bool] = False
    """Whether the algorithm works only on spaces whose variables are all discrete."""

    restarts_itself: ClassVar[bool] = False
    """Whether it restarts after converging. By default its runs then do not stop for `tol`."""

    separates_constraints: ClassVar[bool] = False
    """Whether it wants each constraint's own value, in `Feedback.constraints`."""

    # For the library's own classes alone: whether `search.points` is the next batch, which lies
    # within the bounds and is no part of the model.
    stores_batch: ClassVar[bool] = False
    # Likewise: whether a small search is faster with the runs on the last axis of its arrays.
    suits_lanes: ClassVar[bool] = False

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

    def for_call(self, budget: Number, noisy: bool) -> Self:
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

    def has_settled(self, domain: Domain, search: Search) -> Array | bool:
        """Say whether a search that restarts keeps finding the answer that it has.

        Args:
            domain: the search space.
            search: the current search state.

        Returns:
            Whether a run may stop, if its call has no budget, target, `tol` or `max_seconds`. By
            default it may not.
        """
        return False

    def footprint(self, domain: Domain) -> int:
        """Give the size from which the memory of a run is estimated.

        Args:
            domain: the search space.

        Returns:
            The number of entries of the largest array in a generation.
        """
        return domain.dim * widest(self.batch_plan(domain))

    def batch_plan(self, domain: Domain) -> Sequence[Phase]:
        """List the kinds of batch that the algorithm proposes.

        Each is a phase with a size and code of its own. With more than one, `propose` also gets the
        Python integer `phase` as a keyword.

        Args:
            domain: the search space.

        Returns:
            A `Phase` for each. By default there is one, as wide as the population.
        """
        return (Phase(self.population(domain.dim)),)

    def phase(self, domain: Domain, search: Search) -> Array:
        """Say which phase comes next.

        Args:
            domain: the search space.
            search: the current search state.

        Returns:
            An int32 index into `batch_plan`.
        """
        return jnp.zeros((), jnp.int32)

    def fewest_evaluations(self, domain: Domain) -> int:
        """Give a lower bound on the evaluations in one generation.

        Args:
            domain: the search space.

        Returns:
            The bound, from which the length of `history=True` is worked out.
        """
        has_mask = isinstance(_first_proposal.eval_shape(self, domain), tuple)
        return 1 if has_mask else usual_width(self.batch_plan(domain))


@jax.jit  # So that its shapes are remembered.
def _first_proposal(algorithm: AlgorithmProtocol, domain: Domain) -> Proposal:
    (algorithm, domain), key = of_run((algorithm, domain), jnp.int32(0)), jnp.zeros(2, jnp.uint32)
    return _call_propose(algorithm, key, domain, algorithm.start(key, domain), 0)


def _call_propose(
    algorithm: AlgorithmProtocol, key: Array, domain: Domain, search: PyTree, phase: int
) -> Proposal:
    keywords = {"phase": phase} if len(algorithm.batch_plan(domain)) > 1 else {}
    return algorithm.propose(key, domain, search, **keywords)


def checked_proposal(
    algorithm: AlgorithmProtocol, key: Array, domain: Domain, search: PyTree, phase: int
) -> tuple[Array, Array, bool]:
    """The points, their mask, and whether that is known to be all true."""
    proposal = _call_propose(algorithm, key, domain, search, phase)
    shape = domain.dim, algorithm.batch_plan(domain)[phase].width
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
    return (
        jnp.asarray(points).astype(domain.dtype),
        jnp.asarray(mask),
        isinstance(mask, np.ndarray) and bool(mask.all()),
    )


def checked_summary(algorithm: AlgorithmProtocol, domain: Domain, search: PyTree) -> Summary:
    summary = algorithm.summary(domain, search)
    for name in "mean", "std":
        found = jnp.shape(summary[name]) if name in summary else "nothing"
        if found != (domain.dim,):
            raise ValueError(
                f'{type(algorithm).__name__}.summary must give a dict with "{name}" of shape '
                f"({domain.dim},), got {found}"
            )
    return summary | {name: jnp.asarray(summary[name], domain.dtype) for name in ("mean", "std")}

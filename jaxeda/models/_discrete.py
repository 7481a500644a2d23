"""Models of discrete variables: independent tables, and a Bayesian network."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from .._base import checks
from .._base.struct import Number, NumberOrSchedule, checked
from .._domain.domain import Domain
from .._objective.schedule import at_generation, number_or_schedule
from ..kernels import discrete, networks
from ..kernels.selection import arg_least
from ._base import Model, Params

_DEFAULT_TABLE = 256  # Entries of a variable's table that the default number of parents allows.


def uniform_table(domain: Domain) -> Array:
    """(dim, levels): equal probabilities for the values that each variable has."""
    possible = jnp.arange(domain.levels, dtype=jnp.int32)[None, :] < domain.sizes[:, None]
    return possible.astype(domain.dtype) / domain.sizes[:, None].astype(domain.dtype)


def _summary(probabilities: Array, domain: Domain) -> Params:
    """`mean` is the likeliest value, and `std` the square root of the probability of any other."""
    likeliest = domain.from_levels(arg_least(-probabilities, 1)[:, None])[:, 0]
    doubt = jnp.maximum(jnp.sum(probabilities, axis=1) - jnp.max(probabilities, axis=1), 0)
    return {"mean": likeliest, "std": jnp.sqrt(doubt), "probabilities": probabilities}


class Marginals(Model):
    """Independent discrete variables, with a table of probabilities.

    `probabilities[i, k]` is the probability that variable i has its k-th value. `mean` is the most
    likely value, and `std` is the square root of the probability of any other.

    Args:
        learning_rate: the fraction of the way that the table moves to the weighted frequencies, as
            a number or a schedule.
        mutation: the fraction of the way that it then moves to the uniform distribution, as a
            number or a schedule.

    Examples:
        >>> algorithm = jaxeda.EDA(model=jaxeda.models.Marginals(learning_rate=0.5))
        >>> result = jaxeda.maximize(jnp.sum, jaxeda.Binary(8), algorithm, max_generations=10)
        >>> bool((result.model["probabilities"][:, 1] > 0.5).all())
        True
    """

    learning_rate: NumberOrSchedule = checked(number_or_schedule, 0, 1, above=True, default=1.0)
    mutation: NumberOrSchedule = checked(number_or_schedule, 0, 1, default=0.0)

    discrete: ClassVar[bool] = True

    def start(self, domain: Domain) -> Params:
        return _summary(domain.from_prior("probabilities", uniform_table(domain)), domain)

    def fit(
        self, params: Params, points: Array, weights: Array, domain: Domain, generation: Array
    ) -> Params:
        rate, mutation = (
            at_generation(x, generation, domain.dtype) for x in (self.learning_rate, self.mutation)
        )
        seen = discrete.frequencies(domain.to_levels(points), weights, domain.levels)
        table = (1 - rate) * params["probabilities"] + rate * seen
        return _summary((1 - mutation) * table + mutation * uniform_table(domain), domain)

    def sample(self, params: Params, key: Array, n: int, domain: Domain) -> Array:
        return domain.from_levels(discrete.sample_levels(key, params["probabilities"], n))

    def footprint(self, domain: Domain, n: int) -> int:
        return domain.dim * max(n * min(domain.levels, 4), domain.levels)


class BayesianNetwork(Model):
    """Discrete variables that may depend on earlier ones, in a network learned by K2.

    `parents[i]` lists the parents of variable i, padded with -1, and `edges[i, j]` says that j is
    one of them. A converged population has no dependencies left to show, so `edge_counts` keeps the
    number of generations for which each edge was in the network.

    Args:
        max_parents: the largest number of parents per variable. The default is 4, or fewer if a
            table would have more than 256 entries.
        sample_size: the number of points that the weights count as. The default is their effective
            number, 1 / sum(weights^2), which under truncation is the number selected.

    Examples:
        >>> algorithm = jaxeda.EDA(model=jaxeda.models.BayesianNetwork(max_parents=2))
        >>> result = jaxeda.maximize(jnp.sum, jaxeda.Binary(8), algorithm, max_generations=3)
        >>> result.model["parents"].shape
        (8, 2)
    """

    max_parents: int | None = checked(checks.integer, 1, 16, default=None, static=True)
    sample_size: Number | None = checked(checks.number, 1, default=None)

    discrete: ClassVar[bool] = True

    def _most(self, domain: Domain) -> int:
        fitting = [k for k in range(1, 5) if domain.levels ** (k + 1) <= _DEFAULT_TABLE]
        return min(self.max_parents or max(fitting, default=1), max(1, domain.dim - 1))

    def start(self, domain: Domain) -> Params:
        dim, size, most = domain.dim, domain.levels, self._most(domain)
        return _summary(domain.from_prior("probabilities", uniform_table(domain)), domain) | {
            "parents": jnp.full((dim, most), -1, jnp.int32),
            "edges": jnp.zeros((dim, dim), bool),
            "edge_counts": jnp.zeros((dim, dim), jnp.int32),
            "_tables": jnp.zeros((dim, size**most, size), domain.dtype),
        }

    def fit(
        self, params: Params, points: Array, weights: Array, domain: Domain, generation: Array
    ) -> Params:
        levels, size = domain.to_levels(points), domain.levels
        total = 1 / jnp.sum(weights * weights) if self.sample_size is None else self.sample_size
        parents = networks.learn_k2(levels, total * weights, domain.sizes, self._most(domain), size)
        edges = networks.adjacency(parents)
        return _summary(discrete.frequencies(levels, weights, size), domain) | {
            "parents": parents,
            "edges": edges,
            "edge_counts": params["edge_counts"] + edges.astype(jnp.int32),
            "_tables": networks.conditional_tables(levels, weights, parents, domain.sizes, size),
        }

    def sample(self, params: Params, key: Array, n: int, domain: Domain) -> Array:
        return domain.from_levels(
            networks.sample_network(key, params["parents"], params["_tables"], n)
        )

    def footprint(self, domain: Domain, n: int) -> int:
        return domain.dim * domain.levels ** self._most(domain) * max(n, domain.dim * domain.levels)

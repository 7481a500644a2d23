"""The model that suits a space: a Gaussian for its numbers, and tables for its categories."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._domain.domain import Domain, part_of
from ..kernels import random
from ._base import Model, Params
from ._discrete import BayesianNetwork, Marginals
from ._gaussian import FullGaussian

_MOST_LINKED_LEVELS = 16  # With more, a population cannot fill the table of even one parent.
_CATEGORY_STREAM = 1


def model_by_kind(domain: Domain) -> Model:
    if not domain.categorical.any():
        return FullGaussian()
    tables = BayesianNetwork() if domain.levels <= _MOST_LINKED_LEVELS else Marginals()
    return tables if domain.categorical.all() else _SideBySide(tables)


class _SideBySide(Model):
    """A Gaussian of the ordered variables, and an independent model of the categories."""

    tables: Model

    def start(self, domain: Domain) -> Params:
        numbers, categories = _parts(domain)
        return _joined(FullGaussian().start(numbers), self.tables.start(categories), domain)

    def fit(
        self, params: Params, points: Array, weights: Array, domain: Domain, generation: Array
    ) -> Params:
        (numbers, categories), (gaussian, tables) = _parts(domain), _split(params)
        rows = domain.categorical
        gaussian = FullGaussian().fit(gaussian, points[~rows], weights, numbers, generation)
        tables = self.tables.fit(tables, points[rows], weights, categories, generation)
        return _joined(gaussian, tables, domain)

    def sample(self, params: Params, key: Array, n: int, domain: Domain) -> Array:
        (numbers, categories), (gaussian, tables) = _parts(domain), _split(params)
        return _interleaved(
            FullGaussian().sample(gaussian, key, n, numbers),
            self.tables.sample(tables, random.substream(key, _CATEGORY_STREAM), n, categories),
            domain,
        )

    def footprint(self, domain: Domain, n: int) -> int:
        return max(FullGaussian().footprint(domain, n), self.tables.footprint(domain, n))


def _parts(domain: Domain) -> tuple[Domain, Domain]:
    """The domains of the ordered variables and of the categories."""
    ordered = {block.kind for block in domain.blocks} - {"categorical"}
    return part_of(domain, *ordered), part_of(domain, "categorical")


def _interleaved(numbers: Array, categories: Array, domain: Domain) -> Array:
    stacked_rows = np.argsort(domain.categorical, kind="stable")
    return jnp.concatenate([numbers, categories])[np.argsort(stacked_rows)]


def _joined(gaussian: Params, tables: Params, domain: Domain) -> Params:
    return (
        {name: _interleaved(gaussian[name], tables[name], domain) for name in ("mean", "std")}
        | {f"_numbers_{name}": value for name, value in gaussian.items()}
        | {f"_categories_{name}": value for name, value in tables.items()}
    )


def _split(params: Params) -> list[Params]:
    return [
        {name.removeprefix(part): value for name, value in params.items() if name.startswith(part)}
        for part in ("_numbers_", "_categories_")
    ]

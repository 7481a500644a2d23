"""A Gaussian search whose population is any number of batches of one width.

Each batch is ranked by itself, and what it shows is added to a pool. The distribution stands still
until the pool is full, and then learns as from one large generation. So every turn costs the
same.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.reductions import when_cheap
from ..._base.struct import PyTree, static
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ..strategies._cmaes import CMAES
from ..strategies._cmaes_rates import Rates, default_rates


class Pool(NamedTuple):
    batches: Array
    evidence: Any  # Their sum.


class PooledCMAES(CMAES, kw_only=True):
    sizes: tuple[int, ...] = static()  # In batches.
    level: Array | int  # An index into `sizes`, which may be traced.

    @property
    def batches(self) -> Array:
        return jnp.asarray(self.sizes, jnp.int32)[self.level]

    def empty_pool(self, domain: Domain, search: PyTree) -> Pool:
        return Pool(jnp.int32(0), self._no_evidence(domain, search))

    def pooled(
        self, key: Array, domain: Domain, search: PyTree, pool: Pool, feedback: Feedback
    ) -> tuple[Any, Pool]:
        """The pool comes back empty if the batch has completed a generation."""
        search, evidence = self._evidence(domain, search, feedback)
        pool = Pool(pool.batches + 1, jax.tree.map(jnp.add, pool.evidence, evidence))

        def learn(both: tuple[Any, Pool]) -> tuple[Any, Pool]:
            share = 1 / pool.batches.astype(domain.dtype)
            learned = self._learn(key, domain, search, jax.tree.map(share.__mul__, pool.evidence))
            return learned, self.empty_pool(domain, search)

        return when_cheap(pool.batches >= self.batches, learn, (search._replace(key=key), pool))

    def _rates_for(self, domain: Domain, separable: bool, active: bool) -> Rates:
        n = self.population(domain.dim)
        each = (default_rates(domain.dim, n, separable, active, size) for size in self.sizes)
        weights, *numbers = (np.array(column, domain.dtype) for column in zip(*each, strict=True))
        return Rates(jnp.asarray(weights)[self.level], *jnp.asarray(numbers)[:, self.level])

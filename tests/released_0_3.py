"""The calls that wrote `fixtures/release-0.3`.

Each checkpoint is what a kill would have left in the middle of one method. A file is named after
its call and that method.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from released import BOX, ceiling, rippled, trapped
from released_0_2 import (
    MIXED,
    ORDERED,
    SETTINGS,
    host_ripples,
    misplaced,
    noisy,
    summed,
    two_goals,
)

import jaxeda
from jaxeda import Binary, Box, Integer, Permutation, Subset


def in_numpy(fun):
    """A function written in JAX, as a host objective would be."""
    compiled = jax.jit(fun)
    return lambda x: np.asarray(compiled(x)).tolist()


def host_noisy(x, key):
    return host_ripples(x) + float(jax.random.normal(key)) / 10


def noisy_bits(x, key):
    return trapped(x) + jax.random.normal(key) / 10


def noisy_goals(x, key):
    return jnp.stack(two_goals(x)) + jax.random.normal(key, (2,)) / 10


def spaced(members):
    return jnp.sum(jnp.abs(jnp.diff(members) - 3))


def tuned(x):
    return np.log(x["rate"] / 0.01) ** 2 + (x["kind"] != "b") + 10 / x["width"]


class Call(NamedTuple):
    fun: Any
    space: Any
    max_evals: int
    settings: Any = None
    solve: Any = jaxeda.minimize
    on_host: bool = False

    def resume(self, path, watch=lambda x: None, **changes):
        fun = self.fun
        if self.on_host and fun is host_noisy:
            fun = jaxeda.host(lambda x, key: watch(x) or self.fun(x, key))
        elif self.on_host:
            fun = jaxeda.host(lambda x: watch(x) or self.fun(x))
        settings = {"max_evals": self.max_evals, **(self.settings or {}), **changes}
        return self.solve(fun, self.space, checkpoint=path, **settings)


COMPILED = {
    "real": Call(rippled, BOX, 60_000),
    "real-8": Call(rippled, Box(-2, 3, shape=8), 100_000),
    "batch": Call(rippled, BOX, 600, {"runs": 3, "history": 8, "targets": [9, 1]}),
    "wide": Call(rippled, Box(-2, 3, shape=101), 500),
    "constrained": Call(rippled, BOX, 1500, {"constraints": ceiling}),
    "mixed": Call(summed, MIXED, 3000),
    "integers": Call(rippled, Integer(-9, 9, shape=4), 3000),
    "bits": Call(trapped, Binary(12), 6000),
    "order": Call(misplaced, Permutation(7), 1000),
    "order-and-real": Call(summed, ORDERED, 500),
    "subset": Call(spaced, Subset(20, 4), 1000),
    "noisy": Call(noisy, BOX, 600, {"record": True}),
    "noisy-constrained": Call(noisy, BOX, 600, {"constraints": ceiling}),
    "noisy-wide": Call(noisy, Box(-2, 3, shape=41), 2000),
    "noisy-bits": Call(noisy_bits, Binary(12), 600),
    "reevaluated": Call(noisy, BOX, 600, {"reevaluate": 10}),
    "shared": Call(noisy, BOX, 600, {"shared_key": True}),
    "optima": Call(rippled, BOX, 6000, {"size": 8}, jaxeda.optima),
    "front": Call(two_goals, BOX, 600, {"size": 8}, jaxeda.pareto),
    "noisy-front": Call(noisy_goals, BOX, 600, {"size": 8}, jaxeda.pareto),
}
HOSTED = {
    "real": Call(host_ripples, BOX, 60_000),
    "recorded": Call(host_ripples, BOX, 200, {"record": True}),
    "tuning": Call(tuned, SETTINGS, 100, {"record": True}),
    "noisy": Call(host_noisy, BOX, 600),
} | {
    name: COMPILED[name]._replace(fun=in_numpy(COMPILED[name].fun))
    for name in ("constrained", "integers", "bits", "order", "optima", "front")
}
CALLS = COMPILED | {f"host-{name}": call._replace(on_host=True) for name, call in HOSTED.items()}


def fields_of(result):
    """The numbers of a result that its run has paid for, by their paths."""
    names = "x", "fun", "nfev", "nit", "violation", "hits", "mask"
    parts = {name: getattr(result, name) for name in names if hasattr(result, name)}
    leaves = jax.tree.leaves_with_path(parts)
    return {jax.tree_util.keystr(keys): np.asarray(leaf).tolist() for keys, leaf in leaves}

"""The calls that wrote `fixtures/release-0.2`, and a program written against that release."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from released import BOX, ceiling, rippled, trapped, valley

import jaxeda
from jaxeda import Auto, Binary, Box, Categorical, Choice, Integer, Permutation, extend


def misplaced(order):
    return jnp.sum(jnp.abs(order - jnp.roll(jnp.arange(len(order), dtype=order.dtype), 2)))


def summed(x):
    return sum(
        misplaced(part) * 1.0 if name == "order" else rippled(part) for name, part in x.items()
    )


def on_ring(x):
    return x @ x - 2


class Saved(NamedTuple):
    """A state, which was stepped until it had spent a while in `phase`."""

    algorithm: Any
    space: Any = BOX
    fun: Any = valley
    phase: int | None = None
    init: Any = None
    constraints: Any = None

    def step(self, state):
        return self.algorithm.step(state, self.fun, constraints=self.constraints)[0]


def _of_name(name):
    sizes = {"niching": 32, "auto": None, "quasi_newton": None}
    algorithm = jaxeda.ALGORITHMS[name](population_size=sizes.get(name, 12))
    if name in ("ehbsa", "nhbsa"):
        return Saved(algorithm, Permutation(7), misplaced)
    return Saved(algorithm, Integer(-2, 3, shape=6) if algorithm.discrete else BOX)


def _in_phases(name, phases, *call, **settings):
    return {f"auto-{name}-{p}": Saved(Auto(), *call, phase=p, **settings) for p in phases}


_NAMES = """
    umdac emna srp screening step_size chaos_elitism umda k2boa eeda lseda clustering niching pbil
    cem amalgam cmaes restarts quasi_newton lagrangian low_rank linkage egna copula ehbsa nhbsa
    pareto
"""
MIXED = {"count": Integer(-5, 5, shape=2), "kind": Categorical([3, 4]), "x": BOX}
ORDERED = {"order": Permutation(7), "x": BOX}
STATES = {
    **{name: _of_name(name) for name in _NAMES.split()},
    "cegna": Saved(jaxeda.ClusteringEDA(24, form="cegna", max_clusters=2)),
    "separable": Saved(jaxeda.CMAES(), Box(-2, 3, shape=101)),
    "categories": Saved(jaxeda.CMAES(), MIXED, summed),
    "started": Saved(jaxeda.CMAES(), None, init={"x0": [1.0, 2.0, 0.0], "scale": 0.1}),
    "multipliers": Saved(jaxeda.Lagrangian(), init={"inequalities": 1}, constraints=ceiling),
    "design": Saved(jaxeda.ScreeningEDA(12), phase=1),
    # Three sizes of Gaussian, the scan, a line search, and differences.
    **_in_phases("real", range(6), BOX, rippled),
    **_in_phases("wide", [0, 5], Box(-2, 3, shape=101), rippled),
    **_in_phases("unbounded", [4], None, valley, init={"x0": [1.0, 2.0, 0.0]}),
    **_in_phases(
        "constrained",
        [0, 5],
        BOX,
        rippled,
        init={"inequalities": 1, "equalities": 1},
        constraints=(ceiling, jaxeda.Equality(on_ring, 0.01)),
    ),
    **_in_phases("mixed", range(4), MIXED, summed),
    # The same without descents, and then the pyramid.
    **_in_phases("integers", range(5), Integer(-9, 9, shape=4), rippled),
    # The pyramid, and two sizes of marginals.
    **_in_phases("bits", range(3), Binary(12), trapped),
    **_in_phases("categories", range(2), Categorical([3, 4, 5, 6]), rippled),
    **_in_phases("one-choice", range(2), Choice([0.5, 1.0, 2.0, 4.0]), rippled),
    **_in_phases("order", [0], Permutation(7), misplaced),
    **_in_phases("order-and-real", [0], ORDERED, summed),
    "auto-noisy-real": Saved(Auto(noisy=True), BOX, rippled, 0),
    **{f"auto-noisy-bits-{p}": Saved(Auto(noisy=True), Binary(12), trapped, p) for p in range(2)},
    "auto-sized": Saved(Auto(16, budget=5000), BOX, rippled, 0),
    "auto-restarted": Saved(jaxeda.Restarts(Auto(), stages=2), BOX, rippled, 0),
}


def with_aux(x):
    return rippled(x), {"first": x[0], "signs": (x > 0).astype(jnp.int32)}


def two_goals(x):
    return jnp.sum(jnp.square(x)), jnp.sum(jnp.square(x - 1))


def noisy(x, key):
    return valley(x) + jax.random.normal(key) / 10


def simulated(x):
    if x["rate"] > 0.5:
        raise FloatingPointError("it diverged")
    error = np.log(x["rate"] / 0.01) ** 2 + (x["kind"] != "b") + 10 / x["width"]
    return error, {"size": x["width"] * 2, "note": x["data"]}


def host_goals(x):
    return (x @ x, (x - 1) @ (x - 1)), {"sum": x.sum()}


def host_ripples(x):
    return float(np.sum((x - 0.7) ** 2 + 3 - 3 * np.cos(6 * (x - 0.7))))


class Call(NamedTuple):
    """A checkpoint, which holds `evaluations` for each run."""

    evaluations: int
    fun: Any
    space: Any
    settings: Any
    solve: Any = jaxeda.minimize
    host: Any = None  # The options of `host`. Its process was killed in the next evaluation.

    def resume(self, path, max_evals, watch=lambda x: None):
        fun = self.fun
        if self.host is not None:
            fun = jaxeda.host(lambda x: watch(x) or self.fun(x), **self.host)
        return self.solve(fun, self.space, max_evals=max_evals, checkpoint=path, **self.settings)


SETTINGS = {
    "rate": Box(1e-4, 1, log=True),
    "width": Integer(8, 512, log=True),
    "kind": Choice(["a", "b", None]),
    "data": "train.csv",
}
_PLANNED = {"algorithm": Auto(budget=10**5), "runs": 6}
CHECKPOINTS = {
    "cmaes": Call(
        100,
        with_aux,
        BOX,
        {"algorithm": jaxeda.CMAES(), "runs": 2, "has_aux": True, "record": True, "history": True},
    ),
    "maximized": Call(
        90,
        rippled,
        BOX,
        {"algorithm": jaxeda.SRP(12), "constraints": ceiling, "dtype": "float64"},
        jaxeda.maximize,
    ),
    "initial": Call(
        50,
        valley,
        BOX,
        {"algorithm": jaxeda.CEM(16), "initial": np.eye(3), "initial_values": [9, None, 8]},
    ),
    "front": Call(200, two_goals, BOX, {"size": 8, "runs": 2}, jaxeda.pareto),
    "auto-real": Call(5000, rippled, BOX, _PLANNED | {"history": True}),
    "auto-constrained": Call(900, rippled, BOX, _PLANNED | {"constraints": ceiling}),
    "auto-initial": Call(300, rippled, BOX, {"initial": np.eye(3)}),
    "auto-noisy": Call(300, noisy, BOX, {}),
    "auto-mixed": Call(900, summed, MIXED, _PLANNED),
    "auto-integers": Call(1500, rippled, Integer(-9, 9, shape=4), _PLANNED),
    "auto-bits": Call(1500, trapped, Binary(12), _PLANNED),
    "auto-order": Call(300, summed, ORDERED, {"runs": 2}),
    "host": Call(37, host_ripples, BOX, {"algorithm": jaxeda.CEM(16), "record": True}, host={}),
    "host-front": Call(
        37,
        host_goals,
        BOX,
        {"algorithm": jaxeda.ParetoEDA(16), "size": 8, "has_aux": True, "record": True},
        jaxeda.pareto,
        host={},
    ),
    "host-auto-real": Call(42, host_ripples, BOX, {"record": True}, host={}),
    "host-auto-settings": Call(
        37,
        simulated,
        SETTINGS,
        {"has_aux": True, "record": True, "constraints": lambda x, aux: aux["size"] - 400},
        host={"cache": True, "on_error": "nan"},
    ),
}


class Walk(NamedTuple):
    mean: Any
    std: Any
    turn: Any
    worst_miss: Any


def normal_of_that_release(key, dim, n):
    """Box and Muller's, on Threefry. With them the program must give the results that it did."""
    places = jnp.indices((-(-dim // 2), n), jnp.uint32)
    length, angle = (word.astype(float) for word in jaxeda.kernels.random.threefry(key, *places))
    radius, angle = jnp.sqrt(-2 * jnp.log((length + 0.5) / 2.0**32)), angle * (np.pi / 2**31)
    return jnp.concatenate([radius * jnp.cos(angle), -radius * jnp.sin(angle)])[:dim]


class EveryHook(extend.Algorithm[Walk]):
    """It uses every optional method, and each shows in the result.

    A generation is a design of 4 points and then a sample of 10, two of which are masked.
    """

    planned: Any = 0
    is_noisy: bool = jaxeda.static(default=False)

    restarts_itself = separates_constraints = True

    def default_population(self, dim):
        return 10

    def validate(self, domain):
        if domain.dim < 2:
            raise ValueError("it needs two variables")

    def for_call(self, budget, noisy):
        return self.replace(planned=budget, is_noisy=noisy)

    def batch_plan(self, domain):
        design = extend.Phase(4, ends_generation=False, is_design=True, is_uneven=True)
        return design, extend.Phase(self.population(domain.dim)), extend.Phase(7, is_possible=False)

    def phase(self, domain, search):
        return search.turn % 2

    def fewest_evaluations(self, domain):
        return 12

    def footprint(self, domain):
        return domain.dim**3

    def spread(self, domain, search):
        return 0.5 ** search.turn.astype(domain.dtype)

    def start(self, key, domain):
        return Walk(domain.start, domain.scale, jnp.int32(0), jnp.zeros((), domain.dtype))

    def propose(self, key, domain, search, phase):
        n = self.batch_plan(domain)[phase].width
        steps = normal_of_that_release(key, domain.dim, n).astype(domain.dtype)
        points = domain.repair(key, search.mean[:, None] + search.std[:, None] * steps, "reflect")
        return points, (jnp.arange(n) % 5 != 2) | (phase == 0)

    def update(self, key, domain, search, feedback):
        miss = search.worst_miss
        if feedback.constraints is not None:
            miss = jnp.max(jnp.where(feedback.mask, feedback.constraints[0], -jnp.inf))
        std = search.std * (0.8 if feedback.phase else 1)
        return Walk(feedback.best_point, std, search.turn + 1, miss)

    def summary(self, domain, search):
        told = {"planned": jnp.asarray(self.planned), "is_noisy": jnp.asarray(self.is_noisy)}
        return search._asdict() | told


class Doubled(extend.Wrapper):
    algorithm: extend.Algorithm = EveryHook()

    def update(self, key, domain, search, feedback):
        return super().update(key, domain, search, feedback.replace(cost=2 * feedback.cost))


# The arguments of `minimize` for each call of those two.
PROGRAMS = {
    "budget": (valley, BOX, EveryHook(), {"max_evals": 125, "history": True, "runs": 2}),
    "tol": (noisy, BOX, Doubled(), {"max_evals": 500, "tol": 0.01, "constraints": ceiling}),
    "host": (jaxeda.host(host_ripples), BOX, Doubled(), {"max_generations": 4, "x0": [1, 2, 0]}),
    "restarts": (valley, BOX, jaxeda.Restarts(EveryHook(), stages=2), {"max_evals": 600}),
}


def fields_of(result):
    """The numbers of a result, by their paths."""
    names = "x", "fun", "nfev", "nit", "violation", "history", "aux", "failures", "evaluations"
    parts = {name: getattr(result, name) for name in (*names, "mask") if hasattr(result, name)}
    leaves = jax.tree.leaves_with_path(parts)
    return {jax.tree_util.keystr(keys): np.asarray(leaf).tolist() for keys, leaf in leaves}

"""Whether a checkpoint belongs to a call."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.struct import Struct, of_run
from .._core.state import State
from .._domain.domain import Domain
from .._driver.job import Job
from .._objective.host import unwrapped
from .._objective.objective import Objective
from .._storage import program_fingerprint
from .._storage.fingerprints import describe
from .._storage.probe import probe, values_agree
from ..algorithms.compose._seeded import Resumed, Seeded
from . import stored_values

_OPTIONAL = (
    "initial",
    "record",
    "has_aux",
    "cache",
    "size",
    "fixed part of the start",
    "shared_key",
    "reevaluate",
    "reference",
    "list of targets",
    "loss",
    "warm_start",
)
_MOST_CONFIRMED = 64


class Identity:
    """What a resumed call must share with the saved one. Budget, target and tol may change."""

    def __init__(self, job: Job) -> None:
        self._job, self._settings = job, _settings(job)
        self.notes = dict(self._settings)
        if job.objective is not None:
            self.notes["program"] = program_fingerprint.program_fingerprint(job.objective)
        else:
            self.notes["constraints"] = stored_values.constraints_probe(job)
        if own := program_fingerprint.optimizers_fingerprint(job.context.algorithm, job.domain):
            self.notes["optimizers"] = own

    def difference(self, stored: dict[str, Any]) -> str | None:
        absent: dict[str, Any] = dict.fromkeys(sorted(stored.keys() & _OPTIONAL))
        for name, now in (absent | self._settings).items():
            old = stored.get(name)
            if not (values_agree(old, now) if name == "objective" else old == now):
                return f"its {name} is {old}, not {now}"
        old, now = stored.get("constraints"), self.notes.get("constraints")
        if old and now and not values_agree(old, now):
            return "a constraint has changed, since it gives another value at a fixed point"
        own = self.notes.get("optimizers")
        if change := own and program_fingerprint.difference(stored.get("optimizers"), own):
            return f"its optimizer differs, since {change}"
        if "program" not in self.notes:
            return None
        change = program_fingerprint.difference(stored.get("program"), self.notes["program"])
        return change and f"its objective or a constraint differs, since {change}"

    def contradiction(self, stored: dict[str, Any], states: State) -> str | None:
        """Where the notes cannot vouch for a JAX objective, its best points are evaluated again."""
        job, old = self._job, np.asarray(states.best_fun)
        runs = np.flatnonzero((states.nfev > 0) & np.isfinite(old))
        runs = runs[np.argsort(old[runs])]
        was_given = job.known is not None and not np.isnan(job.known.values).all()
        if job.context.problem.noisy or job.domain.noisy or was_given or not len(runs):
            return None
        assert job.objective is not None
        is_known = program_fingerprint.are_comparable(stored.get("program"), self.notes["program"])
        if is_known and not job.objective.has_effects():
            return None
        runs = runs[:_MOST_CONFIRMED].astype(np.int32)
        new = np.asarray(_values(job.objective, job.domain, runs, states.best_point[runs]))
        probes = np.array(self._settings["objective"], float)
        margin = 1e-5 * np.max(np.abs(probes), where=np.isfinite(probes), initial=0)
        wrong = ~np.isclose(new, old[runs], rtol=1e-4, atol=margin)
        if not wrong.any():
            return None
        sign, first = -1 if job.context.problem.maximize else 1, np.argmax(wrong)
        return (
            f"its objective gave {sign * old[runs[first]]:.6g} at its best point, and this one "
            f"gives {sign * new[first]:.6g}"
        )


@jax.jit
def _values(objective: Objective, domain: Domain, runs: jax.Array, points: jax.Array) -> jax.Array:
    def one(item: tuple[jax.Array, jax.Array]) -> jax.Array:
        own, space = of_run((objective, domain), item[0])
        return jnp.max(own.one(space.decode_one(item[1]), None)[0])

    return lax.map(one, (runs, points))


def _settings(job: Job) -> dict[str, Any]:
    problem, history = job.context.problem, job.recorders.history
    limits = job.limits[:2]
    if history and job.noise.repeats:
        limits = jax.tree.map(np.subtract, limits[0], job.limits.fresh_evals), limits[1]
    entries = f"{history.length} entries over {describe(limits)}" if history else False
    identity = {
        "algorithm": describe(job.context.algorithm),
        "number of runs": job.runs,
        "dtype": str(job.domain.dtype),
        "space": job.domain.describe(),
        "box and start": describe(jax.tree.leaves(job.domain)),
        "seed": describe(job.key),
        "direction": "pareto" if job.front else "maximize" if problem.maximize else "minimize",
        "history": job.recorders.every_generation or entries,
        "list of constraints": describe(problem.constraints),
        "args": describe(problem.args),
    }
    if (held := job.context.held) is not None:
        identity["fixed part of the start"] = describe(held.fixed_leaves())
    given = {
        "initial": isinstance(job.algorithm, Seeded)
        and describe([job.algorithm.points, job.known]),
        "warm_start": isinstance(job.algorithm, Resumed)
        and describe([job.algorithm.model, job.algorithm.value]),
        "loss": problem.loss and describe([problem.loss.rho, problem.loss.f_scale]),
        "record": job.recorders.log is not None,
        "size": job.front,
        "reference": history and history.reference and describe(history.reference),
        "has_aux": problem.has_aux,
        "cache": problem.caches,
        "shared_key": job.domain.shares_key,
        "reevaluate": bool(job.noise.repeats),
        "list of targets": job.targets is not None and describe(job.targets),
    }
    identity |= {name: value for name, value in given.items() if value}
    if job.objective is not None:
        return identity | {"objective": probe(job.objective, job.domain)}
    # A host objective may have been mended since, so its stored values are what is checked.
    fun = unwrapped(problem.fun)
    has_data = isinstance(fun, functools.partial | Struct)
    return identity | {"host objective": describe(fun) if has_data else None}

"""`minimize(checkpoint=...)`: every run's state, in run order, whatever the tiles and devices."""

import functools
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core import storage
from .._core.state import State
from .._core.struct import Struct, of_run
from .._objective.host import unwrapped
from .._result import History
from .arguments import Call
from .description import describe
from .gather import in_run_order
from .job import Job
from .pool import Parked, Pool, Tally, records_of_parked
from .probe import probe, values_agree

_LEAST_SECONDS = 1.0
_SHARE_OF_TIME = 0.05
_NFEV = "['runs'].state.nfev"


class Checkpoint:
    def __init__(self, path: Any, call: Call) -> None:
        self._path, self._job, self._due = Path(path), call.job, 0.0
        self._identity = _identity(call)

    def restore(self, pool: Pool) -> Pool:
        """The empty pool with the saved runs parked in it, if there is a file."""
        arrays, saved = (
            storage.read(self._path, "checkpoint")
            if self._path.exists()
            else ({_NFEV: np.zeros(0)}, {})
        )
        # A file without an evaluation binds nobody: a first try that failed may be corrected.
        if _NFEV in arrays and not arrays[_NFEV].any():
            self.save(pool)  # A path that cannot be written should fail before any work.
            self._due = 0.0
            return pool
        complaint = f"{self._path} is the checkpoint of another call"
        for name, now in self._identity.items():
            if not (
                values_agree(saved.get(name), now)
                if name == "objective"
                else saved.get(name) == now
            ):
                raise ValueError(
                    f"{complaint}: its {name} is {saved.get(name)}, not {now}; use a new path"
                )

        plan, like = self._job.plan, self._contents(pool)
        for name in arrays if plan.every_generation else []:
            # Another budget leaves room for another length.
            if name.startswith("['history']") and arrays[name].ndim == 2:
                arrays[name] = np.pad(arrays[name], [(0, 0), (0, plan.history)])[:, : plan.history]
        contents = storage.fill(like, arrays, complaint)
        (states, whole), limits = contents["runs"], jax.tree.leaves(self._job.limits[:2])
        if not _can_go_on(self._job, states, whole):
            raise ValueError(f"{self._path} is damaged: its counters are out of range")
        if np.any(states.nfev > np.asarray(limits[0])) or np.any(
            states.nit > np.asarray(limits[1])
        ):
            raise ValueError(
                f"{self._path} is already past this budget, at {states.nfev.max():,} evaluations "
                f"and {states.nit.max():,} generations"
            )

        # A larger budget takes up a batch that the old one cut short from its beginning.
        grown = states.nfev < np.asarray(limits[0])
        tally = jax.tree.map(
            lambda old, new: np.where(grown, old.T, new.T).T, whole, Tally.of(states)
        )
        runs = Parked(states.replace(**tally._asdict()), whole)

        def by_device(leaf: np.ndarray) -> np.ndarray:
            padded = np.concatenate(
                [
                    leaf,
                    np.zeros((plan.rows * plan.devices - plan.runs, *leaf.shape[1:]), leaf.dtype),
                ]
            )
            return (
                padded.reshape(plan.rows, plan.devices, *leaf.shape[1:])
                .swapaxes(0, 1)
                .reshape(padded.shape)
            )

        parked, history = jax.tree.map(by_device, (runs, contents["history"]))
        pool = pool._replace(parked=parked, history=history and History(*history))
        return pool._replace(
            records=jax.device_get(records_of_parked(self._job.replace(objective=None), pool))
        )

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, pool: Pool) -> None:
        began = time.monotonic()
        storage.write(
            self._path, "checkpoint", storage.named_arrays(self._contents(pool)), self._identity
        )
        self._due = time.monotonic() + max(
            _LEAST_SECONDS, (time.monotonic() - began) / _SHARE_OF_TIME
        )

    def _contents(self, pool: Pool) -> dict[str, Any]:
        return in_run_order(self._job.plan, {"runs": pool.parked, "history": pool.history})


def _can_go_on(job: Job, states: State, whole: Tally) -> bool:
    """A run with a negative count, or in a phase that does not exist, would never end."""
    ordered = (whole.nfev <= states.nfev) & (whole.nit <= states.nit)
    if not np.all(ordered & (whole.nfev >= 0) & (whole.nit >= 0) & (states.flat_batches >= 0)):
        return False
    count = len(job.algorithm._widths(job.domain))
    phases = np.asarray(_phases(job.algorithm, states) if count > 1 else 0)
    return bool(np.all((states.nfev == 0) | ((phases >= 0) & (phases < count))))


@jax.jit
def _phases(algorithm: Any, states: State) -> jax.Array:
    def one(run: jax.Array, state: State) -> jax.Array:
        return of_run(algorithm, run)._phase(state.domain, state.search)

    return jax.vmap(one)(jnp.arange(len(states.nfev)), states)


def _identity(call: Call) -> dict[str, Any]:
    """What a resumed call must share with the saved one. Budget, target and tol may change."""
    job, plan, objective = call.job, call.job.plan, call.statement
    history = f"{plan.history} entries over {describe(job.limits[:2])}" if plan.history else False
    identity = {
        "algorithm": describe(call.algorithm),
        "number of runs": plan.runs,
        "dtype": str(job.domain.dtype),
        "space": job.domain.describe(),
        "box and start": describe(jax.tree.leaves(job.domain)),
        "seed": describe(job.key),
        "direction": "maximize" if objective.maximize else "minimize",
        "history": plan.every_generation or history,
        "list of constraints": describe(objective.constraints),
        "args": describe(objective.args),
    }
    if (held := call.domain.held) is not None:
        identity["fixed part of the start"] = describe(held.fixed_leaves())
    if job.objective is not None:
        return identity | {"objective": probe(job)}
    # A host objective is called exactly nfev times, and may have been mended since.
    fun = unwrapped(objective.fun)
    has_data = isinstance(fun, functools.partial | Struct)
    return identity | {"host objective": describe(fun) if has_data else None}

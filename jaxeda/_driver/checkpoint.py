"""`minimize(checkpoint=...)`: every run's state, in run order, whatever the tiles and devices."""

import functools
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.struct import Struct, of_run
from .._core.state import State
from .._domain.domain import AUTO_VERSION
from .._objective.host import unwrapped
from .._result import History
from .._storage import archives
from .._storage.fingerprints import describe
from .._storage.probe import probe, values_agree
from ..algorithms._auto import holds_auto
from .job import Job
from .result import in_run_order
from .run_queue import RunQueue, Saved, Tally, records_of_saved

_LEAST_SECONDS = 1.0
_SHARE_OF_TIME = 0.05
_NFEV = "['runs'].state.nfev"


def stored_auto_version(path: Any, algorithm: Any) -> int:
    """A checkpoint's runs go on with the methods that `Auto` had when they began."""
    if path is None or not (algorithm is None or holds_auto(algorithm)) or not Path(path).exists():
        return AUTO_VERSION
    arrays, notes = archives.read(Path(path), "checkpoint")
    if _is_unused(arrays):
        return AUTO_VERSION
    return archives.checked_auto_version(notes.get("auto_version", 1), path)


def _is_unused(arrays: dict[str, np.ndarray]) -> bool:
    return _NFEV in arrays and not arrays[_NFEV].any()


class Checkpoint:
    def __init__(self, path: Any, job: Job) -> None:
        self._path, self._job, self._due = Path(path), job, 0.0
        self._identity = _identity(job)

    def restore(self, queue: RunQueue) -> RunQueue:
        """The empty queue with the saved runs in it, if there is a file."""
        arrays, identity = (
            archives.read(self._path, "checkpoint")
            if self._path.exists()
            else ({_NFEV: np.zeros(0)}, {})
        )
        # Overwrite a checkpoint that has no evaluations, so that a failed call can be corrected.
        if _is_unused(arrays):
            self.save(queue)  # A path that cannot be written should fail before any work.
            self._due = 0.0
            return queue
        complaint = f"{self._path} is the checkpoint of another call"
        for name, now in self._identity.items():
            if not (
                values_agree(identity.get(name), now)
                if name == "objective"
                else identity.get(name) == now
            ):
                raise ValueError(
                    f"{complaint}: its {name} is {identity.get(name)}, not {now}; use a new path"
                )

        job, like = self._job, self._contents(queue)
        for name in arrays if job.every_generation else []:
            # Another budget leaves room for another length.
            if name.startswith("['history']") and arrays[name].ndim == 2:
                arrays[name] = np.pad(arrays[name], [(0, 0), (0, job.history)])[:, : job.history]
        contents = archives.fill(like, arrays, complaint)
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
        runs = Saved(states.replace(**tally._asdict()), whole)

        def by_device(leaf: np.ndarray) -> np.ndarray:
            padded = np.concatenate(
                [
                    leaf,
                    np.zeros((job.rows * job.device_count - job.runs, *leaf.shape[1:]), leaf.dtype),
                ]
            )
            return (
                padded.reshape(job.rows, job.device_count, *leaf.shape[1:])
                .swapaxes(0, 1)
                .reshape(padded.shape)
            )

        saved, history = jax.tree.map(by_device, (runs, contents["history"]))
        queue = queue._replace(saved=saved, history=history and History(*history))
        return queue._replace(
            records=jax.device_get(records_of_saved(self._job.replace(objective=None), queue))
        )

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, queue: RunQueue) -> None:
        began = time.monotonic()
        arrays = archives.named_arrays(self._contents(queue))
        notes = self._identity | {"auto_version": self._job.domain.auto_version}
        archives.write(self._path, "checkpoint", arrays, notes)
        self._due = time.monotonic() + max(
            _LEAST_SECONDS, (time.monotonic() - began) / _SHARE_OF_TIME
        )

    def _contents(self, queue: RunQueue) -> dict[str, Any]:
        return in_run_order(self._job, {"runs": queue.saved, "history": queue.history})


def _can_go_on(job: Job, states: State, whole: Tally) -> bool:
    """A run with a negative count, or in a phase that does not exist, would never end."""
    ordered = (whole.nfev <= states.nfev) & (whole.nit <= states.nit)
    if not np.all(ordered & (whole.nfev >= 0) & (whole.nit >= 0) & (states.flat_batches >= 0)):
        return False
    count = len(job.algorithm.batch_widths(job.domain))
    phases = np.asarray(_phases(job.algorithm, states) if count > 1 else 0)
    return bool(np.all((states.nfev == 0) | ((phases >= 0) & (phases < count))))


@jax.jit
def _phases(algorithm: Any, states: State) -> jax.Array:
    def one(run: jax.Array, state: State) -> jax.Array:
        return of_run(algorithm, run).phase(state.domain, state.search)

    return jax.vmap(one)(jnp.arange(len(states.nfev)), states)


def _identity(job: Job) -> dict[str, Any]:
    """What a resumed call must share with the saved one. Budget, target and tol may change."""
    objective = job.statement
    history = f"{job.history} entries over {describe(job.limits[:2])}" if job.history else False
    identity = {
        "algorithm": describe(job.given_algorithm),
        "number of runs": job.runs,
        "dtype": str(job.domain.dtype),
        "space": job.domain.describe(),
        "box and start": describe(jax.tree.leaves(job.domain)),
        "seed": describe(job.key),
        "direction": "maximize" if objective.maximize else "minimize",
        "history": job.every_generation or history,
        "list of constraints": describe(objective.constraints),
        "args": describe(objective.args),
    }
    if (held := job.held) is not None:
        identity["fixed part of the start"] = describe(held.fixed_leaves())
    if job.objective is not None:
        return identity | {"objective": probe(job.objective, job.domain)}
    # A host objective is called exactly nfev times, and may have been mended since.
    fun = unwrapped(objective.fun)
    has_data = isinstance(fun, functools.partial | Struct)
    return identity | {"host objective": describe(fun) if has_data else None}

"""`minimize(checkpoint=...)`: every run's state, in run order, whatever the tiles and devices."""

import contextlib
import itertools
import os
import time
from pathlib import Path
from typing import Any

import filelock
import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.struct import of_run
from .._core.algorithm import Algorithm
from .._core.state import State, is_noisy
from .._driver.job import Job
from .._driver.run_queue import RunQueue, Saved, Totals, in_run_order, records_of_saved
from .._objective.ledger import Ledger
from .._storage import archives
from .._storage.files import check_replaceable, naming, remove_drafts
from .._storage.journal import Journal, entries_in, line_of
from .._storage.migration import drew_other_numbers, migrated, tags
from .._storage.paths import named, resized
from . import stored_values
from .identity import Identity
from .replay import with_paid_evaluations

_LEAST_SECONDS = 1.0
_SHARE_OF_TIME = 0.05
_STATE, _LEDGER = "['runs'].state", "ledger"
_NFEV = f"{_STATE}.nfev"


def stored_settings(path: str | os.PathLike[str] | None) -> dict[str, Any]:
    """A checkpoint's runs keep their population."""
    if path is None or not Path(path).exists():
        return {}
    check_replaceable(Path(path))
    arrays, notes = archives.read(Path(path), "checkpoint")
    if _is_unused(arrays) and not len(arrays.get(_LEDGER, ())) and not Journal(Path(path)).read():
        return {}
    workers = notes.get("workers", 1)
    if type(workers) is not int or not 1 <= workers <= checks.MAX_COUNT:
        raise ValueError(f"{path} is damaged: its notes cannot be read")
    return {"workers_per_run": workers}


def _is_unused(arrays: dict[str, np.ndarray]) -> bool:
    return _NFEV in arrays and not arrays[_NFEV].any()


class Checkpoint:
    """A host objective's `ledger` is saved too, and its newest entries go to a journal at once."""

    def __init__(
        self, path: str | os.PathLike[str], job: Job, ledger: Ledger | None = None
    ) -> None:
        self._path, self._job, self._due = Path(path), job, 0.0
        self._identity, self._ledger, self._journal = Identity(job), ledger, Journal(Path(path))
        real = Path(os.path.realpath(path))
        self._lock = filelock.FileLock(real.with_name(f".{real.name}.lock"), blocking=False)

    def close(self) -> None:
        self._journal.close()
        if self._lock.is_locked:
            with contextlib.suppress(OSError):  # Windows cannot delete an open file.
                Path(self._lock.lock_file).unlink()
            self._lock.release()

    def restore(self, queue: RunQueue) -> RunQueue:
        """The empty queue with the saved runs in it, if there is a file."""
        try:
            with naming(self._path):
                self._lock.acquire()
        except OSError as error:
            if isinstance(error.__cause__, filelock.Timeout):
                raise RuntimeError(f"another call is writing to {self._path}") from None
            raise
        remove_drafts(self._path)
        arrays, notes = (
            archives.read(self._path, "checkpoint")
            if self._path.exists()
            else ({_NFEV: np.zeros(0)}, {})
        )
        lines = arrays.pop(_LEDGER, np.zeros(0, np.uint8))
        difference = self._identity.difference(notes)
        complaint = f"{self._path} is the checkpoint of another call"
        contents, has_changed = None, False
        # Overwrite a checkpoint that has no evaluations, so that a failed call can be corrected.
        if not (_is_unused(arrays) or difference):
            contents, has_changed = self._read(queue, arrays, notes, complaint)
            if self._ledger is None:
                difference = self._identity.contradiction(notes, contents["runs"].state)
        journal = self._journal.read()
        entries = list(entries_in(lines.tobytes() + journal))
        has_values = self._path.exists() and any(np.isfinite(e.value).all() for *_, e in entries)
        if difference and (has_values or not _is_unused(arrays)):
            raise ValueError(f"{complaint}: {difference}; use a new path")
        if self._ledger is not None:
            for entry in () if difference else entries:
                self._ledger.add(*entry)
            contents = self._confirmed(contents, complaint)
            if contents is None and entries and not difference and drew_other_numbers(notes):
                # Its first batch was cut short, and those points will not come again.
                contents, has_changed = self._contents(queue), True
            if has_changed:
                contents = self._with_journal_counted(contents)
            self._ledger.journal = self._journal
        queue = queue if contents is None else self._with_runs(queue, contents)
        if _is_unused(arrays) or journal:
            self.save(queue)  # A path that cannot be written should also fail before any work.
            self._due = 0.0
        return queue

    def _read(
        self, queue: RunQueue, arrays: dict[str, Any], notes: dict[str, Any], complaint: str
    ) -> tuple[Any, bool]:
        """The contents from which this call goes on, and whether its runs change their course."""
        job, like = self._job, self._contents(queue)
        for name in arrays if job.recorders.every_generation else []:
            # Another budget leaves room for another length.
            if name.startswith("['history']") and arrays[name].ndim > 1:
                arrays[name] = resized(arrays[name], like["history"].nfev.shape[1], axis=1)
        for name in [name for name in arrays if name.startswith("['log']") and like["log"]]:
            arrays[name] = resized(arrays[name], like["log"].fun.shape[1], axis=1)
        arrays, has_changed = migrated(arrays, like, self._path, notes)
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
        now = Totals.of(job, states)
        whole = now if has_changed else whole
        aside = jax.tree.leaves(job.limits.fresh_evals) or [0]
        grown = states.nfev < np.asarray(limits[0]) - np.where(is_noisy(states), aside[0], 0)
        totals = jax.tree.map(lambda old, new: np.where(grown, old.T, new.T).T, whole, now)
        return contents | {"runs": Saved(totals.put_into(states), whole)}, has_changed

    def _confirmed(self, contents: Any, complaint: str) -> Any:
        """Once the host objective has given the stored values again, or has proved to be noisy."""
        assert self._ledger is not None
        job, states = self._job, contents and contents["runs"].state
        noisy = np.broadcast_to(is_noisy(states) if states else job.domain.noisy, job.runs)
        drawing = [] if job.context.problem.noisy else np.flatnonzero(noisy).tolist()
        stored = stored_values.in_checkpoint(job, states, self._ledger)
        found = stored_values.checked(job, stored, drawing)
        if found.contradiction:
            raise ValueError(f"{complaint}: {found.contradiction}; use a new path")
        if not (states and states.repeats):
            return contents
        differ = np.isin(np.arange(job.runs), list(found.noisy_runs))
        repeats = states.repeats._replace(differ=differ)
        return contents | {
            "runs": contents["runs"]._replace(state=states.with_entry("repeats", repeats))
        }

    def _with_journal_counted(self, contents: Any) -> Any:
        assert self._ledger is not None
        states, log = contents["runs"].state, contents["log"]
        states, log = with_paid_evaluations(self._job, self._ledger, states, log)
        return contents | {
            "runs": Saved(states, Totals.of(self._job, states)),
            "log": log,
        }

    def _with_runs(self, queue: RunQueue, contents: Any) -> RunQueue:
        job, runs = self._job, contents["runs"]

        def by_device(leaf: np.ndarray) -> np.ndarray:
            rows, queues = job.tiling.rows, job.tiling.queues
            padded = np.pad(leaf, [(0, rows * queues - job.runs), *[(0, 0)] * (leaf.ndim - 1)])
            return (
                padded.reshape(rows, queues, *leaf.shape[1:]).swapaxes(0, 1).reshape(padded.shape)
            )

        saved, history, log = jax.tree.map(by_device, (runs, contents["history"], contents["log"]))
        queue = queue._replace(saved=saved, history=history, log=log)
        return queue._replace(
            records=jax.device_get(records_of_saved(self._job.replace(objective=None), queue))
        )

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, queue: RunQueue) -> None:
        began = time.monotonic()
        contents = self._contents(queue)
        if self._job.recorders.every_generation:  # The rest of the room is still empty.
            length = max(1, contents["runs"].state.nit.max())
            contents["history"] = jax.tree.map(lambda a: a[:, :length], contents["history"])
        arrays = archives.named_arrays(contents)
        # From the model, a later release can go on without knowing this one's search.
        arrays |= named(
            in_run_order(self._job, jax.device_get(queue.records.model)), f"{_STATE}.summary"
        )
        if self._ledger is not None:
            lines = b"".join(itertools.starmap(line_of, self._ledger))
            arrays[_LEDGER] = np.frombuffer(lines, np.uint8)
        notes = self._identity.notes | {
            "workers": self._job.domain.workers,
            "searches": tags(contents),
        }
        archives.write(self._path, "checkpoint", arrays, notes)
        self._journal.clear()
        self._due = time.monotonic() + max(
            _LEAST_SECONDS, (time.monotonic() - began) / _SHARE_OF_TIME
        )

    def _contents(self, queue: RunQueue) -> dict[str, Any]:
        parts = {"runs": queue.saved, "history": queue.history, "log": queue.log}
        return in_run_order(self._job, parts)


def _can_go_on(job: Job, states: State, whole: Totals) -> bool:
    """A run with a negative count, or in a phase that does not exist, would never end."""
    ordered = (whole.nfev <= states.nfev) & (whole.nit <= states.nit)
    if not np.all(ordered & (whole.nfev >= 0) & (whole.nit >= 0) & (states.flat_batches >= 0)):
        return False
    count = len(job.phases)
    phases = np.asarray(_phases(job.algorithm, states) if count > 1 else 0)
    return bool(np.all((states.nfev == 0) | ((phases >= 0) & (phases < count))))


@jax.jit
def _phases(algorithm: Algorithm, states: State) -> jax.Array:
    def one(run: jax.Array, state: State) -> jax.Array:
        return of_run(algorithm, run).phase(state.domain, state.search)

    return jax.vmap(one)(jnp.arange(len(states.nfev)), states)

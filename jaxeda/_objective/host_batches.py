"""A host objective's batches: which points need a call, and what the calls gave."""

import collections
import contextlib
import functools
import itertools
import math
import operator
import signal
import time
import traceback
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from .. import _constraints
from .._base import checks, exact
from .._base.struct import AnyArray, PyTree, of_run
from .._constraints import Measured
from .._domain.domain import Domain
from . import remote, row_filters, workers
from .answers import (
    CALLED,
    FIELDS,
    HOST_OBJECTIVE_ROWS,
    NO_NUMBER,
    SEEN,
    VALUE,
    VIOLATION,
    Answers,
    Asked,
    as_objectives,
    as_scalar,
    as_vector,
    own_copy,
    padded_objectives,
)
from .host import Host
from .ledger import Entry, Ledger
from .objective import UNMEASURED, Evaluated, UserProblem, checked_pair, wide_integers
from .residuals import as_arrays
from .workers import Call, Pool


class HostObjective:
    """`begin` starts the batches of some slots, and `wait` fills in their answers."""

    def __init__(
        self,
        problem: UserProblem,
        domain: Domain,
        ledger: Ledger | None = None,
        objectives: int = 0,
    ) -> None:
        """`objectives` is their number in the runs of `pareto` that are being resumed."""
        assert isinstance(problem.fun, Host)
        self.host, self.problem, self._domain = problem.fun, problem, domain
        self.ledger = Ledger() if ledger is None else ledger
        self.pool = _pool(self.host, problem.args)
        self._per_run, self._sign = bool(problem.per_run), -1.0 if problem.maximize else 1.0
        self._gives_vectors = problem.multi_objective or problem.loss is not None
        is_kept = self.ledger.journal is not None or any(self.ledger)
        self._remembers = self.host.cache or problem.has_aux or is_kept
        counts = (len(entry.value) for *_, entry in self.ledger if isinstance(entry.value, list))
        self._objectives = objectives or next(counts, 0)  # 0 until a call has shown it.
        self._waiting: collections.deque[tuple[Answers, Any]] = collections.deque()
        # By point, the rows that wait for a call that is under way, and whether they count.
        self._twins: dict[Any, list[tuple[Answers, int, bool]]] = {}

    def close(self) -> None:
        if self.pool is not None:
            self.pool.close()

    def begin(self, answers: Answers, slots: Iterable[int] | None = None) -> None:
        """By default those of all slots."""
        asked = answers.asked
        if slots is None and not self._remembers and asked.left is None:
            rows = np.flatnonzero(asked.mask)
        else:
            slots = np.flatnonzero(asked.mask.any(axis=1)).tolist() if slots is None else slots
            rows = np.array([row for slot in slots for row in self._sift(answers, slot)], int)
        self._reserve(answers, len(rows))
        if self.pool is None:
            answers.open += 1  # For all rows at once, which keeps this path quick.
            self._waiting.append((answers, rows))
            return
        answers.open += np.bincount(rows // answers.width, minlength=len(answers.open))
        self.pool.submit(self._call(answers, index) for index in self._grouped(answers, rows))

    def _reserve(self, answers: Answers, calls: int) -> None:
        if self.ledger.journal is not None:
            under_way = 0 if self.pool is None else self.pool.unfinished
            self.ledger.journal.reserve(calls + under_way, len(self._key(answers, 0)))

    def wait(self, deadline: float = math.inf) -> None:
        """Take in what the workers have finished. Without any, make the calls here."""
        if self.pool is not None:
            ended = self.pool.wait(max(0, deadline - time.monotonic()))
            # Values go first, since an error may end the call.
            self.pool.unfinished -= len(ended)
            for call, outcome in sorted(ended, key=lambda item: item[1][0] != remote.RETURNED):
                answers, index = call.purpose
                self._finish(answers, index, outcome)
        while self._waiting:
            answers, rows = self._waiting.popleft()
            if self._evaluate_here(answers, rows, deadline):
                answers.open -= 1

    def cut_short(self, answers: Answers, slot: int) -> None:
        """The slot's batch ends with the answers that it has."""
        if not answers.asked.mask[slot].any():  # An idle slot has the number of another's run.
            return
        numbers = answers.numbers.reshape(-1, answers.width)[slot][
            answers.by_slot[CALLED, slot] > 0
        ]
        run, first = (int(part[slot]) for part in (answers.asked.runs, answers.asked.nfev))
        self.ledger.last_batches[run] = first, set(numbers.tolist())

    def _evaluate_here(self, answers: Answers, rows: np.ndarray, deadline: float) -> bool:
        problem, args, host = self.problem, self.problem.args, self.host
        is_special = host.vectorized or problem.noisy or self._per_run or bool(problem.constraints)
        is_special = is_special or self._remembers or self._gives_vectors
        is_array = self._domain.held is None and answers.x[0] is self._domain.point_of(answers.x)
        if is_array and not is_special and host.on_error == "raise":  # At a third of the overhead.
            seen, called, values, fun = *answers.table[:VIOLATION], host.fun
            for row, point in zip(rows.tolist(), answers.x[0][rows], strict=True):
                if not isinstance(value := fun(point, *args), float):
                    given, value = value, as_scalar(value)
                    if abs(value) >= exact.LEAST_GAP:
                        self._note_whole_numbers(given, ())
                values[row] = self._sign * value
                seen[row] = called[row] = 1
                if time.monotonic() > deadline:
                    return row == rows[-1]
            return True
        groups = self._grouped(answers, rows)
        for done, index in enumerate(groups, 1):
            run, x, keywords, _ = self._call(answers, index)
            own = of_run(args, run) if self._per_run else args
            outcome = remote.attempt(functools.partial(host.fun, x, *own, **keywords))
            self._finish(answers, index, outcome)
            if time.monotonic() > deadline:
                return done == len(groups)
        return True

    def _sift(self, answers: Answers, slot: int) -> Iterator[int]:
        """Answer what guards, known values and the ledger can, and yield the rows to call."""
        asked, ledger, run = answers.asked, self.ledger, int(answers.asked.runs[slot])
        best = NO_NUMBER if asked.best is None else int(asked.best[slot])
        ledger.forget(run, int(asked.nfev[slot]), best)
        answer = functools.partial(self._answer, answers)
        is_barred = functools.partial(self._is_barred, answers)
        point_at = functools.partial(self._key, answers)
        rows = row_filters.wanted(answers, slot)
        rows = row_filters.guarded(rows, is_barred, answer, self._sign * math.inf)
        rows = row_filters.not_given(rows, asked.known, answer, self._sign)
        for row, point, counts in row_filters.within_budget(rows, answers, slot, ledger, point_at):
            number = int(answers.numbers[row])
            paid = ledger.get(run, number)
            if paid and paid.point != point and self._differs_by_rounding(answers, row, paid.point):
                ledger.add(run, number, paid._replace(point=point))
            if entry := ledger.known(run, number, point):
                self._answer(answers, row, entry, counts)
            elif (twins := self._twins.get(ledger.cache_key(run, point))) is not None:
                twins.append((answers, row, counts))
                answers.open[slot] += self.pool is not None
            else:
                if ledger.caches:
                    self._twins[ledger.cache_key(run, point)] = []
                yield row

    def _key(self, answers: Answers, row: int) -> bytes:
        if not self._remembers:
            return b""
        leaves = self._domain.as_numbers([leaf[row] for leaf in answers.x])
        noise = b"" if answers.keys is None else answers.keys[row].tobytes()
        return b"".join(np.add(leaf, 0).tobytes() for leaf in leaves) + noise  # -0.0 is 0.0.

    def _differs_by_rounding(self, answers: Answers, row: int, stored: bytes) -> bool:
        """Another processor or release may round the points of a resumed run otherwise."""
        start, own, slot = 0, self._key(answers, row), row // answers.width
        batch = slice(slot * answers.width, (slot + 1) * answers.width)
        if len(stored) != len(own):
            return False
        for rows in self._domain.as_numbers(answers.x):
            new = np.add(rows[row], 0)
            old = np.frombuffer(stored, new.dtype, new.size, start).reshape(new.shape)
            eps = np.finfo(new.dtype).eps if new.dtype.kind == "f" else 0
            spread = np.ptp(rows[batch][answers.asked.mask[slot]], axis=0)
            drift = np.minimum(eps ** (2 / 3) * spread, eps**0.5 * np.abs(new))
            if not np.all(np.abs(new - old) <= 2 * eps * np.abs(new) + drift):
                return False
            start += new.nbytes
        return stored[start:] == own[start:]  # The key, under noise.

    def _grouped(self, answers: Answers, rows: np.ndarray) -> list[Any]:
        """The row of each call or, if it is vectorized, its rows. Runs with own data share none."""
        if not self.host.vectorized:
            return rows.tolist()
        cuts: Any = np.flatnonzero(np.diff(rows // answers.width)) + 1 if self._per_run else []
        groups = (np.array_split(group, self.host.worker_count) for group in np.split(rows, cuts))
        calls = [part for parts in groups for part in parts if len(part)]
        # As many points as objectives would hide an array that is the wrong way round.
        is_unchecked = self.problem.multi_objective and not self._objectives
        if is_unchecked and calls and 1 < len(calls[0]) < HOST_OBJECTIVE_ROWS:
            calls[:1] = np.split(calls[0], [1])
        return calls

    def _call(self, answers: Answers, index: int | np.ndarray) -> Call:
        run = answers.run_of(index if isinstance(index, int) else index[0])
        noise = {} if answers.keys is None else {"key": answers.keys[index]}
        return Call(run, self._points(answers, index), noise, (answers, index))

    def _points(self, answers: Answers, index: int | np.ndarray) -> PyTree:
        # Copies, since an objective may write to its argument.
        return self._domain.point_of([leaf[index].copy() for leaf in answers.x], np.shape(index))

    def _finish(self, answers: Answers, index: int | np.ndarray, outcome: remote.Outcome) -> None:
        (kind, content), rows = outcome, [index] if isinstance(index, int) else index.tolist()
        residuals = [None] * len(rows)
        if kind == remote.RETURNED:
            given, aux = checked_pair(content) if self.problem.has_aux else (content, None)
            if self.problem.loss is not None:
                given, residuals = self._summed(given, np.shape(index), answers.run_of(rows[0]))
            (values, auxes), failure = self._unpacked(given, aux, np.shape(index)), None
        elif kind == remote.RAISED and self.host.on_error == "nan" and not _is_signal(content):
            values, auxes = [math.nan] * len(rows), [None] * len(rows)
            failure = self._failure(content, self._points(answers, index))
        else:
            raise content
        if not (self._remembers or failure or self.problem.constraints or self._gives_vectors):
            answers.table[SEEN : CALLED + 1, index] = 1
            answers.table[VALUE, rows] = np.multiply(values, self._sign)
        else:
            for row, value, aux, own in zip(rows, values, auxes, residuals, strict=True):
                self._enter(answers, row, Entry(self._key(answers, row), value, aux, failure, own))
        if self.pool is not None:
            np.subtract.at(answers.open, np.floor_divide(rows, answers.width), 1)

    def _summed(self, given: PyTree, shape: tuple[int, ...], run: int) -> tuple[Any, list[PyTree]]:
        """The values of a fit's call, and the residuals of each of its points."""
        loss, arrays = of_run(self.problem.loss, run), as_arrays(given, np, float)
        if any(leaf.shape[: len(shape)] != shape for leaf in jax.tree.leaves(arrays)):
            raise ValueError(f"a vectorized function's residuals need a leading axis of {shape[0]}")
        each = [jax.tree.map(operator.itemgetter((*at, ...)), arrays) for at in np.ndindex(shape)]
        with np.errstate(all="ignore"):
            values = [float(loss(own, np)[0]) for own in each]
        return values if shape else values[0], each

    def _unpacked(self, given: Any, aux: PyTree, shape: tuple[int, ...]) -> tuple[list[Any], Any]:
        if self.problem.multi_objective:
            values = as_objectives(given, shape, self.problem.has_aux)
        else:
            values = as_vector(given, *shape).tolist() if shape else [as_scalar(given)]
        if not isinstance(given, float) and np.any(np.abs(values) >= exact.LEAST_GAP):
            self._note_whole_numbers(given, shape)
        if not shape:
            return values, [jax.tree.map(own_copy, aux)]
        if any(np.shape(leaf)[:1] != shape for leaf in jax.tree.leaves(aux)):
            raise ValueError(f"a vectorized objective's aux needs a leading axis of {shape[0]}")
        rows = (
            jax.tree.map(lambda leaf: own_copy(leaf[row]), aux)  # noqa: B023
            for row in range(shape[0])
        )
        return values, [None] * shape[0] if aux is None else list(rows)

    def _note_whole_numbers(self, given: object, shape: tuple[int, ...]) -> None:
        if shape:  # One point shows the types.
            given = (
                [np.asarray(p)[0] for p in given]
                if isinstance(given, tuple)
                else np.asarray(given)[0]
            )
        pairs = itertools.zip_longest(
            self.ledger.is_integer, wide_integers(given, self._domain.dtype)
        )
        self.ledger.is_integer = [any(pair) for pair in pairs]

    def _failure(self, error: BaseException, x: PyTree) -> str:
        text = f"{type(error).__name__}: {error}"
        if self.ledger.first_failure is not None:
            return text[:200]
        checks.warn(
            f"the objective failed at x = {x}. Such points rank last, and the result counts them "
            f"in `failures`. This was the first:\n{''.join(traceback.format_exception(error))}"
        )
        return f"{text} (at x = {x})"

    def _enter(self, answers: Answers, row: int, entry: Entry) -> None:
        twins = self._twins.pop(self.ledger.cache_key(answers.run_of(row), entry.point), [])
        self._answer(answers, row, entry, True)
        for other, own_row, counts in twins:
            self._answer(other, own_row, entry, counts)
            other.open[own_row // other.width] -= self.pool is not None

    def _answer(self, answers: Answers, row: int, entry: Entry, counts: bool) -> None:
        value = (
            self._enter_objectives(answers, row, entry)
            if self.problem.multi_objective
            else entry.value
        )
        if counts and (self._remembers or entry.failure):
            self.ledger.add(answers.run_of(row), int(answers.numbers[row]), entry)
        if self.problem.constraints:
            missed = np.inf if entry.failure else self._missed(answers, row, entry.aux)
            answers.table[VIOLATION : len(FIELDS) + answers.domain.constraint_rows, row] = missed
        answers.residuals[row] = entry.residuals
        answers.table[:VIOLATION, row] = 1, counts, self._sign * value

    def _enter_objectives(self, answers: Answers, row: int, entry: Entry) -> float:
        """Gives the greatest. A point that failed or was barred has one number for them all."""
        values = entry.value
        if isinstance(values, list):
            self._objectives = self._objectives or len(values)
            if len(values) != self._objectives:
                raise ValueError(
                    f"the objective returned {len(values)} values, and earlier {self._objectives}"
                )
        answers.table[len(FIELDS) + answers.domain.constraint_rows :, row] = (
            padded_objectives(values) if isinstance(values, list) else values
        )
        return float(np.max(values))

    def _is_barred(self, answers: Answers, row: int) -> bool:
        places = [place for place, guards in enumerate(self.problem.guards) if guards]
        each = answers.guards[row] = self._measure(answers, row, places, None)
        return bool(each) and _constraints.summed(list(each.values())) != 0

    def _measure(
        self, answers: Answers, row: int, places: Sequence[int], aux: PyTree
    ) -> dict[int, Measured]:
        own = self.problem.constraints
        own = of_run(own, answers.run_of(row)) if self._per_run and places else own
        return {
            place: self.problem.measure(place, own, self._points(answers, row), aux, np, float)
            for place in places
        }

    def _missed(self, answers: Answers, row: int, aux: PyTree) -> np.ndarray:
        """The summed violation, followed by the point's column of `Feedback.constraints`."""
        found, readers, domain = answers.guards.get(row, {}), self.problem.readers, answers.domain
        was_evaluated = answers.numbers[row] != NO_NUMBER
        places = [i for i, reads in enumerate(readers) if i not in found and was_evaluated >= reads]
        found = found | self._measure(answers, row, places, aux)
        each = [found[i] for i in sorted(found)]
        missed = np.full(1 + domain.constraint_rows, np.inf)
        missed[0] = _constraints.summed(each)
        if unknown := len(readers) - len(each):
            missed[0] += (
                unknown * UNMEASURED * _constraints.summed(list(answers.guards[row].values()))
            )
        elif domain.constraint_rows:
            missed[1:] = _constraints.arrange(each, domain.inequalities, domain.equalities, np)
        return missed


def one_batch(
    problem: UserProblem,
    domain: Domain,
    x: PyTree,
    mask: AnyArray,
    keys: AnyArray | None,
    objectives: int = 0,
) -> Evaluated:
    """Evaluate a batch outside a job, such as that of a `step`."""
    if checks.is_traced((x, mask)):
        raise TypeError("a host objective cannot run inside jit, vmap or scan; use ask and tell")
    problem = problem._replace(fun=_for_steps(problem.fun))
    x, mask, keys = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (x, mask, keys))
    zero, guarded = np.zeros(1, np.int32), any(problem.guards)
    asked = Asked(x, keys, mask, zero, zero, zero + mask.size if guarded else None)
    answers = Answers(asked, domain)
    with contextlib.closing(HostObjective(problem, domain, None, objectives)) as objective:
        objective.begin(answers)
        while answers.open.any():
            objective.wait()
    if any(objective.ledger.is_integer) and not problem.multi_objective:
        least = np.min(answers.table[VALUE], where=answers.table[CALLED] > 0, initial=np.inf)
        exact.check_whole("the objective's best value", least, domain.dtype)
    return jax.tree.map(lambda part: part[0], answers.evaluated(problem, guarded))


def _for_steps(host: Any) -> Host:
    """Steps are many, so they share loky's lasting processes unless one may have to be killed."""
    if host.cache:
        raise ValueError("a cache lasts for one call of minimize, so `step` cannot use it")
    has_processes = isinstance(host.workers, int) and host.workers > 1
    if not has_processes or host.timeout or host.on_error != "raise":
        return host
    workers.check_may_have_children()
    import loky

    executor = loky.get_reusable_executor(max_workers=host.workers, env=workers.environment())
    return Host(host.fun, executor, host.vectorized)


def _pool(host: Host, args: tuple[Any, ...]) -> Pool | None:
    objective = host.fun, args, host.timeout
    if not isinstance(host.workers, int):
        workers.warn_of_shared_generator(host.workers, host.fun, args)
        kind = workers.OnExecutor if hasattr(host.workers, "submit") else workers.ThroughMap
        return kind(host.workers, *objective)
    return workers.Processes(host.workers, *objective) if host.workers > 1 or host.timeout else None


def _is_signal(error: BaseException) -> bool:
    """Whether a signal's handler raised it, which is no fault of the point."""
    handler = getattr(signal.getsignal(signal.SIGTERM), "__code__", None)
    return any(frame.f_code is handler for frame, _ in traceback.walk_tb(error.__traceback__))

"""What Python remembers of a host objective's evaluations."""

import collections
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

from .._base.struct import PyTree


class Entry(NamedTuple):
    point: bytes  # With its key, if the objective takes one.
    value: Any  # A float or, for `pareto`, a list of them.
    aux: PyTree = None
    failure: str | None = None
    residuals: PyTree = None  # For `least_squares`.


class Journal(Protocol):
    def reserve(self, lines: int, point_bytes: int) -> None: ...

    def append(self, run: int, number: int, entry: Entry) -> None: ...


class Ledger:
    """The entries of each run, by their number among its evaluations.

    A resumed call finds here the evaluations that it would otherwise repeat, since it asks for the
    same points under the same numbers.
    """

    def __init__(self, caches: bool = False, keeps_all: bool = False, by_run: bool = False) -> None:
        """`by_run` says that the runs have arguments of their own, and so share no values."""
        self.caches, self.keeps_all, self._by_run = caches, keeps_all or caches, by_run
        self.journal: Journal | None = None
        # For each objective, whether it has given large whole numbers.
        self.is_integer: list[bool] = []
        self.first_failure: str | None = None
        # For a run that was cut short: where its last batch began, and which numbers it counted.
        self.last_batches: dict[int, tuple[int, set[int]]] = {}
        self._entries: dict[int, dict[int, Entry]] = collections.defaultdict(dict)
        self._failures: dict[int, dict[int, Entry]] = collections.defaultdict(dict)
        self._cache: dict[tuple[int, bytes], Entry] = {}
        self._numbers: dict[tuple[int, bytes], int] = {}

    def add(self, run: int, number: int, entry: Entry) -> None:
        if self.journal is not None:
            self.journal.append(run, number, entry)
        self._entries[run][number] = entry
        self._failures[run].pop(number, None)
        if entry.failure is not None:
            self._failures[run][number] = entry
            self.first_failure = self.first_failure or entry.failure
        if self.caches:
            self._cache[self.cache_key(run, entry.point)] = entry
            self._numbers[run, entry.point] = number

    def get(self, run: int, number: int) -> Entry | None:
        return self._entries[run].get(number)

    def cache_key(self, run: int, point: bytes) -> tuple[int, bytes]:
        return run if self._by_run else 0, point

    def known(self, run: int, number: int, point: bytes) -> Entry | None:
        """What this evaluation gave before an interruption, or what the cache has for it."""
        entry = self.get(run, number)
        if entry is not None and entry.point == point:
            return entry
        return self._cache.get(self.cache_key(run, point))

    def earlier_number(self, run: int, point: bytes, before: int) -> int | None:
        """That under which this run has counted the point already."""
        number = self._numbers.get((run, point), before)
        return number if number < before and self._entries[run][number].point == point else None

    def renumbered(self, run: int, first: int) -> list[Entry]:
        """The run's entries from this number on, which now follow it without a gap.

        If it asks for one of these points again, that needs no call.
        """
        numbers = sorted(number for number in self._entries[run] if number >= first)
        entries = [self._entries[run].pop(number) for number in numbers]
        self._failures[run] = {n: entry for n, entry in self._failures[run].items() if n < first}
        for number, entry in enumerate(entries, first):
            self.add(run, number, entry)
            self._cache[self.cache_key(run, entry.point)] = entry
        return entries

    def forget(self, run: int, before: int, best: int) -> None:
        if not self.keeps_all:
            own = self._entries[run].items()
            self._entries[run] = {n: entry for n, entry in own if n >= before or n == best}

    def failures(self, run: int, nfev: int) -> int:
        first, others = self.last_batches.get(run, (nfev, ()))
        return sum(number < first or number in others for number in self._failures.get(run, ()))

    def __iter__(self) -> Iterator[tuple[int, int, Entry]]:
        for run in self._entries:
            for number, entry in (self._failures[run] | self._entries[run]).items():
                yield run, number, entry

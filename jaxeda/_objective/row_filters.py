"""Which rows of a run's batch need a call of a host objective.

A filter takes rows in their order, answers those that it can, and yields the rest. They are lazy,
so nothing is done for a row past the end of the budget.
"""

from collections.abc import Callable, Iterator

import numpy as np

from .answers import NO_NUMBER, Answers
from .ledger import Entry, Ledger

Rows = Iterator[int]
Answer = Callable[[int, Entry, bool], None]  # A row's entry, and whether it counts as a call.


def guarded(rows: Rows, is_barred: Callable[[int], bool], answer: Answer, worst: float) -> Rows:
    for row in rows:
        if is_barred(row):
            answer(row, Entry(b"", worst), False)
        else:
            yield row


def not_given(rows: Rows, known: np.ndarray | None, answer: Answer, sign: float) -> Rows:
    """`known` holds the signed values of `initial_values`, and NaN elsewhere."""
    for row in rows:
        value = np.nan if known is None else known[divmod(row, known.shape[1])]
        if np.isnan(value).any():
            yield row
        else:  # For `pareto`, each has a further axis of objectives.
            answer(row, Entry(b"", (sign * np.asarray(value)).tolist()), False)


def within_budget(
    rows: Rows, answers: Answers, slot: int, ledger: Ledger, point_at: Callable[[int], bytes]
) -> Iterator[tuple[int, bytes, bool]]:
    """It numbers the rows, and yields each with its point and whether that is new to the run."""
    asked, in_batch = answers.asked, dict[bytes, int]()
    run, first = int(asked.runs[slot]), int(asked.nfev[slot])
    number = first
    for row in rows:
        point, earlier = point_at(row), None
        if ledger.caches:
            earlier = in_batch.get(point, ledger.earlier_number(run, point, first))
        if earlier is None and asked.left is not None and number - first >= asked.left[slot]:
            return
        answers.numbers[row] = in_batch[point] = number if earlier is None else earlier
        number += earlier is None
        yield row, point, earlier is None


def wanted(answers: Answers, slot: int) -> Rows:
    """The rows that the algorithm asked for, which have no number until the budget gives one."""
    for row in (slot * answers.width + np.flatnonzero(answers.asked.mask[slot])).tolist():
        answers.numbers[row] = NO_NUMBER
        yield row

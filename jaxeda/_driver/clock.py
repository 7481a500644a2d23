"""`minimize(max_seconds=...)`."""

import functools
import math
import time

from .._base import checks


class Clock:
    def __init__(self, max_seconds: float | None = None) -> None:
        self._seconds = math.inf
        if max_seconds is not None:
            self._seconds = checks.fixed("max_seconds", max_seconds, 0, math.inf, above=True)
        self.deadline = self._end = time.monotonic() + self._seconds

    @property
    def is_over(self) -> bool:
        """Whether even the time that was set aside has passed."""
        return time.monotonic() >= self._end

    @property
    def left(self) -> float:
        return self.deadline - time.monotonic()

    @functools.cached_property
    def second_deadline(self) -> float:
        """As long again, from when it is first asked for. Compiling may have used up the first."""
        return time.monotonic() + self._seconds

    def set_aside(self, share: float) -> None:
        """Bring the deadline forward by a share of the time that is left."""
        if self.left < math.inf:
            self.deadline -= share * max(self.left, 0)

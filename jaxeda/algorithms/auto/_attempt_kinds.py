"""The kinds of attempt in the default's portfolio, and their shares of the evaluations."""

import functools
from typing import Any, NamedTuple

import numpy as np

GAUSSIAN, SCAN, LINE, DIFFERENCES = range(4)  # The phases. Those of larger Gaussians follow.
_NONE = -1


class Kind(NamedTuple):
    level: int  # That of its Gaussian, if it is no descent.
    from_best: bool  # Whether it starts from the best point, or from a random one.
    widest: float  # Its step size, or a descent's distance, is log-uniform between these two.
    narrowest: float
    share: float
    leading_share: float  # Its share on a problem that suits descents.


GAUSSIAN_KINDS = (
    Kind(0, False, 0.7, 0.03, 0.17, 0.17),
    Kind(1, False, 0.7, 0.7, 0.12, 0.12),
    Kind(2, False, 0.7, 0.7, 0.56, 0.56),
    Kind(1, True, 0.3, 0.01, 0.15, 0.15),
    Kind(0, True, 0.005, 0.005, 0, 0),  # Refines what a scan has found.
)
ALL_KINDS = (
    *GAUSSIAN_KINDS,
    Kind(0, True, 0.7, 0.7, 0, 0),  # Follows the first descent.
    Kind(_NONE, True, 1, 1, 0, 0),  # Polishes what a Gaussian attempt has found.
    Kind(_NONE, False, 1, 1, 0.06, 1.2),
    Kind(_NONE, True, 1, 0.05, 0.04, 1.0),  # Hops to a basin near the best.
)
FRESH = 0
REFINE, SECOND, POLISH, DESCENT, HOP = range(len(GAUSSIAN_KINDS) - 1, len(ALL_KINDS))


@functools.cache
def columns(with_descents: bool) -> Any:
    """The table as a `Kind` of arrays."""
    kinds = ALL_KINDS if with_descents else GAUSSIAN_KINDS
    return Kind._make(np.array(column) for column in zip(*kinds, strict=True))

"""Each algorithm that has a counterpart in evosax, at six shapes, and the five papers' algorithms.

The library is tuned on half of the grid, and the other half shows what that was worth.
"""

from typing import NamedTuple

COUNTERPARTS = {
    "cmaes": "CMA_ES",
    "sep_cmaes": "Sep_CMA_ES",
    "iamalgam": "iAMaLGaM_Full",
    "sep_iamalgam": "iAMaLGaM_Univariate",
    "open_es": "Open_ES",
    "pgpe": "PGPE",
    "snes": "SNES",
    "low_rank": "LM_MA_ES",
    "cem": "SimpleES",
    "random": "RandomSearch",
}
_SHAPES = [
    (4096, 5, 8),
    (4096, 5, 100),
    (1024, 20, 12),
    (1024, 20, 256),
    (128, 100, 18),
    (128, 100, 500),
]


class Cell(NamedTuple):
    algorithm: str
    runs: int
    dim: int
    population: int

    def __str__(self) -> str:
        return f"{self.algorithm}, {self.dim:,}-D, {self.runs} x {self.population}"


GRID = [Cell(name, *shape) for name in COUNTERPARTS for shape in _SHAPES]
# Each half has every algorithm in every dimension, and small populations as often as large ones.
TUNED = [
    Cell(name, *_SHAPES[place])
    for number, name in enumerate(COUNTERPARTS)
    for place in ((0, 3, 4), (1, 2, 5))[number % 2]
]
HELD_OUT = [cell for cell in GRID if cell not in TUNED]
PAPERS = [
    Cell("step_size", 1024, 10, 64),
    Cell("tournament", 1024, 10, 128),
    Cell("screening", 1024, 20, 200),
    Cell("srp", 1024, 5, 240),
    Cell("chaos_elitism", 256, 100, 100),
]

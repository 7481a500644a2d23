"""Every algorithm, at a size that tests quickly."""

import pytest

import jaxeda

SIZE = 64
CASES = {name: kind(population_size=SIZE) for name, kind in jaxeda.ALGORITHMS.items()}
CASES |= {
    "auto": jaxeda.Auto(),
    "cmaes": jaxeda.CMAES(),
    "restarts": jaxeda.Restarts(jaxeda.CMAES(), stages=2),
    "k2boa": jaxeda.K2BOA(4 * SIZE),
    "clustering": jaxeda.ClusteringEDA(4 * SIZE, max_clusters=2),
    "niching": jaxeda.NichingEDA(SIZE, niches=4),
    "screening": jaxeda.ScreeningEDA(2 * SIZE, screening_ratio=0.7),
}

every_algorithm = pytest.mark.parametrize("algorithm", CASES.values(), ids=CASES)


# One of each design; in the costliest tests the others are `long`.
_ALWAYS = "auto", "emna", "srp", "screening", "k2boa"
NAMES = [pytest.param(name, marks=() if name in _ALWAYS else pytest.mark.long) for name in CASES]

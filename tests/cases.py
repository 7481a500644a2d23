"""Every algorithm, at a size that tests quickly."""

import pytest

import jaxeda

SIZE = 64
CASES = {name: kind(population_size=SIZE) for name, kind in jaxeda.ALGORITHMS.items()}
del CASES["random"]  # It learns nothing, so it has tests of its own.
CASES |= {
    "auto": jaxeda.Auto(),
    "cmaes": jaxeda.CMAES(),
    "quasi_newton": jaxeda.QuasiNewton(),
    "lagrangian": jaxeda.Lagrangian(),
    "linkage": jaxeda.LinkagePyramid(),
    "restarts": jaxeda.Restarts(jaxeda.CMAES(), stages=2),
    "k2boa": jaxeda.K2BOA(4 * SIZE, max_parents=2),
    "clustering": jaxeda.ClusteringEDA(4 * SIZE, max_clusters=2),
    "mppi": jaxeda.MPPI(SIZE, std_smoothing=0.3),
    "niching": jaxeda.NichingEDA(SIZE, niches=4),
    "screening": jaxeda.ScreeningEDA(2 * SIZE, screening_ratio=0.7),
}

every_algorithm = pytest.mark.parametrize("algorithm", CASES.values(), ids=CASES)


_PARTS = 14


def names(*always, part=None):
    """Every algorithm's name. For all but these few, the test is `long`.

    A costly test takes one `part` of the others, and the default, so each algorithm meets some.
    """
    kept = {*always, "auto", *(CASES if part is None else list(CASES)[part::_PARTS])}
    marks = {name: () if name in always else pytest.mark.long for name in CASES if name in kept}
    return [pytest.param(name, marks=own) for name, own in marks.items()]


def algorithms(*always, part=None):
    """Runs a test on the algorithms of `names`."""
    cases = [
        pytest.param(CASES[p.values[0]], marks=p.marks, id=p.values[0])
        for p in names(*always, part=part)
    ]
    return pytest.mark.parametrize("algorithm", cases)


class _Uniform(jaxeda.models.Model):
    def fit(self, params, points, weights, domain, generation):
        return params

    def sample(self, params, key, n, domain):
        return jaxeda.kernels.sampling.uniform_box(key, domain.lower, domain.upper, n)


class _UniformLevels(_Uniform):
    discrete = True


# Random search, which every test of quality must reject.
by_chance = pytest.mark.parametrize(
    "algorithm",
    [jaxeda.EDA(SIZE, model=model) for model in (_Uniform(), _UniformLevels())],
    ids=["continuous", "discrete"],
)

import itertools

import jax
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from jaxeda import problems

D = 6
INDEX = np.arange(1, D + 1)
# Each formula as its paper gives it, and a point where it takes its optimum.
FORMULAS = {
    "sphere": (lambda x: np.sum(x**2), 0),
    "rosenbrock": (lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2), 1),
    "ackley": (
        lambda x: (
            -20 * np.exp(-0.2 * np.sqrt(np.mean(x**2)))
            - np.exp(np.mean(np.cos(2 * np.pi * x)))
            + 20
            + np.e
        ),
        0,
    ),
    "griewank": (lambda x: np.sum(x**2) / 4000 - np.prod(np.cos(x / np.sqrt(INDEX))) + 1, 0),
    "rastrigin": (lambda x: np.sum(x**2 - 10 * np.cos(2 * np.pi * x) + 10), 0),
    "schwefel": (lambda x: -np.sum(x * np.sin(np.sqrt(np.abs(x)))), 420.968746),
    "ellipsoid": (lambda x: np.sum(10 ** (6 * (INDEX - 1) / (D - 1)) * x**2), 0),
    "cigar": (lambda x: x[0] ** 2 + 1e6 * np.sum(x[1:] ** 2), 0),
    "cigar_tablet": (lambda x: x[0] ** 2 + 1e4 * np.sum(x[1:-1] ** 2) + 1e8 * x[-1] ** 2, 0),
    "two_axes": (lambda x: 1e6 * np.sum(x[:3] ** 2) + np.sum(x[3:] ** 2), 0),
    "different_powers": (lambda x: np.sum(np.abs(x) ** (2 + 10 * (INDEX - 1) / (D - 1))), 0),
    "schwefel_1_2": (lambda x: np.sum(np.cumsum(x) ** 2), 0),
    "schwefel_2_22": (lambda x: np.sum(np.abs(x)) + np.prod(np.abs(x)), 0),
    "sumcan": (lambda x: -1 / (1e-5 + np.sum(np.abs(np.cumsum(x)))), 0),
    "rosenbrock_unscaled": (lambda x: np.sum((x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - 1) ** 2), 1),
    "ackley_30": (
        lambda x: (
            -20 * np.exp(-0.2 * np.sqrt(np.sum(x**2) / 30))
            - np.exp(np.sum(np.cos(2 * np.pi * x)) / 30)
            + 20
            + np.e
        ),
        0,
    ),
    "circle_packing": (
        lambda x: -pdist(x.reshape(-1, 2)).min(),
        [0, 0, 1, 2 - 3**0.5, 2 - 3**0.5, 1],
    ),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_against_the_formula(name):
    problem, (formula, best) = problems.get(name, D), FORMULAS[name]
    points = np.random.default_rng(0).uniform(problem.space.lower, problem.space.upper, (20, D))
    points[0] = best
    with jax.enable_x64(True):
        values = np.asarray(jax.jit(jax.vmap(problem))(points))
    np.testing.assert_allclose(values, list(map(formula, points)), rtol=1e-11, atol=1e-11)
    assert values[0] == pytest.approx(problem.optimum, abs=1e-8) and values.argmin() == 0


def test_names_sizes_and_bounds():
    assert problems.get("Cigar-Tablet", 3, bounds=(-1, 2)).space.upper.tolist() == [2, 2, 2]
    with pytest.raises(ValueError, match="did you mean 'sphere'"):
        problems.get("spere", 3)
    with pytest.raises(ValueError, match="dim of rosenbrock must be a whole number from 2"):
        problems.get("rosenbrock", 1)
    with pytest.raises(ValueError, match=r"shape \(3,\), got \(4,\)"):
        problems.get("sphere", 3)(np.zeros(4))


@pytest.mark.parametrize(
    ("dim", "at_zero", "on_the_ramp"),
    [
        (100, -561.3365108174, -612.7839580747),
        (500, -3167.8165353587, -3185.3239637524),
        (1000, -6090.5953557342, -5699.1739927746),
    ],
)
def test_fast_fractal_gives_the_official_values(dim, at_zero, on_the_ramp):
    problem = problems.get("fast_fractal", dim)
    with jax.enable_x64(True):
        values = jax.jit(jax.vmap(problem))(np.stack([np.zeros(dim), np.linspace(-1, 1, dim)]))
    np.testing.assert_allclose(values, [at_zero, on_the_ramp], rtol=1e-11)
    assert problem.optimum is None


@pytest.mark.parametrize(
    ("name", "instance"), [("onemax", 1), ("trap5", 1), *[("ising", i) for i in range(4)]]
)
def test_optimum_of_bit_problems_by_enumeration(name, instance):
    problem = problems.get(name, 10, instance=instance)
    values = jax.vmap(problem)(np.array(list(itertools.product([0, 1], repeat=10)), np.int32))
    assert values.min() == problem.optimum


def test_traps_deceive():
    blocks = np.tril(np.ones((6, 5), np.int32), -1)
    assert jax.vmap(problems.get("trap5", 5))(blocks).tolist() == [-4, -3, -2, -1, 0, -5]


def test_circle_optima():
    grid = np.array(list(itertools.product(np.linspace(0, 1, 4), repeat=2))).ravel()
    assert problems.get("circle_packing", 32)(grid) == pytest.approx(-1 / 3)
    optima = [problems.get("circle_packing", 2 * n).optimum for n in range(2, 22)]
    assert optima[14] == -1 / 3 and optima[-1] is None and (np.diff(optima[:-1]) > 0).all()


def test_other_bounds_keep_the_optimum_only_where_it_holds():
    assert problems.get("schwefel", 2, bounds=(-1000, 1000)).optimum is None
    assert problems.get("circle_packing", 4, bounds=(0, 2)).optimum is None
    assert problems.get("rosenbrock", 2, bounds=(0.5, 30)).optimum == 0

"""Each mistake gets an error that names it, before anything compiles."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import sphere

import jaxeda
from jaxeda import Box, minimize

BOX, UMDAC = Box(-5, 5, shape=3), jaxeda.UMDAc(40)


def solve(fun=sphere, space=BOX, algorithm=UMDAC, **settings):
    return minimize(fun, space, algorithm, **settings)


MISTAKES = {
    r"lower \(3.0\) is above upper \(2.0\) \(at x\[1\]\)": lambda: Box([0, 3], [1, 2]),
    r"upper is nan \(at x\['a'\]\[0\]\)": lambda: Box(0, {"a": [np.nan]}),
    r"shapes disagree: lower has \(2,\), upper has \(3,\)": lambda: Box([0, 0], [1, 1, 1]),
    "differ in structure": lambda: Box({"a": 0}, {"b": 1}),
    "space is empty: shape": lambda: Box(0, 1, shape=(0,)),
    "space is empty: lower": lambda: Box([], []),
    "space is empty: {}": lambda: solve(space={}),
    "lower must be numbers.*'a'": lambda: Box("a", 1),
    "log=True needs lower > 0, got 0.0": lambda: Box(0, 1, log=True),
    "low must be a whole number.*0.5": lambda: jaxeda.Integer(0.5, 3),
    "sizes must be a whole number.*got 0": lambda: jaxeda.Categorical([2, 0]),
    r"write jaxeda.Box\(lower, upper\)": lambda: solve(space=(-1, 1)),
    r"not \(low, high\) pairs: write Box\(\[0.0, 2.0\], \[1.0, 3.0\]\)": lambda: solve(
        space=Box([(0, 1), (2, 3)])
    ),
    r"pairs.*needs an x0 of shape \(4, 2\)": lambda: solve(space=Box([(0, 1)] * 4), x0=[0.5] * 4),
    "give a space": lambda: solve(space=None),
    r"unbounded.*give x0 \(at x\[1\]\)": lambda: solve(space=Box([0, 0], [1, np.inf])),
    r"x0 is 9.0, outside the bounds \[-5.0, 5.0\] \(at x\[2\]\)": lambda: solve(x0=[0, 0, 9]),
    "x0 is nan": lambda: solve(x0=[0, np.nan, 0]),
    r"x0 has shape \(2,\), but the space has \(3,\)": lambda: solve(x0=[0, 0]),
    "scale must be positive and finite, got 0.0": lambda: solve(x0=[0, 0, 0], scale=0),
    r"bound 1e\+300 is beyond": lambda: solve(space=Box(0, 1e300)),
    "runs must be a whole number.*got 0": lambda: solve(runs=0),
    "max_evals must be a whole number.*got 10.5": lambda: solve(max_evals=10.5),
    "max_evals must be a whole number from 1 to 2,147,483,647": lambda: solve(max_evals=10**30),
    "target must be a number.*nan": lambda: solve(target=math.nan),
    "tol must be a number.*-1": lambda: solve(tol=-1),
    "dtype must be float32 or float64, got 'int32'": lambda: solve(dtype="int32"),
    "seed must be one 64-bit integer or one JAX key, got 1.5": lambda: solve(seed=1.5),
    r"algorithm must be an object such as jaxeda.EMNA\(\)": lambda: solve(algorithm=jaxeda.EMNA),
    r"call it, as in CMAES\(\)": lambda: solve(algorithm=jaxeda.CMAES),
    "missing.*'rng'.*named key": lambda: solve(lambda x, rng: sphere(x)),
    "missing.*'y'.*x holds all variables": lambda: solve(jaxeda.host(lambda x, y: x + y)),
    "2 in args: too many": lambda: solve(lambda x, data: sphere(x), args=(1, 2)),
    "fun must be a function": lambda: solve(fun=3),
    "population_size must be a whole number from 4.*got 1": lambda: jaxeda.EMNA(1),
    "unknown bound_rule 'reflec'; did you mean 'reflect'": lambda: jaxeda.SRP(bound_rule="reflec"),
    r"elites \(9\) must be fewer than the population \(8\)": lambda: jaxeda.UMDAc(8, elites=9),
    "selection must be an object": lambda: jaxeda.UMDAc(selection=0.5),
    r"ratio must be a number in \(0, 1\], got 0": lambda: jaxeda.selection.Truncation(0),
    "ratio has shape.*per_run": lambda: solve(
        algorithm=jaxeda.UMDAc(selection=jaxeda.selection.Truncation([0.1, 0.2]))
    ),
    "2 entries, so runs must be 2, got 3": lambda: solve(runs=3, target=jaxeda.per_run([1, 2])),
    r"must return one number, got shape \(3,\)": lambda: solve(lambda x: x),
    "must return one number, got NoneType": lambda: solve(lambda x: None),
    "must return a real number": lambda: solve(lambda x: jnp.fft.fft(x)[0]),
    r"TracerArrayConversionError.*jaxeda.host\(fun\)": lambda: solve(lambda x: np.asarray(x).sum()),
    r"ConcretizationTypeError.*jaxeda.host\(fun\)": lambda: solve(lambda x: math.sin(x[0])),
    r"TracerBoolConversionError.*jaxeda.host\(fun\)": lambda: solve(lambda x: 1 if x[0] > 0 else 2),
    r"100,000 dimensions needs about \d+ GB.*UMDAc": lambda: solve(
        space=Box(0, 1, shape=100_000), algorithm=jaxeda.EMNA()
    ),
    "1,000,000 runs need about .* TB.*shorter history": lambda: solve(
        runs=10**6, max_evals=10**7, history=True
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_refused_early(message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        MISTAKES[message]()


def test_an_error_of_the_objectives_own_passes_unchanged():
    with pytest.raises(ZeroDivisionError):
        solve(lambda x: 1 // 0)


def test_tell_names_the_shape_it_needs():
    batch, state = UMDAC.ask(UMDAC.init(0, BOX))
    with pytest.raises(ValueError, match=r"values must have shape \(40,\).*got \(39,\)"):
        UMDAC.tell(state, batch, np.zeros(39))


def test_a_part_may_hold_a_switch_but_text_must_be_static():
    class Own(jaxeda.selection.Selection):
        option: object

        def weights(self, values, key, generation):
            return jnp.where(self.option, values < values.mean(), True).astype(values.dtype)

    assert solve(algorithm=jaxeda.UMDAc(40, selection=Own(True)), max_evals=2000).fun < 0.01
    with pytest.raises(TypeError, match=r"selection\.option is 'a'.*jaxeda\.static"):
        solve(algorithm=jaxeda.UMDAc(40, selection=Own("a")))

"""`optima` on the CEC 2013 niching suite, and fits that have a phase."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxeda

from ..common import markdown_table

# Li, Engelbrecht and Epitropakis, "Benchmark functions for CEC'2013 special session and competition
# on niching methods for multimodal function optimization", 2013.
_DIMENSIONS = 1, 1, 1, 2, 2, 2, 2, 3, 3, 2, 2, 2, 2, 3, 3, 5, 5, 10, 10, 20
_THOUSANDS = 50, 50, 50, 50, 50, 200, 200, 400, 400, 200, 200, 200, 200, *[400] * 7
_ACCURACY, _SEED = 1e-4, 100  # Lower seeds served for tuning.


def peak_ratios(number: int, runs: int, seed: int = _SEED) -> tuple[int, list[float]]:
    """The number of global optima, and the share that each run finds, counted as the suite does."""
    import ioh

    dim, budget = _DIMENSIONS[number - 1], 1000 * _THOUSANDS[number - 1]
    problem: Any = ioh.get_problem(1100 + number, 1, dim, ioh.ProblemClass.CEC2013)
    fun = jaxeda.host(lambda x: -np.array(problem(x.tolist())), vectorized=True)
    space = jaxeda.Box(problem.bounds.lb, problem.bounds.ub)
    result = jaxeda.optima(fun, space, size=256, tol=0.01, runs=runs, seed=seed, max_evals=budget)
    ratios = []
    for x, values in zip(result.x, result.fun, strict=True):
        peaks: list[np.ndarray] = []
        for point in x[np.abs(values + problem.optimum.y) <= _ACCURACY]:
            if all(np.linalg.norm(point - peak) > problem.rho for peak in peaks):
                peaks.append(point)
        ratios.append(min(1, len(peaks) / len(problem.optima)))
    return len(problem.optima), ratios


def niching_table(quick: bool) -> str:
    found = {n: peak_ratios(n, 1 if quick else 2) for n in ([4] if quick else range(1, 21))}
    lines = [
        [f"f{n}", _DIMENSIONS[n - 1], count, f"{np.mean(own):.3f}"]
        for n, (count, own) in found.items()
    ]
    each = np.mean([own for _, own in found.values()], axis=0)
    lines.append(["Mean", "", "", f"{each.mean():.3f} ({each.min():.3f} to {each.max():.3f})"])
    return markdown_table(["", "Variables", "Optima", "Peak ratio"], lines)


def phase_table(quick: bool) -> str:
    """A damped sine at 64 times. A fit is solved if it is as good as the true parameters."""
    fits, rng, t = 8 if quick else 1000, np.random.default_rng(_SEED), np.linspace(0, 4, 64)
    lower, upper = np.array([0.1, 0, 1, 0]), np.array([3, 1, 8, 2 * np.pi])

    def curve(x: Any) -> Any:
        return x[0] * jnp.exp(-x[1] * t) * jnp.sin(x[2] * t + x[3])

    def misfit(x: Any, data: Any) -> Any:
        return jnp.mean(jnp.square(curve(x) - data))

    exact = np.array([curve(x) for x in rng.uniform(lower, upper, (fits, 4))])
    noise = np.float32(0.02 * rng.standard_normal(exact.shape))
    lines = []
    for budget in (1000, 5000)[: 1 if quick else 2]:
        lines.append([f"{budget:,}"])
        for periodic in False, [False, False, False, True]:
            space = jaxeda.Box(lower, upper, periodic=periodic)
            args = (jaxeda.per_run(exact + noise),)
            result = jaxeda.minimize(misfit, space, runs=fits, args=args, max_evals=budget)
            lines[-1].append(f"{np.mean(np.asarray(result.fun) <= np.mean(noise**2, axis=1)):.1%}")
    return markdown_table(["Evaluations", "Solved, with bounds", "Solved, periodic"], lines)

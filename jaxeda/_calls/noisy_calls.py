"""What noise, `shared_key` and `reevaluate` make of a call, and their checks."""

import functools

import jax
import numpy as np

from .._base import checks
from .._base.struct import parts_of
from .._core.phase import come_in_pairs
from .._core.trackers import ConvergenceTracker, FrontTracker, RecentTracker, RepeatsTracker
from .._driver.job import Job
from .._finish.reevaluation import Finalists, set_aside
from .._objective.noise import EACH, GENERATION, PAIRS, Noise
from ..algorithms.optima._minima import Minima
from .call import Call

_MOST_REPEATS = 10**6


def with_noise(job: Job, call: Call, constraint_entries: tuple[int, int]) -> Job:
    problem, objective, shared = job.context.problem, job.objective, call.inputs.shared_key
    front = call.inputs.front
    shared = None if shared is None else checks.switch("shared_key", shared)
    repeats = _checked_repeats(call.ending.reevaluate)
    if shared and not problem.noisy:
        raise TypeError(
            "shared_key needs an objective with a parameter named key, as in fun(x, key)"
        )
    if shared and call.inputs.initial_values is not None:
        raise ValueError("initial_values came from other keys, so shared_key cannot use them")
    if repeats and objective is not None and not (problem.noisy or objective.has_effects()):
        raise TypeError(
            "reevaluate is for a noisy objective, and this one has no parameter named key, so it "
            "would give the same value each time"
        )
    if repeats and (problem.caches or job.polish is not None):
        raise ValueError("reevaluate is for a noisy objective, which cannot be cached or polished")

    draws = problem.noisy if objective is None else objective.draws_noise()
    domain = job.domain.replace(noisy=draws or bool(repeats), shares_key=bool(shared))
    if shared:
        job.algorithm.validate(domain)
    in_pairs = draws and shared is None and come_in_pairs(job.algorithm.batch_plan(domain))
    # Only its values can show that a host objective draws noise of its own.
    may_draw = objective is None and not (domain.noisy or problem.caches or front)
    may_draw &= repeats is None and not parts_of(Minima, call.keeping.trackers)
    noise = Noise(problem.noisy, GENERATION if shared else PAIRS if in_pairs else EACH)
    may_be_noisy = domain.noisy or may_draw
    if may_be_noisy and repeats != 0:
        noise = Noise(*noise[:2], True, repeats or 0, constraint_entries)
    if problem.loss is not None:
        noise = noise._replace(constraint_entries=constraint_entries)
    forgets = bool(shared) or (in_pairs and not front)
    # Each tracker may read those before it.
    job = job.replace(domain=domain, noise=noise, forgets=forgets).with_trackers(
        *[FrontTracker(front, forgets)] * bool(front),
        *[RepeatsTracker()] * may_draw,
        ConvergenceTracker(),
        *[RecentTracker()] * (may_be_noisy and not front),
        *[Finalists()] * noise.reevaluates,
    )
    return _with_room(job) if noise.reevaluates else job


def _checked_repeats(repeats: object) -> int | None:
    if isinstance(repeats, bool):
        raise TypeError("reevaluate is the number of evaluations for each finalist, such as 100")
    if repeats is None:
        return None
    is_off = isinstance(repeats, int | np.integer) and repeats == 0
    return 0 if is_off else checks.integer("reevaluate", repeats, 2, _MOST_REPEATS)


def _with_room(job: Job) -> Job:
    """The search ends early enough for the finalists."""
    budgets, first = job.limits.max_evals, job.phases[0].width
    if job.noise.repeats and not checks.is_traced(budgets):
        least = np.min(jax.tree.leaves(budgets))
        if least < (aside := int(set_aside(job, np.int64(least)))) + first:
            whom = (
                f"each of the {job.front} points kept"
                if job.front
                else "3 finalists and the winner"
            )
            raise ValueError(
                f"reevaluate={job.noise.repeats} takes {aside:,} evaluations for {whom}, and the "
                f"search needs at least {first}, but max_evals is {least:,}; raise that, or lower "
                "reevaluate" + " or size" * bool(job.front)
            )
    fresh = jax.tree.map(functools.partial(set_aside, job), budgets)
    return job.replace(limits=job.limits._replace(fresh_evals=fresh))

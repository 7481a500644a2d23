"""Sequential steps in a generation: the trips of every loop, which an accelerator takes in turn.

The traced program is run here with the branches that JAX lowers for a platform, and with a
counter beside each loop. So it also shows what an accelerator's branches compute.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from ..common import markdown_table
from .measure import Workload
from .ours import setup

_PLATFORMS = "cpu", "cuda", "tpu"
_STEPS = 20


def run_as_on(platform: str, function: Any, *args: Any) -> tuple[Any, jax.Array]:
    """`function(*args)` by the branches for `platform`, and the trips that its loops took."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    results, trips = _run(platform, traced, jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results), trips


def _run(platform: str, traced: Any, args: Sequence[Any]) -> tuple[list[Any], Any]:
    program, trips = traced.jaxpr, jnp.int32(0)
    known = dict(zip([*program.constvars, *program.invars], [*traced.consts, *args], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [one.val if isinstance(one, Literal) else known[one] for one in variables]

    for equation in program.eqns:
        results, more = _apply(platform, equation, read(equation.invars))
        known.update(zip(equation.outvars, results, strict=True))
        trips += more
    return read(program.outvars), trips


def _apply(platform: str, equation: Any, inputs: list[Any]) -> tuple[Sequence[Any], Any]:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return _run(platform, params["jaxpr"], inputs)
    if name == "cond" and (platforms := params.get("branches_platforms")):
        index = next(i for i, names in enumerate(platforms) if names is None or platform in names)
        return _run(platform, params["branches"][index], inputs[1:])
    if name == "cond":
        branches = [lambda *args, to=to: _run(platform, to, args) for to in params["branches"]]
        return lax.switch(inputs[0], branches, *inputs[1:])
    if name == "while":
        return _run_while(platform, params, inputs)
    # A scan here holds no loop or branch that a platform chooses.
    results = equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(params))
    trips = params["length"] if name == "scan" else 0
    return results if equation.primitive.multiple_results else [results], trips


def _run_while(platform: str, params: dict[str, Any], inputs: list[Any]) -> tuple[list[Any], Any]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def goes_on(carry: tuple[list[Any], Any]) -> Any:
        return _run(platform, params["cond_jaxpr"], inputs[:first] + carry[0])[0][0]

    def trip(carry: tuple[list[Any], Any]) -> tuple[list[Any], Any]:
        new, trips = _run(platform, params["body_jaxpr"], inputs[first:second] + carry[0])
        going = goes_on(carry)  # Under vmap, one flag for each member.
        kept = [
            jnp.where(going.reshape(going.shape + (1,) * (a.ndim - going.ndim)), a, b)
            for a, b in zip(map(jnp.asarray, new), carry[0], strict=True)
        ]
        return kept, carry[1] + trips + 1

    return lax.while_loop(
        lambda carry: jnp.any(goes_on(carry)), trip, (inputs[second:], jnp.int32(0))
    )


def steps(name: str, platform: str, workload: Workload) -> float:
    """The mean over one run's first calls of `step`."""
    fun, space, algorithm = setup(name, workload)
    step = jax.jit(lambda state: run_as_on(platform, lambda s: algorithm.step(s, fun)[0], state))
    state, total = algorithm.init(0, space), 0
    for _ in range(_STEPS):
        state, trips = step(state)
        total += int(trips)
    return total / _STEPS


def table(names: list[str]) -> str:
    lines = (
        [name, *(f"{steps(name, platform, Workload()):.0f}" for platform in _PLATFORMS)]
        for name in names
    )
    return markdown_table(["loop trips in a step of one run", *_PLATFORMS], lines)
